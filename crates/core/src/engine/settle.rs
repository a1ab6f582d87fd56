//! Brings decisions up to date with the prefixes that changed.

use std::collections::BTreeSet;

use super::{Engine, Scope, rib::usual_order};
use crate::{
    Action, Decision, Destination, DetourBy, Past, Prefix, Route, Rules, Tables,
    rules::{Hole, Selection, Tally},
};

/// What is known of a prefix that the rules may act on.
pub(super) struct Suspect {
    pub cover: Option<Prefix>,
    hole: Option<Hole>,
    /// It has a route whose acceptance depends on shorter prefixes, beyond its cover too.
    claims_exception: bool,
    /// It has an invalid route that began in our own AS.
    own_invalid: bool,
    /// How many of its routes are rejected, and whether any is taken for an attack.
    pub rejected: u32,
    pub hijacked: bool,
    /// An iBGP neighbour sends a route that claims to be a detour.
    pub has_marked_route: bool,
    /// A quarantine can rest on any shorter prefix.
    is_quarantined: bool,
}

impl Suspect {
    /// Whether it has a hijack, or a suspect that makes a hole.
    pub fn is_attacked(&self) -> bool {
        self.hijacked || self.hole.is_some()
    }
}

/// What is asked about all suspects every second, kept up to date so that nobody goes through them.
#[derive(Default)]
pub(super) struct Summary {
    pub own_invalid: BTreeSet<Prefix>,
    pub marked: BTreeSet<Prefix>,
    pub rejected: usize,
}

impl Summary {
    fn facts(suspect: Option<&Suspect>) -> (bool, bool, u32) {
        suspect.map(|it| (it.own_invalid, it.has_marked_route, it.rejected)).unwrap_or_default()
    }

    fn replace(
        &mut self,
        prefix: Prefix,
        old: Option<&Suspect>,
        (own_invalid, marked, rejected): (bool, bool, u32),
    ) {
        self.rejected = self.rejected + rejected as usize - Self::facts(old).2 as usize;
        for (set, is_in) in [(&mut self.own_invalid, own_invalid), (&mut self.marked, marked)] {
            _ = if is_in { set.insert(prefix) } else { set.remove(&prefix) };
        }
    }
}

#[derive(Default)]
pub(super) struct Cover {
    tally: Tally,
    selection: Selection,
    /// A hole that has gone, and stays in the tally while the cover is damped.
    pub lingering: Option<Hole>,
}

/// A cover that was last looked up, for the prefixes that lie side by side under it. A pass goes in
/// prefix order, so it has done with a cover before it comes to those.
#[derive(Default)]
struct LastCover(Option<(Prefix, Option<Destination>)>);

impl LastCover {
    fn get(&mut self, key: Prefix, find: impl FnOnce() -> Option<Destination>) -> Option<&Destination> {
        self.0.take_if(|(known, _)| *known != key);
        self.0.get_or_insert_with(|| (key, find())).1.as_ref()
    }
}

impl Engine {
    /// Makes every decision that the changes so far call for.
    pub fn settle(&mut self) {
        let Some(tables) = self.judge.tables.clone() else {
            (self.touched, self.unsettled) = Default::default();
            return;
        };
        self.trip_breaker();
        self.settle_once(&tables);
        // A decision can end a wait, an objection or the memory of a hijack, which bears on the next.
        while !self.unsettled.is_empty() {
            self.settle_once(&tables);
        }
    }

    fn settle_once(&mut self, tables: &Tables) {
        let mut due = self.find_holes(tables);
        for prefix in
            due.iter().copied().filter(|prefix| self.covers.contains_key(prefix)).collect::<Vec<_>>()
        {
            if self.reselect(tables, prefix) {
                let under = self.suspects.range(prefix.subtree());
                due.extend(
                    under
                        .filter(|(_, suspect)| suspect.cover == Some(prefix) && suspect.hole.is_some())
                        .map(|(under, _)| under),
                );
            }
        }
        self.ledger.follow(&self.judge.settings);
        let hiding =
            |prefix: &&Prefix| !self.circulation.hidden(**prefix).is_empty() && self.offers(**prefix);
        let hiding = Vec::from_iter(due.iter().filter(hiding).copied());
        let mut last = LastCover::default();
        for &prefix in &due {
            let decision = self.decide(tables, prefix, &mut last);
            self.note_decision(prefix, &decision);
            self.ledger.record(prefix, decision);
        }
        self.ledger.balance();
        let bared = Vec::from_iter(hiding.into_iter().filter(|prefix| !self.offers(*prefix)));
        self.unsettled.extend(bared);
        due.append(&mut std::mem::take(&mut self.ledger.placed).into_iter().collect());
        for prefix in due {
            if self.memory.is_some() && self.suspects.contains_key(&prefix) {
                self.finding_news.insert(prefix);
            }
            self.watch_uptake(prefix);
            self.note_report_due(prefix);
        }
    }

