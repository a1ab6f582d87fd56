//! The interface between the sidecar and a router, and what the router plugins share.
//!
//! A plugin decides nothing. It reports what the router has learned, compiles tables into the
//! router's filter, and puts routes in or takes them out when told to.

pub mod edit;
mod findings;
pub mod kernel;
pub mod peering;
mod plugin;
mod refused;
mod registry;
mod settings;
mod stack;
mod table;
pub mod tags;

use std::{
    net::{IpAddr, SocketAddr},
    panic::AssertUnwindSafe,
};

use anyhow::{Result, anyhow};
use async_trait::async_trait;
use futures_util::FutureExt;
use routewarden_core::{
    Asn, Event, Injection, Interface, Neighbor, Policy, Prefix, Relationship, RouteKey, Session, Tables,
};
use tokio::{sync::mpsc, task::JoinSet};

use self::peering::Parked;

pub use findings::{Count, Footing, Limit, NO_COPIES, Place, Standing};
pub use plugin::{Driver, Plugin, RouterEntry};
pub use refused::Refused;
pub use registry::{Registered, Registry};
pub use settings::{Inject, RouterSettings, SESSION_SOURCE};
pub use stack::Stack;
pub use table::{Found, Table};

/// A connection to one router. After any error it is dropped, and a new one starts from scratch.
#[async_trait]
pub trait Speaker: Send {
    fn about(&self) -> &About;

    /// Each eBGP neighbour that the router is configured with, whether it is up or not.
    fn configured(&self) -> Vec<Configured>;

    /// How many neighbours it has in its own AS or confederation.
    fn internal_count(&self) -> usize {
        0
    }

    /// What this process lacks, beyond the connection itself, to do its work on the router.
    fn lacks(&self) -> Option<Limit> {
        None
    }

    /// Looks at the router's configuration. Called before anything is changed, then every second.
    async fn check(&mut self) -> Result<Health>;

    /// What the router allows, as of the last [`Speaker::check`] or [`Speaker::set_guard`].
    fn footing(&self) -> Footing;

    /// What the router's configuration leaves unprotected. It may be slow, and follows a check.
    async fn limits(&mut self, _policy: &Policy) -> Result<Vec<Limit>> {
        Ok(Vec::new())
    }

    /// The router's own count of the routes of each session that is up, unless it is too soon to ask.
    async fn counts(&mut self) -> Result<Option<Vec<Count>>> {
        Ok(None)
    }

    /// Asks the router what has become of our route for a prefix. Before there is one, it tells
    /// who hears of the router's own choice. `None` if it cannot tell, now or ever.
    async fn standing(&mut self, _prefix: Prefix, _with_hearers: bool) -> Result<Option<Standing>> {
        Ok(None)
    }

    /// Gives `sink` every route that the router has now, and returns the changes from then on.
    async fn observe(&mut self, sink: &mut (dyn FnMut(Event) + Send)) -> Result<Feed>;

    /// Tells what routes are judged by, in any mode, to a plugin that must seek out the refused ones.
    fn set_tables(&mut self, _tables: &Tables) {}

    /// Makes the router's filter match `guard`, or empties it.
    async fn set_guard(&mut self, guard: Option<&Guard>) -> Result<()>;

    /// The prefixes for which the router or the kernel has anything of ours, from this run or another.
    async fn injected(&mut self) -> Result<Vec<Prefix>>;

    /// Injects, replaces or withdraws one route for each prefix. A discard is in place before its
    /// announcement leaves, and outlasts it. Returns the changes that failed while the rest went on.
    async fn apply(&mut self, changes: &[Change]) -> Result<Vec<Failure>>;

    /// Asks the router what its feed does not tell about these prefixes.
    async fn inspect(&mut self, prefixes: &[Prefix]) -> Result<Inspection>;

    /// Since when the router has had the routes for these prefixes, unless [`Speaker::observe`] has told.
    async fn ages(&mut self, _prefixes: &[Prefix]) -> Result<Vec<Event>> {
        Ok(Vec::new())
    }

    /// Withdraws those of these routes that their neighbour has taken back without an event.
    async fn confirm(&mut self, _routes: &[(Prefix, RouteKey)]) -> Result<Vec<Event>> {
        Ok(Vec::new())
    }

    /// Undoes what [`Speaker::observe`] had to set in the router, in this run or another.
    async fn close(&mut self) -> Result<()> {
        Ok(())
    }

    /// Gives up the session that carries our routes, with the routes still in the router.
    async fn hand_over(&mut self) -> Option<Parked> {
        None
    }

    /// Takes such a session before any other call. If it is of no use, it is dropped, and its routes go.
    fn take_over(&mut self, _session: Parked) -> Result<()> {
        Ok(())
    }

    /// Has the router filter a neighbour's routes again, if that is safe.
    async fn refresh(&mut self, _neighbor: &Session) -> Result<Refresh> {
        Ok(Refresh::Done)
    }
}

/// Facts about a router that hold for as long as the connection does.
#[derive(Clone, Debug, Default)]
pub struct About {
    pub version: String,
    /// In a confederation, its identifier.
    pub asn: Asn,
    /// The router's own AS within a confederation.
    pub member_asn: Option<Asn>,
    /// The other members, where the hook needs a part for each.
    pub members: Vec<Asn>,
    pub multipath: bool,
    /// It filters its routes again when the guard changes, and needs no [`Speaker::refresh`].
    pub refreshes_itself: bool,
    /// It is slow to show its routes while it loads a guard, so those come first.
    pub guard_comes_last: bool,
    /// Where it takes BGP sessions on this host, if it tells.
    pub listens_at: Option<SocketAddr>,
    /// What it holds can change without a word to us, so our routes and their grounds need auditing.
    pub drifts: bool,
    /// If it walks its table to answer any question: about how many prefixes cost no more than one.
    pub prefixes_per_walk: Option<usize>,
    /// It dates a route anew when the guard refuses it, so [`Speaker::ages`] comes before the guard.
    pub guard_resets_ages: bool,
    /// The table is a route server's, and carries no traffic.
    pub is_route_server: bool,
    /// Where the table forwards, if on this host.
    pub stack: Option<Stack>,
    /// Parts of the operator's configuration that would treat our routes in a surprising way.
    pub warnings: Vec<String>,
}

