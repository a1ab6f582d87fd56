//! One connection to bgpd, as a [`Speaker`].

use std::{
    collections::BTreeSet,
    net::{IpAddr, SocketAddr, UdpSocket},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use async_trait::async_trait;
use routewarden_core::{
    Allowed, AsPath, Asn, Attributes, Audience, COMMUNITY_ADMINISTRATOR, Event, Family, Forwarding,
    GuardReach, Injection, LargeCommunity, OnInvalid, Policy, Prefix, RouteKey, Scope, SegmentKind, Session,
    SessionId, Version, View,
};
use routewarden_speaker::{
    About, Change, Configured, Count, Failure, Feed, Footing, Guard, Health, Inspection, Lack, Limit,
    NO_COPIES, Notice, PeerKey, Refresh, Refused, RouterSettings, Speaker, Standing,
    bgp::{self, BgpSession, Peering},
    bmp::{self, Quirks, Station},
    kernel::{self, Kernel},
    opposite_of_role, spawn_reader, tags,
};
use tokio::{sync::mpsc::Sender, task::JoinSet, time::timeout};

use crate::{
    config::Config,
    exports::{Export, community_text},
    feed::{self, SharedFeed},
    guard::{self, Dialect},
    hook, limits,
    links::StandIns,
    looks::Looks,
    mirror,
    neighbors::{self, Neighbor},
    paths,
    rpki::{self, Rpki},
    soft_in,
    vty::{self, Refusal, Vty},
};

/// bgpd dials the station at least once a second.
const BMP_PATIENCE: Duration = Duration::from_secs(5);
/// A dump that pauses for this long has failed.
const DUMP_PATIENCE: Duration = Duration::from_secs(120);
const NUDGE: Duration = Duration::from_millis(100);
/// bgpd filters routes again five seconds after a route-map has changed.
const ROUTE_MAP_DELAY: Duration = Duration::from_secs(7);
const LOCAL_PREF_LIST: &str = "rw-local-pref-";

struct Installed {
    name: String,
    origins: bool,
    dialect: Dialect,
}

pub struct Connection {
    settings: RouterSettings,
    vty: Vty,
    about: About,
    config: Config,
    neighbors: Vec<Neighbor>,
    /// The guard that was last asked for, and the one that bgpd has from us.
    guard: Option<Guard>,
    installed: Option<Installed>,
    /// The name of a guard that bgpd would not take.
    refused: Option<Refused<String>>,
    rpki: Rpki,
    feed: SharedFeed,
    looks: Looks,
    /// The routes that bgpd counts as accepted, although their next hops do not resolve.
    unresolved: BTreeSet<(Prefix, SessionId)>,
    stand_ins: StandIns,
    notices: Option<Sender<Notice>>,
    session: Option<BgpSession>,
    kernel: Option<Kernel>,
    tasks: JoinSet<()>,
}

impl Connection {
    pub async fn open(settings: &RouterSettings) -> Result<Self> {
        let mut vty = Vty::connect(settings.socket(vty::DEFAULT_SOCKET)?).await?;
        let version = vty.text("show version").await?.split(' ').nth(1).unwrap_or_default().into();
        let config = Config::parse(&vty.text("show running-config").await?);
        let asn = config.asn.context("bgpd has no `router bgp` yet")?;
        let neighbors = neighbors::list(&mut vty, settings.session_source()).await?;
        let about = About {
            version,
            asn: config.confederation().unwrap_or(asn),
            member_asn: config.confederation().map(|_| asn),
            members: config.members().collect(),
            // Without this, the paths that share the load come from one neighbour.
            multipath: config.router_lines("bgp bestpath as-path multipath-relax").next().is_some(),
            refreshes_itself: false,
            drifts: false,
            warnings: config.warnings(&neighbors),
        };
        Ok(Connection {
            settings: settings.clone(),
            vty,
            feed: SharedFeed::new(settings.session_source(), mirror::is_safe(&about.version)),
            about,
            config,
            neighbors,
            guard: None,
            installed: None,
            refused: None,
            rpki: Rpki::default(),
            looks: Looks::default(),
            unresolved: BTreeSet::new(),
            stand_ins: StandIns::default(),
            notices: None,
            session: None,
            kernel: settings.kernel.then(Kernel::open).transpose()?,
            tasks: JoinSet::new(),
        })
    }

    async fn read_config(&mut self) -> Result<()> {
        self.config = Config::parse(&self.vty.text("show running-config").await?);
        self.neighbors = neighbors::list(&mut self.vty, self.settings.session_source()).await?;
        Ok(())
    }

    /// The export maps that neighbours call, and those neighbours that call the wrong one.
    fn exports(&self) -> (Vec<Export>, Vec<String>) {
        let entries = self.guard.as_ref().map_or(&self.settings.neighbors, |guard| &guard.neighbors);
        let own = [self.config.asn.unwrap_or(self.about.asn), self.about.asn];
        Export::called(&self.config, &self.neighbors, own, entries)
    }

    /// The edits that the export maps need, while there is a guard.
    fn export_edits(&self) -> Vec<String> {
        let exports = self.exports().0.into_iter().filter(|_| self.guard.is_some());
        exports.flat_map(|export| export.edits(&self.config)).collect()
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
                && UdpSocket::bind((*address, 0)).is_ok()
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
            source: self.settings.session_source(),
            // By eBGP, a copy is exported like its source. bgpd would neither change the next
            // hop of a reflected route nor take our tags off it.
            asn: Asn(COMMUNITY_ADMINISTRATOR),
            password: self.config.password(&self.settings)?,
        };
        let (session, mut updates) = BgpSession::connect(&peering).await?;
        // With graceful restart off, not every version ends its table with a marker.
        let mut awaited: BTreeSet<Family> = session.families().collect();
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
        self.session = Some(session);
        Ok(())
    }

    /// Reads BMP's first table. Its end is marked for each family of some session, and ours has both.
    async fn read_dump(
        &mut self,
        bmp: &mut bmp::Connection,
        sink: &mut (dyn FnMut(Event) + Send),
    ) -> Result<()> {
        let session = self.session.as_ref().context("there is no BGP session")?;
        let (families, nudge, mut heard) =
            (BTreeSet::from_iter(session.families()), session.nudger(), Instant::now());
        while !self.feed.lock().dumped.is_superset(&families) {
            match timeout(NUDGE, bmp.next()).await {
                Ok(reports) => {
                    self.feed.lock().read(reports?)?.into_iter().for_each(&mut *sink);
                    heard = Instant::now();
                }
                Err(_) => nudge(),
            }
            ensure!(heard.elapsed() < DUMP_PATIENCE, "bgpd does not end its BMP dump of {families:?}");
        }
        Ok(())
    }

    fn introduce_neighbors(&self) -> Vec<Event> {
        self.feed.lock().sessions.introduce(&self.config, &self.neighbors)
    }

    fn route(&self, prefix: Prefix, injection: &Injection) -> Result<Attributes> {
        // Such an aggregate takes on the paths and the communities of all the routes in it.
        for line in self.config.router_lines("aggregate-address ").filter(|line| line.contains(" as-set")) {
            let aggregate = line.split(' ').next().and_then(|word| word.parse::<Prefix>().ok());
            ensure!(
                !aggregate.is_some_and(|it| it.covers(prefix)),
                "it would change `aggregate-address {line}`"
            );
        }
        let mut route =
            bgp::session_route(prefix.family(), injection, self.about.asn, &self.source_tags(injection));
        if let Forwarding::OnLink(link) = injection.forwarding {
            route.next_hop = Some(self.stand_ins.address(link).context("`kernel` is false")?);
        }
        // An eBGP session carries neither LOCAL_PREF nor confederation segments.
        let outside = route.path.segments().filter(|(kind, _)| !is_confederation(*kind));
        let path = AsPath::from_segments(outside.map(|(kind, members)| (kind, members.iter().copied())));
        Ok(Attributes { local_pref: None, path, ..route })
    }

    /// Edits the route-maps that neighbours will hear these changes through. Returns what bgpd refused.
    async fn prepare_exports(&mut self, changes: &[Change]) -> Result<Option<String>> {
        self.read_config().await?;
        let fault = self.config.verify(&self.settings).err().map(|fault| format!("{fault:#}"));
        if let Some(fault) = fault.or(self.ways_round().pop()) {
            return Ok(Some(fault));
        }
        let mut edits = [self.export_edits(), self.local_pref_edits(changes)].concat();
        let mut heard = changes.iter().flat_map(|(_, it)| it).filter(|it| it.audience != Audience::Nobody);
        if heard.any(|injection| matches!(injection.forwarding, Forwarding::OnLink(_))) {
            edits.extend(self.exports().0.iter().flat_map(|export| export.on_link_edits(&self.config)));
        }
        Ok(self.vty.configure(&edits).await?.err())
    }

    /// The tags that make a route go where its source would, with its source's LOCAL_PREF.
    fn source_tags(&self, injection: &Injection) -> Vec<LargeCommunity> {
        let source =
            injection.source.and_then(|key| self.feed.lock().sessions.get(key.session)).map(|it| it.session);
        let reflects = self
            .neighbors
            .iter()
            .flat_map(Neighbor::unicast)
            .any(|(_, settings)| settings.route_reflector_client);
        let unreflected = source.is_some_and(|source| source.is_internal()) && !reflects;
        let external = source.filter(|source| !source.is_internal()).map(|source| tags::except(source.asn));
        // The copy loses its confederation segments, by which those members would have refused it.
        let segments = injection.attributes.iter().flat_map(|route| route.path.segments());
        let members = segments.filter(|(kind, _)| is_confederation(*kind)).flat_map(|(_, members)| members);
        unreflected
            .then_some(tags::REFLECTED)
            .into_iter()
            .chain(external)
            .chain(members.copied().map(tags::except))
            .chain(local_pref(injection).map(tags::local_pref))
            .collect()
    }

    /// The lines that let a copy have a LOCAL_PREF, which an eBGP session does not carry.
    fn local_pref_edits(&self, changes: &[Change]) -> Vec<String> {
        let entries = self.config.entries("rw-from-sidecar");
        let test = |value| format!("match large-community {LOCAL_PREF_LIST}{value}");
        let wanted: BTreeSet<u32> =
            changes.iter().filter_map(|(_, injection)| local_pref(injection.as_ref()?)).collect();
        let lacking =
            wanted.into_iter().filter(|value| !entries.iter().any(|entry| entry.has(&test(*value))));
        let free = (2..).filter(|sequence| entries.iter().all(|entry| entry.sequence != *sequence));
        let entry = |(value, sequence)| {
            [
                format!(
                    "bgp large-community-list standard {LOCAL_PREF_LIST}{value} seq 5 permit {}",
                    community_text(tags::local_pref(value))
                ),
                format!("route-map rw-from-sidecar permit {sequence}"),
                format!("set local-preference {value}"),
                test(value),
                "exit".into(),
            ]
        };
        lacking.zip(free).flat_map(entry).collect()
    }

    async fn remove_guard(&mut self) -> Result<Result<(), Refusal>> {
        let added = self
            .config
            .entries("rw-from-sidecar")
            .iter()
            .filter(|entry| entry.lines.iter().any(|line| line.contains(LOCAL_PREF_LIST)));
        let mut lines: Vec<_> =
            added.map(|entry| format!("no route-map rw-from-sidecar permit {}", entry.sequence)).collect();
        lines.extend(
            self.config
                .lists
                .keys()
                .filter(|list| list.starts_with(LOCAL_PREF_LIST))
                .map(|list| format!("no bgp large-community-list standard {list}")),
        );
        let removed =
            guard::install(&mut self.vty, &self.config, None).await?.and(self.vty.configure(&lines).await?);
        Ok(removed
            .and(Rpki::connect(&mut self.vty, &self.config, &self.about.version, None).await?.map(drop)))
    }

    async fn install_guard(
        &mut self,
        guard: &Guard,
        compiled: &guard::Compiled,
    ) -> Result<Result<(), Refusal>> {
        let rejecting = compiled.origins;
        let cache = rejecting
            .then(|| guard.rtr.as_ref().context("the RTR server is not running"))
            .transpose()?
            .map(|rtr| rtr.address());
        let export_edits = self.export_edits();
        let outcome = match self
            .vty
            .configure(&export_edits)
            .await?
            .and(Rpki::connect(&mut self.vty, &self.config, &self.about.version, cache).await?)
        {
            Ok(newly_connected) => {
                if newly_connected {
                    self.rpki = Rpki::default();
                    self.rpki.expect(guard.tables.guard_vrps());
                    anyhow::ensure!(
                        self.rpki.wait(&mut self.vty).await?,
                        "bgpd does not fetch the VRPs from our RTR server"
                    );
                }
                if let Some(server) =
                    guard.rtr.as_ref().filter(|_| rejecting && !newly_connected && self.installed.is_none())
                {
                    Rpki::wait_for_return(server).await;
                    self.rpki.wait(&mut self.vty).await?;
                }
                if guard::in_force(&self.config) != Some(&compiled.name) {
                    let mut feed = self.feed.lock();
                    let all = feed.sessions.all();
                    feed.soft_in.expect(ROUTE_MAP_DELAY, all);
                }
                guard::install(&mut self.vty, &self.config, Some(compiled)).await?
            }
            Err(refusal) => Err(refusal),
        };
        Ok(outcome)
    }
}

