//! One turn of the supervisor: the policy, then the tables and their holds, then the routers, then the disk.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, bail};
use tokio::task::block_in_place;

use super::{Config, Supervisor, lock};
use crate::{alarms::AlarmKind, policy_file::PolicyFile};

impl Supervisor {
    pub(super) fn make_due(&mut self) {
        self.watched.make_due();
        self.sources.make_due();
    }

    /// Takes in what has changed, and publishes the result.
    pub(super) async fn reload(&mut self) -> Result<()> {
        if let Some(failed) = self.running.iter().find(|running| running.task.is_finished()) {
            bail!("the task for router {:?} has failed", failed.settings.name);
        }
        let policy_due = block_in_place(|| self.watched.take_due());
        let policy_changed = policy_due && block_in_place(|| self.follow_policy());
        #[cfg(feature = "consent")]
        if policy_due {
            self.consent.make_due();
        }
        let tables_changed = block_in_place(|| self.follow_tables());
        self.follow_listeners(policy_due).await;
        let controls_changed = self.follow_controls();
        block_in_place(|| {
            if self.rtr.take_change() || tables_changed || policy_changed || controls_changed {
                self.publish();
            }
            *lock(&self.shared.book) = self.downgrades.book().clone();
            self.save();
        });
        if policy_changed { self.match_routers() } else { Ok(()) }
    }

    /// Each of these steps returns whether anything changed.
    fn follow_policy(&mut self) -> bool {
        let loaded = PolicyFile::load(&self.watched.path);
        let message =
            loaded.as_ref().err().map(|error| format!("{error:#}; the last good policy stays in force"));
        self.shared.alarms.set(AlarmKind::BadPolicy, &self.file.path.to_string_lossy(), message);
        let Some(file) = loaded.ok().filter(|file| *file != self.file) else { return false };
        tracing::info!("the policy has changed");
        if (&file.state_dir, file.log_format) != (&self.file.state_dir, self.file.log_format) {
            tracing::warn!("a new state_dir or log format takes effect at the next start");
        }
        if file.tables != self.file.tables {
            self.sources.configure(&file.tables);
        }
        self.file = file;
        true
    }

    fn follow_tables(&mut self) -> bool {
        let (alarms, routers) = (&self.shared.alarms, lock(&self.shared.routers).clone());
        let mut changed = self.sources.poll(alarms);
        *lock(&self.shared.sources) = self.sources.states().cloned().collect();
        #[cfg(feature = "consent")]
        {
            if changed {
                self.consent.make_due();
            }
            self.consent.poll(self.file.consent.as_ref(), &mut self.downgrades, alarms);
        }
        #[cfg(feature = "rover")]
        {
            changed |= self.rover.poll(self.file.rover.as_ref(), &routers, alarms);
        }
        if let Some(tables) = self.sources.tables() {
            let routers = Vec::from_iter(routers.into_values());
            self.downgrades.compare(&tables.vrps, &self.file.downgrades, &routers);
            changed |= self.downgrades.tick(&self.file.downgrades, &routers);
        }
        changed
    }

    fn follow_controls(&mut self) -> bool {
        self.controls.expire();
        self.shared.alarms.set(AlarmKind::Paused, "ROV++", self.controls.pause_in_words());
        let changed = self.controls != self.shared.config.borrow().controls;
        if changed {
            self.unsaved_controls.note();
            self.unsaved_controls.hurry();
        }
        changed
    }

    async fn follow_listeners(&mut self, policy_due: bool) {
        let note = |name: &str, outcome: Result<()>| {
            self.shared.alarms.set(
                AlarmKind::CannotListen,
                name,
                outcome.err().map(|error| format!("{error:#}")),
            );
        };
        if policy_due || !self.rtr.is_in_the_way(&self.file) {
            note("rtr", self.rtr.follow(&self.file).await);
        }
        for (name, outcome) in self.listeners.follow(&self.file, &self.shared).await {
            note(name, outcome);
        }
    }

    fn publish(&mut self) {
        #[cfg(feature = "rover")]
        let answers = Arc::clone(&self.rover.table);
        #[cfg(not(feature = "rover"))]
        let answers = Arc::default();
        let config = Config::publish(
            &self.file,
            &self.controls,
            &self.sources,
            &mut self.downgrades,
            &self.rtr,
            answers,
        );
        self.shared.config.send_replace(config);
    }

    /// Holds go first: they can be worked out again only from the old copies of the tables.
    fn save(&mut self) {
        let alarms = &self.shared.alarms;
        self.downgrades.report_and_save(alarms);
        self.sources.save(false, alarms);
        let write = || self.controls.save(self.state_dir.path());
        self.unsaved_controls.save("the pause and exemptions", alarms, Duration::ZERO, write);
    }
}
