//! One connection to a router: events go into the engine, and its decisions into the router.
//!
//! A start, a reconnection, a reload and a change of tables all take the same steps here.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::{Context, Result};
use routewarden_core::{
    Allowed, Asn, Engine, Event, GuardReach, Neighbor, Policy, Prefix, Scope, SessionId, Settings, Tables,
};
use routewarden_speaker::{Feed, Footing, Guard, Health, Notice, Refresh, Speaker};
use tokio::{
    task::block_in_place,
    time::{Instant, MissedTickBehavior},
};

use super::{
    Config,
    blind_spots::BlindSpots,
    concerns,
    follow_up::{FollowUp, Scene},
    lock,
    news::News,
    reconciler::{self, BATCH, Reconciler},
    router::{Router, RouterState},
};
use crate::alarms::{AlarmKind, some_of};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Failed overrides are tried again once in this many checks.
const CHECKS_PER_RETRY: u64 = 3;
/// The pauses after a part of an audit, and after its end.
const AUDIT_STEP: Duration = Duration::from_millis(100);
const AUDIT_ROUND: Duration = Duration::from_secs(3);
/// The longest that an event is taken to lag behind the router.
const LONGEST_LAG: Duration = Duration::from_secs(60);
/// A refresh stalls the router, so the next one waits this many times as long as it took.
const REFRESH_SPACING: u32 = 10;
/// One that the router would not make is asked for again after this.
const REFRESH_RETRY: Duration = Duration::from_secs(10);
/// A router may need this long for each change of a route to reach its kernel and its neighbours.
const WORK_PER_CHANGE: Duration = Duration::from_micros(100);
/// Path-end records stay out of the guard for this long after the breaker has closed, so that no
/// neighbour can have the router filter its table over and over.
const UNGUARDED: Duration = Duration::from_secs(300);

pub struct Session<'a> {
    router: &'a mut Router,
    speaker: &'a mut dyn Speaker,
    state: Arc<Mutex<RouterState>>,
    config: Arc<Config>,
    configured_at: Instant,
    checked_at: Instant,
    hooked: bool,
    footing: Footing,
    follow_up: FollowUp,
    blind_spots: BlindSpots,
    /// The changes of routes so far, and the time until which the router may be behind with them.
    work: (u64, Instant),
    /// No path-end record is in the guard before this.
    unguarded_until: Option<Instant>,
    reconciler: Reconciler,
    news: News,
    /// Prefixes to ask the router about before anything more is applied.
    doubts: BTreeSet<Prefix>,
    /// Prefixes at which a withdrawn copy no longer hides the router's own choice.
    uncovered: BTreeSet<Prefix>,
    /// Sessions that are owed a refresh.
    stale: BTreeSet<SessionId>,
    /// Neighbours that we have warned of.
    unlisted: BTreeSet<Asn>,
}

