//! The keys of `[downgrades]`.

use routewarden_base::time::Span;
use routewarden_core::{Action, Resource};
use routewarden_tables::sources::BrakeSettings;
use serde::{Deserialize, Deserializer, de};

const DAY: Span = Span::from_secs(86_400);

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub watch: Vec<Resource>,
    pub hold: Span,
    pub held: Action,
    pub stable_after: Span,
    #[serde(deserialize_with = "percent")]
    brake_percent: u8,
    brake_minimum: usize,
    brake_time: Span,
}

impl Default for Settings {
    fn default() -> Self {
        Settings {
            watch: Vec::new(),
            hold: DAY,
            held: Action::Reject,
            stable_after: DAY,
            brake_percent: 10,
            brake_minimum: 100,
            brake_time: DAY,
        }
    }
}

impl Settings {
    pub fn brake(&self) -> BrakeSettings {
        BrakeSettings {
            percent: self.brake_percent,
            minimum: self.brake_minimum,
            seconds: self.brake_time.seconds(),
        }
    }

    /// For how many seconds an alarm stands. Even with no hold, it must last until someone looks.
    pub fn alarm_seconds(&self) -> i64 {
        self.hold.seconds().max(3600)
    }
}

fn percent<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u8, D::Error> {
    match i64::deserialize(deserializer)? {
        percent @ 0..=100 => Ok(percent as u8),
        other => Err(de::Error::custom(format!("\"{other}\" is not a percentage: write 0 to 100"))),
    }
}
