//! Grades one route by what has stood.
//!
//! A tie is tested by the link into the holder, as well as by the last link. That is the link that a forger
//! must invent, while a holder's new customer has a new last link. For a rejected route, only what has
//! stood for `discard_for` makes a tie. A holder's prefix is at least a /8, or in IPv6 a /16.
//!
//! Under an unprotected prefix with four other origins, one more that comes by a known link is no suspect.
//! Nor is a prefix that nothing covered, since it takes nobody's traffic, or a customer's accepted part of
//! our own prefix. A route that had stood before it was doubted is spared under a protected prefix too:
//! otherwise, protecting a prefix would discard its old tenants for good.

use std::{cell::OnceCell, collections::BTreeSet};

use smallvec::SmallVec;

use super::memory::{Entry, Key, Memory, Remembered, Sighting, State};
use crate::{Action, AsPath, Asn, Family, Holes, Hop, PathEnd, Policy, Prefix, Rov, Ruling, Tables, Verdict};

/// So many entries on each side of a prefix are searched for ties, so that a flood costs linear time.
const NEARBY: usize = 512;
/// With so many other origins under it, a prefix is one that its holder lets out in parts. It takes
/// more to outweigh a ROA.
const CROWD: usize = 4;
const CROWD_AGAINST_A_ROA: usize = 8;

keywords! {
    /// How sure we are that a route is an attack, least first.
    pub enum Grade {
        Mistake = "mistake",
        Suspect = "suspect",
        Hijack = "hijack",
    }
}

/// As much of an [`Assessment`] as the rules need.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Past {
    /// The memory has nothing to add to the tables.
    #[default]
    Silent,
    /// A rejected route that has stood.
    Stood,
    /// A rejected route that is tied to the holder.
    Tied,
    Suspect,
    /// An accepted suspect of a protected prefix, whose quarantine has not run out.
    Quarantined,
}

impl Past {
    pub(crate) const ALL: [Past; 5] =
        [Past::Silent, Past::Stood, Past::Tied, Past::Suspect, Past::Quarantined];

    pub fn is_suspect(self) -> bool {
        matches!(self, Past::Suspect | Past::Quarantined)
    }
}

/// The longest prefix that has stood at or above a route's, with its origins.
#[derive(Clone, Debug)]
pub(crate) struct Holder {
    pub prefix: Prefix,
    pub origins: SmallVec<[Remembered; 1]>,
}

/// What connects a route with the holder of its addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tie {
    /// A VRP names this AS, which is on the path.
    Named(Asn),
    /// The holder, which is on the path.
    OnPath(Asn),
    /// Another route of its origin, which has stood under the holder's prefix.
    Sibling(Prefix),
    /// This AS is the holder, and of the origin's organisation.
    Organisation(Asn),
    /// A route of its origin that covers it, and is in the baseline.
    Baseline(Prefix),
    /// Its origin is our customer, and the holder's prefix is ours.
    Customer,
    /// The prefix has come from this origin by a path that was tied.
    Earlier,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Doubt {
    /// Nothing ties its origin to the holder.
    Origin,
    /// Its last link is new.
    Link,
}

/// A reason why a route that the tables refute is no more than a suspect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caution {
    /// It came while no source of VRPs could be heard.
    Outage,
    /// The holder's prefix has many tenants.
    Crowd,
}

#[derive(Clone, Debug)]
pub(crate) struct Assessment {
    pub past: Past,
    pub sighting: Sighting,
    /// When the route came or, if its link is doubted and newer, when that did.
    pub since: u32,
    pub protected: bool,
    /// It is protected, or the operator has confirmed it, so time does not clear it.
    pub is_kept: bool,
    /// Its origin is a protected one.
    pub claims_protected: bool,
    pub holder: Option<Holder>,
    pub tie: Option<Tie>,
    pub doubt: Option<Doubt>,
    pub caution: Option<Caution>,
    /// The seconds for which it is, or was, in quarantine.
    pub quarantine: Option<u32>,
    /// When time alone may change it.
    pub review: Option<u32>,
}

