//! What the supervisor publishes, and the routers' tasks and the API read.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use routewarden_core::{Policy, RoverTable, Tables};
use routewarden_speaker::rtr::Rtr;
use tokio::sync::{mpsc, watch};

use super::{Controls, Order, router::RouterState, rtr::RtrListener};
use crate::{
    alarms::Alarms,
    downgrades::{Book, Downgrades},
    plugins,
    policy_file::{Mode, PolicyFile},
    tables::{SourceState, Sources},
};

/// The policy and the tables in force.
pub struct Config {
    pub file: PolicyFile,
    pub controls: Controls,
    /// The file's, as the controls change it.
    pub policy: Policy,
    /// `None` until every table has loaded.
    pub tables: Option<Tables>,
    /// The addresses that the tables come from.
    pub table_sources: BTreeSet<IpAddr>,
    /// The RTR server, which already serves `tables`.
    pub rtr: Option<Rtr>,
}

impl Config {
    /// Hands the VRPs to the RTR server first, so that a router's task finds them there.
    pub(super) fn publish(
        file: &PolicyFile,
        controls: &Controls,
        sources: &Sources,
        downgrades: &mut Downgrades,
        rtr: &RtrListener,
        rover: Arc<RoverTable>,
    ) -> Arc<Config> {
        let config = Config {
            file: file.clone(),
            controls: controls.clone(),
            policy: controls.apply_to(&file.policy),
            tables: sources
                .tables()
                .map(|tables| Tables { rover, ..downgrades.apply_to(tables, file.policy.on_held) }),
            table_sources: sources.addresses().into_iter().chain(file.resolver()).collect(),
            rtr: rtr.server(),
        };
        if let Some((rtr, tables)) = config.rtr.as_ref().zip(config.tables.as_ref()) {
            let fragile = file
                .routers
                .iter()
                .any(|router| plugins::find(&router.kind).is_ok_and(|kind| !kind.takes_default_vrps()));
            let halved = fragile.then(|| tables.guard_vrps().with_defaults_halved()).flatten();
            rtr.publish(halved.map_or_else(|| tables.guard_vrps().clone(), Arc::new), tables.aspas.clone());
        }
        Arc::new(config)
    }

    pub fn is_enforcing(&self) -> bool {
        self.file.mode == Mode::Enforce
    }
}

/// What the supervisor, the routers' tasks and the API all see.
pub struct Shared {
    pub config: watch::Sender<Arc<Config>>,
    pub alarms: Alarms,
    pub sources: Mutex<Vec<SourceState>>,
    pub book: Mutex<Arc<Book>>,
    pub routers: Mutex<BTreeMap<String, Arc<Mutex<RouterState>>>>,
    pub orders: mpsc::Sender<Order>,
}

impl Shared {
    pub fn is_ready(&self) -> bool {
        let (loaded, expected) = {
            let config = self.config.borrow();
            (config.tables.is_some(), config.file.routers.len())
        };
        let routers = lock(&self.routers).clone();
        let ready = routers.values().filter(|state| lock(state).ready).count();
        loaded && ready == expected && routers.len() == expected
    }
}

/// Locks a mutex. What it guards stays fit to report on, even if a task panicked with it.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