fn is_confederation(kind: SegmentKind) -> bool {
    matches!(kind, SegmentKind::ConfedSequence | SegmentKind::ConfedSet)
}

/// The LOCAL_PREF that iBGP neighbours must get with a copy.
fn local_pref(injection: &Injection) -> Option<u32> {
    let copy = injection
        .attributes
        .as_ref()
        .filter(|_| matches!(injection.audience, Audience::Like(_) | Audience::Internal));
    copy.map(|copy| copy.effective_local_pref())
}

#[async_trait]
impl Speaker for Connection {
    fn about(&self) -> &About {
        &self.about
    }

    fn configured(&self) -> Vec<Configured> {
        let all = self.neighbors.iter().map(|neighbor| (neighbor, neighbor.session(&self.config)));
        let external = all.filter(|(_, session)| !session.is_interior());
        external.map(|(it, session)| Configured::new(&session, opposite_of_role(&it.local_role))).collect()
    }

    fn lacks(&self) -> Option<Lack> {
        (self.kernel.is_some() && self.has_links() && !kernel::may_change_routes()).then(|| Lack {
            what: "CAP_NET_ADMIN, to take a detour by a link-local neighbour".into(),
            fix: "run it by its systemd unit, which grants that".into(),
        })
    }

    async fn check(&mut self) -> Result<Health> {
        self.read_config().await?;
        if self.notices.is_some() && mirror::is_safe(&self.about.version) {
            anyhow::ensure!(mirror::is_on(&self.config) == Some(true), "`bmp mirror` has been turned off");
        }
        // With no room in the feed, which only the caller empties, the next check will do.
        if let Some(place) = self.notices.as_ref().and_then(|notices| notices.try_reserve().ok()) {
            place.send(Notice::Events(self.introduce_neighbors()));
        }
        if let Err(fault) = self.config.verify(&self.settings) {
            return Ok(Health::HookMissing(format!("{fault:#}")));
        }
        let lost = self.installed.as_ref().is_some_and(|installed| {
            guard::in_force(&self.config) != Some(&installed.name)
                || (installed.origins && rpki::cache_line(&self.config).is_none())
                || installed.dialect != Dialect::of(&self.config)
        });
        Ok(match &self.refused {
            Some(refused) => refused.health(),
            None if lost => Health::GuardLost,
            None if !self.export_edits().is_empty() => Health::NeighborsChanged,
            None => Health::Good,
        })
    }

