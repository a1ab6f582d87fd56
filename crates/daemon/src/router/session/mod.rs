//! One connection to a router: events go into the engine, and its decisions into the router.
//!
//! A start, a reconnection, a reload and a change of tables all take the same steps here.

mod asking;
mod checks;
mod guard;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use routewarden_base::{alarms::AlarmKind, time};
use routewarden_core::{Asn, Engine, Event, Neighbor, Prefix, Relationship, SessionId};
use routewarden_driver::{
    About, Configured, Feed, Footing, Notice, Speaker, Stack, StartOver, kernel::Kernel,
};
use tokio::time::{Instant, MissedTickBehavior};

use crate::{
    handover::digest,
    network::hub::{Inbox, Seat},
    router::{
        OwnEngine, Router,
        backlog::Backlog,
        blind_spots::BlindSpots,
        follow_up::{FollowUp, Scene},
        intake::Intake,
        news::News,
        reconciler::Reconciler,
    },
    shared::Config,
};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Failed overrides are tried again once in this many checks.
const CHECKS_PER_RETRY: u64 = 3;
/// The pauses after a part of an audit, and after its end.
const AUDIT_STEP: Duration = Duration::from_millis(100);
const AUDIT_ROUND: Duration = Duration::from_secs(3);

/// Overrides that stand from before wait this long for the tables and for the other routers' evidence.
const LONGEST_HOLD: Duration = Duration::from_secs(60);

pub struct Session<'a> {
    router: &'a mut Router,
    speaker: &'a mut dyn Speaker,
    engine: &'a OwnEngine,
    config: Arc<Config>,
    /// The policy's entries, and those that the router's BGP roles add.
    neighbors: Vec<Neighbor>,
    /// Until then at the latest, nothing is applied that would change what an earlier run left.
    holds_until: Option<Instant>,
    /// What the seat still says for an earlier connection.
    unconfirmed: BTreeSet<Prefix>,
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
    /// What this router says to the others of the AS, and what it has yet to hear from them.
    seat: Seat,
    inbox: Arc<Inbox>,
    /// Prefixes to ask the router about before anything more is applied.
    rechecks: BTreeSet<Prefix>,
    backlog: Backlog,
    intake: Intake,
    /// Prefixes to ask about at the next check: a withdrawn copy no longer hides the router's own choice
    /// there, or its last answer was a surprise.
    doubted: BTreeSet<Prefix>,
    /// Sessions that are owed a refresh, and those of them for which the router was not ready.
    stale: BTreeSet<SessionId>,
    put_off: BTreeSet<SessionId>,
    /// Neighbours that we have warned of.
    unlisted: BTreeSet<Asn>,
}

impl<'a> Session<'a> {
    /// Runs until the router is told to stop, or until the connection fails.
    pub async fn run(
        router: &'a mut Router,
        speaker: &'a mut dyn Speaker,
        engine: &'a OwnEngine,
    ) -> Result<()> {
        // Asking about one address in a plain kernel table takes a walk of all its routes.
        let About { stack, is_route_server, .. } = speaker.about().clone();
        let is_probed = !router.entry.plugin.is_passive && !is_route_server;
        let stack = stack.filter(|stack| is_probed && !matches!(stack, Stack::Table(_)));
        let kernel = Kernel::open_any(stack.as_ref()).await?;
        let seat =
            router.seat.take().unwrap_or_else(|| router.shared.hub.join(Some(&router.entry.name), None));
        let mut session = Session {
            engine,
            neighbors: Vec::new(),
            holds_until: None,
            unconfirmed: seat.prefixes().into_iter().collect(),
            config: router.config.clone().borrow_and_update().clone(),
            configured_at: Instant::now(),
            checked_at: Instant::now(),
            hooked: false,
            footing: speaker.footing(),
            follow_up: FollowUp::new(kernel),
            blind_spots: BlindSpots::default(),
            work: (0, Instant::now()),
            unguarded_until: None,
            seat,
            inbox: router.shared.hub.inbox(false),
            router,
            speaker,
            reconciler: Reconciler::default(),
            news: News::default(),
            rechecks: BTreeSet::new(),
            backlog: Backlog::default(),
            intake: Intake::default(),
            doubted: BTreeSet::new(),
            stale: BTreeSet::new(),
            put_off: BTreeSet::new(),
            unlisted: BTreeSet::new(),
        };
        let outcome = session.serve().await;
        if outcome.is_ok() && session.router.is_handing_over() {
            session.router.filtered_by = session.filtered_by();
        }
        if outcome.as_ref().is_err_and(|error| error.is::<StartOver>() || session.router.takeovers > 0) {
            session.router.seat = Some(session.seat);
        }
        outcome
    }

