//! The incremental engine: one router's routes, and the overrides that they call for.
//!
//! Events and table changes update routes and their verdicts at once, and note the prefixes that
//! they touch. [`Engine::settle`] then takes the steps of [`crate::Rules::decide`] for just those. Most
//! prefixes have nothing rejected at or under them, and cost one lookup.
//!
//! Only a few prefixes get a decision: those with a route that is not plainly accepted, or with an AS0 VRP.
//! A cover keeps a tally of its holes by neighbour, so a new hijack does not revisit the others unless the
//! selection changes. The caps and the damping come last, in a ledger, so that the rules stay pure. Stale
//! data withdraws the overrides that rest on it, so a restart gives the same result.
//!
//! `tests/incremental.rs` compares the engine with a computation from scratch, after random changes.

mod allowed;
mod arrivals;
mod breaker;
mod circulation;
mod damping;
mod event;
mod explain;
mod findings;
mod grading;
mod judge;
mod ledger;
mod pre_policy;
mod quota;
mod refresh;
mod rejudging;
mod report;
mod rib;
mod settle;
mod sharing;
mod standing;
mod trial;
mod uptake;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    ops::Bound,
    sync::Arc,
    time::Duration,
};

use foldhash::HashSet;

use self::{
    arrivals::Arrivals,
    breaker::Breaker,
    circulation::Circulation,
    findings::MOST_LEAKS,
    grading::Grading,
    judge::Judge,
    ledger::Ledger,
    pre_policy::Lookups,
    refresh::Staleness,
    rib::{Rib, Stored, Views},
    settle::{Cover, Suspect},
    sharing::Sharing,
    trial::Trials,
    uptake::Uptake,
};
use crate::{
    Action, Attributes, Memory, Override, OverrideKind, Prefix, RouteKey, Session, Underlay, Verdict,
    route::DEFAULT_LOCAL_PREF,
};

pub use allowed::{Allowed, Scope};
pub use breaker::Counts;
pub use event::{Event, GuardReach, View};
pub use explain::{Judged, Way};
pub use findings::{Finding, Grounds, IncidentKind, Remedy};
pub use judge::Settings;
pub use report::{Concerns, Origination};
pub use standing::{Sent, Standing, Subject};

/// Prefixes that are noted one by one and taken together. Sorting them once costs less than keeping them sorted.
type Noted = HashSet<Prefix>;

fn take_sorted(noted: &mut Noted) -> BTreeSet<Prefix> {
    std::mem::take(noted).into_iter().collect()
}

/// The routes of one router, and what should be injected into it.
pub struct Engine {
    judge: Judge,
    underlay: Underlay,
    table_sources: BTreeSet<IpAddr>,
    rib: Rib,
    /// The prefixes with a route that is not plainly accepted, with an AS0 VRP, or with evidence.
    suspects: BTreeMap<Prefix, Suspect>,
    summary: settle::Summary,
    /// The covers that have holes.
    covers: BTreeMap<Prefix, Cover>,
    /// Prefixes whose routes changed. What lies under them is affected too.
    touched: Noted,
    /// Prefixes that need a new decision for some other reason.
    unsettled: BTreeSet<Prefix>,
    /// Prefixes whose decision rests on a guess at the router's order.
    unordered: Noted,
    /// Prefixes at which a hijack has begun or ended since anyone asked.
    hijack_news: Noted,
    finding_news: Noted,
    /// Without one, no route has a past.
    memory: Option<Memory>,
    grading: Grading,
    arrivals: Arrivals,
    ledger: Ledger,
    staleness: Staleness,
    breaker: Breaker,
    lookups: Lookups,
    sharing: Sharing,
    circulation: Circulation,
    uptake: Uptake,
    trials: Trials,
    /// All the time that has passed. It moves in steps, so a wait can be short by one of them.
    now: Duration,
}

