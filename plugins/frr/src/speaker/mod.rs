//! One connection to bgpd, as a [`Speaker`].

mod guarding;
mod routes;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use async_trait::async_trait;
use routewarden_core::{
    Allowed, Asn, Audience, COMMUNITY_ADMINISTRATOR, Event, Family, Forwarding, GuardReach, Injection,
    NeighborKey, OnInvalid, Policy, Prefix, RouteKey, Scope, Session, SessionId, Version, View,
};
use routewarden_driver::{
    About, Change, Configured, Count, Failure, Feed, Footing, Guard, Health, Inspection, Limit, NO_COPIES,
    Notice, Refresh, Refused, RouterSettings, Speaker, Stack, Standing, StartOver,
    kernel::{self, Kernel},
    peering::{Injector, Parked, Peering, Routes},
    spawn_reader,
};
use routewarden_wire::{
    bgp::Checks,
    bmp::{self, Instances, Quirks, Station},
};
use tokio::{sync::mpsc::Sender, task::JoinSet, time::timeout};

use self::guarding::Installed;
use crate::{
    config::Config,
    exports::Export,
    feed::{self, SharedFeed},
    guard, installing, limits,
    links::StandIns,
    looks::Looks,
    mirror,
    neighbors::{self, Neighbor},
    paths,
    rpki::{self, Rpki},
    settings::Settings,
    vty::{self, Vty},
};

/// bgpd dials the station at least once a second.
const BMP_PATIENCE: Duration = Duration::from_secs(5);
/// By default, bgpd takes no new session for nearly so long after it has read a file, such as the hook.
const AFTER_CONFIGURATION: Duration = Duration::from_secs(7);
/// A dump that pauses for this long has failed.
const DUMP_PATIENCE: Duration = Duration::from_secs(120);
const NUDGE: Duration = Duration::from_millis(100);
pub struct Connection {
    socket: PathBuf,
    settings: Settings,
    router: RouterSettings,
    /// The sessions of the other instances in the policy, which share the route-maps and the guard.
    elsewhere: Vec<(Session, Configured)>,
    /// The policy's neighbours, until there is a guard.
    entries: Vec<routewarden_core::Neighbor>,
    vty: Vty,
    about: About,
    config: Config,
    changed_at: Instant,
    neighbors: Vec<Neighbor>,
    /// The guard that was last asked for, and the one that bgpd has from us.
    guard: Option<Guard>,
    installed: Option<Installed>,
    /// The name of the guard that another entry has installed.
    followed: Option<String>,
    /// The digest of a guard that bgpd would not take.
    refused: Option<Refused<u64>>,
    rpki: Rpki,
    feed: SharedFeed,
    looks: Looks,
    /// The routes that bgpd counts as accepted, although their next hops do not resolve.
    unresolved: BTreeSet<(Prefix, SessionId)>,
    stand_ins: StandIns,
    /// The overrides that any learned route beats. None does once somebody has been seen to delete
    /// the guard, since the hijack that it refused would then win.
    yielding: BTreeMap<Prefix, Injection>,
    is_firm: bool,
    /// Each LOCAL_PREF that a copy has needed.
    local_prefs: BTreeSet<u32>,
    notices: Option<Sender<Notice>>,
    injector: Injector,
    kernel: Option<Kernel>,
    tasks: JoinSet<()>,
}

impl Connection {
    pub async fn open(router: &RouterSettings, settings: &Settings) -> Result<Self> {
        let socket = router.socket(vty::DEFAULT_SOCKET)?;
        let mut vty = Vty::connect(socket, &router.table()).await?;
        let version = vty.text("show version").await?.split(' ').nth(1).unwrap_or_default().into();
        let config = Config::parse_for(&vty.text("show running-config").await?, &router.table());
        let asn = config.own_asn()?;
        let neighbors = neighbors::list(&mut vty, settings.session_source).await?;
        let about = About {
            version,
            asn: config.confederation().unwrap_or(asn),
            member_asn: config.confederation().map(|_| asn),
            members: config.members().collect(),
            // Without this, the paths that share the load come from one neighbour.
            multipath: config.router_lines("bgp bestpath as-path multipath-relax").next().is_some(),
            refreshes_itself: false,
            guard_comes_last: false,
            prefixes_per_walk: None,
            guard_resets_ages: false,
            listens_at: None,
            drifts: false,
            is_route_server: router.route_server == Some(true),
            stack: router.stack(),
            warnings: config.warnings(&neighbors),
        };
        Ok(Connection {
            socket: socket.into(),
            settings: settings.clone(),
            router: router.clone(),
            elsewhere: Vec::new(),
            entries: routewarden_driver::with_roles(
                &router.neighbors,
                &neighbors::configured(&config, &neighbors),
            ),
            vty,
            feed: SharedFeed::new(settings.session_source, mirror::is_safe(&about.version)),
            about,
            config,
            changed_at: Instant::now(),
            neighbors,
            guard: None,
            installed: None,
            followed: None,
            refused: None,
            rpki: Rpki::default(),
            looks: Looks::default(),
            unresolved: BTreeSet::new(),
            stand_ins: StandIns::default(),
            yielding: BTreeMap::new(),
            is_firm: false,
            local_prefs: BTreeSet::new(),
            notices: None,
            injector: Injector::default(),
            kernel: Kernel::open_any(router.stack().as_ref()).await?,
            tasks: JoinSet::new(),
        })
    }

