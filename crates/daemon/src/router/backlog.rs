//! The questions to a router that can wait. One neighbour may send tens of thousands of invalid
//! routes, and the remedy for another's hijack must not wait for the router's answers about each.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use routewarden_core::{Asn, Engine, Grade, OverrideKind, Prefix};

/// With no more questions than this at once, and none left from before, none waits.
pub const FEW: usize = 64;
/// The same for the ages of routes.
const FEW_AGES: usize = 1000;
/// The questions of one step should take about this long.
const STEP: Duration = Duration::from_millis(10);
const MOST_IN_STEP: usize = 1000;

#[derive(Default)]
pub struct Backlog {
    /// The prefixes whose overrides are not applied until the router has been asked about them.
    pub unasked: BTreeSet<Prefix>,
    /// The same, masks last, and by the neighbour that is the cause. Some may have been asked about since.
    queues: BTreeMap<(bool, Option<Asn>), BTreeSet<Prefix>>,
    /// Those that are over `max_holes`, and are not asked about while they are.
    parked: BTreeSet<Prefix>,
    /// The prefixes at which no age can make the remedy milder.
    unaged: BTreeSet<Prefix>,
    /// How many of each kind are asked in one step, beyond the first.
    step: usize,
}

#[derive(Default)]
pub struct Questions {
    pub rechecks: BTreeSet<Prefix>,
    pub unaged: Vec<Prefix>,
}

fn is_mild(engine: &Engine, prefix: Prefix) -> bool {
    matches!(
        engine.override_at(prefix).map(|it| it.kind),
        None | Some(OverrideKind::Mask | OverrideKind::Copy)
    ) && (engine.waits_for_room(prefix)
        || engine.findings_at(prefix).iter().all(|it| it.grade == Grade::Mistake))
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.unasked.is_empty() && self.unaged.is_empty()
    }

    /// Returns whether the question can wait. One about a cover cannot, as its holes' remedies rest on it.
    fn enter(&mut self, engine: &Engine, prefix: Prefix) -> bool {
        match engine.override_at(prefix) {
            _ if engine.has_holes(prefix) => return false,
            Some(made) => {
                self.unasked.insert(prefix);
                self.queues
                    .entry((made.kind == OverrideKind::Mask, made.neighbor))
                    .or_default()
                    .insert(prefix)
            }
            None if engine.waits_for_room(prefix) => self.parked.insert(prefix),
            None => return false,
        };
        true
    }

    /// Leaves in `due` what cannot wait. That may include what waited until it `changed`.
    pub fn sift(&mut self, engine: &Engine, changed: &BTreeSet<Prefix>, due: &mut Questions) {
        if due.unaged.len() > FEW_AGES {
            self.unaged.extend(due.unaged.extract_if(.., |it| is_mild(engine, *it)));
        }
        for &prefix in changed {
            // What the guard has come to refuse needs no question any more.
            let has_waited = self.unasked.remove(&prefix) | self.parked.remove(&prefix);
            let is_wanted =
                has_waited && (engine.override_at(prefix).is_some() || engine.waits_for_room(prefix));
            due.rechecks.extend(is_wanted.then_some(prefix));
            if self.unaged.contains(&prefix) && !is_mild(engine, prefix) {
                due.unaged.extend(self.unaged.take(&prefix));
            }
        }
        if due.rechecks.len() > FEW || !self.unasked.is_empty() {
            due.rechecks.retain(|prefix| !self.enter(engine, *prefix));
        }
    }

    /// Adds one step's worth, and at `least` so many, from the neighbours that have fewest.
    pub fn take_step(&mut self, due: &mut Questions, least: usize) {
        let count = least.max(self.step + 1);
        let mut queues = Vec::from_iter(&mut self.queues);
        queues.sort_by_key(|((is_mask, _), queue)| (*is_mask, queue.len()));
        let queued = queues.into_iter().flat_map(|(_, queue)| std::iter::from_fn(|| queue.pop_first()));
        due.rechecks.extend(queued.filter(|prefix| self.unasked.remove(prefix)).take(count));
        self.queues.retain(|_, queue| !queue.is_empty());
        due.unaged.extend(std::iter::from_fn(|| self.unaged.pop_first()).take(count));
    }

    /// The router took this long over a step.
    pub fn note_time(&mut self, time: Duration) {
        self.step = match time > STEP {
            true => self.step / 2,
            false => (self.step + self.step / 4 + 1).min(MOST_IN_STEP),
        };
    }
}
