//! Decides when to ask bgpd about a prefix again.
//!
//! bgpd selects a route some time after it stores one: when its queue allows, and during a soft
//! reset only once we have cleared the prefix. BMP tells nothing of that, and the vty shows it only
//! where weight or LOCAL_PREF decides. So we look until the prefix has stood still for a while.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use routewarden_core::Prefix;

use crate::paths::{self, Path};

const SOONEST: Duration = Duration::from_millis(200);
const LATEST: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Looks(BTreeMap<Prefix, Look>);

struct Look {
    paths: Vec<Path>,
    since: Instant,
    during_reset: bool,
}

impl Looks {
    /// Notes what bgpd has just shown. Returns the time to the next look, if one is needed.
    pub fn note(
        &mut self,
        prefix: Prefix,
        paths: &[Path],
        during_reset: bool,
        now: Instant,
    ) -> Option<Duration> {
        let last = self.0.remove(&prefix).filter(|last| last.paths == paths);
        let since = last.as_ref().map_or(now, |last| last.since);
        let is_still = now - since >= LATEST && !during_reset && last.is_some_and(|last| !last.during_reset);
        if (is_still || paths.len() < 2) && !paths::is_selection_due(paths) {
            return None;
        }
        self.0.insert(prefix, Look { paths: paths.to_vec(), since, during_reset });
        Some(((now - since) * 3).clamp(SOONEST, LATEST))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Paths of equal merit, of which bgpd calls one the best.
    fn paths(count: usize, best: usize) -> Vec<Path> {
        let path = |number| {
            json!({"aspath": {"string": "1"}, "valid": true, "bestpath": {"overall": number == best},
                "peer": {"peerId": format!("192.0.2.{number}")}})
        };
        paths::parse(&json!({"paths": Vec::from_iter((0..count).map(path))}).to_string())
    }

    /// The times of the looks in milliseconds, given what bgpd shows at each.
    fn times(shown: impl Fn(u128) -> (Vec<Path>, bool)) -> Vec<u128> {
        let (mut looks, start, mut times) = (Looks::default(), Instant::now(), Vec::new());
        let mut next = Some(Duration::ZERO);
        while let Some(time) = next {
            times.push(time.as_millis());
            let (paths, during_reset) = shown(time.as_millis());
            let pause = looks.note("10.0.0.0/8".parse().unwrap(), &paths, during_reset, start + time);
            next = pause.map(|pause| time + pause);
        }
        assert!(looks.0.is_empty());
        times
    }

    #[test]
    fn a_choice_is_looked_at_until_it_stands_still_and_no_reset_is_under_way() {
        assert_eq!(times(|_| (paths(1, 0), false)), [0]);
        assert_eq!(times(|time| (paths(1, usize::from(time < 100)), false)), [0, 200]);
        assert_eq!(times(|_| (paths(2, 0), false)), [0, 200, 800, 2800]);
        assert_eq!(times(|time| (paths(2, usize::from(time > 500)), false)), [0, 200, 800, 1000, 1600, 3600]);
        assert_eq!(times(|time| (paths(2, 0), time < 3000)), [0, 200, 800, 2800, 4800, 6800]);
    }
}