    async fn read_config(&mut self) -> Result<()> {
        let running = self.vty.text("show running-config").await?;
        let config = Config::parse_for(&running, &self.router.table());
        // Someone else may delete our cache at any moment, also while we are not connected.
        let is_exposed = rpki::keeps_freed_table(&self.about.version)
            && (rpki::cache_line(&self.config).is_some() || installing::tests_origins(&config));
        if is_exposed && config.rpki.is_empty() {
            _ = self.vty.ask("rpki start").await?;
        }
        let has_cache = rpki::cache_line(&config).is_some() || self.guard.is_some();
        let is_ours = has_cache && !rpki::is_theirs(&config) && rpki::keeps_freed_table(&self.about.version);
        self.vty.start_rpki_before_lookups(is_ours);
        if config != self.config {
            (self.config, self.changed_at) = (config, Instant::now());
        }
        self.neighbors = neighbors::list(&mut self.vty, self.settings.session_source).await?;
        self.elsewhere.clear();
        for table in self.router.siblings() {
            self.elsewhere.extend(neighbors::sessions_of(&mut self.vty, &running, table).await?);
        }
        Ok(())
    }

    /// The export maps that neighbours call, and those neighbours that call the wrong one.
    fn exports(&self) -> (Vec<Export>, Vec<String>) {
        let entries = self.guard.as_ref().map_or(&self.entries, |guard| &guard.neighbors);
        let own = [self.config.asn.unwrap_or(self.about.asn), self.about.asn];
        // Until there is a guard, we do not know the policy's entries for those.
        let elsewhere = Vec::from_iter(self.elsewhere.iter().map(|it| it.0).filter(|_| self.guard.is_some()));
        Export::called(&self.config, &self.neighbors, own, entries, &elsewhere)
    }

    /// The edits that the hook's own maps and lists need, while there is a guard.
    fn export_edits(&self) -> Vec<String> {
        let exports = self.exports().0.into_iter().filter(|_| self.guard.is_some());
        let policy = self.guard.as_ref().map(|guard| &guard.policy);
        let announces_detours =
            policy.is_some_and(|it| it.network.is_some() && it.rovpp.version == Version::V3);
        let of_detours =
            |export: &Export| if announces_detours { export.detour_edits(&self.config) } else { Vec::new() };
        let edits = exports.flat_map(|export| [export.edits(&self.config), of_detours(&export)].concat());
        edits.chain(self.local_pref_edits()).chain(policy.and(self.config.mending())).collect()
    }

    fn internal(&self) -> impl Iterator<Item = &Neighbor> {
        self.neighbors.iter().filter(|neighbor| neighbor.session(&self.config).is_interior())
    }

    /// Why no route of ours may be heard of, if so.
    fn ways_round(&self) -> Vec<String> {
        [self.config.export_gaps(&self.neighbors), self.exports().1].concat()
    }

    fn has_links(&self) -> bool {
        self.neighbors.iter().any(|neighbor| {
            let session = neighbor.session(&self.config);
            !session.is_interior() && (session.link().is_some() || session.address.is_unspecified())
        })
    }

    fn session_stack(&self) -> Stack {
        let is_here = self.router.kernel || self.settings.session.is_none();
        self.router.vrf.as_deref().filter(|_| is_here).map_or(Stack::Main, Stack::of_vrf)
    }