    /// Updates suspects and tallies, and returns the prefixes that need a decision. Shorter
    /// prefixes go first, since longer ones depend on them.
    fn find_holes(&mut self, tables: &Tables) -> BTreeSet<Prefix> {
        let touched = std::mem::take(&mut self.touched);
        let mut queue = std::mem::take(&mut self.unsettled);
        queue.append(&mut touched.iter().copied().collect());
        let (mut due, mut last) = (Vec::new(), LastCover::default());
        while let Some(prefix) = queue.pop_first() {
            due.push(prefix);
            let acceptance_changed = self.settle_exceptions(prefix) | self.regrade(prefix, |_| false);
            self.watch_circulation(tables, prefix);
            let suspect = self.examine(tables, prefix, &mut last);
            let new = suspect.as_ref().and_then(|suspect| suspect.cover.zip(suspect.hole.clone()));
            let hijacked = suspect.as_ref().is_some_and(|suspect| suspect.hijacked);
            let facts = Summary::facts(suspect.as_ref());
            let old = match suspect {
                Some(suspect) => self.suspects.insert(prefix, suspect),
                None => self.suspects.remove(&prefix),
            };
            self.summary.replace(prefix, old.as_ref(), facts);
            if old.as_ref().is_some_and(|old| old.hijacked) != hijacked && !self.hijack_news.remove(&prefix) {
                self.hijack_news.insert(prefix);
            }
            self.finding_news.extend((self.memory.is_some() && old.is_some()).then_some(prefix));
            let old = old.and_then(|old| old.cover.zip(old.hole));
            if acceptance_changed || old != new || touched.contains(&prefix) {
                // A longer cover shields what lies under it, unless a detour may go by a wider route.
                let is_wide = self.uses_wider_routes();
                due.extend(
                    self.covers.range(prefix.subtree()).take_while(|_| is_wide).map(|(cover, _)| cover),
                );
                let exposed = |suspect: &Suspect| {
                    is_wide
                        || suspect.claims_exception
                        || suspect.is_quarantined
                        || suspect.cover.is_none_or(|cover| cover.contains(prefix))
                };
                let under = self
                    .suspects
                    .range(prefix.subtree())
                    .filter(|(under, suspect)| **under != prefix && exposed(suspect));
                queue.extend(under.map(|(under, _)| under));
            }
            if old != new {
                if let Some((cover, hole)) = old {
                    self.remove_hole(cover, hole);
                    due.push(cover);
                }
                if let Some((cover, hole)) = new {
                    self.covers.entry(cover).or_default().tally.add(&hole);
                    due.push(cover);
                }
            }
        }
        due.into_iter().collect()
    }

    fn remove_hole(&mut self, prefix: Prefix, hole: Hole) {
        let (cover, flapping) = (self.covers.entry(prefix).or_default(), &mut self.ledger.flapping_prefixes);
        if flapping.is_damped(prefix) {
            flapping.charge(prefix, 1.0);
            if cover.lingering.is_none() {
                cover.lingering = Some(hole);
                return;
            }
        }
        cover.tally.remove(&hole);
    }

    /// Tests the exceptions that routes for `prefix` claim. Returns whether any outcome changed.
    fn settle_exceptions(&mut self, prefix: Prefix) -> bool {
        let routes = self.rib.get(prefix);
        if !routes.iter().any(|route| route.notes.excepted() || route.verdict.exception.is_some()) {
            return false;
        }
        let covering: Vec<_> =
            self.rib.above(prefix).flat_map(|above| self.destination(above).routes).collect();
        let earns = |route| {
            self.judge
                .expand(prefix, route)
                .is_some_and(|route| route.earns_exception(prefix, &covering, self.is_sharing()))
        };
        let earned: Vec<bool> = routes.iter().map(earns).collect();
        let mut changed = false;
        self.rib.annotate(prefix, |routes| {
            for (route, earned) in routes.iter_mut().zip(earned) {
                changed |= route.notes.excepted() != earned;
                route.notes.set_excepted(earned);
            }
        });
        changed
    }

    fn examine(&self, tables: &Tables, prefix: Prefix, last: &mut LastCover) -> Option<Suspect> {
        let rules = self.rules(tables);
        let routes = self.rib.get(prefix);
        let is_reported = (self.is_sharing() && self.sharing.evidence.contains_key(&prefix))
            || self.circulation.has(prefix);
        if !routes.iter().any(|route| route.is_suspect()) && !rules.has_as0_vrp(prefix) && !is_reported {
            return None;
        }
        let mut above = self.rib.above(prefix).peekable();
        let cover = above.peek().copied().and_then(|nearest| {
            last.get(nearest, || {
                Some(self.widened(above.map(|it| self.destination(it)).find(Destination::is_cover)?))
            })
        });
        let at = self.destination(prefix);
        let hole = cover.and_then(|cover| {
            let between =
                prefix.ancestors_in(&self.suspects).take_while(|(above, _)| cover.prefix.covers(*above));
            rules.hole(cover, &at, between.filter_map(|(_, above)| above.hole.as_ref()))
        });
        let claims_exception = routes.iter().any(|route| route.verdict.exception.is_some());
        let own_invalid = routes.iter().any(|route| {
            let verdict = route.verdict;
            verdict.action == Action::Accept
                && verdict.rov.is_invalid()
                && !verdict.held
                && verdict.exception.is_none()
        });
        let (cover, rejected) =
            (cover.map(|cover| cover.prefix), || at.routes.iter().filter(|route| route.is_rejected()));
        let hijacked = hole.as_ref().is_some_and(|hole| !hole.is_only_suspected())
            || (cover.is_none_or(Prefix::is_default)
                && rejected().any(|route| rules.why_spared(cover, &at, route).is_none()));
        Some(Suspect {
            cover,
            hole,
            claims_exception,
            own_invalid,
            rejected: rejected().filter(|route| route.key.witness().is_none()).count() as u32,
            hijacked,
            is_quarantined: at.routes.iter().any(|route| route.past == Past::Quarantined),
            has_marked_route: at.routes.iter().any(Route::has_detour_mark),
        })
    }

