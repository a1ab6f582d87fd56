//! One connection to a router: events go into the engine, and its decisions into the router.
//!
//! A start, a reconnection, a reload and a change of tables all take the same steps here.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::{Context, Result};
use routewarden_core::{Asn, Engine, Event, GuardReach, Neighbor, Prefix, SessionId, Settings};
use routewarden_speaker::{Feed, Guard, Health, Notice, Refresh, Speaker};
use tokio::{
    task::block_in_place,
    time::{Instant, MissedTickBehavior},
};

use super::{
    Config, lock,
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

pub struct Session<'a> {
    router: &'a mut Router,
    speaker: &'a mut dyn Speaker,
    state: Arc<Mutex<RouterState>>,
    config: Arc<Config>,
    configured_at: Instant,
    checked_at: Instant,
    hooked: bool,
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
                notice = feed.recv() => session.take_in(notice.context("the router's feed ended")?, &mut feed)?,
                _ = std::future::ready(()), if session.reconciler.has_work() => {}
            }
        }
    }

    async fn start(&mut self) -> Result<Feed> {
        let health = self.speaker.check().await?;
        self.note_hook(&health);
        self.update_guard().await?;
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
        self.stale = engine.possibly_stale_sessions();
        lock(&self.state).engine = Some(engine);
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

    fn settings(&self) -> Settings {
        let about = self.speaker.about();
        let guard = if self.is_acting() { about.guard } else { GuardReach::Nothing };
        Settings {
            policy: self.config.policy.clone(),
            neighbors: self.neighbors().to_vec(),
            guard,
            multipath: about.multipath,
        }
    }

    fn with_engine<T: Default>(&self, work: impl FnOnce(&mut Engine) -> T) -> T {
        lock(&self.state).engine.as_mut().map(work).unwrap_or_default()
    }

    fn note_hook(&mut self, health: &Health) {
        let fault = if let Health::HookMissing(fault) = health { Some(fault) } else { None };
        self.hooked = fault.is_none();
        let message = fault
            .filter(|_| self.config.is_enforcing())
            .map(|fault| format!("{fault}: see `routewarden setup`"));
        self.router.alarm(AlarmKind::HookMissing, message);
    }

    /// Fills the guard or, in monitor mode, removes what enforcing left. Until tables have loaded,
    /// an earlier run's guard is the best that there is, and it stays.
    async fn update_guard(&mut self) -> Result<()> {
        if !self.config.is_enforcing() && self.router.touched {
            reconciler::clear(self.speaker).await?;
            (self.reconciler, self.router.touched) = (Reconciler::default(), false);
        }
        if let Some(tables) = self.config.tables.clone().filter(|_| self.is_acting()) {
            self.router.touched = true;
            let guard = Guard {
                policy: self.config.file.policy.clone(),
                neighbors: self.neighbors().to_vec(),
                tables,
                rtr: self.config.rtr.clone(),
            };
            self.speaker.set_guard(Some(&guard)).await?;
        }
        Ok(())
    }

    async fn reconfigure(&mut self) -> Result<()> {
        let old = std::mem::replace(&mut self.config, self.router.config.borrow_and_update().clone());
        self.configured_at = Instant::now();
        self.update_guard().await?;
        if let Some(tables) = self.config.tables.clone() {
            block_in_place(|| self.with_engine(|engine| engine.set_tables(tables)));
        }
        self.with_engine(|engine| engine.set_table_sources(&self.config.table_sources));
        let first_guard = old.tables.is_none() || !old.is_enforcing();
        if first_guard || old.file != self.config.file || old.policy != self.config.policy {
            self.review_everything(first_guard);
        }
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
        let listed = Neighbor::find(self.neighbors(), session.asn, Some(session.address)).is_some();
        if !listed && !session.is_internal() && self.unlisted.insert(session.asn) {
            tracing::warn!(
                "the neighbour {} at {} is not in the policy file, and counts as a peer",
                session.asn,
                session.address
            );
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
            let failures = self.speaker.apply(&changes).await?;
            self.uncovered.extend(
                changes
                    .iter()
                    .filter(|(prefix, new)| new.is_none() && self.reconciler.is_copy(*prefix))
                    .map(|(prefix, _)| prefix),
            );
            self.reconciler.record(changes, failures);
        }
        let able = self.config.tables.is_some() && (acting || !self.config.is_enforcing());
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
        if health != Health::Good || !was_hooked {
            self.update_guard().await?;
        }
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
        for id in std::mem::take(&mut self.stale) {
            let Some(session) = self.with_engine(|engine| engine.session(id).copied()) else { continue };
            tracing::info!(
                "asking the router to filter the routes of {} at {} again",
                session.asn,
                session.address
            );
            // Set beforehand too, lest a refresh that breaks the connection be repeated at once.
            self.router.next_refresh = started + LONGEST_LAG;
            let message = match self.speaker.refresh(session.address).await? {
                Refresh::Done => None,
                Refresh::Withheld(cause) => {
                    Some(format!("routes from {} that are now valid stay refused: {cause}", session.address))
                }
            };
            self.router.alarm(AlarmKind::RefreshWithheld, message);
            self.router.next_refresh = Instant::now() + started.elapsed() * REFRESH_SPACING;
        }
        Ok(())
    }

    fn raise_concerns(&self) {
        let concerns = self.with_engine(|engine| engine.concerns());
        let some = |prefixes: &[Prefix], what: &str| {
            some_of(prefixes.iter()).map(|named| format!("{named}: {what}"))
        };
        let over = |count: usize, what: &str| (count > 0).then(|| format!("{count} prefixes {what}"));
        for (kind, message) in [
            (
                AlarmKind::OwnRouteInvalid,
                some(&concerns.own_invalid, "our own route fails origin validation, and is left alone"),
            ),
            (
                AlarmKind::ProtectedRoute,
                some(
                    &concerns.withheld,
                    "left to plain ROV, as an override would change the way to a neighbour, a next hop or a route that is not BGP's",
                ),
            ),
            (
                AlarmKind::MaxHoles,
                over(concerns.over_max_holes, "are left to plain ROV, as max_holes is reached")
                    .filter(|_| self.config.controls.pause.is_none()),
            ),
            (
                AlarmKind::MaxAnnouncements,
                over(concerns.over_max_announcements, "are not announced, as max_announcements is reached"),
            ),
            (
                AlarmKind::Damped,
                some(&concerns.damped, "hijacks flap, so neighbours are not told of each change"),
            ),
            (AlarmKind::InjectFailed, self.reconciler.failure()),
        ] {
            self.router.alarm(kind, message);
        }
    }
}