    /// bgpd refuses a session to 127.0.0.1, so it takes another address of this host. The router id
    /// comes first, as it is usually on the loopback interface, where the hook puts an IPv6 address.
    fn session_address(&self) -> Result<SocketAddr> {
        let known = self
            .config
            .router_lines("bgp router-id ")
            .chain(self.neighbors.iter().filter_map(|neighbor| neighbor.host_local.as_deref()));
        let usable = |address: &IpAddr| {
            address.is_ipv4()
                && !address.is_loopback()
                && !address.is_unspecified()
                && self.session_stack().has_address(*address)
        };
        let found =
            known.filter_map(|text| text.parse().ok()).find(usable).map(|address| (address, 179).into());
        self.settings.session.or(found).context("bgpd's router id is no address of this host: set `session` to an IPv4 address that is, with bgpd's port")
    }

    /// Opens the session, once the hook is there. Monitoring needs it too, for the router's own routes.
    async fn open_session(
        &mut self,
        feed: &Sender<Notice>,
        sink: &mut (dyn FnMut(Event) + Send),
    ) -> Result<()> {
        let peering = Peering {
            router: self.session_address()?,
            source: self.settings.session_source,
            // By eBGP, a copy is exported like its source. bgpd would neither change the next
            // hop of a reflected route nor take our tags off it.
            asn: Asn(COMMUNITY_ADMINISTRATOR),
            password: self.config.password(&self.settings)?,
            stack: self.session_stack(),
        };
        let deadline = Instant::now() + AFTER_CONFIGURATION;
        let mut updates = loop {
            match self.injector.open(&peering).await {
                // Each try takes a few seconds.
                Err(_) if Instant::now() < deadline => {}
                outcome => break outcome?,
            }
        };
        // With graceful restart off, not every version ends its table with a marker.
        let mut awaited: BTreeSet<Family> = self.injector.session()?.families().collect();
        while !awaited.is_empty()
            && let Ok(batch) = timeout(Duration::from_millis(1500), updates.recv()).await
        {
            let batch = batch.context("the BGP session ended")??;
            batch
                .iter()
                .filter_map(|update| update.end_of_rib)
                .for_each(|family| _ = awaited.remove(&family));
            feed::own_routes(&batch).into_iter().for_each(&mut *sink);
        }
        let events = feed.clone();
        spawn_reader(&mut self.tasks, feed, async move {
            while let Some(batch) = updates.recv().await {
                events.send(Notice::Events(feed::own_routes(&batch?))).await?;
            }
            Ok(())
        });
        Ok(())
    }

    /// Reads BMP's first table. Its end is marked for each family of some session, and ours has both.
    async fn read_dump(
        &mut self,
        bmp: &mut bmp::Connection,
        sink: &mut (dyn FnMut(Event) + Send),
    ) -> Result<()> {
        let session = self.injector.session()?;
        let (families, nudge, mut last_report) =
            (BTreeSet::from_iter(session.families()), session.nudger(), Instant::now());
        while !self.feed.lock().dumped.is_superset(&families) {
            match timeout(NUDGE, bmp.next()).await {
                Ok(reports) => {
                    self.feed.lock().read(reports?)?.into_iter().for_each(&mut *sink);
                    last_report = Instant::now();
                }
                Err(_) => nudge(),
            }
            ensure!(last_report.elapsed() < DUMP_PATIENCE, "bgpd does not end its BMP dump of {families:?}");
        }
        Ok(())
    }

    fn introduce_neighbors(&self) -> Vec<Event> {
        self.feed.lock().sessions.introduce(&self.config, &self.neighbors)
    }
}

#[async_trait]
impl Speaker for Connection {
    fn about(&self) -> &About {
        &self.about
    }

    fn configured(&self) -> Vec<Configured> {
        neighbors::configured(&self.config, &self.neighbors)
    }

    fn internal_count(&self) -> usize {
        self.internal().count()
    }

    fn lacks(&self) -> Option<Limit> {
        (self.kernel.is_some() && self.has_links() && !kernel::may_change_routes()).then(|| {
            Limit::failure(
                "CAP_NET_ADMIN, to take a detour by a link-local neighbour",
                "run it by its systemd unit, which grants that",
            )
        })
    }

