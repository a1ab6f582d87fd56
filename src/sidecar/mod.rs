//! The running sidecar.
//!
//! ```text
//! sources --> supervisor --Config--> one task for each router <--Speaker--> router
//!                  \                         |
//!                   '-------> Shared <-------'      read by the API
//! ```
//!
//! The supervisor reads the policy and the tables, and publishes them as one [`Config`]. Each router
//! follows the latest at its own pace, so one that is slow or down holds up no other.

mod blind_spots;
pub mod concerns;
mod controls;
mod effects;
mod follow_up;
mod listeners;
mod news;
mod orders;
pub mod reconciler;
mod reload;
pub mod router;
mod rtr;
mod session;
mod shared;

use std::{
    path::Path,
    sync::{Arc, Mutex},
};

use anyhow::{Context, Result};
use routewarden_speaker::RouterSettings;
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::{mpsc, watch},
    task::{JoinHandle, block_in_place},
    time::Instant,
};
use tracing::Instrument;

pub use self::{
    controls::{Controls, Pause},
    orders::Order,
    rtr::wanted as rtr_address,
    shared::{Config, Shared, lock},
};
use self::{listeners::Listeners, router::Router, rtr::RtrListener};
use crate::{
    alarms::{AlarmKind, Alarms},
    api,
    downgrades::Downgrades,
    input,
    monitoring::{self, Systemd, Webhook},
    plugins,
    policy_file::{Mode, PolicyFile},
    state_dir::StateDir,
    tables::Sources,
    unsaved::Unsaved,
    watched::Watched,
};

struct Running {
    settings: RouterSettings,
    stop: watch::Sender<bool>,
    task: JoinHandle<bool>,
}

struct Supervisor {
    shared: Arc<Shared>,
    file: PolicyFile,
    watched: Watched,
    sources: Sources,
    downgrades: Downgrades,
    #[cfg(feature = "rover")]
    rover: crate::rover::Follower,
    #[cfg(feature = "consent")]
    consent: crate::consent::Follower,
    controls: Controls,
    unsaved_controls: Unsaved,
    rtr: RtrListener,
    listeners: Listeners,
    state_dir: StateDir,
    running: Vec<Running>,
    /// Tasks of routers that have left the policy, and are cleaning up.
    leaving: Vec<JoinHandle<bool>>,
}