/// All that a grade depends on, apart from the route.
#[derive(Clone, Copy)]
pub struct Grader<'a> {
    pub policy: &'a Policy,
    pub tables: &'a Tables,
    pub memory: &'a Memory,
    pub customers: &'a BTreeSet<Asn>,
    /// For a route of a table that is still arriving: when such tables began to. Only what was there
    /// before then counts against it.
    pub loading_since: Option<u32>,
}

/// One route, while it is being graded.
struct Case<'a> {
    grader: Grader<'a>,
    prefix: Prefix,
    path: &'a AsPath,
    sighting: Sighting,
    entry: Option<Entry>,
    link: Option<Entry>,
    protected: bool,
    is_kept: bool,
    holder: OnceCell<Option<Holder>>,
}

impl<'a> Grader<'a> {
    pub fn past(&self, prefix: Prefix, path: &AsPath, verdict: &Verdict) -> Past {
        self.assess(prefix, path, verdict).past
    }

    fn case(&self, prefix: Prefix, path: &'a AsPath) -> Case<'a> {
        let (sighting, memory) = (Sighting::of(path), self.memory);
        let (entry, link) =
            (memory.get(sighting.route(prefix)), sighting.link().and_then(|key| memory.get(key)));
        let (protected, is_kept, holder) = Default::default();
        let case = Case { grader: *self, prefix, path, sighting, entry, link, protected, is_kept, holder };
        match case.is_protected() {
            // Fewer entries count now, so the holder may be another.
            true => Case { protected: true, is_kept: true, holder: OnceCell::new(), ..case },
            false => Case { is_kept: case.is_confirmed(), ..case },
        }
    }

    pub(crate) fn is_protected(&self, prefix: Prefix, path: &'a AsPath) -> bool {
        self.case(prefix, path).protected
    }

    pub(crate) fn assess(&self, prefix: Prefix, path: &'a AsPath, verdict: &Verdict) -> Assessment {
        let case = self.case(prefix, path);
        let mut assessment = Assessment {
            past: Past::Silent,
            sighting: case.sighting,
            since: case.entry.map_or(self.memory.now(), |entry| entry.since),
            protected: case.protected,
            is_kept: case.is_kept,
            claims_protected: case.is_listed(case.sighting.origin),
            holder: None,
            tie: None,
            doubt: None,
            caution: None,
            quarantine: None,
            review: None,
        };
        let is_careful = self.policy.rovpp.holes == Holes::Careful;
        // A leak may be rejected too, but that says nothing about its origin.
        match verdict.action == Action::Reject && self.tables.faults_origin(prefix, path, verdict) {
            _ if path.is_local() => {}
            true if is_careful => case.assess_rejected(verdict, &mut assessment),
            false if is_careful || case.protected => case.assess_accepted(verdict, &mut assessment),
            _ => {}
        }
        assessment
    }
}

impl Case<'_> {
    fn now(&self) -> u32 {
        self.grader.memory.now()
    }

    fn period(&self) -> u32 {
        self.grader.policy.rovpp.period()
    }

    fn has_stood(&self, entry: &Entry) -> bool {
        entry.has_stood(self.now(), self.period())
    }

    /// For this route's own entries, a pin lasts only while its prefix is protected or it is confirmed.
    fn has_outgrown_doubt(&self, entry: &Entry) -> bool {
        self.has_stood(entry) || (!self.is_kept && entry.age(self.now()) >= self.period())
    }

    /// Our own prefixes are there before any session. So they count against a stranger at once, and
    /// against a customer's path, which may rightly lead to a part of them, only once they have stood.
    fn is_established(&self, Remembered { origin, entry, .. }: &Remembered) -> bool {
        let is_earlier = |since| entry.since < since && (*origin != Sighting::OWN || self.has_stood(entry));
        let is_customer = |hop| matches!(hop, Hop::As(asn) if self.grader.customers.contains(&asn));
        let is_strangers = || !self.path.hops().any(is_customer);
        self.grader.loading_since.is_none_or(is_earlier)
            || (*origin == Sighting::OWN && self.grader.policy.protect.automatic && is_strangers())
    }

    fn is_history(&self, entry: &Entry) -> bool {
        match entry.state {
            State::Plain | State::Given | State::Tied => true,
            State::Quiet if !self.protected => true,
            _ => self.has_stood(entry),
        }
    }