    async fn check(&mut self) -> Result<Health> {
        self.read_config().await?;
        self.disarm_if_damaged().await?;
        self.note_others_guard();
        if self.is_guard_cut() && !std::mem::replace(&mut self.is_firm, true) && !self.yielding.is_empty() {
            let changes =
                std::mem::take(&mut self.yielding).into_iter().map(|(prefix, it)| (prefix, Some(it)));
            self.apply(&Vec::from_iter(changes)).await?;
        }
        // Withdrawals of denied routes may have been missed.
        ensure!(!self.is_mirror_cut() || self.is_contested(), StartOver("`bmp mirror` has been turned off"));
        // With no room in the feed, which only the caller empties, the next check will do.
        if let Some(place) = self.notices.as_ref().and_then(|notices| notices.try_reserve().ok()) {
            place.send(Notice::Events(self.introduce_neighbors()));
        }
        if let Err(fault) = self.config.verify(&self.settings) {
            return Ok(Health::HookMissing(format!("{fault:#}")));
        }
        let lost =
            self.is_guard_cut() || self.installed.as_ref().is_some_and(|it| it.dialect != self.dialect());
        Ok(match &self.refused {
            Some(refused) => refused.health(),
            None if self.is_contested() => Health::Good,
            None if lost => Health::GuardLost,
            None if !self.export_edits().is_empty() => Health::NeighborsChanged,
            None => Health::Good,
        })
    }

    fn footing(&self) -> Footing {
        let (origins, paths) = match self.router.leads() {
            true => {
                (self.installed.as_ref().is_some_and(|installed| installed.origins), self.installed.is_some())
            }
            false => {
                let paths = self.guard.is_some() && installing::in_force(&self.config).is_some();
                (
                    paths
                        && installing::tests_origins(&self.config)
                        && rpki::cache_line(&self.config).is_some(),
                    paths,
                )
            }
        };
        let origins = origins && rpki::reaches(&self.config.table, &self.about.version);
        Footing {
            guard: GuardReach { lengths: origins, origins, paths, leaks: false },
            allowed: Allowed {
                scope: if self.ways_round().is_empty() { Scope::Announcements } else { Scope::Silent },
                marking: self.config.warnings(&self.neighbors).is_empty(),
                link_local: self.kernel.is_some(),
                ..Allowed::ALL
            },
            gaps: [self.config.import_gaps(&self.neighbors), self.config.export_gaps(&self.neighbors)]
                .concat(),
            revision: self.config.revision(),
            ..Footing::new(GuardReach::NOTHING)
        }
    }

    async fn limits(&mut self, policy: &Policy) -> Result<Vec<Limit>> {
        let rejects = policy.on_invalid == OnInvalid::Reject;
        let mut limits =
            limits::of_configuration(&self.config, &self.neighbors, &self.about.version, rejects);
        limits.extend(self.ways_round().into_iter().map(|misfit| Limit {
            fails: policy.rovpp.version >= Version::V2 || rpki::is_theirs(&self.config),
            ..Limit::warning(
                format!("{misfit}, so {NO_COPIES}"),
                "begin its outbound route-map with that call",
            )
        }));
        if self.kernel.is_none() && self.has_links() {
            let what = "with `kernel = false` there is no detour by a link-local neighbour";
            limits.push(Limit::failure(what, "run a sidecar on the router's own host"));
        }
        limits.extend(limits::leaked_statics(&mut self.vty, &self.socket).await?);
        Ok(limits)
    }

    async fn counts(&mut self) -> Result<Option<Vec<Count>>> {
        let (feed, mut counts) = (self.feed.lock(), BTreeMap::new());
        for neighbor in self.neighbors.iter().filter(|neighbor| neighbor.is_established()) {
            let id = feed.sessions.named(&neighbor.name);
            let counted: usize = neighbor.unicast().map(|(_, family)| family.accepted_prefix_counter).sum();
            let accepted =
                counted.saturating_sub(self.unresolved.iter().filter(|it| Some(it.1) == id).count());
            // Neighbours that BMP cannot tell apart count once.
            counts
                .insert(id, Count { session: neighbor.session(&self.config), sent: 0, accepted, refused: 0 });
        }
        Ok((!feed.soft_in.is_under_way()).then(|| counts.into_values().collect()))
    }

    async fn standing(&mut self, prefix: Prefix, _: bool) -> Result<Option<Standing>> {
        if self.feed.lock().soft_in.is_under_way() {
            return Ok(None);
        }
        let (place, hearers) = paths::standing(&mut self.vty, prefix, self.settings.session_source).await?;
        let up = self.neighbors.iter().filter(|neighbor| neighbor.is_established());
        let neighbors = up.map(|it| (it.session(&self.config), hearers.contains(&it.name))).collect();
        Ok(Some(Standing { neighbors, lags: true, ..Standing::new(place) }))
    }

