//! What an incident is made of: each route's grade, what is done about it, and why.

use std::collections::BTreeSet;

use super::{Engine, Judged, rib::Stored, take_sorted};
use crate::{Asn, Aspa, Grade, OverrideKind, Prefix, Rule, Ruling, history::Sighting};

/// A neighbour with more leaks than this gets no incident for each.
pub(super) const MOST_LEAKS: usize = 1000;

keywords! {
    /// What is done about an incident, mildest first.
    pub enum Remedy {
        None = "none",
        Reject = "reject",
        Detour = "detour",
        Discard = "discard",
    }
}

keywords! {
    pub enum IncidentKind {
        /// The route's origin, or its way there, is in question.
        Origin = "origin",
        Leak = "leak",
        /// No route is in question: the traffic to a prefix that only AS0 VRPs cover is discarded.
        NonRouted = "non-routed",
    }
}

/// One route that is, or is part of, an incident.
pub struct Finding {
    pub judged: Judged,
    pub kind: IncidentKind,
    pub grade: Grade,
    pub remedy: Remedy,
}

impl Finding {
    pub fn origin(&self) -> Option<Asn> {
        self.judged.route.path.origin()
    }
}

/// Why a route has its grade.
#[derive(Clone, Debug, Default)]
pub struct Grounds {
    pub evidence: Vec<String>,
    /// When the route came, in Unix seconds, if that is known.
    pub since: Option<u32>,
    /// The holder of the addresses, with its prefix.
    pub victim: Option<(Asn, Prefix)>,
}

impl Stored {
    pub(super) fn is_leak(&self) -> bool {
        self.verdict.leak || self.verdict.aspa == Aspa::Invalid
    }
}

impl Engine {
    /// The prefixes whose findings may have changed since the last call. There are none without a memory.
    pub fn take_finding_news(&mut self) -> BTreeSet<Prefix> {
        take_sorted(&mut self.finding_news)
    }

    pub fn findings_at(&self, prefix: Prefix) -> Vec<Finding> {
        let made = self.override_at(prefix);
        let finding = |judged: Judged| {
            let route = &judged.route;
            let is_leak = (route.verdict.leak || route.verdict.aspa == Aspa::Invalid)
                && route.source.neighbor.is_some()
                && route.key.witness().is_none()
                && !route.is_detour()
                && self.breaker.counts(route.key.session).leaks <= MOST_LEAKS
                && (route.is_rejected()
                    || self.ruling_on(Sighting::of(&route.path).claim(prefix)) != Some(Ruling::Harmless));
            let (kind, grade) = match judged.grade {
                Some(grade) if grade == Grade::Hijack || !is_leak => (IncidentKind::Origin, grade),
                _ => is_leak.then_some((IncidentKind::Leak, Grade::Suspect))?,
            };
            let is_cause =
                grade > Grade::Mistake && judged.spared.is_none_or(|why| why == crate::Spared::Suspect);
            let remedy = match made.filter(|_| is_cause).map(|made| (made.kind, made.rule)) {
                Some((_, Rule::Quarantine)) if route.past.is_suspect() => Remedy::Detour,
                _ if !route.is_rejected() => Remedy::None,
                Some((OverrideKind::Discard | OverrideKind::BlackholeAnnouncement, _))
                    if grade == Grade::Hijack =>
                {
                    Remedy::Discard
                }
                Some((OverrideKind::Detour, _)) => Remedy::Detour,
                _ if is_cause && (self.ledger.way_round(prefix).is_some() || self.follows_detour(prefix)) => {
                    Remedy::Detour
                }
                _ => Remedy::Reject,
            };
            Some(Finding { judged, kind, grade, remedy })
        };
        self.routes_at(prefix).into_iter().filter_map(finding).collect()
    }

    pub(crate) fn is_protected(&self, judged: &Judged) -> bool {
        let grader = self.judge.tables.as_ref().and_then(|it| self.grader(it, judged.route.key.session));
        grader.is_some_and(|grader| grader.is_protected(judged.prefix, &judged.route.path))
    }

    pub fn grounds_of(&self, judged: &Judged) -> Grounds {
        let Judged { prefix, route, .. } = judged;
        let Some(tables) = &self.judge.tables else { return Grounds::default() };
        let policy = &self.judge.settings.policy;
        let mut evidence = tables.reasons(policy, &route.source, *prefix, &route.path, &route.verdict);
        let Some(grader) = self.grader(tables, route.key.session) else {
            return Grounds { evidence, ..Grounds::default() };
        };
        let made = grader.assess(*prefix, &route.path, &route.verdict);
        let is_graded = judged.grade.is_some() && route.key.witness().is_none();
        evidence.extend(is_graded.then(|| made.in_words(*prefix, self.clock())).into_iter().flatten());
        let since = Some(made.since).filter(|since| is_graded && *since > 0);
        let named = tables.vrps.covering(*prefix).find(|vrp| !vrp.is_as0());
        let by_memory = made.holder.as_ref().and_then(|holder| {
            let origin = holder.origins.first()?.origin;
            Some((if origin == Sighting::OWN { policy.asn } else { origin }, holder.prefix))
        });
        // Of several holders that VRPs name, the one whose route has stood is meant.
        let is_named = |(asn, _): &(Asn, Prefix)| tables.nearest_holders(*prefix).any(|it| it == *asn);
        let by_vrp = named.filter(|_| route.verdict.rov.is_invalid()).map(|vrp| (vrp.asn(), vrp.prefix()));
        let victim =
            by_memory.filter(is_named).or(by_vrp).or(by_memory).or(named.map(|it| (it.asn(), it.prefix())));
        Grounds { evidence, since, victim }
    }
}
