//! Finds the routes that BIRD's filters refused.
//!
//! They are listed on the control socket, at the [`Pace`] that BIRD can afford. One prefix is looked
//! up at once if the tap or the log tells of it.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use anyhow::{Result, anyhow};
use foldhash::HashSet;
use routewarden_base::lock;
use routewarden_core::{
    AsPath, Asn, Attributes, Depth, Event, Marks, PathEnd, Prefix, RouteKey, SessionId, Tables, View,
    sorted_changes,
};
use routewarden_driver::Notice;
use tokio::{
    sync::{self, MutexGuard, Notify, mpsc::Sender},
    task::block_in_place,
    time::{Instant, sleep, timeout},
};

use crate::{
    control::{Control, LONGEST_COMMAND, runs_within},
    generate::REFUSED,
    listing::{Listed, Listing, WHOLE_PATHS},
    pace::{POLL, Pace},
    protocols::{self, Neighbors},
};

/// Any more lines of the log are left to the next listing.
const LOOKUPS_PER_SECOND: u32 = 500;
/// BIRD 3 passes so many prefixes in a quarter of a second.
const WALKED_PER_SECOND: usize = 5_000_000;
/// A listing shows no path ids, so refused routes are numbered from here, clear of BIRD's own.
const FIRST_PATH_ID: u32 = 1 << 31;
/// Once BIRD has had more refused routes than this, we keep none that only the operator objects to.
const MOST_OF_ANY_KIND: usize = 50_000;
/// With our VRPs in BIRD, it need not even list those.
const BAD_ONLY: &str = "if defined(rw_neighbor) then if rw_neighbor != 0 then { \
    if net.type = NET_IP4 then if roa_check(rw_roa4, net, bgp_path.last) != ROA_INVALID then reject; \
    if net.type = NET_IP6 then if roa_check(rw_roa6, net, bgp_path.last) != ROA_INVALID then reject; }";

/// The last is the LOCAL_PREF.
type Refused = ((Prefix, RouteKey), AsPath, Marks, Option<u32>);

/// What the readers must know of the connection's other work.
#[derive(Clone, Default)]
pub struct Criteria {
    pub tables: Option<Tables>,
    pub bird_has_vrps: bool,
    /// See [`MOST_OF_ANY_KIND`].
    pub is_sparing: bool,
}

impl Criteria {
    fn may_refuse(&self, prefix: Prefix, path: &AsPath) -> bool {
        self.tables.as_ref().is_some_and(|tables| {
            tables.vrps.validate(prefix, path.origin()).is_invalid()
                || tables.path_end.validate(prefix, path, Depth::default()) == PathEnd::Invalid
        })
    }
}

#[derive(Clone)]
pub struct Filtered(Arc<Shared>);

struct Shared {
    registry: Neighbors,
    criteria: Mutex<Criteria>,
    pace: Mutex<Pace>,
    bell: Notify,
    /// About how many prefixes BIRD passes in order to find one.
    walk_length: AtomicUsize,
    /// Sorted. It is changed only in a turn.
    routes: Mutex<Vec<Refused>>,
    /// Held until the events of a change are in the feed, so that they stay in order. It has the
    /// prefixes of which a lookup knows more than the listing that is under way.
    turn: sync::Mutex<Option<BTreeSet<Prefix>>>,
}

type Turn<'a> = MutexGuard<'a, Option<BTreeSet<Prefix>>>;

impl Filtered {
    pub fn new(registry: Neighbors) -> Self {
        let (criteria, pace, bell, walk_length, routes, turn) = Default::default();
        Filtered(Arc::new(Shared { registry, criteria, pace, bell, walk_length, routes, turn }))
    }

