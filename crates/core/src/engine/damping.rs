//! Remembers what has flapped, with penalties that halve over time, as in RFC 2439.

use std::collections::BTreeMap;

/// In flaps. The third in quick succession damps, and the ceiling halves to release in four half-lives.
const DAMP: f32 = 2.5;
const RELEASE: f32 = 0.75;
const CEILING: f32 = 12.0;
const FORGET: f32 = 0.001;
/// Past this, further keys are not tracked. Their neighbour's own penalty still damps them.
const MOST_KEYS: usize = 20_000;

#[derive(Default)]
struct Penalty {
    flaps: f32,
    damped: bool,
}

pub(super) struct Damping<K>(BTreeMap<K, Penalty>);

impl<K> Default for Damping<K> {
    fn default() -> Self {
        Damping(BTreeMap::new())
    }
}

impl<K: Copy + Ord> Damping<K> {
    pub fn charge(&mut self, key: K, flaps: f32) {
        if self.0.len() < MOST_KEYS || self.0.contains_key(&key) {
            let penalty = self.0.entry(key).or_default();
            penalty.flaps = CEILING.min(penalty.flaps + flaps);
            penalty.damped |= penalty.flaps > DAMP;
        }
    }

    pub fn is_damped(&self, key: K) -> bool {
        self.0.get(&key).is_some_and(|penalty| penalty.damped)
    }

    /// Multiplies every penalty by `factor`, and returns the keys that are released.
    pub fn decay(&mut self, factor: f32) -> Vec<K> {
        let mut released = Vec::new();
        self.0.retain(|key, penalty| {
            penalty.flaps *= factor;
            if penalty.flaps < RELEASE && std::mem::take(&mut penalty.damped) {
                released.push(*key);
            }
            penalty.flaps > FORGET
        });
        released
    }
}