    fn footing(&self) -> Footing {
        let origins = self.installed.as_ref().is_some_and(|installed| installed.origins);
        Footing {
            guard: GuardReach { lengths: origins, origins, paths: self.installed.is_some() },
            allowed: Allowed {
                scope: if self.ways_round().is_empty() { Scope::Announcements } else { Scope::Silent },
                marking: self.config.warnings(&self.neighbors).is_empty(),
                link_local: self.kernel.is_some(),
            },
            gaps: [self.config.import_gaps(&self.neighbors), self.config.export_gaps(&self.neighbors)]
                .concat(),
            waiting: None,
            revision: self.config.revision(),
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
        limits
            .extend(limits::leaked_statics(&mut self.vty, self.settings.socket(vty::DEFAULT_SOCKET)?).await?);
        Ok(limits)
    }

    async fn counts(&mut self) -> Result<Option<Vec<Count>>> {
        let (feed, mut counts) = (self.feed.lock(), std::collections::BTreeMap::new());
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
        let (place, hearers) = paths::standing(&mut self.vty, prefix, self.settings.session_source()).await?;
        let up = self.neighbors.iter().filter(|neighbor| neighbor.is_established());
        let neighbors = up.map(|it| (it.session(&self.config), hearers.contains(&it.name))).collect();
        Ok(Some(Standing { neighbors, lags: true, ..Standing::new(place) }))
    }

    async fn observe(&mut self, sink: &mut (dyn FnMut(Event) + Send)) -> Result<Feed> {
        let (sender, feed) = routewarden_speaker::feed();
        if let Some(kernel) = &mut self.kernel {
            sink(kernel.watch_underlay(sender.clone()).await?);
        }
        self.config.password(&self.settings)?;
        self.open_session(&sender, sink).await?;
        mirror::set(&mut self.vty, &self.config, mirror::is_safe(&self.about.version)).await?;
        let address = hook::bmp_address(&self.settings);
        let router = self.settings.session.filter(|_| !address.ip().is_loopback()).unwrap_or(address).ip();
        let station = Station::bind(address, router).await?;
        let (users, quirks) = ([0, self.vty.owner], Quirks { no_path_ids: true, lacks_next_hops: true });
        let accepted = timeout(BMP_PATIENCE, station.accept(&users, quirks)).await;
        let mut bmp =
            accepted.context("bgpd does not connect to our BMP station: does it run with `-M bmp`?")??;
        self.read_config().await?;
        self.introduce_neighbors().into_iter().for_each(&mut *sink);
        self.read_dump(&mut bmp, sink).await?;
        let nudge = self.session.as_ref().context("there is no BGP session")?.nudger();
        spawn_reader(&mut self.tasks, &sender, feed::forward(bmp, self.feed.clone(), nudge, sender.clone()));
        let vty = Vty::connect(self.settings.socket(vty::DEFAULT_SOCKET)?).await?;
        spawn_reader(&mut self.tasks, &sender, soft_in::repair(self.feed.clone(), vty));
        if !mirror::is_safe(&self.about.version) {
            let vty = Vty::connect(self.settings.socket(vty::DEFAULT_SOCKET)?).await?;
            spawn_reader(&mut self.tasks, &sender, mirror::poll(self.feed.clone(), vty, sender.clone()));
        }
        self.notices = Some(sender);
        Ok(feed)
    }

    async fn set_guard(&mut self, guard: Option<&Guard>) -> Result<()> {
        self.guard = guard.cloned();
        self.read_config().await?;
        let Some(guard) = guard else {
            (self.installed, self.refused) = (None, None);
            return self.remove_guard().await?.map_err(|refusal| anyhow!(refusal));
        };
        self.rpki.expect(guard.tables.guard_vrps());
        let dialect = Dialect::of(&self.config);
        let compiled = guard::compile(guard, &dialect);
        if self.refused.as_ref().is_none_or(|refused| !refused.holds_back(&compiled.name)) {
            match self.install_guard(guard, &compiled).await? {
                Ok(()) => {
                    let installed = Installed { name: compiled.name, origins: compiled.origins, dialect };
                    (self.installed, self.refused) = (Some(installed), None)
                }
                Err(refusal) => self.refused = Some(Refused::new(compiled.name, refusal)),
            }
        }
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
        Ok(self.session.iter().flat_map(BgpSession::prefixes).collect())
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
            self.stand_ins.release(*prefix);
            if let (Some(Forwarding::OnLink(link)), Some(kernel)) =
                (injection.as_ref().map(|it| it.forwarding), &self.kernel)
                && let Err(error) = self.stand_ins.provide(kernel, *prefix, link).await
            {
                failures.push(Failure { prefix: *prefix, cause: format!("{error:#}") });
            }
        }
        let (routes, unmade) = bgp::routes_for(changes, |prefix, injection| self.route(prefix, injection));
        failures.extend(unmade);
        self.feed.lock().soft_in.note_ours(changes.iter().map(|(prefix, _)| *prefix));
        failures.extend(self.session.as_mut().context("there is no BGP session")?.announce(routes).await?);
        if let Some(kernel) = &self.kernel {
            self.stand_ins.remove_unused(kernel).await?;
        }
        Ok(failures)
    }

    /// BMP leaves out LOCAL_PREF for eBGP neighbours. bgpd names only its best route.
    async fn inspect(&mut self, prefixes: &[Prefix]) -> Result<Inspection> {
        let mut inspection = Inspection::default();
        if self.feed.lock().sessions.lacks_interface() {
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
                feed.doubt(prefix, pause);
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
                    Some(attributes) => Event::Held { prefix, key, attributes },
                    None => {
                        feed.doubt(prefix, Duration::from_secs(1));
                        self.unresolved.insert((prefix, session));
                        Event::Route { view: View::Imported, prefix, key, attributes: None }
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
        let Some(id) = self.feed.lock().sessions.id(PeerKey::of(neighbor)) else { return Ok(Refresh::Done) };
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