impl Engine {
    /// An engine with no tables. It accepts every route until it has some.
    pub fn new(settings: Settings) -> Self {
        Engine {
            judge: Judge::new(settings),
            underlay: Underlay::default(),
            table_sources: BTreeSet::new(),
            rib: Rib::default(),
            suspects: BTreeMap::new(),
            summary: settle::Summary::default(),
            covers: BTreeMap::new(),
            touched: Noted::default(),
            unsettled: BTreeSet::new(),
            unordered: Noted::default(),
            hijack_news: Noted::default(),
            finding_news: Noted::default(),
            memory: None,
            grading: Grading::default(),
            arrivals: Arrivals::default(),
            ledger: Ledger::default(),
            staleness: Staleness::default(),
            breaker: Breaker::default(),
            lookups: Lookups::default(),
            sharing: Sharing::default(),
            circulation: Circulation::default(),
            uptake: Uptake::default(),
            trials: Trials::default(),
            now: Duration::ZERO,
        }
    }

    pub fn apply(&mut self, event: Event) {
        match event {
            Event::Route { view, prefix, key, attributes } => {
                let withdrawn = view == View::PrePolicy && attributes.is_none();
                self.set_route(view, prefix, key, attributes, withdrawn);
            }
            Event::Session(id, session) => {
                let old = self.judge.session(id).copied();
                if old == Some(session) {
                    return;
                }
                self.judge.set_session(id, session);
                self.staleness.set_session(id, session);
                self.swap_address(old.map(|old| old.address), Some(session.address));
                if self.breaker.has_routes(id) {
                    self.rejudge_sessions(&self.judge.clone(), |session| session == id);
                }
            }
            Event::Cleared(id, view) => {
                let in_view = |route: &Views| {
                    if view == View::PrePolicy {
                        route.pre_policy.is_some()
                    } else {
                        route.imported.is_some()
                    }
                };
                let mut walk = self.rib.walk(|key, _| key.session == id, in_view);
                while let Some(routes) = self.rib.stride(&mut walk) {
                    // What a restarting neighbour leaves in the router is still good (RFC 4724).
                    routes
                        .into_iter()
                        .for_each(|(prefix, key)| self.set_route(view, prefix, key, None, false));
                }
            }
            Event::PrePolicyPaths { prefix, neighbor, paths } => self.set_sent(prefix, neighbor, &paths),
            Event::Evidence(prefix, evidence) => self.set_evidence(prefix, evidence),
            Event::OtherNeighbors(neighbors) => self.set_other_neighbors(neighbors),
            Event::Order(prefix, order) => self.set_order(prefix, &order),
            Event::Since { prefix, session, since } => self.set_since(prefix, session, since),
            Event::LookedUp { prefix, key, attributes } => {
                let known = self.rib.route(prefix, key).and_then(|route| route.imported.clone());
                let completed = match known.filter(|known| known.path == attributes.path) {
                    Some(known) => {
                        let next_hop = known.next_hop.or(attributes.next_hop);
                        Attributes {
                            local_pref: attributes.local_pref,
                            next_hop,
                            ..Attributes::clone(&known)
                        }
                    }
                    None => *attributes,
                };
                self.set_route(View::PostPolicy, prefix, key, Some(Arc::new(completed)), false);
            }
            Event::RouterUnderlay(routes) => {
                if self.underlay.set_router_routes(routes) {
                    self.unsettle_all();
                }
            }
            Event::Underlay(routes) => {
                if self.underlay.set_routes(routes) {
                    self.unsettle_all();
                }
            }
        }
    }

    /// Replaces the addresses that the tables come from. No override changes the way to them.
    pub fn set_table_sources(&mut self, addresses: &BTreeSet<IpAddr>) {
        let old = std::mem::replace(&mut self.table_sources, addresses.clone());
        addresses.difference(&old).for_each(|new| self.swap_address(None, Some(*new)));
        old.difference(addresses).for_each(|old| self.swap_address(Some(*old), None));
    }

    pub fn set_settings(&mut self, settings: Settings) {
        if settings != self.judge.settings {
            let before_rulings = self.judge.settings.policy.rulings.clone();
            let judge = self.judge.with_settings(settings);
            let before = std::mem::replace(&mut self.judge, judge);
            self.unsettle_all();
            // A pause or an exemption is wanted at once, and changes no verdict.
            if !before.settings.judges_like(&self.judge.settings) {
                self.rejudge_sessions(&before, |_| true);
                self.staleness.remember(before);
            }
            self.follow_rulings(&before_rulings);
            self.decay(0.0);
        }
    }

