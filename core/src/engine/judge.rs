//! Judges stored routes: finds where each came from, and applies the tables and the policy.

use foldhash::HashMap;

use super::{
    GuardReach, Session,
    rib::{Stored, Views},
};
use crate::{
    Action, AsPath, Asn, Learned, Neighbor, PathEnd, Policy, Prefix, Relationship, Route, RouteKey, Rovpp,
    SessionId, Source, Tables, Verdict, first_as,
};

/// The settings of one router's engine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub policy: Policy,
    pub neighbors: Vec<Neighbor>,
    pub guard: GuardReach,
    pub multipath: bool,
}

impl Settings {
    /// Whether every route gets the same verdict under both.
    pub(super) fn judges_like(&self, other: &Settings) -> bool {
        let mut same = self.clone();
        same.policy.rovpp = Rovpp { version: self.policy.rovpp.version, ..other.policy.rovpp.clone() };
        same == *other
    }
}

#[derive(Clone)]
pub(super) struct Judge {
    pub settings: Settings,
    /// `None` until tables have loaded.
    pub tables: Option<Tables>,
    sessions: HashMap<SessionId, (Session, Option<Neighbor>)>,
    by_asn: HashMap<Asn, Neighbor>,
}

impl Judge {
    pub fn new(settings: Settings) -> Self {
        let entries = &settings.neighbors;
        let by_asn = entries
            .iter()
            .filter_map(|entry| Some((entry.asn?, *Neighbor::find(entries, entry.asn?, None)?)))
            .collect();
        Judge { settings, tables: None, sessions: HashMap::default(), by_asn }
    }

    pub fn with_settings(&self, settings: Settings) -> Self {
        let mut judge = Judge { tables: self.tables.clone(), ..Judge::new(settings) };
        for (id, (session, _)) in &self.sessions {
            judge.set_session(*id, *session);
        }
        judge
    }

    pub fn set_session(&mut self, id: SessionId, session: Session) {
        let entry = Neighbor::find(&self.settings.neighbors, session.asn, Some(session.address));
        self.sessions.insert(id, (session, entry.copied()));
    }

    pub fn session(&self, id: SessionId) -> Option<&Session> {
        self.sessions.get(&id).map(|(session, _)| session)
    }

    pub fn source(&self, key: RouteKey, path: &AsPath) -> Source {
        let Some((session, entry)) = self.sessions.get(&key.session) else { return Source::OWN };
        let policy = &self.settings.policy;
        let first = first_as(path, session.local_asn);
        if session.is_internal() || (entry.is_none() && path.is_from_confederation()) {
            if path.is_local() {
                return Source { learned: Learned::Internal, ..Source::OWN };
            }
            let entry = first.and_then(|first| self.by_asn.get(&first));
            return Source { learned: Learned::Internal, ..Source::with_entry(first, entry, policy) };
        }
        match entry {
            Some(entry) if entry.relationship == Relationship::RouteServer => {
                Source::external(first, entry, policy)
            }
            Some(entry) => Source {
                wrong_first_as: first != Some(session.asn),
                ..Source::external(Some(session.asn), entry, policy)
            },
            None => Source::with_entry(Some(session.asn), None, policy),
        }
    }

    pub fn verdict(&self, prefix: Prefix, route: &Stored) -> Verdict {
        match (&self.tables, route.judged()) {
            (Some(tables), Some((path, marks))) => {
                tables.judge(&self.settings.policy, &self.source(route.key, path), prefix, path, marks)
            }
            _ => Verdict::UNJUDGED,
        }
    }

    /// Whether the guard may refuse a route with this verdict.
    pub fn is_guarded(&self, prefix: Prefix, route: &Views, verdict: &Verdict) -> bool {
        let refused_by_rov = verdict.is_rejected_by_rov(&self.settings.policy) && verdict.exception.is_none();
        let too_long = || self.tables.as_ref().is_some_and(|tables| tables.guard_vrps().is_too_long(prefix));
        let refuted_by_an_as = || {
            let known = self.tables.as_ref().zip(route.judged());
            known.is_some_and(|(tables, (path, _))| {
                tables.path_end.refute(prefix, path, self.settings.policy.depth).is_some()
            })
        };
        match self.settings.guard {
            GuardReach::Nothing => false,
            _ if verdict.path_end == PathEnd::Invalid && refuted_by_an_as() => {
                verdict.action == Action::Reject
            }
            GuardReach::LengthAndPath => refused_by_rov && too_long(),
            GuardReach::Everything => refused_by_rov,
        }
    }

    /// A stored route as the rules see it.
    pub fn expand(&self, prefix: Prefix, route: &Stored) -> Option<Route> {
        let (path, marks) = route.judged()?;
        let source = self.source(route.key, path);
        // Where the guard acted, the operator's policy never ran, and the neighbour's entry decides.
        let importable =
            route.imported.is_some() || (!source.filtered && self.is_guarded(prefix, route, &route.verdict));
        let (&Stored { verdict, excepted, .. }, &Views { key, withdrawn, .. }) = (route, &*route.views);
        Some(Route {
            key,
            source,
            path: path.clone(),
            marks,
            imported: route.imported.clone(),
            importable,
            verdict,
            excepted,
            withdrawn,
        })
    }
}
