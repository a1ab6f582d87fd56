//! Compares our count of each neighbour's routes with the router's own, to find any that we miss.

use std::{collections::BTreeMap, time::Duration};

use routewarden_core::{Asn, Engine, Session};
use routewarden_driver::Count;
use tokio::time::Instant;

/// A shortfall counts once it has lasted this long, and so many looks. With a large table some
/// feeds are seconds behind.
const PATIENCE: Duration = Duration::from_secs(4);
const PATIENCE_PER_ROUTE: Duration = Duration::from_micros(5);
const LOOKS: u32 = 3;

/// Routes as sent, accepted and refused.
type Tally = [usize; 3];

struct Shortfall {
    since: Instant,
    looks: u32,
    /// The least that the router has counted meanwhile. A feed that only lags will pass it.
    least: Tally,
    missing: usize,
    session: Session,
}

#[derive(Default)]
pub struct BlindSpots(BTreeMap<Asn, Shortfall>);

impl BlindSpots {
    /// Sessions to one AS count together: not every router tells us by which of them a route came.
    pub fn compare(&mut self, counts: &[Count], engine: &Engine, now: Instant) {
        let add = |sum: &mut Tally, more: Tally| (0..3).for_each(|at| sum[at] += more[at]);
        let (mut theirs, mut ours) = (BTreeMap::new(), BTreeMap::<Asn, Tally>::new());
        for Count { session, sent, accepted, refused } in counts {
            add(&mut theirs.entry(session.asn).or_insert(([0; 3], *session)).0, [*sent, *accepted, *refused]);
        }
        for (session, counts) in engine.counts() {
            add(ours.entry(session.asn).or_default(), [counts.sent, counts.accepted, counts.refused]);
        }
        let mut before = std::mem::take(&mut self.0);
        for (asn, (tally, session)) in theirs {
            let known = before.remove(&asn);
            let (since, looks, least) = known.map_or((now, 0, tally), |it| (it.since, it.looks, it.least));
            let least = [0, 1, 2].map(|at| least[at].min(tally[at]));
            let seen = ours.get(&asn).copied().unwrap_or_default();
            let missing = (0..3).map(|at| least[at].saturating_sub(seen[at])).sum();
            if missing > 0 {
                self.0.insert(asn, Shortfall { since, looks: looks + 1, least, missing, session });
            }
        }
    }

    pub fn in_words(&self, routes: usize, now: Instant) -> Vec<String> {
        let patience = PATIENCE + PATIENCE_PER_ROUTE * routes as u32;
        let lasting = self.0.values().filter(|it| it.looks >= LOOKS && now - it.since >= patience);
        lasting.map(|Shortfall { missing, session, .. }| format!("{missing} from {session}")).collect()
    }
}

#[cfg(test)]
mod tests {
    use routewarden_core::{Event, Policy, RouteKey, SessionId, Settings, View};

    use super::*;

    /// The router and we count so many routes in each second. Returns the alarm's words at the end.
    fn after(seconds: &[(usize, usize)]) -> Vec<String> {
        let session = Session::new([192, 0, 2, 1].into(), Asn(1), Asn(2));
        let (mut engine, mut spots) =
            (Engine::new(Settings::new(Policy::new(Asn(2)), Vec::new())), BlindSpots::default());
        engine.apply(Event::Session(SessionId(0), session));
        let mut now = Instant::now();
        for &(accepted, seen) in seconds {
            for number in 0..seen {
                let (prefix, key) =
                    (format!("10.{number}.0.0/16"), RouteKey { session: SessionId(0), path_id: 0 });
                let attributes = Some(Default::default());
                engine.apply(Event::Route {
                    view: View::PostPolicy,
                    prefix: prefix.parse().unwrap(),
                    key,
                    attributes,
                });
            }
            now += Duration::from_secs(1);
            spots.compare(&[Count { session, sent: 0, accepted, refused: 0 }], &engine, now);
        }
        spots.in_words(0, now)
    }

    #[test]
    fn a_lasting_shortfall_counts_and_a_feed_that_lags_does_not() {
        assert_eq!(after(&[(3, 2); 6]), ["1 from AS1 at 192.0.2.1"]);
        assert!(after(&[(3, 2); 3]).is_empty());
        assert!(after(&[(10, 0), (20, 5), (30, 10), (40, 20), (50, 30), (60, 40), (70, 50)]).is_empty());
    }
}