    /// Whether the links of such a route can be taken for known by now.
    fn is_settled(&self, entry: &Entry) -> bool {
        self.has_stood(entry) || matches!(entry.state, State::Given | State::Quiet)
    }

    /// A young link counts only beside a holder that is young too. Otherwise an attacker could teach it
    /// to us by some idle prefix, a moment before he uses it.
    fn is_seen(&self, link: Option<Entry>, beside_settled: bool) -> bool {
        link.filter(|link| !link.is_forgotten(self.now(), self.period())).is_some_and(|link| {
            self.has_outgrown_doubt(&link)
                || (self.is_history(&link) && !(beside_settled && link.state == State::Plain))
        })
    }

    fn is_last_link_seen(&self, beside_settled: bool) -> bool {
        self.sighting.upstream.is_none() || self.is_seen(self.link, beside_settled)
    }

    fn asn(&self, origin: Asn) -> Asn {
        if origin == Sighting::OWN { self.grader.policy.asn } else { origin }
    }

    fn is_confirmed(&self) -> bool {
        matches!(
            self.grader.policy.rulings.get(&self.sighting.claim(self.prefix)),
            Some((Ruling::Confirmed, _))
        )
    }

    fn is_listed(&self, origin: Asn) -> bool {
        let (Grader { policy, customers, .. }, asn) = (self.grader, self.asn(origin));
        policy.protect.origins.contains(&asn)
            || (policy.protect.automatic && (asn == policy.asn || customers.contains(&asn)))
    }

    fn is_protected(&self) -> bool {
        let (protect, is_listed) = (&self.grader.policy.protect, |origin| self.is_listed(origin));
        let is_theirs = || {
            // To claim a protected origin is not to hold: a customer's new prefix is no more than any other.
            (is_listed(self.sighting.origin) && self.entry.is_some_and(|entry| self.is_history(&entry)))
                || self.grader.tables.nearest_holders(self.prefix).any(is_listed)
                || self.holder().is_some_and(|holder| holder.origins.iter().any(|it| is_listed(it.origin)))
                || self.grader.memory.holding(self.prefix).take(2).any(|above| {
                    // A route that has come to count under a protected origin's prefix does not shield the next.
                    self.origins_at(above).any(|it| is_listed(it.origin) && !is_too_short(above))
                })
        };
        !is_too_short(self.prefix)
            && (protect.prefixes.iter().any(|prefix| prefix.overlaps(self.prefix))
                || ((protect.automatic || !protect.origins.is_empty()) && is_theirs()))
    }

    fn counts(&self, other: &Remembered) -> bool {
        (other.prefix, other.origin) != (self.prefix, self.sighting.origin)
            && other.origin != Sighting::NON_ROUTED
            && !other.entry.is_forgotten(self.now(), self.period())
            && self.is_established(other)
            && self.is_history(&other.entry)
    }

    fn origins_at(&self, prefix: Prefix) -> impl Iterator<Item = Remembered> {
        let all = self.grader.memory.down_from(prefix).take_while(move |other| other.prefix == prefix);
        all.take(NEARBY).filter(|other| self.counts(other))
    }

    fn holder(&self) -> Option<Holder> {
        self.holder.get_or_init(|| self.find_holder()).clone()
    }

    fn find_holder(&self) -> Option<Holder> {
        let holding = self.grader.memory.holding(self.prefix).take_while(|prefix| !is_too_short(*prefix));
        // What lies in a prefix of ours is never held by whoever has the block around it.
        let is_ours = |prefix| self.grader.memory.get(Key::Route(prefix, Sighting::OWN)).is_some();
        holding
            .map(|prefix| Holder { prefix, origins: self.origins_at(prefix).collect() })
            .find(|holder| !holder.origins.is_empty() || is_ours(holder.prefix))
            .filter(|holder| !holder.origins.is_empty())
    }

    /// The routes nearby that lie under the holder's prefix. One for a wider prefix is none of them.
    fn tenants(
        &self,
        holder: &Holder,
        wanted: impl Fn(Asn, &Entry) -> bool,
    ) -> impl Iterator<Item = Remembered> {
        self.grader
            .memory
            .around(self.prefix, holder.prefix, NEARBY, wanted)
            .filter(|other| self.counts(other))
    }