impl<'a> Session<'a> {
    /// Runs until the router is told to stop, or until the connection fails.
    pub async fn run(router: &'a mut Router, speaker: &'a mut dyn Speaker) -> Result<()> {
        let mut stop = router.stop.clone();
        let mut session = Session {
            state: router.state.clone(),
            config: router.config.clone().borrow_and_update().clone(),
            configured_at: Instant::now(),
            checked_at: Instant::now(),
            hooked: false,
            footing: speaker.footing(),
            follow_up: FollowUp::new(router.settings.kernel && !router.plugin.is_passive())?,
            blind_spots: BlindSpots::default(),
            work: (0, Instant::now()),
            unguarded_until: None,
            router,
            speaker,
            reconciler: Reconciler::default(),
            news: News::default(),
            doubts: BTreeSet::new(),
            uncovered: BTreeSet::new(),
            stale: BTreeSet::new(),
            unlisted: BTreeSet::new(),
        };
        let mut feed = tokio::select! {
            feed = session.start() => feed?,
            _ = stop.changed() => return Ok(()),
        };
        let mut checks = tokio::time::interval(CHECK_INTERVAL);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut checked, mut next_audit) = (0, Instant::now() + AUDIT_ROUND);
        loop {
            session.reconcile().await?;
            let next_look = session.follow_up.next_look().map(Instant::from_std);
            tokio::select! {
                biased;
                _ = stop.changed() => return Ok(()),
                _ = session.router.config.changed() => session.reconfigure().await?,
                _ = checks.tick() => {
                    checked += 1;
                    if checked % CHECKS_PER_RETRY == 0 {
                        session.reconciler.retry_failed();
                    }
                    session.check().await?;
                    checks.reset();
                }
                () = tokio::time::sleep_until(next_audit), if session.speaker.about().drifts => {
                    let pause = session.audit().await?;
                    next_audit = Instant::now() + pause;
                }
                () = tokio::time::sleep_until(next_look.unwrap_or(next_audit)), if next_look.is_some() => {
                    session.look().await?;
                }
                notice = feed.recv() => session.take_in(notice.context("the router's feed ended")?, &mut feed)?,
                _ = std::future::ready(()), if session.reconciler.has_work() => {}
            }
        }
    }

    async fn start(&mut self) -> Result<Feed> {
        let health = self.speaker.check().await?;
        self.note_hook(&health);
        // The breaker must have seen the routes before a path-end record can refuse any.
        let has_records =
            self.config.tables.as_ref().is_some_and(|tables| tables.path_end.records().len() > 0);
        if !has_records {
            self.update_guard().await?;
        }
        let mut engine = Engine::new(self.settings());
        self.config.tables.clone().into_iter().for_each(|tables| engine.set_tables(tables));
        engine.set_table_sources(&self.config.table_sources);
        let mut sessions = Vec::new();
        let feed = self
            .speaker
            .observe(&mut |event| {
                if let Event::Session(_, session) = event {
                    sessions.push(session);
                }
                engine.apply(event);
            })
            .await?;
        sessions.iter().for_each(|session| self.warn_if_unlisted(session));
        tracing::info!("the router has {} routes", engine.route_count());
        lock(&self.state).engine = Some(engine);
        if has_records {
            self.follow_breaker();
            self.update_guard().await?;
        }
        self.review_everything(true);
        if self.config.is_enforcing() {
            // What is still wanted is adopted as it stands, and the rest is withdrawn.
            self.router.touched = true;
            self.reconciler.distrust(self.speaker.injected().await?);
        }
        self.router.alarm(AlarmKind::RouterDown, None);
        self.router.greeted = false;
        Ok(feed)
    }

    /// Whether overrides may be in the router.
    fn is_acting(&self) -> bool {
        self.config.is_enforcing() && self.hooked
    }

    fn neighbors(&self) -> &[Neighbor] {
        &self.config.file.router(&self.router.settings.name).unwrap_or(&self.router.settings).neighbors
    }

    /// A policy may name a member AS. The origin of our own routes is the confederation all the same.
    fn as_confederation(&self, policy: &Policy) -> Policy {
        let about = self.speaker.about();
        Policy {
            asn: if about.member_asn == Some(policy.asn) { about.asn } else { policy.asn },
            ..policy.clone()
        }
    }

    fn settings(&self) -> Settings {
        let Footing { guard, allowed, .. } = self.footing;
        let (guard, allowed) = match self.is_acting() {
            true => (GuardReach { paths: guard.paths && self.unguarded_until.is_none(), ..guard }, allowed),
            false => (GuardReach::NOTHING, Allowed::ALL),
        };
        let is_paused = self.config.controls.pause.as_ref().is_some_and(|pause| pause.all);
        let scope = if is_paused { Scope::Nothing } else { allowed.scope.min(self.follow_up.scope()) };
        Settings {
            policy: self.as_confederation(&self.config.policy),
            neighbors: self.neighbors().to_vec(),
            guard,
            multipath: self.speaker.about().multipath,
            allowed: Allowed { scope, ..allowed },
        }
    }

    fn with_engine<T: Default>(&self, work: impl FnOnce(&mut Engine) -> T) -> T {
        lock(&self.state).engine.as_mut().map(work).unwrap_or_default()
    }

    fn note_hook(&mut self, health: &Health) {
        let fault = if let Health::HookMissing(fault) = health { Some(fault) } else { None };
        self.hooked = fault.is_none();
        self.note_footing();
        let faults = fault.cloned().or_else(|| some_of(self.footing.gaps.iter()));
        let message =
            faults.filter(|_| self.config.is_enforcing()).map(|it| format!("{it}: see `routewarden setup`"));
        self.router.alarm(AlarmKind::HookMissing, message);
    }

    fn note_footing(&mut self) {
        let old = std::mem::replace(&mut self.footing, self.speaker.footing());
        if let Some(cause) = self.footing.waiting.as_ref().filter(|_| old.waiting.is_none()) {
            tracing::warn!("the new guard waits, as {cause}");
        }
        if old.revision != self.footing.revision {
            lock(&self.state).engine.iter_mut().for_each(|engine| self.follow_up.retry(engine, true));
        }
    }

    /// Fills the guard or, in monitor mode, removes what enforcing left. Until tables have loaded,
    /// an earlier run's guard is the best that there is, and it stays.
    async fn update_guard(&mut self) -> Result<()> {
        if !self.config.is_enforcing() && self.router.touched {
            reconciler::clear(self.speaker).await?;
            (self.reconciler, self.router.touched) = (Reconciler::default(), false);
            self.follow_up.forget_all();
        }
        if let Some(tables) = self.config.tables.clone().filter(|_| self.is_acting()) {
            self.router.touched = true;
            let guard = Guard {
                policy: self.as_confederation(&self.config.file.policy),
                neighbors: self.neighbors().to_vec(),
                tables: match self.unguarded_until {
                    Some(_) => Tables { path_end: Arc::default(), ..tables },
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
    fn follow_breaker(&mut self) -> bool {
        let (was, now) = (self.unguarded_until.is_some(), Instant::now());
        self.with_engine(Engine::trip_breaker);
        match self.with_engine(|engine| engine.left_alone().any(|(_, counts)| counts.refuted > 0)) {
            true => self.unguarded_until = Some(now + UNGUARDED),
            false => drop(self.unguarded_until.take_if(|until| *until < now)),
        }
        was != self.unguarded_until.is_some()
    }

    async fn reconfigure(&mut self) -> Result<()> {
        let old = std::mem::replace(&mut self.config, self.router.config.borrow_and_update().clone());
        self.configured_at = Instant::now();
        if let Some(tables) = self.config.tables.clone() {
            block_in_place(|| self.with_engine(|engine| engine.set_tables(tables)));
        }
        self.with_engine(|engine| engine.set_table_sources(&self.config.table_sources));
        block_in_place(|| self.follow_breaker());
        self.update_guard().await?;
        let first_guard = old.tables.is_none() || !old.is_enforcing();
        if first_guard || old.file != self.config.file {
            self.review_everything(first_guard);
        }
        self.follow_settings();
        Ok(())
    }

    /// Follows a change of mode, policy or hook.
    fn review_everything(&mut self, guard_was_unknown: bool) {
        let settings = self.settings();
        block_in_place(|| {
            if let Some(engine) = &mut lock(&self.state).engine {
                engine.set_settings(settings);
                self.reconciler.review_all(engine);
                if guard_was_unknown {
                    self.stale.extend(engine.possibly_stale_sessions());
                }
            }
        });
    }

    fn follow_settings(&mut self) {
        let settings = self.settings();
        block_in_place(|| self.with_engine(|engine| engine.set_settings(settings)));
    }

    fn scene(&mut self) -> (&mut FollowUp, Scene<'_>) {
        let name = &self.router.settings.name;
        let neighbors = &self.config.file.router(name).unwrap_or(&self.router.settings).neighbors;
        let is_busy = self.work.1 > self.checked_at + CHECK_INTERVAL / 4;
        (&mut self.follow_up, Scene { speaker: self.speaker, state: &self.state, neighbors, is_busy })
    }

    async fn look(&mut self) -> Result<()> {
        let scope = self.follow_up.scope();
        let (follow_up, mut scene) = self.scene();
        follow_up.look(&mut scene).await?;
        if scope != self.follow_up.scope() {
            self.follow_settings();
        }
        Ok(())
    }

    /// Applies a notice, and those that are waiting behind it.
    fn take_in(&mut self, first: Notice, feed: &mut Feed) -> Result<()> {
        let waiting = feed.len();
        for notice in std::iter::once(first).chain(std::iter::from_fn(|| feed.try_recv().ok()).take(waiting))
        {
            match notice {
                Notice::Events(events) => self.apply_events(events),
                Notice::Doubts(prefixes) => self.doubts.extend(prefixes),
                Notice::Lost(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn apply_events(&mut self, events: Vec<Event>) {
        for event in &events {
            if let Event::Session(_, session) = event {
                self.warn_if_unlisted(session);
            }
        }
        self.with_engine(|engine| events.into_iter().for_each(|event| engine.apply(event)));
    }

    fn warn_if_unlisted(&mut self, session: &routewarden_core::Session) {
        let listed = Neighbor::of(self.neighbors(), session).is_some();
        if !listed && !session.is_interior() && session.asn != Asn::ZERO && self.unlisted.insert(session.asn)
        {
            tracing::warn!("the neighbour {session} is not in the policy file, and counts as a peer");
        }
    }

    /// Settles the engine, and applies one batch of its changes.
    async fn reconcile(&mut self) -> Result<()> {
        loop {
            let unordered = self.with_engine(|engine| {
                engine.settle();
                engine.take_unordered()
            });
            self.doubts.extend(unordered);
            if self.doubts.is_empty() {
                break;
            }
            for batch in Vec::from_iter(std::mem::take(&mut self.doubts)).chunks(BATCH) {
                let inspection = self.speaker.inspect(batch).await?;
                self.apply_events(inspection.events);
                self.reconciler.distrust(inspection.drifted.into_iter().filter(|_| self.router.touched));
            }
        }
        let acting = self.is_acting();
        let changes = {
            let RouterState { engine, .. } = &mut *lock(&self.state);
            let changed = engine.as_mut().map(Engine::take_changed).unwrap_or_default();
            self.news.note(&changed);
            self.reconciler.review(changed);
            self.reconciler.plan(engine.as_ref().filter(|_| acting))
        };
        if !changes.is_empty() {
            let (follow_up, mut scene) = self.scene();
            follow_up.expect(&changes, &mut scene).await?;
            let failures = self.speaker.apply(&changes).await?;
            self.follow_up.forget_failed(&failures);
            self.uncovered.extend(
                changes
                    .iter()
                    .filter(|(prefix, new)| new.is_none() && self.reconciler.is_copy(*prefix))
                    .map(|(prefix, _)| prefix),
            );
            self.reconciler.record(changes, failures);
        }
        let is_whole = acting && self.footing.gaps.is_empty();
        let able = self.config.tables.is_some() && (is_whole || !self.config.is_enforcing());
        let events = {
            let state = &mut *lock(&self.state);
            (state.ready, state.acting) = (able && (state.ready || !self.reconciler.has_work()), acting);
            state.engine.as_mut().map(|engine| self.news.take(&self.router.settings.name, engine, acting))
        };
        events.into_iter().flatten().for_each(|event| self.router.shared.alarms.events.emit(event));
        Ok(())
    }

    async fn check(&mut self) -> Result<()> {
        let was_hooked = self.hooked;
        let health = self.speaker.check().await?;
        self.note_hook(&health);
        if block_in_place(|| self.follow_breaker()) || health != Health::Good || !was_hooked {
            self.update_guard().await?;
        }
        self.follow_settings();
        if health == Health::GuardLost || was_hooked != self.hooked {
            self.review_everything(true);
        }
        let refusal = if let Health::GuardRefused(cause) = health {
            Some(format!("{cause}; its last guard stays in force"))
        } else {
            None
        };
        self.router.alarm(AlarmKind::GuardRefused, refusal);
        self.doubts.append(&mut self.uncovered);
        if self.configured_at.elapsed() > LONGEST_LAG {
            self.with_engine(Engine::forget_earlier_tables);
        }
        let passed = std::mem::replace(&mut self.checked_at, Instant::now()).elapsed();
        self.with_engine(|engine| engine.pass_time(passed));
        self.compare_counts().await?;
        self.raise_concerns();
        self.refresh().await
    }

    /// Compares some of our routes, and the hijacks behind them, with the router. Returns the time to the next.
    async fn audit(&mut self) -> Result<Duration> {
        let (prefixes, is_last) = self.reconciler.next_audit();
        let grounds: BTreeSet<_> =
            self.with_engine(|engine| prefixes.iter().flat_map(|prefix| engine.grounds(*prefix)).collect());
        let withdrawals = self.speaker.confirm(&Vec::from_iter(grounds)).await?;
        self.apply_events(withdrawals);
        self.doubts.extend(prefixes);
        Ok(if is_last { AUDIT_ROUND } else { AUDIT_STEP })
    }

    async fn refresh(&mut self) -> Result<()> {
        if !self.is_acting() || self.config.tables.is_none() || self.speaker.about().refreshes_itself {
            self.with_engine(Engine::take_stale_sessions);
            return Ok(());
        }
        let started = Instant::now();
        if started < self.router.next_refresh {
            return Ok(());
        }
        self.stale.append(&mut self.with_engine(Engine::take_stale_sessions));
        let (is_due, mut withheld) = (!self.stale.is_empty(), None);
        for id in std::mem::take(&mut self.stale) {
            let Some(session) = self.with_engine(|engine| engine.session(id).copied()) else { continue };
            tracing::info!("asking the router to filter the routes of {session} again");
            // Set beforehand too, lest a refresh that breaks the connection be repeated at once.
            self.router.next_refresh = started + LONGEST_LAG;
            if let Refresh::Withheld(cause) = self.speaker.refresh(&session).await? {
                self.stale.insert(id);
                withheld = Some(format!("routes from {session} that are now valid stay refused: {cause}"));
            }
            let least = if withheld.is_some() { REFRESH_RETRY } else { Duration::ZERO };
            self.router.next_refresh = Instant::now() + least.max(started.elapsed() * REFRESH_SPACING);
        }
        if is_due {
            self.router.alarm(AlarmKind::RefreshWithheld, withheld);
        }
        Ok(())
    }

    async fn compare_counts(&mut self) -> Result<()> {
        let counts = self.speaker.counts().await?;
        let state = lock(&self.state);
        let Some(engine) = &state.engine else { return Ok(()) };
        let (now, changes) = (Instant::now(), engine.counts().map(|(_, counts)| counts.changes).sum::<u64>());
        let new = changes.saturating_sub(self.work.0).min(u32::MAX.into()) as u32;
        self.work = (changes, (self.work.1.max(now) + WORK_PER_CHANGE * new).min(now + LONGEST_LAG * 2));
        if let Some(counts) = counts {
            self.blind_spots.compare(&counts, engine, now.into_std());
            let unseen = some_of(self.blind_spots.in_words(engine.route_count(), now.into_std()).into_iter());
            let message = unseen.map(|unseen| format!("the router has routes that we do not see: {unseen}"));
            self.router.alarm(AlarmKind::BlindSpot, message);
        }
        Ok(())
    }

    fn raise_concerns(&mut self) {
        let is_paused = self.config.controls.pause.is_some();
        let mut state = lock(&self.state);
        state.guard_waits = self.footing.waiting.clone().filter(|_| self.is_acting());
        let Some(engine) = &mut state.engine else { return };
        self.follow_up.retry(engine, false);
        let own = [
            (AlarmKind::InjectFailed, self.reconciler.failure()),
            (AlarmKind::OverrideUndone, self.follow_up.alarm()),
        ];
        let alarms = concerns::alarms(engine, is_paused);
        drop(state);
        alarms.into_iter().chain(own).for_each(|(kind, message)| self.router.alarm(kind, message));
    }
}