    async fn observe(&mut self, sink: &mut (dyn FnMut(Event) + Send)) -> Result<Feed> {
        let (sender, feed) = routewarden_driver::feed();
        if let Some(kernel) = &mut self.kernel {
            sink(kernel.watch_underlay(sender.clone()).await?);
        }
        self.config.password(&self.settings)?;
        self.open_session(&sender, sink).await?;
        mirror::set(&mut self.vty, &self.config, mirror::is_safe(&self.about.version)).await?;
        let address = self.settings.bmp;
        let router = self.settings.session.filter(|_| !address.ip().is_loopback()).unwrap_or(address).ip();
        let station = Station::bind(address, router).await?;
        let (users, quirks) = (
            [0, self.vty.owner],
            Quirks { no_path_ids: true, checks: Checks::AllButNextHop, instances: Instances::Merge },
        );
        let accepted = timeout(BMP_PATIENCE, station.accept(&users, quirks)).await;
        let mut bmp =
            accepted.context("bgpd does not connect to our BMP station: does it run with `-M bmp`?")??;
        self.read_config().await?;
        self.introduce_neighbors().into_iter().for_each(&mut *sink);
        self.read_dump(&mut bmp, sink).await?;
        let nudge = self.injector.session()?.nudger();
        spawn_reader(&mut self.tasks, &sender, feed::forward(bmp, self.feed.clone(), nudge, sender.clone()));
        let vty = self.vty.another(&self.socket).await?;
        spawn_reader(&mut self.tasks, &sender, feed::repair(self.feed.clone(), vty));
        if !mirror::is_safe(&self.about.version) {
            let vty = self.vty.another(&self.socket).await?;
            spawn_reader(&mut self.tasks, &sender, mirror::poll(self.feed.clone(), vty, sender.clone()));
        }
        self.notices = Some(sender);
        Ok(feed)
    }

    async fn set_guard(&mut self, guard: Option<&Guard>) -> Result<()> {
        self.guard = guard.cloned();
        self.read_config().await?;
        let external = self.elsewhere.iter().filter(|it| !it.0.is_interior()).map(|it| it.1);
        let mut configured = Vec::from_iter(self.configured().into_iter().chain(external));
        configured.sort();
        self.guard
            .iter_mut()
            .for_each(|it| it.neighbors = routewarden_driver::with_roles(&it.neighbors, &configured));
        let guard = self.guard.clone();
        let guard = guard.as_ref();
        if !self.router.leads() {
            return self.follow_guard().await;
        }
        if guard.is_some() && self.is_contested() {
            return Ok(());
        }
        let Some(guard) = guard else {
            (self.installed, self.refused, self.local_prefs) = (None, None, BTreeSet::new());
            return self.remove_guard().await?.map_err(|refusal| anyhow!(refusal));
        };
        self.rpki.expect(guard.tables.guard_vrps());
        let dialect = self.dialect();
        let compiled = guard::compile(guard, &dialect);
        if self.refused.as_ref().is_none_or(|refused| !refused.holds_back(&compiled.digest)) {
            let name = installing::name_for(&self.config, &compiled);
            match self.install_guard(guard, &name, &compiled).await? {
                Ok(()) => {
                    let installed =
                        Installed { name, size: compiled.size(), origins: compiled.origins, dialect };
                    (self.installed, self.refused) = (Some(installed), None)
                }
                Err(refusal) => self.refused = Some(Refused::new(compiled.digest, refusal)),
            }
        }
        Ok(())
    }

    async fn hand_over(&mut self) -> Option<Parked> {
        self.injector.hand_over().await
    }

    fn take_over(&mut self, session: Parked) -> Result<()> {
        self.is_firm = installing::in_force(&self.config).is_none();
        self.injector.take_over(session);
        Ok(())
    }

    async fn close(&mut self) -> Result<()> {
        self.read_config().await?;
        if let Some(kernel) = self.kernel.as_ref().filter(|_| self.has_links()) {
            StandIns::remove_all(kernel).await?;
        }
        mirror::set(&mut self.vty, &self.config, false).await
    }

    async fn injected(&mut self) -> Result<Vec<Prefix>> {
        Ok(self.injector.prefixes())
    }