    /// Tells the engine how much time has passed since the last call, so that damping wears off and
    /// waits end. Call it about once a second.
    pub fn pass_time(&mut self, time: Duration) {
        self.now += time;
        self.age_grades();
        self.end_waits();
        self.age_sightings();
        self.age_objections();
        self.age_trials();
        self.close_breaker();
        let half_life = self.judge.settings.policy.half_life;
        if !half_life.is_zero() {
            self.decay(0.5f32.powf(time.div_duration_f32(half_life)));
        }
    }

    fn decay(&mut self, factor: f32) {
        let released = self.ledger.decay(factor);
        self.unsettled.extend(released.into_iter().filter(|prefix| self.covers.contains_key(prefix)));
    }

    /// The override for a prefix, as of the last [`Engine::settle`].
    pub fn override_at(&self, prefix: Prefix) -> Option<&Override> {
        self.ledger.get(prefix)
    }

    pub fn overrides(&self) -> impl Iterator<Item = (Prefix, &Override)> {
        self.overrides_from(Bound::Unbounded)
    }

    pub fn overrides_from(&self, start: Bound<Prefix>) -> impl Iterator<Item = (Prefix, &Override)> {
        self.ledger.iter(start)
    }

    /// The prefixes at which a hijack has begun or ended since the last call.
    pub fn take_hijack_news(&mut self) -> BTreeSet<Prefix> {
        take_sorted(&mut self.hijack_news)
    }

    /// The prefixes whose override may have changed since the last call.
    pub fn take_changed(&mut self) -> BTreeSet<Prefix> {
        self.ledger.drafts = Noted::default();
        take_sorted(&mut self.ledger.changed)
    }

    /// The same, for a caller that has more to ask before it acts. Until [`Engine::take_changed`] is
    /// called, another change of these counts as no flap.
    pub fn take_drafts(&mut self) -> BTreeSet<Prefix> {
        self.ledger.drafts.extend(&self.ledger.changed);
        take_sorted(&mut self.ledger.changed)
    }

    /// The prefixes for which an [`Event::Order`] or an [`Event::PrePolicyPaths`] is wanted.
    pub fn take_unordered(&mut self) -> BTreeSet<Prefix> {
        let mut wanted = take_sorted(&mut self.unordered);
        wanted.extend(self.take_lookups());
        wanted
    }

    /// Keeps one kind of override from a prefix. A milder one takes its place, if there is one.
    pub fn bar(&mut self, prefix: Prefix, kind: OverrideKind) {
        self.ledger.set_barred(prefix, kind, true);
    }

    pub fn unbar(&mut self, prefix: Prefix, kind: OverrideKind) {
        self.ledger.set_barred(prefix, kind, false);
    }

    /// Whether ROV++ would act on a prefix, were it not for `max_holes`.
    pub fn waits_for_room(&self, prefix: Prefix) -> bool {
        self.ledger.waits(prefix)
    }

    /// Whether a prefix is the cover of any hole.
    pub fn has_holes(&self, prefix: Prefix) -> bool {
        self.covers.contains_key(&prefix)
    }

    /// Whether the rules still ask for this kind of override, barred or not.
    pub fn wants(&self, prefix: Prefix, kind: OverrideKind) -> bool {
        self.ledger.candidates(prefix).any(|made| made.kind == kind)
    }

