//! Turns bgpd's BMP feed into events.
//!
//! Its pre-policy monitoring never reports the withdrawal of a denied route, and FRR 8.4 reports a
//! newly denied one as withdrawn. So that feed serves only as the initial dump, and mirrored
//! messages, which are faithful, tell what neighbours send from then on. See [`crate::mirror`] for
//! the versions that must do without them.
//!
//! Its post-policy monitoring reports a route as withdrawn until its next hop has resolved, and then
//! says nothing. So a route that may be waiting for that is looked up on the vty.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use anyhow::Result;
use foldhash::HashMap;
use routewarden_core::{Attributes, Event, Family, Prefix, RouteKey, Session, SessionId, View};
use routewarden_speaker::{
    Notice,
    bmp::{Connection, Feed, PeerUp, Report},
    tags,
    wire::Update,
};
use tokio::{sync::mpsc::Sender, time::timeout};

use crate::soft_in::SoftIn;

/// zebra usually answers for a new next hop well within this.
const RESOLUTION: Duration = Duration::from_millis(50);
/// For this long after a session came up, zebra may not have answered for the neighbour's own address.
const SETTLING: Duration = Duration::from_secs(2);

/// The state of the feed, which the speaker reads too.
#[derive(Clone)]
pub struct SharedFeed(Arc<Mutex<FeedState>>);

pub struct FeedState {
    ourselves: IpAddr,
    mirrored: bool,
    /// Without mirroring: the routes that bgpd has denied, each with the time of its last report.
    denied: BTreeMap<(IpAddr, Prefix), Instant>,
    ids: HashMap<IpAddr, SessionId>,
    peers: Vec<PeerUp>,
    up: BTreeSet<IpAddr>,
    /// The neighbours of which a route has been imported since they came up.
    resolved: BTreeSet<IpAddr>,
    /// The families whose initial dump has ended.
    pub dumped: BTreeSet<Family>,
    pub soft_in: SoftIn,
    /// The route that the last post-policy message announced.
    last_imported: Option<(SessionId, Prefix)>,
    /// Prefixes to ask bgpd about, each with the time from which to ask.
    doubts: BTreeSet<(Instant, Prefix)>,
    doubted: BTreeMap<Prefix, Instant>,
    /// When a session last came up or went down.
    pub sessions_changed: Instant,
}

impl SharedFeed {
    pub fn new(ourselves: IpAddr, mirrored: bool) -> Self {
        SharedFeed(Arc::new(Mutex::new(FeedState {
            ourselves,
            mirrored,
            denied: BTreeMap::new(),
            ids: HashMap::default(),
            peers: Vec::new(),
            up: BTreeSet::new(),
            resolved: BTreeSet::new(),
            dumped: BTreeSet::new(),
            soft_in: SoftIn::default(),
            last_imported: None,
            doubts: BTreeSet::new(),
            doubted: BTreeMap::new(),
            sessions_changed: Instant::now(),
        })))
    }

    pub fn lock(&self) -> MutexGuard<'_, FeedState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl FeedState {
    /// bgpd goes on showing a neighbour's routes for a moment after it has reported it down.
    pub fn id_if_up(&self, address: IpAddr) -> Option<SessionId> {
        self.id(address).filter(|_| self.up.contains(&address))
    }

    fn id(&self, address: IpAddr) -> Option<SessionId> {
        self.ids.get(&address).copied()
    }

    pub fn session(&self, id: SessionId) -> Option<Session> {
        self.peers.get(id.0 as usize).map(|peer| peer.session)
    }

    fn register(&mut self, peer: PeerUp) -> Event {
        let id = *self.ids.entry(peer.session.address).or_insert(SessionId(self.peers.len() as u32));
        match self.peers.get_mut(id.0 as usize) {
            Some(known) => *known = peer,
            None => self.peers.push(peer),
        }
        Event::Session(id, peer.session)
    }

    /// Takes in a neighbour that BMP has not told of. Its address needs protection even while it is down.
    pub fn introduce(&mut self, session: Session) -> Option<Event> {
        self.id(session.address).is_none().then(|| self.register(PeerUp { session, add_path: false }))
    }

    /// Has a prefix looked at in a while: the more there are, the longer.
    pub fn doubt(&mut self, prefix: Prefix, delay: Duration) {
        let time = Instant::now() + delay + Duration::from_millis(1) * self.doubts.len() as u32;
        let known = self.doubted.entry(prefix).or_insert(time);
        self.doubts.remove(&(*known, prefix));
        *known = time.min(*known);
        self.doubts.insert((*known, prefix));
    }

    pub fn denied(&self) -> Vec<(IpAddr, Prefix)> {
        self.denied.keys().copied().collect()
    }

    /// Withdraws denied routes that bgpd did not have when it was `asked`, unless they have come back.
    pub fn drop_denied(&mut self, gone: Vec<(IpAddr, Prefix)>, asked: Instant) -> Vec<Event> {
        let withdraw = |route @ (address, prefix)| {
            self.denied.get(&route).filter(|reported| **reported < asked)?;
            self.denied.remove(&route);
            let key = RouteKey { session: self.id(address)?, path_id: 0 };
            Some(Event::Route { view: View::Heard, prefix, key, attributes: None })
        };
        gone.into_iter().filter_map(withdraw).collect()
    }

    pub fn take_doubts(&mut self) -> Vec<Prefix> {
        let now = Instant::now();
        let due = std::iter::from_fn(|| {
            self.doubts.first().is_some_and(|(at, _)| *at <= now).then(|| self.doubts.pop_first()).flatten()
        });
        due.map(|(_, prefix)| prefix).inspect(|prefix| _ = self.doubted.remove(prefix)).collect()
    }