    pub fn criteria(&self) -> std::sync::MutexGuard<'_, Criteria> {
        lock(&self.0.criteria)
    }

    pub fn set_tables(&self, tables: &Tables) {
        let (old, is_sparing) = {
            let mut criteria = self.criteria();
            (criteria.tables.replace(tables.clone()), criteria.is_sparing)
        };
        // A route that we did not keep may be invalid now.
        if is_sparing && old.as_ref().is_none_or(|old| !Arc::ptr_eq(&old.vrps, &tables.vrps)) {
            lock(&self.0.pace).outdate();
            old.is_none().then(|| self.hurry());
        }
    }

    pub fn may_refuse(&self, prefix: Prefix, path: &AsPath) -> bool {
        self.criteria().may_refuse(prefix, path)
    }

    pub fn has(&self, prefix: Prefix) -> bool {
        !span(&lock(&self.0.routes), prefix).is_empty()
    }

    /// How many lookups of a prefix BIRD can afford for one cause.
    pub fn lookups_per_second(&self) -> usize {
        (WALKED_PER_SECOND / self.0.walk_length.load(Relaxed).max(1)).max(1)
    }

    pub fn set_tapped(&self) {
        lock(&self.0.pace).is_tapped = true;
    }

    pub fn note_heard(&self, from: IpAddr, routes: u64) {
        lock(&self.0.pace).note_heard(from, routes);
    }

    /// Something has happened that no lookup will show.
    pub fn hurry(&self) {
        if lock(&self.0.pace).hurry(Instant::now()) {
            self.0.bell.notify_one();
        }
    }

    pub async fn first_listing(&self, control: &mut Control) -> Result<Vec<Event>> {
        let (mut events, _) = self.look(control).await?;
        events.extend(self.list(control).await?.0);
        Ok(events)
    }

    /// Runs for good.
    pub async fn keep_polling(self, mut control: Control, feed: Sender<Notice>) -> Result<()> {
        loop {
            let started = Instant::now();
            let (sessions, is_due) = self.look(&mut control).await?;
            let cost = started.elapsed();
            if !sessions.is_empty() {
                feed.send(Notice::Events(sessions)).await?;
            }
            if is_due {
                let (events, _turn) = self.list(&mut control).await?;
                if !events.is_empty() {
                    feed.send(Notice::Events(events)).await?;
                }
            }
            let pause = lock(&self.0.pace).pause(cost);
            sleep(POLL).await;
            _ = timeout(pause.saturating_sub(POLL), self.0.bell.notified()).await;
        }
    }

    /// Runs for good. `log` echoes BIRD's log.
    pub async fn follow_log(
        self,
        mut log: Control,
        mut control: Control,
        feed: Sender<Notice>,
    ) -> Result<()> {
        let (mut second, mut lookups) = (Instant::now(), 0);
        loop {
            let line = log.echoed().await?;
            let Some(prefix) = line.split_once(REFUSED).and_then(|(_, rest)| rest.trim().parse().ok()) else {
                continue;
            };
            if second.elapsed().as_secs() > 0 {
                (second, lookups) = (Instant::now(), 0);
            }
            lookups += 1;
            if lookups <= LOOKUPS_PER_SECOND {
                self.look_up(prefix, &mut control, &feed).await?;
            }
        }
    }

    /// Tells of one prefix's refused routes, ahead of the next listing. Returns their senders and origins.
    pub async fn look_up(
        &self,
        prefix: Prefix,
        control: &mut Control,
        feed: &Sender<Notice>,
    ) -> Result<Vec<(SessionId, Option<Asn>)>> {
        // The answer to an earlier question must not be entered after that to a later one.
        let mut turn = self.0.turn.lock().await;
        // It refuses the command if the route has gone already.
        let refused = self.0.registry.refused(prefix.family());
        let new = self
            .read(control, &format!("show route {prefix} {refused} {WHOLE_PATHS}"))
            .await?
            .unwrap_or_default();
        let found = new.iter().map(|((_, key), path, ..)| (key.session, path.origin())).collect();
        turn.iter_mut().for_each(|looked_up| _ = looked_up.insert(prefix));
        let events = {
            let mut routes = lock(&self.0.routes);
            let span = span(&routes, prefix);
            let events = self.changes(&routes[span.clone()], &new);
            routes.splice(span, new);
            events
        };
        if !events.is_empty() {
            lock(&self.0.pace).outdate();
            feed.send(Notice::Events(events)).await?;
        }
        Ok(found)
    }

    /// What is new among the sessions, and whether a listing is due.
    async fn look(&self, control: &mut Control) -> Result<(Vec<Event>, bool)> {
        let listed = protocols::list(control).await?;
        let channels = || protocols::neighbors(&listed).flat_map(|protocol| &protocol.channels);
        self.criteria().is_sparing |= channels().map(|it| it.filtered).sum::<usize>() > MOST_OF_ANY_KIND;
        let largest = channels().map(|it| it.imported + it.filtered).max();
        self.0.walk_length.store(largest.filter(|_| control.walks_tables()).unwrap_or(0), Relaxed);
        Ok((self.0.registry.update(&listed), lock(&self.0.pace).look(&listed, Instant::now())))
    }

    /// What has changed among all the refused routes.
    async fn list(&self, control: &mut Control) -> Result<(Vec<Event>, Turn<'_>)> {
        *self.0.turn.lock().await = Some(BTreeSet::new());
        lock(&self.0.pace).begin_listing();
        let (started, mut outcome) = (Instant::now(), Ok::<_, String>(Vec::new()));
        let tables = self.refusing_tables(control).await?;
        let tables = Vec::from_iter(tables.iter().map(|name| format!("table '{name}' ")));
        let filter = WHOLE_PATHS.len() + if self.criteria().is_sparing { BAD_ONLY.len() } else { 0 };
        for tables in
            runs_within(&tables, LONGEST_COMMAND - "show route filtered  ".len() - filter, String::len)
        {
            let more = self.read_tables(control, tables).await?;
            outcome = outcome.and_then(|mut all: Vec<Refused>| {
                let mut more = more?;
                more.append(&mut all);
                Ok(more)
            });
        }
        lock(&self.0.pace).end_listing(started, Instant::now());
        let mut turn = self.0.turn.lock().await;
        let looked_up = turn.take().unwrap_or_default();
        let mut new = match outcome {
            Ok(new) => new,
            // A reconfiguration cuts a listing short.
            Err(refusal) if refusal.starts_with("Stopped") => {
                lock(&self.0.pace).outdate();
                self.hurry();
                return Ok((Vec::new(), turn));
            }
            Err(refusal) => return Err(anyhow!("BIRD does not list its filtered routes: {refusal}")),
        };
        let events = block_in_place(|| {
            let mut routes = lock(&self.0.routes);
            new.retain(|route| !looked_up.contains(&route.0.0));
            new.extend(looked_up.iter().flat_map(|prefix| &routes[span(&routes, *prefix)]).cloned());
            new.sort();
            new.shrink_to_fit();
            let events = self.changes(&routes, &new);
            *routes = new;
            events
        });
        Ok((events, turn))
    }

    /// Each table of a route server's members has all routes, so only those that have refused any are walked.
    async fn refusing_tables(&self, control: &mut Control) -> Result<Vec<String>> {
        let registry = &self.0.registry;
        if !registry.is_piped() {
            return Ok(registry.watched().all().map(String::from).collect());
        }
        let listed = protocols::list(control).await?;
        let channels = protocols::neighbors(&listed).flat_map(|protocol| &protocol.channels);
        let refusing = channels.filter(|it| it.filtered > 0 && registry.is_source(&it.table));
        Ok(Vec::from_iter(BTreeSet::from_iter(refusing.map(|it| it.table.clone()))))
    }

    async fn read_tables(
        &self,
        control: &mut Control,
        tables: &[String],
    ) -> Result<Result<Vec<Refused>, String>> {
        let Criteria { is_sparing, bird_has_vrps, .. } = self.criteria().clone();
        let command = format!("show route {}filtered {WHOLE_PATHS}", tables.concat());
        if is_sparing && bird_has_vrps {
            let first = "if defined(bgp_path)";
            let outcome =
                self.read(control, &command.replacen(first, &format!("{BAD_ONLY} {first}"), 1)).await?;
            if outcome.is_ok() {
                return Ok(outcome);
            }
        }
        self.read(control, &command).await
    }

    /// The routes that a command lists, numbered and sorted, or BIRD's refusal.
    async fn read(&self, control: &mut Control, command: &str) -> Result<Result<Vec<Refused>, String>> {
        let (mut listing, mut routes, mut paths) = (Listing::default(), Vec::new(), HashSet::default());
        let criteria = self.criteria().clone();
        let mut take = |route: Listed| {
            let key = RouteKey { session: self.0.registry.named(&route.protocol)?, path_id: FIRST_PATH_ID };
            let is_kept = |path: &AsPath| {
                !criteria.is_sparing || route.by_guard || criteria.may_refuse(route.prefix, path)
            };
            let path = route.path().filter(is_kept)?;
            let path = paths.get(&path).cloned().unwrap_or(path);
            paths.insert(path.clone());
            Some(((route.prefix, key), path, route.marks, route.local_pref))
        };
        let read = |_, line: &str| {
            listing.read(line);
            let finished = listing.routes.len().saturating_sub(1);
            routes.extend(listing.routes.drain(..finished).filter_map(&mut take));
        };
        let outcome = control.ask(command, read).await?;
        routes.extend(listing.routes.into_iter().filter_map(take));
        routes.sort_unstable();
        for paths in routes.chunk_by_mut(|one, other| one.0 == other.0) {
            paths.iter_mut().zip(FIRST_PATH_ID..).for_each(|(((_, key), ..), path_id)| key.path_id = path_id);
        }
        Ok(outcome.map(|()| routes))
    }

    fn changes(&self, old: &[Refused], new: &[Refused]) -> Vec<Event> {
        let (mut events, mut told, mut made) = (Vec::new(), BTreeSet::new(), BTreeMap::new());
        for (&((prefix, key), ref path, marks, local_pref), added) in sorted_changes(old, new) {
            if added && told.insert(key.session) {
                // The other reader's event for it may still be on its way.
                events.extend(self.0.registry.session(key.session).map(|it| Event::Session(key.session, it)));
            }
            if added || new.binary_search_by_key(&(prefix, key), |route| route.0).is_err() {
                let make = || {
                    Arc::new(Attributes { local_pref, ..Attributes::with_path(path.clone()).marked(marks) })
                };
                let attributes =
                    added.then(|| made.entry((path, marks, local_pref)).or_insert_with(make).clone());
                events.push(Event::Route { view: View::PrePolicy, prefix, key, attributes });
            }
        }
        events
    }
}

fn span(routes: &[Refused], prefix: Prefix) -> std::ops::Range<usize> {
    routes.partition_point(|route| route.0.0 < prefix)..routes.partition_point(|route| route.0.0 <= prefix)
}