    /// Selects a route for a cover. Returns whether the selection changed.
    fn reselect(&mut self, tables: &Tables, prefix: Prefix) -> bool {
        let at = self.widened(self.destination(prefix));
        let lingers = self.ledger.flapping_prefixes.is_damped(prefix) && at.is_cover();
        if let Some(cover) = self.covers.get_mut(&prefix).filter(|_| !lingers) {
            cover.lingering.take().inspect(|hole| cover.tally.remove(hole));
        }
        let Some(cover) = self.covers.get(&prefix).filter(|cover| !cover.tally.is_empty()) else {
            self.covers.remove(&prefix);
            return false;
        };
        let selection = self.rules(tables).select(&at, &cover.tally);
        let cover = self.covers.entry(prefix).or_default();
        std::mem::replace(&mut cover.selection, selection) != cover.selection
    }

    fn decide(&mut self, tables: &Tables, prefix: Prefix, last: &mut LastCover) -> Decision {
        if let Some((_, trial)) = self.trials.0.get(&prefix) {
            return Decision { protection: Some(trial.clone()), ..Decision::default() };
        }
        let (suspect, as_cover) = (self.suspects.get(&prefix), self.covers.get(&prefix));
        if suspect.is_none() && as_cover.is_none() {
            return Decision::default();
        }
        let rules = self.rules(tables);
        let at = self.destination(prefix);
        let mut decision = match (as_cover, suspect) {
            (Some(cover), _) => {
                Decision { protection: rules.protect_cover(&at, &cover.selection), ..Decision::default() }
            }
            (None, suspect) => {
                let cover = suspect.and_then(|suspect| suspect.cover);
                let selection = cover.and_then(|cover| self.covers.get(&cover)).map(|cover| &cover.selection);
                let hole = suspect.and_then(|suspect| suspect.hole.as_ref()).zip(selection);
                let cover =
                    cover.and_then(|cover| last.get(cover, || Some(self.widened(self.destination(cover)))));
                rules.treat(cover, hole, &at)
            }
        };
        let above = self.rib.above(prefix).map(|above| self.destination(above));
        decision.protection = rules.quarantine(&at, above).or(decision.protection);
        decision.plain = rules.plain(&at);
        // An override may hide a route that we have not heard of yet, so it is worth asking too.
        // No copy can be made until a lookup has given the next hop that a feed left out.
        let lacks_next_hop =
            at.in_rib().any(|route| route.imported.as_ref().is_some_and(|it| it.next_hop.is_none()));
        // A detour by iBGP needs its source's LOCAL_PREF, which a feed may leave out too.
        let may_be_advertised = as_cover.is_some() && self.is_sharing();
        let matters =
            at.in_rib().count() > 1 || decision.uncapped().is_some() || lacks_next_hop || may_be_advertised;
        if matters && self.rib.get(prefix).iter().any(|route| !route.notes.ordered()) {
            self.unordered.insert(prefix);
        }
        decision
    }

    pub(super) fn destination(&self, prefix: Prefix) -> Destination {
        let stored = self.rib.get(prefix);
        let mut routes: Vec<_> = stored.iter().filter_map(|route| self.judge.expand(prefix, route)).collect();
        if routes.len() > 1 && !stored.iter().all(|route| route.notes.ordered() || route.imported.is_none()) {
            routes.sort_by_key(|route| {
                usual_order(route, self.session(route.key.session).map(|session| session.router_id))
            });
        }
        let mut at = Destination::new(prefix, routes);
        at.has_lain_long = self.has_lain_long(prefix);
        self.add_reports(&mut at);
        at
    }

    fn uses_wider_routes(&self) -> bool {
        self.judge.settings.policy.rovpp.detour_by == DetourBy::Wider
    }

    fn widened(&self, mut cover: Destination) -> Destination {
        if self.uses_wider_routes() {
            cover.wider =
                cover.wider_among(self.rib.above(cover.prefix).map(|above| self.destination(above)));
        }
        cover
    }

    pub(super) fn rules<'a>(&'a self, tables: &'a Tables) -> Rules<'a> {
        let settings = &self.judge.settings;
        Rules {
            policy: &settings.policy,
            tables,
            underlay: &self.underlay,
            multipath: settings.multipath,
            advertises: settings.allowed.scope >= Scope::Copies,
        }
    }
}