/// An eBGP neighbour in the router's configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Configured {
    /// AS0 if the router cannot tell.
    pub asn: Asn,
    pub address: Option<IpAddr>,
    pub interface: Option<Interface>,
    /// What the router's BGP role on the session makes it.
    pub relationship: Option<Relationship>,
}

impl Configured {
    pub fn new(session: &Session, relationship: Option<Relationship>) -> Self {
        let Session { asn, address, interface, .. } = *session;
        let address = Some(address).filter(|address| !address.is_unspecified());
        Configured { asn, address, interface, relationship }
    }

    /// Its entry in the policy.
    pub fn entry<'a>(&self, entries: &'a [Neighbor]) -> Option<&'a Neighbor> {
        let address = self.address.unwrap_or([0; 4].into());
        let session = Session { interface: self.interface, ..Session::new(address, self.asn, Asn::ZERO) };
        Neighbor::of(entries, &session)
    }
}

/// The policy's entries, and one for each other neighbour that has a BGP role.
pub fn with_roles(entries: &[Neighbor], configured: &[Configured]) -> Vec<Neighbor> {
    let unlisted = configured.iter().filter(|it| it.asn != Asn::ZERO && it.entry(entries).is_none());
    let by_role = unlisted.filter_map(|&Configured { asn, address, interface, relationship }| {
        Some(Neighbor { asn: Some(asn), address, interface, ..Neighbor::unnamed(relationship?) })
    });
    entries.iter().copied().chain(by_role).collect()
}

/// What the neighbour is on a session where ours is this role (RFC 9234).
pub fn opposite_of_role(role: &str) -> Option<Relationship> {
    match role.replace('_', "-").as_str() {
        "provider" => Some(Relationship::Customer),
        "customer" => Some(Relationship::Provider),
        "rs-client" => Some(Relationship::RouteServer),
        "peer" | "rs-server" => Some(Relationship::Peer),
        _ => None,
    }
}

/// The state of the hook and the guard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Health {
    Good,
    /// The router's neighbours have changed, and [`Speaker::set_guard`] must take that in.
    NeighborsChanged,
    /// The guard is not as we left it, so routes may have passed it or been refused wrongly.
    GuardLost,
    /// The router would not take the last guard, and has the one before. The text says why.
    GuardRefused(String),
    /// Nothing may be injected. The text says what is wrong.
    HookMissing(String),
}

/// What a router's filter is compiled from.
#[derive(Clone, Debug)]
pub struct Guard {
    pub policy: Policy,
    /// Those of all the router's tables, which have one guard between them.
    pub neighbors: Vec<Neighbor>,
    pub tables: Tables,
    /// Serves `tables`, if any plugin needs it or the policy asks for it.
    pub rtr: Option<routewarden_wire::rtr::Rtr>,
}

/// The route that should stand for a prefix, or `None`.
pub type Change = (Prefix, Option<Injection>);

#[derive(Debug)]
pub struct Failure {
    pub prefix: Prefix,
    pub cause: String,
}

impl Failure {
    /// Every one of `changes` failed for one cause.
    pub fn of_all(changes: &[Change], cause: &str) -> Vec<Failure> {
        changes.iter().map(|(prefix, _)| Failure { prefix: *prefix, cause: cause.into() }).collect()
    }
}

#[derive(Debug, Default)]
pub struct Inspection {
    /// For each prefix, the routes that the router holds, its own among them, and their order.
    pub events: Vec<Event>,
    /// The prefixes at which the router does not have what was last applied.
    pub drifted: Vec<Prefix>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Refresh {
    Done,
    /// The router is not ready for it yet.
    Later,
    Withheld(String),
}

/// The error of a connection that must read the router's routes anew. Its overrides stay meanwhile.
#[derive(Debug)]
pub struct StartOver(pub &'static str);

impl std::fmt::Display for StartOver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.0)
    }
}

/// An item of a [`Feed`].
#[derive(Debug)]
pub enum Notice {
    Events(Vec<Event>),
    /// Something changed at these prefixes that only [`Speaker::inspect`] can tell.
    Recheck(Vec<Prefix>),
    /// Changes may have been missed.
    Lost(anyhow::Error),
}

pub type Feed = mpsc::Receiver<Notice>;

/// A bounded feed: a slow engine holds up the readers, and takes no more memory.
pub fn feed() -> (mpsc::Sender<Notice>, Feed) {
    mpsc::channel(16)
}

/// Runs a task that fills a feed. If it fails, the feed is told that changes may have been missed.
pub fn spawn_reader(
    tasks: &mut JoinSet<()>,
    feed: &mpsc::Sender<Notice>,
    work: impl Future<Output = Result<()>> + Send + 'static,
) {
    let feed = feed.clone();
    tasks.spawn(async move {
        let outcome = AssertUnwindSafe(work).catch_unwind().await;
        if let Err(error) = outcome.unwrap_or_else(|_| Err(anyhow!("a reader has panicked"))) {
            _ = feed.send(Notice::Lost(error)).await;
        }
    });
}
