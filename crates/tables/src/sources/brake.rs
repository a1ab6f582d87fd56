//! Holds back an update's removals, where they take too much of one trust anchor's VRPs.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::Result;
use routewarden_base::{
    stored::{self, Format},
    time::Expiry,
};
use routewarden_core::Vrp;
use serde::{Deserialize, Serialize};

use super::Payload;
use crate::input::VrpEntry;

const FORMAT: Format = Format("brake", 1);

/// The default holds nothing back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BrakeSettings {
    pub percent: u8,
    /// Fewer removals than this always pass.
    pub minimum: usize,
    pub seconds: i64,
}

/// The VRPs of one trust anchor that a source has dropped, and that stay in force.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Braked {
    /// `None` for the VRPs whose trust anchor the source does not name.
    pub anchor: Option<String>,
    pub since: i64,
    /// How many VRPs the trust anchor had.
    pub total: usize,
    pub payload: Arc<Payload>,
}

impl Braked {
    fn new(Stored { anchor, since, total, vrps }: Stored) -> Braked {
        let mut payload = Payload::default();
        let number = payload.anchors.number(anchor.as_deref().unwrap_or_default());
        payload.set_entries(
            vrps.into_iter().map(|(vrp, expires)| VrpEntry { vrp, expires, anchor: number }).collect(),
        );
        Braked { anchor, since, total, payload: Arc::new(payload) }
    }

    pub fn count(&self) -> usize {
        self.payload.vrps.as_slice().len()
    }
}

#[derive(Serialize, Deserialize)]
struct Stored {
    anchor: Option<String>,
    since: i64,
    total: usize,
    vrps: Vec<(Vrp, Expiry)>,
}

/// What is held back once a source goes from `old`, with `braked` held back, to `new`.
pub fn apply(
    settings: BrakeSettings,
    old: &Payload,
    braked: &[Braked],
    new: &Payload,
    now: i64,
) -> Vec<Braked> {
    let payloads = || std::iter::once(old).chain(braked.iter().map(|braked| &*braked.payload));
    let mut removed = BTreeMap::<_, Vec<_>>::new();
    for payload in payloads().filter(|_| settings.seconds > 0) {
        let gone = payload
            .vrps
            .changes(&new.vrps)
            .filter(|(_, added)| !added)
            .filter_map(|(vrp, _)| payload.find(&vrp));
        for entry in gone.filter(|entry| !entry.expires.has_passed(now)) {
            removed.entry(payload.anchors.name(entry.anchor)).or_default().push((entry.vrp, entry.expires));
        }
    }
    let judge = |(anchor, vrps): (Option<&str>, Vec<_>)| {
        let of_anchor = |payload: &Payload| {
            let counts = |entry: &VrpEntry| {
                !entry.expires.has_passed(now) && payload.anchors.name(entry.anchor) == anchor
            };
            payload.entries().filter(counts).count()
        };
        let standing = braked.iter().find(|braked| braked.anchor.as_deref() == anchor);
        let (since, total) = (standing.map_or(now, |braked| braked.since), payloads().map(of_anchor).sum());
        (vrps.len() * 100 > total * usize::from(settings.percent))
            .then(|| Braked::new(Stored { anchor: anchor.map(String::from), since, total, vrps }))
    };
    removed.into_iter().filter(|(_, vrps)| vrps.len() >= settings.minimum).filter_map(judge).collect()
}

/// The file beside a source's copy.
pub fn path(copy: &Path) -> PathBuf {
    copy.with_extension("brake")
}

pub fn read(copy: &Path) -> Vec<Braked> {
    let all: Vec<Stored> = stored::or_default(FORMAT.read_json(&path(copy)), "no removal is held back");
    all.into_iter().map(Braked::new).collect()
}

pub fn write(copy: &Path, braked: &[Braked]) -> Result<()> {
    let stored = |Braked { anchor, since, total, payload }: Braked| {
        let vrps = payload.entries().map(|entry| (entry.vrp, entry.expires)).collect();
        Stored { anchor, since, total, vrps }
    };
    FORMAT.write_json(&path(copy), &braked.iter().cloned().map(stored).collect::<Vec<_>>())
}

#[test]
fn stored_samples_open_whole() {
    FORMAT.assert_samples_open_whole::<Vec<Stored>>();
}
