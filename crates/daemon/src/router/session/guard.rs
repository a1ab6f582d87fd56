//! Keeps the router's guard, and the engine's settings, in step with the policy and with the hook.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use routewarden_base::{alarms::AlarmKind, lock, text::some_of};
use routewarden_core::{
    Allowed, Engine, GuardReach, Neighbor, Policy, Reroute, Scope, Settings, Tables, Version,
};
use routewarden_driver::{Footing, Guard, Health};
use tokio::time::Instant;

use super::Session;
use crate::router::reconciler::{self, Reconciler};

/// Path-end records stay out of the guard for this long after the breaker has closed, so that no
/// neighbour can have the router filter its table over and over.
const UNGUARDED: Duration = Duration::from_secs(300);

impl Session<'_> {
    /// A policy may name a member AS. The origin of our own routes is the confederation all the same.
    fn as_confederation(&self, policy: &Policy) -> Policy {
        let about = self.speaker.about();
        Policy {
            asn: if about.member_asn == Some(policy.asn) { about.asn } else { policy.asn },
            ..policy.clone()
        }
    }

    /// The rules for this table. A route server forwards nothing, so it neither detours nor discards.
    fn policy(&self) -> Policy {
        let mut policy = self.as_confederation(&self.config.policy);
        policy.network.take_if(|_| !self.shares());
        if self.speaker.about().is_route_server {
            let rovpp = &mut policy.rovpp;
            (rovpp.discard, rovpp.version) = (false, rovpp.version.min(Version::V1));
            let entry = self.config.file.router(&self.router.entry.name).unwrap_or(&self.router.entry);
            rovpp.reroute = if entry.clean_covers { Reroute::Cover } else { Reroute::None };
        }
        policy
    }

    /// The tables of one router have one guard, and each must make the same of it.
    fn guarded_neighbors(&self) -> Vec<Neighbor> {
        match self.router.entry.siblings().next() {
            None => self.neighbors.clone(),
            Some(_) => {
                let guarded = self.config.file.kin(&self.router.entry).filter(|it| !it.is_only_watched());
                guarded.flat_map(|it| &it.neighbors).copied().collect()
            }
        }
    }

    pub(super) fn settings(&self) -> Settings {
        let Footing { guard, allowed, .. } = self.footing;
        let [paths, leaks] = [guard.paths, guard.leaks].map(|it| it && self.unguarded_until.is_none());
        let (guard, allowed) = match self.is_acting() {
            true => (GuardReach { paths, leaks, ..guard }, allowed),
            false => (GuardReach::NOTHING, Allowed::ALL),
        };
        let is_paused = self.config.controls.pause.as_ref().is_some_and(|pause| pause.all);
        let scope = if is_paused { Scope::Nothing } else { allowed.scope.min(self.follow_up.scope()) };
        Settings {
            policy: self.policy(),
            neighbors: self.neighbors.clone(),
            guard,
            multipath: self.speaker.about().multipath,
            allowed: Allowed { scope, forwards: !self.speaker.about().is_route_server, ..allowed },
            edited_paths: self.footing.edited_paths.clone(),
            witness: self.seat.id,
            rehearsal: !self.is_acting(),
            seeks_help: self.config.is_enforcing() && !self.is_enforcing(),
        }
    }

    pub(super) fn note_hook(&mut self, health: &Health) {
        let fault = if let Health::HookMissing(fault) = health { Some(fault) } else { None };
        self.hooked = fault.is_none();
        self.note_footing();
        let faults = fault.cloned().or_else(|| some_of(self.footing.gaps.iter()));
        let message =
            faults.filter(|_| self.is_enforcing()).map(|it| format!("{it}: see `routewarden setup`"));
        self.router.alarm(AlarmKind::HookMissing, message);
    }

    fn note_footing(&mut self) {
        let old = std::mem::replace(&mut self.footing, self.speaker.footing());
        if let Some(cause) = self.footing.waiting.as_ref().filter(|_| old.waiting.is_none()) {
            tracing::warn!("the new guard waits, as {cause}");
        }
        if old.revision != self.footing.revision {
            self.engine.borrow_mut().iter_mut().for_each(|engine| self.follow_up.retry(engine, true));
            self.with_engine(Engine::retry_detours);
        }
    }

    /// Fills the guard or, in monitor mode, removes what enforcing left. Until tables have loaded,
    /// an earlier run's guard is the best that there is, and it stays.
    pub(super) async fn update_guard(&mut self) -> Result<()> {
        if !self.is_enforcing() && self.router.touched {
            reconciler::clear(self.speaker).await?;
            (self.reconciler, self.router.touched) = (Reconciler::default(), false);
            self.follow_up.forget_all();
        }
        if let Some(tables) = self.config.tables.clone().filter(|_| self.is_acting()) {
            if self.speaker.about().guard_resets_ages {
                self.ask_for_all_ages().await?;
            }
            self.router.touched = true;
            let guard = Guard {
                policy: Policy {
                    network: self.config.policy.network.clone(),
                    ..self.as_confederation(&self.config.file.policy)
                },
                neighbors: self.guarded_neighbors(),
                tables: match self.unguarded_until {
                    Some(_) => Tables { path_end: Arc::default(), aspas: Arc::default(), ..tables },
                    None => tables,
                },
                rtr: self.config.rtr.clone(),
            };
            self.speaker.set_guard(Some(&guard)).await?;
        }
        self.note_footing();
        Ok(())
    }

    /// A guard cannot spare one neighbour on every router, so path-end records leave it while the
    /// breaker has tripped for any. Overrides then stop forged paths. Returns whether that has changed.
    pub(super) fn follow_breaker(&mut self) -> bool {
        let (was, now) = (self.unguarded_until.is_some(), Instant::now());
        self.with_engine(Engine::trip_breaker);
        let has_tripped =
            self.with_engine(|engine| engine.left_alone().any(|(_, counts)| counts.refuted > 0));
        self.router.snapshot.send_modify(|snapshot| snapshot.has_tripped = has_tripped);
        let handles = lock(&self.router.shared.routers).clone();
        let mut kin = self.config.file.kin(&self.router.entry).filter_map(|entry| handles.get(&entry.name));
        match has_tripped || kin.any(|handle| handle.snapshot().has_tripped) {
            true => self.unguarded_until = Some(now + UNGUARDED),
            false => drop(self.unguarded_until.take_if(|until| *until < now)),
        }
        was != self.unguarded_until.is_some()
    }

    pub(super) async fn reconfigure(&mut self) -> Result<()> {
        let old = std::mem::replace(&mut self.config, self.router.config.borrow_and_update().clone());
        self.configured_at = Instant::now();
        self.follow_neighbors();
        if let Some(tables) = self.config.tables.clone() {
            self.speaker.set_tables(&tables);
            self.with_engine(|engine| engine.set_tables(tables));
        }
        self.with_engine(|engine| engine.set_table_sources(&self.config.table_sources));
        self.follow_breaker();
        self.update_guard().await?;
        let first_guard = old.tables.is_none() || !old.enforces_on(&self.router.entry);
        if first_guard || old.file != self.config.file {
            self.review_everything(first_guard);
        }
        self.follow_settings();
        Ok(())
    }

    /// Follows a change of mode, policy or hook.
    pub(super) fn review_everything(&mut self, guard_was_unknown: bool) {
        let settings = self.settings();
        if let Some(engine) = &mut *self.engine.borrow_mut() {
            engine.set_settings(settings);
            self.reconciler.review_all(engine);
            self.stale
                .extend(guard_was_unknown.then(|| engine.possibly_stale_sessions()).into_iter().flatten());
        }
    }

    pub(super) fn follow_settings(&mut self) {
        let settings = self.settings();
        self.with_engine(|engine| engine.set_settings(settings));
    }
}
