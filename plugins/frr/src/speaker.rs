//! One connection to bgpd, as a [`Speaker`].

use std::{
    collections::BTreeSet,
    net::{IpAddr, SocketAddr, UdpSocket},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow};
use async_trait::async_trait;
use routewarden_core::{
    Asn, Audience, COMMUNITY_ADMINISTRATOR, Event, Family, GuardReach, Injection, LargeCommunity, OnInvalid,
    Prefix, RouteKey, Session, View,
};
use routewarden_speaker::{
    About, Change, Configured, Failure, Feed, Guard, Health, Inspection, Notice, Refresh, Refused,
    RouterSettings, Speaker,
    bgp::{self, BgpSession, Peering},
    bmp::{Quirks, Station},
    kernel::Kernel,
    opposite_of_role, spawn_reader, tags,
};
use tokio::{sync::mpsc::Sender, task::JoinSet, time::timeout};

use crate::{
    config::Config,
    exports::{Export, community_text},
    feed::{self, SharedFeed},
    guard, hook,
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
/// bgpd filters routes again five seconds after a route-map has changed.
const ROUTE_MAP_DELAY: Duration = Duration::from_secs(7);
const LOCAL_PREF_LIST: &str = "rw-local-pref-";

pub struct Connection {
    settings: RouterSettings,
    vty: Vty,
    about: About,
    config: Config,
    neighbors: Vec<Neighbor>,
    /// The guard that was last asked for, and the name of the one that bgpd has from us.
    guard: Option<Guard>,
    installed: Option<String>,
    /// The name of a guard that bgpd would not take.
    refused: Option<Refused<String>>,
    rpki: Rpki,
    feed: SharedFeed,
    looks: Looks,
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
            asn,
            guard: GuardReach::Everything,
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

    /// Fails if the hook is not in place. Otherwise gives the edits that its export maps need.
    fn verify(&self) -> Result<Vec<String>> {
        self.config.verify(&self.settings, &self.neighbors)?;
        let exports = self
            .guard
            .as_ref()
            .map(|guard| Export::called(&self.config, guard, &self.neighbors))
            .transpose()?;
        Ok(exports.iter().flatten().flat_map(|export| export.edits(&self.config)).collect())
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

    fn introduce_neighbors(&self) -> Vec<Event> {
        let session = |neighbor: &Neighbor| {
            Some(Session {
                address: neighbor.address()?,
                asn: neighbor.remote_as?,
                local_asn: neighbor.local_as?,
                router_id: 0,
            })
        };
        self.neighbors
            .iter()
            .filter_map(session)
            .filter_map(|session| self.feed.lock().introduce(session))
            .collect()
    }

    /// The tags that make a route go where its source would, with its source's LOCAL_PREF.
    fn source_tags(&self, injection: &Injection) -> Vec<LargeCommunity> {
        let source = injection.source.and_then(|key| self.feed.lock().session(key.session));
        let reflects = self
            .neighbors
            .iter()
            .flat_map(Neighbor::unicast)
            .any(|(_, settings)| settings.route_reflector_client);
        let unreflected = source.is_some_and(|source| source.is_internal()) && !reflects;
        let external = source.filter(|source| !source.is_internal()).map(|source| tags::except(source.asn));
        unreflected
            .then_some(tags::REFLECTED)
            .into_iter()
            .chain(external)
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
        let rejecting = guard.policy.on_invalid == OnInvalid::Reject;
        let cache = rejecting
            .then(|| guard.rtr.as_ref().context("the RTR server is not running"))
            .transpose()?
            .map(|rtr| rtr.address());
        let export_edits = self.verify().unwrap_or_default();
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
                    self.feed
                        .lock()
                        .soft_in
                        .expect(ROUTE_MAP_DELAY, self.neighbors.iter().filter_map(Neighbor::address));
                }
                guard::install(&mut self.vty, &self.config, Some(compiled)).await?
            }
            Err(refusal) => Err(refusal),
        };
        Ok(outcome)
    }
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
        let all = self.neighbors.iter().map(|neighbor| Configured {
            asn: neighbor.remote_as.unwrap_or(Asn::ZERO),
            address: neighbor.address(),
            relationship: opposite_of_role(&neighbor.local_role),
        });
        all.filter(|neighbor| neighbor.asn != self.about.asn).collect()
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
        let edits = match self.verify() {
            Ok(edits) => edits,
            Err(fault) => return Ok(Health::HookMissing(format!("{fault:#}"))),
        };
        let needs_cache =
            self.guard.as_ref().is_some_and(|guard| guard.policy.on_invalid == OnInvalid::Reject);
        let lost = self.installed.as_deref().is_some_and(|name| {
            guard::in_force(&self.config) != Some(name)
                || (needs_cache && rpki::cache_line(&self.config).is_none())
        });
        Ok(match &self.refused {
            Some(refused) => refused.health(),
            None if lost => Health::GuardLost,
            None if !edits.is_empty() => Health::NeighborsChanged,
            None => Health::Good,
        })
    }

    async fn observe(&mut self, sink: &mut (dyn FnMut(Event) + Send)) -> Result<Feed> {
        let (sender, feed) = routewarden_speaker::feed();
        if let Some(kernel) = &mut self.kernel {
            sink(kernel.watch_underlay(sender.clone()).await?);
        }
        self.config.password(&self.settings)?;
        mirror::set(&mut self.vty, &self.config, mirror::is_safe(&self.about.version)).await?;
        let address = hook::bmp_address(&self.settings);
        let router = self.settings.session.filter(|_| !address.ip().is_loopback()).unwrap_or(address).ip();
        let station = Station::bind(address, router).await?;
        let users = [0, self.vty.owner];
        let accepted = timeout(
            BMP_PATIENCE,
            station.accept(&users, Quirks { no_path_ids: true, prepends: Some(self.about.asn) }),
        )
        .await;
        let mut bmp =
            accepted.context("bgpd does not connect to our BMP station: does it run with `-M bmp`?")??;

        self.read_config().await?;
        let active =
            self.neighbors.iter().filter(|neighbor| neighbor.is_established()).flat_map(Neighbor::unicast);
        let families: BTreeSet<Family> =
            active.map(|(word, _)| if word == "ipv4" { Family::Ipv4 } else { Family::Ipv6 }).collect();
        // The end of a dump is marked only for a family that some session has negotiated.
        while !self.feed.lock().dumped.is_superset(&families)
            && let Ok(reports) = timeout(Duration::from_secs(2), bmp.next()).await
        {
            self.feed.lock().read(reports?).into_iter().for_each(&mut *sink);
        }
        self.open_session(&sender, sink).await?;
        self.introduce_neighbors().into_iter().for_each(&mut *sink);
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
        let compiled = guard::compile(guard);
        if self.refused.as_ref().is_none_or(|refused| !refused.holds_back(&compiled.name)) {
            match self.install_guard(guard, &compiled).await? {
                Ok(()) => (self.installed, self.refused) = (Some(compiled.name), None),
                Err(refusal) => self.refused = Some(Refused::new(compiled.name, refusal)),
            }
        }
        Ok(())
    }

    async fn close(&mut self) -> Result<()> {
        self.read_config().await?;
        mirror::set(&mut self.vty, &self.config, false).await
    }

    async fn injected(&mut self) -> Result<Vec<Prefix>> {
        Ok(self.session.iter().flat_map(BgpSession::prefixes).collect())
    }

    async fn apply(&mut self, changes: &[Change]) -> Result<Vec<Failure>> {
        // The others carry NO_ADVERTISE, which holds even without the hook.
        if changes
            .iter()
            .filter_map(|(_, injection)| injection.as_ref())
            .any(|injection| injection.audience != Audience::Nobody)
        {
            self.read_config().await?;
            let fault = match self.verify() {
                Ok(edits) => {
                    self.vty.configure(&[edits, self.local_pref_edits(changes)].concat()).await?.err()
                }
                Err(fault) => Some(format!("{fault:#}")),
            };
            if let Some(fault) = fault {
                return Ok(Failure::of_all(changes, &fault));
            }
        }
        let route = |prefix: &Prefix, injection| {
            let route =
                bgp::session_route(prefix.family(), injection, self.about.asn, &self.source_tags(injection));
            routewarden_core::Attributes { local_pref: None, ..route }
        };
        let routes: Vec<_> = changes
            .iter()
            .map(|(prefix, injection)| {
                (*prefix, injection.as_ref().map(|injection| route(prefix, injection)))
            })
            .collect();
        self.feed.lock().soft_in.note_ours(changes.iter().map(|(prefix, _)| *prefix));
        self.session.as_mut().context("there is no BGP session")?.announce(routes).await
    }

    /// BMP leaves out LOCAL_PREF for eBGP neighbours. bgpd names only its best route.
    async fn inspect(&mut self, prefixes: &[Prefix]) -> Result<Inspection> {
        let mut inspection = Inspection::default();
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
            for path in paths {
                let Some(session) = feed.id_if_up(path.neighbor).filter(|session| seen.insert(*session))
                else {
                    continue;
                };
                let key = RouteKey { session, path_id: 0 };
                order.extend((path.best && !due).then_some(key));
                // The feed's event for the session may still be on its way.
                inspection.events.extend(feed.session(session).map(|known| Event::Session(session, known)));
                inspection.events.push(match path.attributes {
                    Some(attributes) => Event::Held { prefix, key, attributes },
                    None => {
                        feed.doubt(prefix, Duration::from_secs(1));
                        Event::Route { view: View::Imported, prefix, key, attributes: None }
                    }
                });
            }
            inspection.events.push(Event::Order(prefix, order));
        }
        Ok(inspection)
    }

    /// FRR 10 does not validate its routes again when VRPs change, and 8.4 does not restore one.
    async fn refresh(&mut self, neighbor: IpAddr) -> Result<Refresh> {
        let guarding = rpki::cache_line(&self.config).is_some();
        let caught_up = !guarding || self.rpki.wait(&mut self.vty).await?;
        self.feed.lock().soft_in.expect(Duration::from_secs(1), [neighbor]);
        for known in
            self.neighbors.iter().filter(|known| known.is_established() && known.address() == Some(neighbor))
        {
            for (family, _) in known.unicast() {
                _ = self.vty.ask(&format!("clear bgp {family} unicast {} soft in", known.name)).await?;
            }
        }
        Ok(if caught_up {
            Refresh::Done
        } else {
            Refresh::Withheld("bgpd does not have our latest VRPs: is another cache preferred?".into())
        })
    }
}