/// Runs until SIGTERM or SIGINT, then removes all that it has put in place.
pub async fn run(path: &Path) -> Result<()> {
    let (mut hangup, mut terminate, mut interrupt) =
        (signal(SignalKind::hangup())?, signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut watched = Watched::new(path);
    watched.take_due();
    let file = PolicyFile::load(path)?;
    monitoring::log::for_daemon(file.log_format);

    let state_dir = StateDir::of(&file);
    let held = state_dir.lock()?;
    let alarms = Alarms::default();
    let for_webhook = alarms.events.watch_alarms();
    let controls = Controls::open(state_dir.path());
    alarms.set(AlarmKind::Paused, "ROV++", controls.pause_in_words());
    let mut sources = Sources::open(&file.tables, state_dir.path())?;
    let mut downgrades = Downgrades::open(state_dir.path());
    downgrades.resume(sources.earlier_vrps(downgrades.book().as_of.unwrap_or_else(input::now)));
    sources.start(&alarms)?;
    sources.tables().inspect(|tables| downgrades.compare(&tables.vrps, &file.downgrades, &[]));
    downgrades.report_and_save(&alarms);
    let mut rtr = RtrListener::default();
    rtr.follow(&file).await?;
    rtr.take_change();
    let config = watch::Sender::new(Config::publish(
        &file,
        &controls,
        &sources,
        &mut downgrades,
        &rtr,
        Arc::default(),
    ));
    let (orders, mut ordered) = mpsc::channel(1);
    let shared = Arc::new(Shared {
        config,
        alarms,
        sources: Mutex::new(sources.states().cloned().collect()),
        book: Mutex::new(downgrades.book().clone()),
        routers: Mutex::default(),
        orders,
    });
    let mut listeners = Listeners::default();
    for (name, outcome) in listeners.follow(&file, &shared).await {
        outcome.with_context(|| format!("[{name}]"))?;
    }
    tokio::spawn(api::serve(api::on_socket(state_dir.listen(&held)?), shared.clone())?);
    tokio::spawn(Webhook::deliver(for_webhook, shared.clone()));
    let mut supervisor = Supervisor {
        shared,
        file,
        watched,
        sources,
        downgrades,
        #[cfg(feature = "rover")]
        rover: crate::rover::Follower::new(state_dir.path()),
        #[cfg(feature = "consent")]
        consent: crate::consent::Follower::new(state_dir.path()),
        controls,
        unsaved_controls: Unsaved::default(),
        rtr,
        listeners,
        state_dir,
        running: Vec::new(),
        leaving: Vec::new(),
    };
    let outcome = async {
        supervisor.match_routers()?;
        let mut systemd = Systemd::new();
        loop {
            tokio::select! {
                _ = terminate.recv() => return Ok(()),
                _ = interrupt.recv() => return Ok(()),
                _ = hangup.recv() => supervisor.make_due(),
                Some(order) = ordered.recv() => supervisor.obey(order).await?,
                () = supervisor.sources.news() => {}
            }
            supervisor.reload().await?;
            supervisor.shared.alarms.events.summarise(false);
            block_in_place(|| systemd.tell(&supervisor.shared));
        }
    }
    .await;
    supervisor.stop().await;
    supervisor.shared.alarms.events.summarise(true);
    supervisor.state_dir.remove_socket(&held);
    outcome
}

impl Supervisor {
    /// Starts and stops tasks, so that each router of the policy has one.
    fn match_routers(&mut self) -> Result<()> {
        let touched = self.state_dir.has_leftovers();
        if self.file.mode == Mode::Enforce {
            self.state_dir.set_leftovers(true);
        }
        let stays = |running: &Running| {
            self.file.router(&running.settings.name).is_some_and(|new| new.connects_like(&running.settings))
        };
        let mut gone = Vec::new();
        for running in self.running.extract_if(.., |running| !stays(running)) {
            running.stop.send_replace(true);
            lock(&self.shared.routers).remove(&running.settings.name);
            gone.push(running.stop);
            let (shared, name) = (self.shared.clone(), running.settings.name);
            self.leaving.push(tokio::spawn(async move {
                let clean = running.task.await.unwrap_or(false);
                shared.alarms.forget(&name);
                clean
            }));
        }
        for settings in &self.file.routers {
            if self.running.iter().any(|running| running.settings.name == settings.name) {
                continue;
            }
            let (stop, stopped) = watch::channel(false);
            let router = Router {
                settings: settings.clone(),
                plugin: plugins::find(&settings.kind).context("the policy file was not validated")?,
                shared: self.shared.clone(),
                state: Arc::default(),
                config: self.shared.config.subscribe(),
                stop: stopped,
                touched,
                greeted: false,
                next_refresh: Instant::now(),
            };
            lock(&self.shared.routers).insert(settings.name.clone(), router.state.clone());
            let predecessors = gone.clone();
            let task = async move {
                // It may be the same router under another name, which is still being cleaned up.
                for predecessor in predecessors {
                    predecessor.closed().await;
                }
                router.run().await
            };
            let task = tokio::spawn(task.instrument(tracing::info_span!("router", name = settings.name)));
            self.running.push(Running { settings: settings.clone(), stop, task });
        }
        Ok(())
    }

    async fn stop(&mut self) {
        tracing::info!("stopping");
        self.running.iter().for_each(|running| _ = running.stop.send_replace(true));
        block_in_place(|| self.sources.save(true, &self.shared.alarms));
        #[cfg(feature = "rover")]
        block_in_place(|| self.rover.save(&self.shared.alarms));
        let mut clean = true;
        for task in self.running.drain(..).map(|running| running.task).chain(self.leaving.drain(..)) {
            clean &= task.await.unwrap_or(false);
        }
        if clean {
            self.state_dir.set_leftovers(false);
        }
    }
}