    /// `trusts` picks the entries that may make a tie.
    fn tie_to(&self, holder: &Holder, trusts: impl Fn(&Entry) -> bool) -> Option<Tie> {
        let origin = self.sighting.origin;
        let holders = || holder.origins.iter().filter(|it| trusts(&it.entry)).map(|it| self.asn(it.origin));
        let is_kin = |holder: &Asn| self.grader.tables.organisations.are_one(*holder, origin);
        let is_sibling = |other, entry: &Entry| other == origin && trusts(entry);
        if let Some(on_path) = holders().find(|holder| self.path.contains(*holder)) {
            return Some(Tie::OnPath(on_path));
        }
        if let Some(kin) = holders().chain(self.grader.tables.nearest_holders(self.prefix)).find(is_kin) {
            return Some(Tie::Organisation(kin));
        }
        let sibling = self.tenants(holder, is_sibling).next().filter(|_| origin != Sighting::SET)?;
        Some(Tie::Sibling(sibling.prefix))
    }

    fn is_crowded(&self, holder: &Holder, crowd: usize, trusts: impl Fn(&Entry) -> bool) -> bool {
        let mut origins = SmallVec::<[Asn; CROWD_AGAINST_A_ROA]>::new();
        let is_other =
            |origin, entry: &Entry| trusts(entry) && holder.origins.iter().all(|own| own.origin != origin);
        let mut others = self.tenants(holder, is_other).filter(|other| other.prefix != holder.prefix);
        !self.protected
            && others.any(|Remembered { origin, .. }| {
                if !origins.contains(&origin) {
                    origins.push(origin);
                }
                origins.len() == crowd
            })
    }

    /// Whether a tied path reaches its origin, or else the AS that ties it, by a link that has been seen.
    fn is_vouched_for(&self, holder: &Holder, tie: Tie) -> bool {
        let settled = holder.origins.iter().any(|it| self.is_settled(&it.entry));
        let reaches = |anchor: Asn| {
            let before = self.path.hops().take_while(|hop| *hop != Hop::As(anchor)).last();
            match before {
                None => true,
                Some(Hop::As(upstream)) => {
                    self.is_seen(self.grader.memory.get(Key::Link(upstream, anchor)), settled)
                }
                Some(Hop::Set(_)) => false,
            }
        };
        let anchor = if let Tie::Named(anchor) | Tie::OnPath(anchor) = tie { Some(anchor) } else { None };
        // An aggregate's set holds its parts' ASes, and has no last link to test.
        (self.sighting.origin != Sighting::SET && self.is_last_link_seen(settled))
            || anchor
                .is_some_and(|anchor| reaches(anchor) || !self.path.hops().any(|hop| hop == Hop::As(anchor)))
    }

    fn assess_accepted(&self, verdict: &Verdict, made: &mut Assessment) {
        let origin = self.sighting.origin;
        if let Some(entry) =
            self.entry.filter(|entry| self.is_history(entry) || self.has_outgrown_doubt(entry))
        {
            // A new neighbour brings new links, and a first table tells little about which there are.
            let is_known_well =
                self.has_stood(&entry) || (self.is_settled(&entry) && self.grader.loading_since.is_none());
            let was_doubted =
                self.link.is_some_and(|link| matches!(link.state, State::Doubted | State::Pinned));
            if (is_known_well || was_doubted) && !self.is_last_link_seen(true) {
                let own = Remembered { prefix: self.prefix, origin, entry };
                made.holder = Some(Holder { prefix: self.prefix, origins: [own].into() });
                made.doubt = Some(Doubt::Link);
            }
        } else if let Some(holder) = self.holder() {
            let is_named = matches!(verdict.rov, Rov::Valid | Rov::InvalidLength);
            let is_our_part =
                holder.prefix != self.prefix && holder.origins.iter().any(|it| it.origin == Sighting::OWN);
            let as_tenant = (is_our_part && self.grader.customers.contains(&origin)).then_some(Tie::Customer);
            made.tie = (is_named.then_some(Tie::Named(origin)).or(as_tenant))
                .or_else(|| self.tie_to(&holder, |_| true));
            made.doubt = match made.tie {
                Some(tie) => (!self.is_vouched_for(&holder, tie)).then_some(Doubt::Link),
                None if self.is_last_link_seen(true) && self.is_crowded(&holder, CROWD, |_| true) => None,
                None => Some(Doubt::Origin),
            };
            made.holder = Some(holder);
        }
        if made.doubt.is_none() {
            return;
        }
        self.date(made);
        let quarantine = u32::try_from(self.grader.policy.protect.quarantine.as_secs()).unwrap_or(u32::MAX);
        let release =
            Some(made.since.saturating_add(quarantine)).filter(|end| self.protected && *end > self.now());
        made.past = if release.is_some() { Past::Quarantined } else { Past::Suspect };
        made.review = made.review.or(release);
        made.quarantine = Some(quarantine).filter(|seconds| self.protected && *seconds > 0);
    }

