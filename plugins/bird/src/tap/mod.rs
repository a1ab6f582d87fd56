//! Overhears what the neighbours send BIRD, to know at once which prefixes to ask it about.
//!
//! BIRD tells nobody when it refuses a route, or loses a refused one. What is heard here is only a
//! hint: anyone can forge a segment, and some are missed. All that the engine learns comes from BIRD.
//!
//! Nothing else serves in every version: Debian's BIRD 2 has no BMP, no pipe carries a filtered route, and
//! the log would be flooded.

mod socket;
mod stream;

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    net::IpAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::Result;
use routewarden_base::lock;
use routewarden_core::{Asn, Family, Prefix};
use routewarden_driver::Notice;
use tokio::{
    net::UdpSocket,
    sync::{Notify, mpsc::Sender},
    time::{Instant, timeout_at},
};

pub use self::{socket::Segment, stream::Stream};
use crate::{control::Control, filtered::Filtered, lookup, protocols::Neighbors};

/// Each neighbour may have so many routes read, and so many looked up, in a second. Past that, a
/// listing is cheaper.
const ROUTES_PER_SECOND: u64 = 5000;
const LOOKUPS_PER_SECOND: usize = 200;
/// The pauses before BIRD is asked again, if it has not yet read what we have.
const RETRIES: [Duration; 3] =
    [Duration::from_millis(1), Duration::from_millis(10), Duration::from_millis(100)];
const CONNECTIONS_PER_ADDRESS: usize = 256;

/// A route that BIRD may be about to refuse or, with no origin, to lose.
struct Hint {
    prefix: Prefix,
    origin: Option<Option<Asn>>,
    tries: usize,
    due: Instant,
}

#[derive(Default)]
struct Neighbor {
    streams: BTreeMap<(u32, [u8; 4]), Stream>,
    /// What it has had since this time.
    window: Option<Instant>,
    routes: u64,
    lookups: usize,
    hints: VecDeque<Hint>,
}

#[derive(Clone)]
pub struct Tap {
    registry: Neighbors,
    filtered: Filtered,
    neighbors: Arc<Mutex<BTreeMap<IpAddr, Neighbor>>>,
    bell: Arc<Notify>,
}

/// One for each family that the host has.
pub fn sockets() -> io::Result<Vec<UdpSocket>> {
    Ok([socket::open(Family::Ipv4)?].into_iter().chain(socket::open(Family::Ipv6)).collect())
}

impl Tap {
    pub fn new(registry: Neighbors, filtered: Filtered) -> Self {
        Tap { registry, filtered, neighbors: Arc::default(), bell: Arc::default() }
    }

    /// Runs for good.
    pub async fn listen(self, socket: UdpSocket) -> Result<()> {
        let mut packet = vec![0; 1 << 17];
        loop {
            let (length, sender) = socket.recv_from(&mut packet).await?;
            Segment::read(sender, &packet[..length]).inspect(|segment| self.hear(segment));
        }
    }

    fn hear(&self, &Segment { from, connection, sequence, is_last, data }: &Segment) {
        if (data.is_empty() && !is_last) || !self.registry.has_address(from) {
            return;
        }
        let (mut neighbors, now) = (lock(&self.neighbors), Instant::now());
        let Neighbor { streams, window, routes, lookups, hints } = neighbors.entry(from).or_default();
        if window.is_none_or(|opened| (now - opened).as_secs() > 0) {
            (*window, *routes, *lookups) = (Some(now), 0, 0);
        }
        if streams.len() > CONNECTIONS_PER_ADDRESS {
            streams.clear();
        }
        if is_last || *routes > ROUTES_PER_SECOND {
            streams.remove(&connection);
            return self.filtered.hurry();
        }
        let (before, mut is_whole) = (*routes, true);
        let most = self.filtered.lookups_per_second().min(LOOKUPS_PER_SECOND);
        is_whole &= streams.entry(connection).or_default().read(sequence, data, |update| {
            for ((prefix, _), route) in update.routes() {
                *routes += 1;
                let path =
                    route.map(|route| &route.path).filter(|path| self.filtered.may_refuse(prefix, path));
                if path.is_none() && !self.filtered.has(prefix) && hints.iter().all(|it| it.prefix != prefix)
                {
                    continue;
                }
                *lookups += 1;
                if *lookups > most || hints.len() > most {
                    is_whole = false;
                    continue;
                }
                hints.retain(|earlier| earlier.prefix != prefix);
                hints.push_back(Hint { prefix, origin: path.map(|path| path.origin()), tries: 0, due: now });
                self.bell.notify_one();
            }
        });
        self.filtered.note_heard(from, *routes - before);
        if !is_whole {
            self.filtered.hurry();
        }
    }

    /// The next hint of the neighbour that has fewest, or else when one is due.
    fn next_hint(&self) -> Result<(IpAddr, Hint), Option<Instant>> {
        let (mut neighbors, now) = (lock(&self.neighbors), Instant::now());
        let first_due = |it: &Neighbor| it.hints.iter().position(|hint| hint.due <= now);
        let ready =
            neighbors.iter_mut().filter_map(|(from, it)| Some((*from, first_due(it)?, &mut it.hints)));
        let taken = ready.min_by_key(|(.., hints)| hints.len());
        let taken = taken.and_then(|(from, at, hints)| Some((from, hints.remove(at)?)));
        taken.ok_or_else(|| neighbors.values().flat_map(|it| &it.hints).map(|hint| hint.due).min())
    }

    /// Runs for good.
    pub async fn ask(self, mut control: Control, feed: Sender<Notice>) -> Result<()> {
        loop {
            match self.next_hint() {
                Ok((from, hint)) => self.follow(from, hint, &mut control, &feed).await?,
                Err(Some(due)) => _ = timeout_at(due, self.bell.notified()).await,
                Err(None) => self.bell.notified().await,
            }
        }
    }

    async fn follow(
        &self,
        from: IpAddr,
        hint: Hint,
        control: &mut Control,
        feed: &Sender<Notice>,
    ) -> Result<()> {
        let senders = self.registry.candidates(None, Some(from));
        let mut routes = self.filtered.look_up(hint.prefix, control, feed).await?;
        routes.retain(|(session, _)| senders.contains(session));
        let is_so = match hint.origin {
            None => routes.is_empty(),
            Some(origin) if routes.iter().any(|(_, theirs)| *theirs == origin) => true,
            // No filter may refuse it after all.
            Some(origin) => {
                lookup::in_full(control, hint.prefix, &self.registry.in_watched(hint.prefix.family()))
                    .await?
                    .iter()
                    .any(|route| {
                        self.registry.named(&route.protocol).is_some_and(|session| senders.contains(&session))
                            && route.path().is_some_and(|path| path.origin() == origin)
                    })
            }
        };
        match RETRIES.get(hint.tries) {
            _ if is_so => {}
            Some(pause) => {
                let mut neighbors = lock(&self.neighbors);
                let hints = &mut neighbors.entry(from).or_default().hints;
                if hints.iter().all(|later| later.prefix != hint.prefix) {
                    hints.push_back(Hint { tries: hint.tries + 1, due: Instant::now() + *pause, ..hint });
                }
            }
            None => self.filtered.hurry(),
        }
        Ok(())
    }
}