    fn set_route(
        &mut self,
        view: View,
        prefix: Prefix,
        key: RouteKey,
        attributes: Option<Arc<Attributes>>,
        withdrawn: bool,
    ) {
        let known = self.rib.route(prefix, key);
        let known = known.as_ref();
        let mut views = known.map_or_else(|| Views::new(key), |route| Views::clone(route));
        let keeps_path =
            views.imported.as_ref().map(|old| &old.path) == attributes.as_ref().map(|new| &new.path);
        match view {
            // What a restarting neighbour leaves in the router is still judged as it was sent.
            View::PrePolicy if attributes.is_none() && !withdrawn && views.imported.is_some() => {
                views.looked_up = true
            }
            View::PrePolicy => {
                views.pre_policy = attributes.as_ref().map(|pre_policy| pre_policy.path.clone());
                views.pre_policy_local_pref =
                    attributes.as_ref().and_then(|it| it.local_pref).unwrap_or(DEFAULT_LOCAL_PREF);
                views.pre_policy_otc = attributes.as_ref().and_then(|it| it.otc);
                views.pre_policy_marks = attributes.map(|pre_policy| pre_policy.marks()).unwrap_or_default();
                (views.withdrawn, views.looked_up) = (withdrawn, false);
            }
            View::PostPolicy if views.looked_up && !keeps_path => {
                views = Views { imported: attributes, ..Views::new(key) }
            }
            View::PostPolicy => views.imported = attributes,
        }
        if known.map_or(views.judged().is_none(), |route| *route.views == views) {
            return;
        }
        let mut notes = known.map(|route| route.notes).unwrap_or_default();
        notes.set_ordered(notes.ordered() && view == View::PrePolicy);
        let mut route = Stored { views: self.rib.share(views), verdict: Verdict::UNJUDGED, notes };
        route.verdict = self.judge.verdict(prefix, &route);
        // A refresh that is still under way can refuse a route by a guard that we have replaced.
        if view == View::PrePolicy || route.imported.is_none() {
            self.staleness.note_arrival(prefix, &route);
        }
        self.store(prefix, known, route);
    }

    /// Puts a route in the place of `old`, or takes that out if the route is in neither view.
    fn store(&mut self, prefix: Prefix, old: Option<&Stored>, mut route: Stored) {
        let past = self.enter(prefix, old, &route);
        route.notes.set_past(past);
        let trusted_next_hop = |route: &Stored| {
            route.imported.as_ref()?.next_hop.filter(|_| route.verdict.action != Action::Reject)
        };
        let (suspect, next_hop) = (route.is_suspect(), trusted_next_hop(&route));
        self.note_if_unconfirmed(prefix, &route);
        self.breaker.count(prefix, old, &route, self.judge.has_bad_path(&route));
        let is_new_leak = route.is_leak() && self.breaker.counts(route.key.session).leaks <= MOST_LEAKS;
        if self.memory.is_some() && (is_new_leak || old.is_some_and(Stored::is_leak)) {
            self.finding_news.insert(prefix);
        }
        self.rib.put(prefix, &route);
        self.swap_address(old.and_then(trusted_next_hop), next_hop);
        if suspect
            || self.suspects.range(prefix.subtree()).next().is_some()
            || self.ledger.flapping_prefixes.is_damped(prefix)
        {
            self.touched.insert(prefix);
        }
    }

    fn set_order(&mut self, prefix: Prefix, order: &[RouteKey]) {
        // The present order, known or guessed, stands for the routes that the router did not name.
        let present: Vec<RouteKey> = self.destination(prefix).routes.iter().map(|route| route.key).collect();
        let place = |route: &Stored| {
            let stands_for = |key: &RouteKey| {
                *key == route.key || (key.session == route.key.session && !present.contains(key))
            };
            let named = order.iter().position(stands_for).unwrap_or(usize::MAX);
            (route.imported.is_none(), named, present.iter().position(|key| *key == route.key))
        };
        let has_changed = self.rib.annotate(prefix, |routes| {
            let was_so = routes.iter().all(|route| route.notes.ordered()) && routes.is_sorted_by_key(place);
            routes.sort_by_cached_key(place);
            routes.iter_mut().for_each(|route| route.notes.set_ordered(true));
            !was_so
        });
        self.touched.extend(has_changed.then_some(prefix));
    }

    /// Replaces one use of an address of the underlay by another.
    fn swap_address(&mut self, old: Option<IpAddr>, new: Option<IpAddr>) {
        if old == new {
            return;
        }
        let changed =
            [new.filter(|new| self.underlay.hold(*new)), old.filter(|old| self.underlay.release(*old))];
        for host in changed.into_iter().flatten().map(Prefix::host) {
            self.unsettled.insert(host);
            self.unsettled.extend(host.ancestors_in(&self.suspects).map(|(prefix, _)| prefix));
            self.unsettled.extend(host.ancestors_in(&self.covers).map(|(prefix, _)| prefix));
        }
    }

    fn unsettle_all(&mut self) {
        self.unsettled
            .extend(self.suspects.keys().chain(self.covers.keys()).chain(self.sharing.evidence.keys()));
    }
}