    async fn serve(&mut self) -> Result<()> {
        let mut stop = self.router.stop.clone();
        let mut feed = tokio::select! {
            feed = self.start() => feed?,
            _ = stop.changed() => return Ok(()),
        };
        let mut checks = tokio::time::interval(CHECK_INTERVAL);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut checked, mut next_audit) = (0, Instant::now() + AUDIT_ROUND);
        loop {
            self.reconcile().await?;
            tokio::task::yield_now().await;
            let (next_look, inbox) = (self.follow_up.next_look(), self.inbox.clone());
            let unrecorded = self.router.incidents.next_step();
            tokio::select! {
                biased;
                _ = stop.changed() => return Ok(()),
                _ = self.router.config.changed() => self.reconfigure().await?,
                _ = checks.tick() => {
                    checked += 1;
                    if checked % CHECKS_PER_RETRY == 0 {
                        self.reconciler.retry_failed();
                    }
                    self.check().await?;
                    checks.reset();
                }
                () = tokio::time::sleep_until(next_audit), if self.speaker.about().drifts => {
                    let pause = self.audit().await?;
                    next_audit = Instant::now() + pause;
                }
                () = tokio::time::sleep_until(next_look.unwrap_or(next_audit)), if next_look.is_some() => {
                    self.look().await?;
                }
                notice = feed.recv(), if self.intake.has_room() => {
                    self.take_in(notice.context("the router's feed ended")?, &mut feed)?
                }
                _ = std::future::ready(()), if !self.intake.is_empty() => {}
                () = inbox.bell.notified() => {}
                () = tokio::time::sleep(AUDIT_STEP), if self.holds_until.is_some() => {}
                _ = std::future::ready(()), if self.has_work() && self.holds_until.is_none() => {}
                () = tokio::time::sleep(unrecorded.unwrap_or_default()), if unrecorded.is_some() => {}
            }
        }
    }

    async fn start(&mut self) -> Result<Feed> {
        let health = self.speaker.check().await?;
        self.follow_neighbors();
        self.note_hook(&health);
        // The breaker must have seen the routes before a path-end record can refuse any.
        let has_records =
            self.config.tables.as_ref().is_some_and(|tables| tables.path_end.records().len() > 0);
        let guards_last = has_records || self.speaker.about().guard_comes_last;
        if !guards_last {
            self.update_guard().await?;
        }
        let mut engine = Engine::new(self.settings());
        engine.remember(self.router.memory.take(), time::now() as u32);
        if let Some(tables) = &self.config.tables {
            self.speaker.set_tables(tables);
            engine.set_tables(tables.clone());
        }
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
            .await
            .inspect_err(|_| self.router.memory.put_back(engine.memory()))?;
        engine.note_listed(time::now() as u32);
        self.checked_at = Instant::now();
        self.router.incidents.note_connected();
        sessions.iter().for_each(|session| self.warn_if_unlisted(session));
        tracing::info!("the router has {} routes", engine.route_count());
        self.engine.replace(Some(engine));
        if guards_last {
            self.follow_breaker();
            self.update_guard().await?;
        }
        let was_filtered_by = self.router.filtered_by.take();
        self.review_everything(
            was_filtered_by.is_none() || was_filtered_by != self.config.tables.as_ref().map(digest),
        );
        if self.is_enforcing() {
            // What is still wanted is adopted as it stands, and the rest is withdrawn.
            self.router.touched = true;
            self.reconciler.distrust(self.speaker.injected().await?);
        }
        self.holds_until = (self.router.takeovers > 0).then(|| Instant::now() + LONGEST_HOLD);
        self.router.alarm(AlarmKind::RouterDown, None);
        self.router.greeted = false;
        Ok(feed)
    }

    fn is_enforcing(&self) -> bool {
        self.config.enforces_on(&self.router.entry)
    }

    /// Whether the table is this router's part of the AS, and so gives and takes evidence.
    fn shares(&self) -> bool {
        self.router.entry.leads() && !self.speaker.about().is_route_server && !self.footing.is_unreliable
    }

    /// Whether overrides may be in the router.
    fn is_acting(&self) -> bool {
        self.is_enforcing() && self.hooked
    }

    /// Returns whether they have changed.
    fn follow_neighbors(&mut self) -> bool {
        let entry = self.config.file.router(&self.router.entry.name).unwrap_or(&self.router.entry);
        let mut new = routewarden_driver::with_roles(&entry.neighbors, &self.speaker.configured());
        // As to a customer, a route server passes every member's routes on to a member.
        for member in new
            .iter_mut()
            .filter(|it| it.relationship == Relationship::Peer && self.speaker.about().is_route_server)
        {
            member.relationship = Relationship::Customer;
        }
        std::mem::replace(&mut self.neighbors, new) != self.neighbors
    }

    /// Ends the hold once all is known that the earlier run knew.
    fn is_holding(&mut self) -> bool {
        let is_known = || self.config.tables.is_some() && self.router.shared.hub.has_heard_all();
        if self.holds_until.is_some_and(|until| until < Instant::now() || !self.is_acting() || is_known()) {
            (self.holds_until, self.router.takeovers) = (None, 0);
        }
        self.holds_until.is_some()
    }

    fn with_engine<T: Default>(&self, work: impl FnOnce(&mut Engine) -> T) -> T {
        self.engine.borrow_mut().as_mut().map(work).unwrap_or_default()
    }

    fn scene(&mut self) -> (&mut FollowUp, Scene<'_>) {
        let neighbors = &self.neighbors;
        let is_busy = self.work.1 > self.checked_at + CHECK_INTERVAL / 4;
        (&mut self.follow_up, Scene { speaker: self.speaker, engine: self.engine, neighbors, is_busy })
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

    /// Takes a notice, and those that are waiting behind it.
    fn take_in(&mut self, first: Notice, feed: &mut Feed) -> Result<()> {
        let waiting = feed.len();
        for notice in std::iter::once(first).chain(std::iter::from_fn(|| feed.try_recv().ok()).take(waiting))
        {
            match notice {
                Notice::Events(events) => self.intake.add(events),
                Notice::Recheck(prefixes) => {
                    self.intake.note_rechecks(&prefixes);
                    self.rechecks.extend(prefixes);
                }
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
        let has_role = |it: &Configured| it.asn == session.asn && it.relationship.is_some();
        let listed = Neighbor::of(&self.neighbors, session).is_some()
            || self.speaker.configured().iter().any(has_role);
        if !listed && !session.is_interior() && session.asn != Asn::ZERO && self.unlisted.insert(session.asn)
        {
            tracing::warn!("the neighbour {session} is not in the policy file, and counts as a peer");
        }
    }

    /// Whether a step would get something done.
    fn has_work(&self) -> bool {
        self.reconciler.has_work() || !self.backlog.is_empty()
    }

    /// Settles the engine, and applies one batch of its changes.
    async fn reconcile(&mut self) -> Result<()> {
        // Asked first, so that all that has been heard is in the inbox.
        let is_holding = self.is_holding();
        let incoming = self.seat.incoming(&self.inbox);
        self.apply_events(if self.router.entry.leads() { incoming } else { Vec::new() });
        loop {
            let (events, overtaken) = self.intake.take();
            self.apply_events(events);
            self.rechecks.extend(overtaken);
            // Where each question takes a walk of the table, they are best gathered from all that has come.
            if self.intake.is_empty() || self.speaker.about().prefixes_per_walk.is_none() {
                break;
            }
        }
        let Some(changed) = self.settle().await? else { return Ok(()) };
        let reports = self.with_engine(Engine::take_reports);
        let mut lapsed = std::mem::take(&mut self.unconfirmed);
        reports.iter().for_each(|(prefix, _)| _ = lapsed.remove(prefix));
        self.seat.report(reports.into_iter().chain(lapsed.into_iter().map(|it| (it, Default::default()))));
        let acting = self.is_acting();
        let changes = {
            let engine = &mut *self.engine.borrow_mut();
            self.news.note(&changed);
            self.reconciler.review(changed);
            if is_holding {
                Vec::new()
            } else {
                self.reconciler.plan(engine.as_ref().filter(|_| acting), &self.backlog.unasked)
            }
        };
        if !changes.is_empty() {
            let (follow_up, mut scene) = self.scene();
            follow_up.expect(&changes, &mut scene).await?;
            let failures = self.speaker.apply(&changes).await?;
            self.follow_up.forget_failed(&failures);
            self.doubted.extend(
                changes
                    .iter()
                    .filter(|(prefix, new)| new.is_none() && self.reconciler.is_copy(*prefix))
                    .map(|(prefix, _)| prefix),
            );
            self.reconciler.record(changes, failures);
        }
        let is_whole = acting && self.footing.gaps.is_empty();
        let able = self.config.tables.is_some() && (is_whole || !self.is_enforcing());
        let is_done = self.backlog.unasked.is_empty()
            && !(self.reconciler.has_work() || is_holding || (acting && self.footing.is_loading));
        self.router.snapshot.send_modify(|it| {
            (it.is_listed, it.ready, it.acting) = (true, able && (it.ready || is_done), acting)
        });
        let events = self
            .engine
            .borrow_mut()
            .as_mut()
            .map(|engine| self.news.take(&self.router.entry.name, engine, acting));
        events.into_iter().flatten().for_each(|event| self.router.shared.alarms.events.emit(event));
        if let Some(engine) = &mut *self.engine.borrow_mut() {
            self.router.incidents.follow(engine);
        }
        Ok(())
    }
}
