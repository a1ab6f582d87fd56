//! The task that looks after one router: it connects, reconnects, and cleans up at the end.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::Result;
use routewarden_core::Engine;
use routewarden_speaker::{About, Plugin, RouterSettings, Speaker};
use tokio::{sync::watch, time::Instant};

use super::{Config, Shared, lock, reconciler, session::Session};
use crate::alarms::AlarmKind;

const RECONNECT: Duration = Duration::from_millis(250);
const LONGEST_RECONNECT: Duration = Duration::from_secs(2);

/// What the API may read of a router.
#[derive(Default)]
pub struct RouterState {
    /// `None` while it is not connected.
    pub version: Option<String>,
    pub ready: bool,
    /// Its overrides are put in the router.
    pub acting: bool,
    /// Why the router does not have the latest guard, if we chose to wait.
    pub guard_waits: Option<String>,
    pub engine: Option<Engine>,
}

/// What outlives one connection.
pub struct Router {
    pub settings: RouterSettings,
    pub plugin: &'static dyn Plugin,
    pub shared: Arc<Shared>,
    pub state: Arc<Mutex<RouterState>>,
    pub config: watch::Receiver<Arc<Config>>,
    pub stop: watch::Receiver<bool>,
    /// The router may hold something of ours.
    pub touched: bool,
    /// A connection has been logged since the last one that worked.
    pub greeted: bool,
    /// No refresh starts before this.
    pub next_refresh: Instant,
}

impl Router {
    /// Runs until told to stop. Returns whether the router is left with nothing of ours.
    pub async fn run(mut self) -> bool {
        let mut pause = RECONNECT;
        loop {
            let started = Instant::now();
            let mut stop = self.stop.clone();
            let stopping = *stop.borrow();
            let error = match self.plugin.connect(&self.settings).await {
                Ok(speaker) => match self.serve(speaker).await {
                    Ok(()) => return true,
                    Err(error) => error,
                },
                Err(error) => {
                    // Without its routes we cannot tell when a discard has lost its cause.
                    if self.touched || self.config.borrow().is_enforcing() {
                        self.plugin
                            .abandon(&self.settings)
                            .await
                            .unwrap_or_else(|error| tracing::warn!("{error:#}"));
                    }
                    error
                }
            };
            *lock(&self.state) = RouterState::default();
            // An attached speaker drops our routes as its stream ends.
            self.touched &= !self.plugin.is_passive();
            if stopping {
                if self.touched {
                    tracing::warn!(
                        "cannot clean up: {error:#}; run `routewarden cleanup` when the router is back"
                    );
                }
                return !self.touched;
            }
            self.alarm(AlarmKind::RouterDown, Some(format!("{error:#}")));
            pause = if started.elapsed() > 10 * LONGEST_RECONNECT {
                RECONNECT
            } else {
                LONGEST_RECONNECT.min(pause * 3 / 2)
            };
            _ = tokio::time::timeout(pause, stop.wait_for(|stop| *stop)).await;
        }
    }

    async fn serve(&mut self, mut speaker: Box<dyn Speaker>) -> Result<()> {
        if !*self.stop.borrow() {
            let about = speaker.about();
            // A router that fails each time, for want of its hook perhaps, must not fill the log.
            if !std::mem::replace(&mut self.greeted, true) {
                self.greet(about);
            }
            lock(&self.state).version = Some(about.version.clone());
            Session::run(self, &mut *speaker).await?;
        }
        if self.touched {
            let removed = reconciler::clear(&mut *speaker).await?;
            tracing::info!("removed {removed} overrides and emptied the guard");
        }
        speaker.close().await
    }

    fn greet(&self, about: &About) {
        tracing::info!("connected to {} {}", self.plugin.kind(), about.version);
        about.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let asn = self.config.borrow().file.policy.asn;
        if about.asn != asn && about.member_asn != Some(asn) && self.settings.member_asn != Some(about.asn) {
            tracing::warn!("the router is {}, and the policy file says {asn}", about.asn);
        }
    }

    pub fn alarm(&self, kind: AlarmKind, message: Option<String>) {
        self.shared.alarms.set(kind, &self.settings.name, message);
    }
}
