//! Settles the engine, and asks the router what the decisions rest on.
//!
//! Before an override is applied, the router is asked about its prefix, and about its cover if that has
//! several routes. Only the first of these reasons applies to BIRD:
//!
//! - A guess at the router's tie-breaks could miss a hole, or discard good traffic.
//! - The feed can be seconds behind, and a valid route may be in it.
//! - An override could hide a local route of the operator's, for which GoBGP gives no event.

use std::collections::BTreeSet;

use anyhow::Result;
use routewarden_base::time;
use routewarden_core::{Engine, Event, Prefix, RouteKey};
use tokio::time::Instant;

use super::Session;
use crate::router::{
    backlog::{FEW, Questions},
    reconciler::BATCH,
};

impl Session<'_> {
    /// Returns the prefixes whose overrides may have changed, or `None` if the router is told to stop.
    pub(super) async fn settle(&mut self) -> Result<Option<BTreeSet<Prefix>>> {
        let (mut changed, mut has_stepped) = (BTreeSet::new(), false);
        // In a flood there is always more to ask.
        while !*self.router.stop.borrow() {
            let mut due = Questions { rechecks: std::mem::take(&mut self.rechecks), unaged: Vec::new() };
            if let Some(engine) = &mut *self.engine.borrow_mut() {
                engine.settle();
                due.rechecks.extend(engine.take_unordered());
                due.unaged = engine.take_unaged();
                let news = engine.take_drafts();
                self.backlog.sift(engine, &news, &mut due);
                changed.extend(news);
            }
            let is_idle = due.rechecks.is_empty() && due.unaged.is_empty();
            if is_idle && (has_stepped || self.backlog.is_empty()) {
                changed.extend(self.with_engine(Engine::take_changed));
                return Ok(Some(changed));
            }
            let started = Instant::now();
            if is_idle {
                self.backlog.take_step(&mut due, self.speaker.about().prefixes_per_walk.unwrap_or(1));
                self.reconciler.review(due.rechecks.iter().copied());
            }
            self.ask(due).await?;
            if is_idle {
                self.backlog.note_time(started.elapsed());
                has_stepped = true;
            }
        }
        Ok(None)
    }

    /// For a router that is about to lose them.
    pub(super) async fn ask_for_all_ages(&mut self) -> Result<()> {
        let unaged = self.with_engine(|engine| {
            engine.settle();
            engine.take_unaged()
        });
        self.ask(Questions { unaged, ..Questions::default() }).await
    }

    async fn ask(&mut self, Questions { mut rechecks, unaged }: Questions) -> Result<()> {
        let mut ages = self.speaker.ages(&unaged).await?;
        // The engine's clock does not follow a step of the host's.
        let step = time::now() - i64::from(self.with_engine(|engine| engine.clock()));
        for event in &mut ages {
            if let Event::Since { since, .. } = event {
                *since = u32::try_from(i64::from(*since) - step).unwrap_or(*since);
            }
        }
        self.apply_events(ages);
        // Refused routes have no order, and to hear so is not worth a walk.
        if self.speaker.about().prefixes_per_walk.is_some() {
            self.with_engine(|engine| {
                let refused = Vec::from_iter(rechecks.extract_if(.., |prefix| {
                    engine.routes_at(*prefix).iter().all(|it| it.route.imported.is_none())
                }));
                refused.into_iter().for_each(|prefix| engine.apply(Event::Order(prefix, Vec::new())));
            });
        }
        // An answer may be from the middle of a flap, which BIRD 3's feed then never shows. So one that
        // changes the best route is asked for again, unless the router is busy with many questions.
        let is_calm = rechecks.len() <= FEW;
        let bests = Vec::from_iter(rechecks.iter().filter(|_| is_calm).map(|it| (*it, self.best_at(*it))));
        for batch in Vec::from_iter(rechecks).chunks(BATCH) {
            let inspection = self.speaker.inspect(batch).await?;
            self.apply_events(inspection.events);
            self.reconciler.distrust(inspection.drifted.into_iter().filter(|_| self.router.touched));
        }
        for (prefix, best) in bests {
            if best.is_some() && self.best_at(prefix) != best {
                self.doubted.insert(prefix);
            }
        }
        Ok(())
    }

    fn best_at(&self, prefix: Prefix) -> Option<RouteKey> {
        self.with_engine(|engine| engine.routes_at(prefix).first().map(|it| it.route.key))
    }
}
