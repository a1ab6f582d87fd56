//! What is done once a second or so: the checks against the router, refreshes and alarms.

use std::{collections::BTreeSet, time::Duration};

use anyhow::Result;
use routewarden_base::{alarms::AlarmKind, text::some_of};
use routewarden_core::Engine;
use routewarden_driver::{Health, Refresh};
use tokio::time::Instant;

use super::{AUDIT_ROUND, AUDIT_STEP, Session};
use crate::{handover::digest, router::concerns};

/// The longest that an event is taken to lag behind the router.
const LONGEST_LAG: Duration = Duration::from_secs(60);
/// A refresh stalls the router, so the next one waits this many times as long as it took.
const REFRESH_SPACING: u32 = 10;
/// One that the router would not make is asked for again after this.
const REFRESH_RETRY: Duration = Duration::from_secs(10);
/// A router may need this long for each change of a route to reach its kernel and its neighbours.
const WORK_PER_CHANGE: Duration = Duration::from_micros(100);

impl Session<'_> {
    pub(super) async fn check(&mut self) -> Result<()> {
        let was_hooked = self.hooked;
        let health = self.speaker.check().await?;
        self.note_hook(&health);
        if self.follow_neighbors() | self.follow_breaker() || health != Health::Good || !was_hooked {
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
        self.rechecks.append(&mut self.doubted);
        if self.configured_at.elapsed() > LONGEST_LAG {
            self.with_engine(Engine::forget_earlier_tables);
        }
        let passed = std::mem::replace(&mut self.checked_at, Instant::now()).elapsed();
        self.with_engine(|engine| engine.pass_time(passed));
        let shares = self.config.policy.network.is_some() && self.shares();
        self.seat.set_neighbors(if shares {
            self.with_engine(|engine| engine.neighbors())
        } else {
            Default::default()
        });
        self.compare_counts().await?;
        self.raise_concerns();
        self.refresh().await
    }

    /// Compares some of our routes, and the hijacks behind them, with the router. Returns the time to the next.
    pub(super) async fn audit(&mut self) -> Result<Duration> {
        let (prefixes, is_last) = self.reconciler.next_audit();
        let grounds: BTreeSet<_> =
            self.with_engine(|engine| prefixes.iter().flat_map(|prefix| engine.grounds(*prefix)).collect());
        let withdrawals = self.speaker.confirm(&Vec::from_iter(grounds)).await?;
        self.apply_events(withdrawals);
        self.rechecks.extend(prefixes);
        Ok(if is_last { AUDIT_ROUND } else { AUDIT_STEP })
    }

    /// The digest of the tables, if no refresh is owed. FRR sends a neighbour its routes again after one.
    pub(super) fn filtered_by(&self) -> Option<u64> {
        let is_owed = !self.stale.is_empty() || !self.with_engine(Engine::take_stale_sessions).is_empty();
        let is_settled = self.is_acting() && self.engine.borrow().is_some() && !self.footing.is_loading;
        self.config.tables.as_ref().filter(|_| is_settled && !is_owed && self.is_calm()).map(digest)
    }

    /// Whether the routes that met the last tables have had time to reach us.
    fn is_calm(&self) -> bool {
        self.work.1 <= Instant::now() && self.configured_at.elapsed() > super::CHECK_INTERVAL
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
            if !self.put_off.remove(&id) {
                tracing::info!("asking the router to filter the routes of {session} again");
            }
            // Set beforehand too, lest a refresh that breaks the connection be repeated at once.
            self.router.next_refresh = started + LONGEST_LAG;
            match self.speaker.refresh(&session).await? {
                Refresh::Done => {}
                Refresh::Later => _ = (self.stale.insert(id), self.put_off.insert(id)),
                Refresh::Withheld(cause) => {
                    self.stale.insert(id);
                    withheld =
                        Some(format!("routes from {session} that are now valid stay refused: {cause}"));
                }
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
        let Some(engine) = &*self.engine.borrow() else { return Ok(()) };
        let (now, changes) = (Instant::now(), engine.counts().map(|(_, counts)| counts.changes).sum::<u64>());
        let new = changes.saturating_sub(self.work.0).min(u32::MAX.into()) as u32;
        self.work = (changes, (self.work.1.max(now) + WORK_PER_CHANGE * new).min(now + LONGEST_LAG * 2));
        if let Some(counts) = counts {
            self.blind_spots.compare(&counts, engine, now);
            let unseen = some_of(self.blind_spots.in_words(engine.route_count(), now).into_iter());
            let message = unseen.map(|unseen| format!("the router has routes that we do not see: {unseen}"));
            self.router.alarm(AlarmKind::BlindSpot, message);
        }
        Ok(())
    }

    fn raise_concerns(&mut self) {
        let is_paused = self.config.controls.pause.is_some();
        self.router.snapshot.send_modify(|snapshot| {
            snapshot.guard_waits = self.footing.waiting.clone().filter(|_| self.is_acting());
            snapshot.limits = self.footing.limits.clone();
            snapshot.memory_loss = self.router.memory.loss();
        });
        let Some(engine) = &mut *self.engine.borrow_mut() else { return };
        engine
            .memory()
            .into_iter()
            .for_each(|memory| self.router.memory.save(memory, &self.router.shared.alarms));
        // The other sidecars show these counts.
        if !self.router.shared.hub.links().is_empty() {
            self.router.snapshot.send_modify(|snapshot| snapshot.count(engine));
        }
        self.follow_up.retry(engine, false);
        let own = [
            (AlarmKind::Discard, self.news.discards()),
            (AlarmKind::InjectFailed, self.reconciler.failure()),
            (AlarmKind::OverrideUndone, self.follow_up.alarm()),
        ];
        let alarms = concerns::alarms(engine, is_paused);
        alarms.into_iter().chain(own).for_each(|(kind, message)| self.router.alarm(kind, message));
    }
}