    fn assess_rejected(&self, verdict: &Verdict, made: &mut Assessment) {
        let Grader { policy, tables, .. } = self.grader;
        let is_refuted = verdict.path_end == PathEnd::Invalid;
        let is_old = |entry: Option<Entry>| {
            entry.is_some_and(|entry| {
                entry.state == State::Harmless
                    || (policy.rovpp.discard_for.is_some() && self.has_outgrown_doubt(&entry))
            })
        };
        if is_old(self.entry) && (!is_refuted || self.sighting.upstream.is_none() || is_old(self.link)) {
            made.past = Past::Stood;
            return;
        }
        made.holder = self.holder();
        // Whoever announces a cover of his own a moment before must gain nothing by it.
        let trusts = |entry: &Entry| self.has_stood(entry);
        if is_refuted {
            made.doubt = Some(Doubt::Link);
        } else {
            let is_routable = tables.vrps.covering(self.prefix).any(|vrp| !vrp.is_as0());
            // The hijacker's other routes age out, and must not then excuse one that is confirmed.
            let is_open = is_routable && !self.is_confirmed();
            let by_memory = || self.tie_to(made.holder.as_ref().filter(|_| is_open)?, trusts);
            let earlier = self.entry.filter(|entry| entry.state == State::Tied).map(|_| Tie::Earlier);
            let mut above = std::iter::successors(self.prefix.parent(), |above| above.parent());
            let is_excused = |above: &Prefix| tables.baseline.contains(&(*above, self.path.origin()));
            made.tie = (tables.holder_on(self.prefix, self.path).map(Tie::Named))
                .or_else(by_memory)
                .or_else(|| above.find(is_excused).map(Tie::Baseline))
                .or(earlier);
            made.doubt = match (made.tie, &made.holder) {
                (None, _) => Some(Doubt::Origin),
                (Some(tie), Some(holder)) if !self.is_vouched_for(holder, tie) => Some(Doubt::Link),
                (Some(_), _) => None,
            };
        }
        self.date(made);
        if made.tie.is_none() {
            let is_crowded = |holder: &Holder| self.is_crowded(holder, CROWD_AGAINST_A_ROA, trusts);
            let in_outage = tables.stale.down_since.is_some_and(|down| down <= i64::from(made.since));
            made.caution = (in_outage && !is_refuted).then_some(Caution::Outage).or_else(|| {
                (!is_refuted && made.holder.as_ref().is_some_and(is_crowded)).then_some(Caution::Crowd)
            });
        }
        made.past = match (made.tie, made.doubt, made.caution) {
            (Some(_), None, _) => Past::Tied,
            (None, _, None) => Past::Silent,
            _ => Past::Suspect,
        };
    }

    /// Finds when the doubt began, and when the next of its grounds will have stood.
    fn date(&self, made: &mut Assessment) {
        let link = self.link.filter(|_| made.doubt == Some(Doubt::Link));
        let dates = || self.entry.into_iter().chain(link).map(|entry| entry.since);
        made.since = dates().max().unwrap_or(made.since);
        let ends = dates().map(|since| since.saturating_add(self.period())).filter(|end| *end > self.now());
        made.review = ends.min().filter(|_| !self.is_kept);
    }
}

/// No registry has given out so much, so such a route says nothing about who holds its addresses.
fn is_too_short(prefix: Prefix) -> bool {
    prefix.length() < if prefix.family() == Family::Ipv4 { 8 } else { 16 }
}
