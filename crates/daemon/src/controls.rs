//! The pause and the temporary exemptions. They outlast a restart.

use std::{collections::BTreeMap, path::Path};

use routewarden_base::{stored::Format, time};
use routewarden_core::{Policy, Resource};
use serde::{Deserialize, Serialize};

const FORMAT: Format = Format("controls", 1);

/// Times are in Unix seconds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Controls {
    pub pause: Option<Pause>,
    /// When each ends.
    pub exemptions: BTreeMap<Resource, i64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pause {
    pub until: Option<i64>,
    pub by: String,
    /// Masks and copies are lifted too.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub all: bool,
}

impl Controls {
    pub fn open(state_dir: &Path) -> Controls {
        let read = FORMAT.read_json(&state_dir.join(FORMAT.0));
        let mut controls = read.map(Option::unwrap_or_default).unwrap_or_else(|error| {
            // It may have held a pause, and a discard that an operator has lifted must not come back.
            tracing::warn!("{error:#}; starting paused");
            Controls {
                pause: Some(Pause { until: None, by: "a start with damaged state".into(), all: false }),
                ..Controls::default()
            }
        });
        controls.expire();
        controls
    }

    pub fn save(&self, state_dir: &Path) -> anyhow::Result<()> {
        FORMAT.write_json(&state_dir.join(FORMAT.0), self)
    }

    pub fn expire(&mut self) {
        let now = time::now();
        if self.pause.take_if(|pause| pause.until.is_some_and(|until| until <= now)).is_some() {
            tracing::info!("the pause has run out");
        }
        for (resource, _) in self.exemptions.extract_if(.., |_, until| *until <= now) {
            tracing::info!("the exemption of {resource} has run out");
        }
    }

    /// A pause leaves no room for overrides of ROV++. Hijacks are still seen, and the guard is as it was.
    pub fn apply_to(&self, policy: &Policy) -> Policy {
        let mut policy = policy.clone();
        policy.rovpp.exempt.extend(self.exemptions.keys());
        if self.pause.is_some() {
            policy.rovpp.max_holes = 0;
        }
        policy
    }

    pub fn pause_in_words(&self) -> Option<String> {
        let Pause { until, by, all } = self.pause.as_ref()?;
        let end = until.map_or("`routewarden resume`".into(), time::show_time);
        let what = if *all { "every override" } else { "ROV++" };
        Some(format!("{what} is paused until {end}, by {by}"))
    }
}

#[test]
fn stored_samples_open_whole() {
    FORMAT.assert_samples_open_whole::<Controls>();
}