    pub fn read(&mut self, reports: Vec<Report>) -> Vec<Event> {
        let mut events = Vec::new();
        for report in reports {
            match report {
                Report::Up(peer) => {
                    self.up.insert(peer.session.address);
                    self.resolved.remove(&peer.session.address);
                    self.sessions_changed = Instant::now();
                    events.extend((peer.session.address != self.ourselves).then(|| self.register(peer)));
                }
                // bgpd reports nothing more of a neighbour that is down, even if it restarts gracefully.
                Report::Down(address) => {
                    let id = self.id_if_up(address);
                    events.extend(
                        id.into_iter().flat_map(|id| {
                            [View::Heard, View::Imported].map(|view| Event::Cleared(id, view))
                        }),
                    );
                    self.up.remove(&address);
                    self.denied.retain(|(sender, _), _| *sender != address);
                }
                Report::Update(address, feed, update) => {
                    self.read_update(address, feed, &update, &mut events)
                }
                Report::Elsewhere(_) => {}
            }
        }
        events
    }

    fn read_update(&mut self, address: IpAddr, feed: Feed, update: &Update, events: &mut Vec<Event>) {
        if feed == Feed::PrePolicy {
            self.dumped.extend(update.end_of_rib);
        }
        match self.mirrored {
            true => self.soft_in.note(address, feed, update),
            false => self.soft_in.note_unmirrored(address, feed, update),
        }
        let Some(session) = self.id(address) else { return };
        let peer = self.peers[session.0 as usize];
        for ((prefix, path_id), attributes) in update.routes() {
            match (feed, attributes) {
                (Feed::PostPolicy, _) => {
                    self.last_imported = attributes.map(|_| (session, prefix));
                    self.resolved.extend(attributes.map(|_| address));
                }
                (Feed::PrePolicy, Some(route)) if self.last_imported != Some((session, prefix)) => {
                    if peer.session.is_internal() || route.next_hop != Some(address) {
                        self.doubt(prefix, RESOLUTION);
                    } else if !self.resolved.contains(&address) && self.sessions_changed.elapsed() < SETTLING
                    {
                        self.doubt(prefix, SETTLING);
                    }
                }
                _ => {}
            }
            if !self.mirrored && feed == Feed::PrePolicy {
                match attributes.is_some() && self.last_imported != Some((session, prefix)) {
                    true => self.denied.insert((address, prefix), Instant::now()),
                    false => self.denied.remove(&(address, prefix)),
                };
            }
            let (view, attributes) = match feed {
                Feed::PostPolicy => (View::Imported, attributes.map(without_tags)),
                // The dump has no path ids, so its routes could never be withdrawn on such a session.
                Feed::PrePolicy
                    if self.mirrored
                        && (attributes.is_none()
                            || peer.add_path
                            || self.dumped.contains(&prefix.family())) =>
                {
                    continue;
                }
                // A path that holds our own AS acts as a withdrawal.
                Feed::PrePolicy | Feed::Mirror => (
                    View::Heard,
                    attributes.filter(|route| !route.path.contains(peer.session.local_asn)).cloned(),
                ),
            };
            events.push(Event::Route { view, prefix, key: RouteKey { session, path_id }, attributes });
        }
    }
}

/// Reads the feed for good.
///
/// After a mirrored message of a connection that has since closed, as happens whenever a session
/// comes up, bgpd stops writing until it has something more to say. `nudge` gives it that.
pub async fn forward(
    mut bmp: Connection,
    state: SharedFeed,
    nudge: impl Fn(),
    notices: Sender<Notice>,
) -> Result<()> {
    let mut nudged = Instant::now();
    loop {
        let reports = timeout(RESOLUTION / 2, bmp.next()).await.ok().transpose()?;
        let (events, doubts) = {
            let mut state = state.lock();
            let unsettled = state.sessions_changed.elapsed() < SETTLING;
            if reports.is_none() && (unsettled || nudged.elapsed() > Duration::from_secs(1)) {
                nudge();
                nudged = Instant::now();
            }
            (state.read(reports.unwrap_or_default()), state.take_doubts())
        };
        if !events.is_empty() {
            notices.send(Notice::Events(events)).await?;
        }
        if !doubts.is_empty() {
            notices.send(Notice::Doubts(doubts)).await?;
        }
    }
}

fn without_tags(route: &Arc<Attributes>) -> Arc<Attributes> {
    if !route.large_communities.iter().any(tags::is_tag) {
        return route.clone();
    }
    let large_communities =
        route.large_communities.iter().copied().filter(|community| !tags::is_tag(community)).collect();
    Arc::new(Attributes { large_communities, ..Attributes::clone(route) })
}

/// bgpd sends our session its best routes with an empty path: those of our own AS.
pub fn own_routes(updates: &[Update]) -> Vec<Event> {
    let own = |route: &Arc<Attributes>| {
        // Its weight puts it above any learned route.
        Arc::new(Attributes {
            local_pref: Some(u32::MAX),
            next_hop: None,
            path: Default::default(),
            ..Attributes::clone(route)
        })
    };
    let routes = updates.iter().flat_map(Update::routes);
    routes
        .map(|((prefix, _), route)| Event::Route {
            view: View::Imported,
            prefix,
            key: RouteKey::OWN,
            attributes: route.map(own),
        })
        .collect()
}