    async fn apply(&mut self, changes: &[Change]) -> Result<Vec<Failure>> {
        // The others carry NO_ADVERTISE, which holds even without the hook.
        if changes.iter().flat_map(|(_, it)| it).any(|injection| injection.audience != Audience::Nobody)
            && let Some(fault) = self.prepare_exports(changes).await?
        {
            return Ok(Failure::of_all(changes, &fault));
        }
        let mut failures = Vec::new();
        for (prefix, injection) in changes {
            match injection.as_ref().filter(|it| it.outrank.is_none() && !self.is_firm) {
                Some(yielding) => self.yielding.insert(*prefix, yielding.clone()),
                None => self.yielding.remove(prefix),
            };
            self.stand_ins.release(*prefix);
            if let (Some(Forwarding::OnLink(link)), Some(kernel)) =
                (injection.as_ref().map(|it| it.forwarding), &self.kernel)
                && let Err(error) = self.stand_ins.provide(kernel, *prefix, link).await
            {
                failures.push(Failure { prefix: *prefix, cause: format!("{error:#}") });
            }
        }
        let routes = Routes::make(changes, |prefix, injection| self.route(prefix, injection));
        self.feed.lock().soft_in.note_ours(changes.iter().map(|(prefix, _)| *prefix));
        failures.extend(self.injector.send(routes).await?);
        if let Some(kernel) = &self.kernel {
            self.stand_ins.remove_unused(kernel).await?;
        }
        Ok(failures)
    }

    /// BMP leaves out LOCAL_PREF for eBGP neighbours. bgpd names only its best route.
    async fn inspect(&mut self, prefixes: &[Prefix]) -> Result<Inspection> {
        let mut inspection = Inspection::default();
        if self.feed.lock().sessions.known.lacks_interface() {
            self.read_config().await?;
            inspection.events = self.introduce_neighbors();
        }
        for &prefix in prefixes {
            let mut paths = paths::show(&mut self.vty, prefix).await?;
            // Of a neighbour's several paths, BMP shows one. Here it is the best that resolves.
            paths.sort_by_key(|path| (!path.best, path.attributes.is_none()));
            let (mut feed, mut seen, mut order) = (self.feed.lock(), BTreeSet::new(), Vec::new());
            if let Some(pause) = self.looks.note(prefix, &paths, feed.soft_in.is_under_way(), Instant::now())
            {
                feed.recheck(prefix, pause);
            }
            let due = paths::is_selection_due(&paths);
            self.unresolved
                .extract_if((prefix, SessionId(0))..=(prefix, SessionId(u32::MAX)), |_| true)
                .for_each(drop);
            for path in paths {
                let known =
                    feed.sessions.named(&path.neighbor).and_then(|id| Some((id, feed.sessions.get(id)?)));
                // bgpd goes on showing a neighbour's routes for a moment after it has reported it down.
                let Some((session, known)) = known.filter(|(id, known)| known.is_up && seen.insert(*id))
                else {
                    continue;
                };
                let key = RouteKey { session, path_id: 0 };
                order.extend((path.best && !due).then_some(key));
                // The feed's event for the session may still be on its way.
                inspection.events.push(Event::Session(session, known.session));
                inspection.events.push(match path.attributes {
                    Some(attributes) => Event::LookedUp { prefix, key, attributes: attributes.into() },
                    None => {
                        feed.recheck(prefix, Duration::from_secs(1));
                        self.unresolved.insert((prefix, session));
                        Event::Route { view: View::PostPolicy, prefix, key, attributes: None }
                    }
                });
            }
            inspection.events.push(Event::Order(prefix, order));
        }
        Ok(inspection)
    }

    /// FRR 10 does not validate its routes again when VRPs change, and 8.4 does not restore one.
    async fn refresh(&mut self, neighbor: &Session) -> Result<Refresh> {
        let guarding = rpki::cache_line(&self.config).is_some();
        let caught_up = !guarding || self.rpki.wait(&mut self.vty).await?;
        let Some(id) = self.feed.lock().sessions.known.id(NeighborKey::of(neighbor)) else {
            return Ok(Refresh::Done);
        };
        self.feed.lock().soft_in.expect(Duration::from_secs(1), [id]);
        let names = self.feed.lock().sessions.names(id);
        for known in
            self.neighbors.iter().filter(|known| known.is_established() && names.contains(&known.name))
        {
            for (family, _) in known.unicast() {
                // Some refusals come with the status of a success.
                match self.vty.ask(&format!("clear bgp {family} unicast {} soft in", known.name)).await? {
                    Ok(reply) if !reply.starts_with('%') => {}
                    Ok(refusal) | Err(refusal) => return Ok(Refresh::Withheld(refusal.trim().into())),
                }
            }
        }
        Ok(if caught_up {
            Refresh::Done
        } else {
            Refresh::Withheld("bgpd does not have our latest VRPs: is another cache preferred?".into())
        })
    }
}
