//! One connection to BIRD, as a [`Speaker`].

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use async_trait::async_trait;
use routewarden_base::{lock, text::some_of};
use routewarden_core::{
    Allowed, Asn, Attributes, Audience, Event, Family, Forwarding, GuardReach, Injection, LargeCommunity,
    Link, Neighbor, Policy, Prefix, Scope, Session, Tables, Version,
};
use routewarden_driver::{
    About, Change, Configured, Count, Failure, Feed, Footing, Guard, Health, Inspection, Limit, NO_COPIES,
    Notice, Refresh, Refused, RouterSettings, Speaker, Stack, Standing, StartOver,
    kernel::Kernel,
    peering::{self, BgpSession, Injector, Parked, Peering, Routes},
    spawn_reader, tags,
};
use routewarden_wire::rtr::Rtr;
use tokio::{sync::mpsc::Sender, task::JoinSet};

use crate::{
    accepted::Accepted,
    control::{self, Control},
    files,
    filtered::Filtered,
    generate::{self, OwnNextHops},
    guard::Guarding,
    loaded::Loaded,
    lookup,
    protocols::{self, Neighbors, Protocol},
    settings::Settings,
    shared_calls::Sharer,
    tap::{self, Tap},
    watched::Watched,
};

/// So many withdrawals a second are looked up although they have no override, which may be on its way.
const SPARE_LOOKUPS: usize = 20;
/// A neighbour is not asked for its routes again until it has had this long for each.
const REFRESH_SPACING: Duration = Duration::from_micros(100);

fn untapped(cause: &str) -> String {
    format!(
        "we cannot overhear BIRD's neighbours, so with a full table a hijack is seen some seconds late: {cause}"
    )
}

#[derive(PartialEq)]
struct Basis {
    sessions: Vec<Session>,
    names: Vec<String>,
    clients: Vec<Session>,
    own_next_hops: OwnNextHops,
    fingerprint: u64,
}

pub struct Connection {
    socket: PathBuf,
    settings: Settings,
    /// See [`RouterSettings::leads`] and [`RouterSettings::route_server`].
    leads: bool,
    route_server: Option<bool>,
    control: Control,
    about: About,
    files: Loaded,
    protocols: Vec<Protocol>,
    registry: Neighbors,
    filtered: Filtered,
    guarding: Guarding,
    /// The neighbours and the configuration that the guard was made for.
    guarded: Option<Basis>,
    /// The policy's neighbours.
    entries: Vec<Neighbor>,
    rtr: Option<Rtr>,
    next_refresh: BTreeMap<String, Instant>,
    /// The overrides that neighbours may hear of, and the export filter that they last passed.
    heard: BTreeMap<Prefix, Injection>,
    heard_through: u64,
    /// The prefixes with an override other than a mask.
    steered: Arc<Mutex<BTreeSet<Prefix>>>,
    injector: Injector,
    kernel: Option<Kernel>,
    tasks: JoinSet<()>,
}

impl Connection {
    pub async fn open(router: &RouterSettings, settings: &Settings) -> Result<Self> {
        let socket = router.socket(control::DEFAULT_SOCKET)?;
        let mut control = Control::connect(socket).await?;
        let files = Loaded::open(&mut control, Watched::of(router)).await?;
        let protocols = protocols::list(&mut control).await?;
        let mut warnings = files.review.warnings.clone();
        if settings.log_refused && !control.version.starts_with("2.") {
            warnings.push("`log_refused` has no effect, as only BIRD 2 can echo its log".into());
        }
        let confederation = protocols::neighbors(&protocols)
            .find_map(|it| Some((files.config.confederation(&it.name)?, it.session.local_asn)));
        let ours = protocols.iter().find(|protocol| protocol.name == files.watched.sessions()[0]);
        let speaking = ours.or(protocols::neighbors(&protocols).next()).map(|it| it.session.local_asn);
        let is_told = router.vrf.is_some() || router.kernel_table.is_some() || !router.kernel;
        let found = files.config.stack(&files.watched, &files.review.reach);
        if let (Some(told), Some(Stack::Table(found))) = (router.kernel_table, &found) {
            warnings.extend(
                (told != *found).then(|| format!("`kernel_table` is {told}, and BIRD exports to {found}")),
            );
        }
        let stack =
            if is_told { router.stack() } else { found.or(files.watched.is_main().then_some(Stack::Main)) };
        let about = About {
            version: control.version.clone(),
            asn: confederation.map(|(identifier, _)| identifier).or(speaking).unwrap_or(Asn::ZERO),
            member_asn: confederation.map(|(_, member)| member),
            members: Vec::new(),
            multipath: files.config.merges_paths(),
            refreshes_itself: files.review.without_table.is_empty(),
            guard_comes_last: true,
            listens_at: None,
            drifts: false,
            prefixes_per_walk: control.walks_tables().then_some(lookup::IN_SET),
            guard_resets_ages: !control.version.starts_with("2."),
            is_route_server: router.route_server.unwrap_or_else(|| files.serves_routes(&protocols)),
            stack: stack.clone(),
            warnings,
        };
        let configured = Vec::from_iter(files.config.configured(&protocols));
        let entries = routewarden_driver::with_roles(&router.neighbors, &configured);
        let registry = Neighbors::default();
        registry.set_tables(&files.watched, &files.review.reach);
        Ok(Connection {
            socket: socket.into(),
            settings: settings.clone(),
            leads: router.leads(),
            route_server: router.route_server,
            control,
            about,
            files,
            protocols,
            filtered: Filtered::new(registry.clone()),
            registry,
            guarding: Guarding::default(),
            guarded: None,
            entries,
            rtr: None,
            next_refresh: BTreeMap::new(),
            heard: BTreeMap::new(),
            heard_through: 0,
            steered: Arc::default(),
            injector: Injector::default(),
            kernel: Kernel::open_any(stack.as_ref()).await?,
            tasks: JoinSet::new(),
        })
    }

    /// The AS of the hook's sessions, if BIRD runs them.
    fn hook_asn(&self) -> Result<Asn> {
        let (watched, [name, _]) = (&self.files.watched, self.files.watched.sessions());
        let part = if watched.is_main() { "the hook".into() } else { crate::hook::table_file(watched) };
        let ours = self.protocols.iter().find(|protocol| protocol.name == name);
        ensure!(
            watched.is_main() || ours.is_none() || self.has_current_hook(),
            "this table needs a newer hook.conf"
        );
        Ok(ours.with_context(|| format!("BIRD's configuration does not include {part}"))?.session.local_asn)
    }

    /// Why nothing may be injected, if so. A file that BIRD has not read proves nothing.
    fn hook_fault(&self) -> Option<String> {
        let verify = |_| if self.files.is_guess { Ok(()) } else { self.files.config.verify() };
        let named =
            self.files.config.require_tables(&self.files.watched).err().filter(|_| !self.files.is_guess);
        named.or(self.hook_asn().and_then(verify).err()).map(|error| format!("{error:#}"))
    }

    /// Whether the hook has all that the first one lacked: see [`Speaker::limits`].
    fn has_current_hook(&self) -> bool {
        self.files.config.number("rw_hook").is_some()
    }

    /// BIRD 3 cannot echo its log.
    fn logs_refused(&self) -> bool {
        self.settings.log_refused && self.about.version.starts_with("2.")
    }

    /// Without it, refused routes are found by listings alone.
    async fn start_tap(&mut self, feed: &Sender<Notice>) -> Result<()> {
        let warn = |error: &std::io::Error| tracing::warn!("{}", untapped(&error.to_string()));
        let Some(Ok(sockets)) = self.settings.tap.then(|| tap::sockets().inspect_err(warn)) else {
            return Ok(());
        };
        let tap = Tap::new(self.registry.clone(), self.filtered.clone());
        sockets
            .into_iter()
            .for_each(|socket| spawn_reader(&mut self.tasks, feed, tap.clone().listen(socket)));
        spawn_reader(&mut self.tasks, feed, tap.ask(Control::connect(&self.socket).await?, feed.clone()));
        self.filtered.set_tapped();
        Ok(())
    }

    fn neighbors(&self) -> impl Iterator<Item = (&Protocol, Session)> {
        protocols::neighbors(&self.protocols).map(|protocol| (protocol, self.files.config.session(protocol)))
    }

    /// Those of this entry's tables.
    fn own_neighbors(&self) -> impl Iterator<Item = (&Protocol, Session)> {
        self.neighbors().filter(|(protocol, _)| self.files.review.reach.has_neighbor(protocol))
    }

    fn own_sharers(&self) -> impl Iterator<Item = Sharer<'_>> {
        self.sharers().filter(|sharer| self.files.review.reach.has_neighbor(sharer.protocol))
    }

    fn sharers(&self) -> impl Iterator<Item = Sharer<'_>> {
        self.files.config.sharers(&self.files.review, &self.protocols, &self.entries)
    }

    /// Why no route of ours may be heard of, if so.
    fn ways_round(&self) -> Vec<String> {
        let review = &self.files.review;
        let is_blind = |it: &Sharer| it.called == tags::ANY && review.tells_copies_apart(it.name);
        let blind = self.own_sharers().filter(is_blind).map(|Sharer { name, .. }| {
            format!(
                "the export filter of {name} calls rw_export(rw_any), and can tell a copy from its source"
            )
        });
        review
            .ways_round
            .iter()
            .cloned()
            .chain(self.own_sharers().filter_map(|it| it.misfit()))
            .chain(blind)
            .collect()
    }

    /// The sessions that are up, of the protocols with these names in the configuration.
    fn running_as<'a>(&'a self, names: &'a BTreeSet<String>) -> impl Iterator<Item = &'a Protocol> {
        let all = names.iter().flat_map(|name| self.files.config.running_as(name, &self.protocols));
        all.filter(|protocol| self.files.review.reach.has_neighbor(protocol))
    }

    /// `configure soft` does not export our routes again, so they get a new tag when their filter changes.
    async fn export_again(&mut self) -> Result<()> {
        if self.guarding.is_configuring {
            return Ok(());
        }
        let through = self.guarding.in_force.export;
        if std::mem::replace(&mut self.heard_through, through) != through && !self.heard.is_empty() {
            let changes = Vec::from_iter(self.heard.iter().map(|(prefix, it)| (*prefix, Some(it.clone()))));
            self.apply(&changes).await?;
        }
        Ok(())
    }

    /// A session that is down shows no next hop, and keeps the last. Of several, any reaches this router.
    fn basis(&self) -> Basis {
        let (mut own_next_hops, fingerprint) = (OwnNextHops::new(), self.files.config.fingerprint);
        let last = self.guarded.as_ref().filter(|last| last.fingerprint == fingerprint);
        let wanting = |(protocol, session): &(&Protocol, Session)| {
            session.is_interior() && self.files.review.self_for_external.contains(&protocol.name)
        };
        for (protocol, session) in self.neighbors().filter(wanting) {
            for family in Family::ALL {
                let shown =
                    protocol.channels.iter().filter(|it| it.carries(family)).find_map(|it| it.own_next_hop);
                let key = (session.asn, family);
                if let Some(address) = last.and_then(|last| last.own_next_hops.get(&key).copied()).or(shown) {
                    own_next_hops.entry(key).or_insert(address);
                }
            }
        }
        let sessions = self.neighbors().map(|(_, session)| session).collect();
        let named = self.neighbors().filter(|_| self.files.review.shares_import);
        let names = named.map(|(protocol, _)| protocol.name.clone()).collect();
        let clients = self.neighbors().filter(|(protocol, _)| self.files.config.is_client(&protocol.name));
        let clients = clients.map(|(_, session)| session).collect();
        Basis { sessions, names, clients, own_next_hops, fingerprint }
    }

    /// The number by which the guard in force knows a link-local neighbour.
    fn link_tag(&self, link: Link) -> Result<LargeCommunity> {
        let links = self.guarded.as_ref().map(|basis| generate::links(&basis.sessions)).unwrap_or_default();
        let number = links.binary_search(&link).ok().filter(|_| self.footing().allowed.link_local);
        Ok(tags::link(number.with_context(|| format!("the guard knows no neighbour {link}"))? as u16))
    }

    fn route(&self, prefix: Prefix, injection: &Injection) -> Result<Attributes> {
        let is_heard = injection.audience != Audience::Nobody;
        ensure!(!is_heard || self.ways_round().is_empty(), "an export filter has a way round the hook");
        let source =
            injection.source.filter(|_| is_heard).and_then(|source| self.registry.session(source.session));
        let reflects = protocols::neighbors(&self.protocols).any(|protocol| protocol.reflector_client);
        let mut tags = Vec::from_iter(source.and_then(|source| peering::source_tag(&source, reflects)));
        tags.extend(source.is_some_and(|source| !source.is_interior()).then_some(tags::FROM_EXTERNAL));
        tags.extend(is_heard.then(|| tags::revision(self.heard_through as u16)));
        if let Forwarding::OnLink(link) = injection.forwarding {
            tags.push(self.link_tag(link)?);
        }
        Ok(peering::session_route(prefix.family(), injection, self.about.asn, &tags))
    }
}

#[async_trait]
impl Speaker for Connection {
    fn about(&self) -> &About {
        &self.about
    }

    fn configured(&self) -> Vec<Configured> {
        let external = self.own_neighbors().filter(|(_, session)| !session.is_interior());
        external
            .map(|(it, session)| Configured::new(&session, self.files.config.relationship(&it.name)))
            .collect()
    }

    fn internal_count(&self) -> usize {
        self.own_neighbors().filter(|(_, session)| session.is_interior()).count()
    }

    fn lacks(&self) -> Option<Limit> {
        let directory = self.files.config.generated_in.as_ref()?;
        let error = files::try_writing(directory).err()?;
        Some(Limit::failure(
            format!("the right to write the guard in {}: {error}", directory.display()),
            "keep the hook in /etc/bird/routewarden/, owned by this user and with the group bird",
        ))
    }

    async fn check(&mut self) -> Result<Health> {
        self.protocols = protocols::list(&mut self.control).await?;
        self.files.follow(&mut self.control).await?;
        self.registry.set_tables(&self.files.watched, &self.files.review.reach);
        let serves_routes = self.route_server.unwrap_or_else(|| self.files.serves_routes(&self.protocols));
        ensure!(
            serves_routes == self.about.is_route_server,
            StartOver("BIRD has become a route server, or ceased to be one")
        );
        self.about.refreshes_itself = self.files.review.without_table.is_empty();
        let members = self.neighbors().filter(|(_, session)| session.member);
        self.registry.set_members(members.map(|(protocol, _)| protocol.name.clone()).collect());
        if let Some(fault) = self.hook_fault() {
            self.guarded = None;
            return Ok(Health::HookMissing(fault));
        }
        let is_whole = self.guarding.look(&mut self.control).await? || !self.leads;
        self.filtered.criteria().bird_has_vrps = self.guarding.in_force.origin != 0;
        self.export_again().await?;
        Ok(match self.guarding.refused.as_ref().map(Refused::health) {
            Some(refusal) => refusal,
            None if is_whole && self.guarded == Some(self.basis()) => Health::Good,
            None => Health::NeighborsChanged,
        })
    }

    fn footing(&self) -> Footing {
        let (guarding, review) = (&self.guarding, &self.files.review);
        let scope = if !self.ways_round().is_empty() {
            Scope::Silent
        } else if guarding.has(|parts| parts.export) {
            Scope::Announcements
        } else if self.has_current_hook() || guarding.in_force.export != 0 {
            Scope::Copies
        } else {
            Scope::Silent
        };
        let (origins, paths) = (guarding.in_force.origin != 0, guarding.in_force.path_end != 0);
        let has_clients = self.guarded.as_ref().is_some_and(|basis| !basis.clients.is_empty());
        let link_local = self.has_current_hook() && guarding.has(|parts| parts.links);
        Footing {
            guard: GuardReach { lengths: origins, origins, paths, leaks: paths && has_clients },
            allowed: Allowed {
                scope,
                marking: review.warnings.is_empty(),
                link_local,
                masks: review.bare_kernel.is_none() && !(self.about.is_route_server && review.shows_beaten),
                ..Allowed::ALL
            },
            is_loading: guarding.fetching.is_some(),
            edited_paths: self.running_as(&review.editing_paths).map(|it| it.session.asn).collect(),
            gaps: if self.files.is_guess { Vec::new() } else { review.gaps.clone() },
            waiting: guarding.waiting.as_ref().map(|effect| format!("`configure` would {effect}")),
            revision: self.files.config.fingerprint,
            ..Footing::new(GuardReach::NOTHING)
        }
    }

    async fn limits(&mut self, policy: &Policy) -> Result<Vec<Limit>> {
        let (review, mut limits) = (&self.files.review, Vec::new());
        let deaf = if self.settings.tap {
            tap::sockets().err().map(|it| it.to_string())
        } else {
            Some("`tap` is off".into())
        };
        limits.extend(deaf.filter(|_| !self.logs_refused()).map(|cause| {
            let fix = match self.settings.tap {
                true => "give the sidecar CAP_NET_RAW, as its unit does",
                false => "turn `tap` on or, on BIRD 2, `log_refused`",
            };
            Limit::warning(untapped(&cause), fix)
        }));
        for way in self.ways_round() {
            let limit = Limit::warning(
                format!("{way}, so {NO_COPIES}"),
                "make rw_export() the first thing in each export filter, and let this user read every file",
            );
            let is_needed = policy.rovpp.version >= Version::V2 || review.borrower.is_some();
            limits.push(Limit { fails: is_needed, ..limit });
        }
        limits.extend(review.bare_kernel.iter().map(|name| {
            Limit::warning(
                format!("the export filter of {name} lacks rw_kernel(), so no mask is made: a rejected route that passes the guard stays in use, unless another route or ROV++ takes its place"),
                "begin that filter with `rw_kernel();`, if you can",
            )
        }));
        let advice = "add `import table on;` when the session may restart, or run `routewarden setup --apply --reset-sessions`";
        let (mut deaf, mut asked) = (Vec::new(), Vec::new());
        for protocol in self.running_as(&review.without_table) {
            if protocol.established && !protocol.refreshes { &mut deaf } else { &mut asked }
                .push(&protocol.name);
        }
        limits.extend(some_of(asked.into_iter()).map(|names| {
            Limit::warning(
                format!(
                    "with no import table, a refused route that becomes valid needs a route refresh: {names}"
                ),
                advice,
            )
        }));
        limits.extend(some_of(deaf.into_iter()).map(|names| {
            Limit::failure(format!("with no import table and no route refresh, a refused route that becomes valid stays refused: {names}"), advice)
        }));
        limits.extend(some_of(Vec::from_iter(self.running_as(&review.editing_paths).map(|it| &it.name)).into_iter()).map(|names| {
            Limit::warning(format!("with no import table, and a filter that edits paths, only the guard judges more than the origin: {names}"), advice)
        }));
        let unheard = self.own_sharers().filter(|it| it.called == tags::ANY && it.entry.is_customer());
        let unheard =
            Vec::from_iter(unheard.map(|it| it.name).filter(|_| policy.rovpp.version >= Version::V2));
        limits.extend(some_of(unheard.into_iter()).map(|names| {
            let what =
                format!("these customers get no announcement, as they call rw_export(rw_any): {names}");
            Limit::failure(what, "give your customers an export filter that calls rw_export(rw_customers)")
        }));
        limits.extend(review.borrower.iter().map(|name| {
            Limit::warning(
                format!("a ROA channel of {name} names no table and would take ours, so there is no guard: bad routes are overridden after they arrive"),
                "name its table, as in `roa4 { table NAME; };`",
            )
        }));
        if self.hook_asn().is_ok() && !self.has_current_hook() {
            let has_links =
                self.neighbors().any(|(_, session)| session.link().is_some() && !session.is_interior());
            let limit = Limit::warning(
                "an older hook is in use: it cannot detour to a link-local neighbour, show a route of over 4,096 bytes, or copy every path",
                "replace it with what `routewarden setup` prints, and run `birdc configure`",
            );
            limits.push(Limit { fails: has_links, ..limit });
        }
        Ok(limits)
    }

    async fn counts(&mut self) -> Result<Option<Vec<Count>>> {
        let count = |(protocol, session): (&Protocol, Session)| {
            // A pipe need not pass all that another table has accepted.
            let (watched, sources, channels) =
                (&self.files.watched, &self.files.review.reach.sources, &protocol.channels);
            let accepted = channels.iter().filter(|it| watched.has(&it.table)).map(|it| it.imported).sum();
            let refused =
                channels.iter().filter(|it| sources.contains(&it.table)).map(|it| it.filtered).sum();
            Count {
                session,
                sent: 0,
                accepted,
                refused: if self.filtered.criteria().is_sparing { 0 } else { refused },
            }
        };
        Ok(Some(self.own_neighbors().filter(|(protocol, _)| protocol.established).map(count).collect()))
    }

    async fn standing(&mut self, prefix: Prefix, with_hearers: bool) -> Result<Option<Standing>> {
        let asked = if with_hearers { &self.protocols[..] } else { &[] };
        lookup::standing(&mut self.control, prefix, &self.registry, asked).await.map(Some)
    }

    async fn observe(&mut self, sink: &mut (dyn FnMut(Event) + Send)) -> Result<Feed> {
        let (sender, feed) = routewarden_driver::feed();
        if let Some(kernel) = &mut self.kernel {
            sink(kernel.watch_underlay(sender.clone()).await?);
        }
        let shut =
            self.protocols.iter().find(|it| it.is_down && self.files.watched.sessions().contains(&it.name));
        shut.map_or(Ok(()), |it| Err(anyhow!("the hook's protocol {} is disabled: enable it", it.name)))?;
        let (asn, password) = (self.hook_asn()?, self.files.config.password()?);
        let peering = Peering {
            router: self.settings.session,
            source: self.settings.session_source,
            asn,
            password,
            stack: Stack::Main,
        };
        let mut ends = self.injector.open(&peering).await?;
        spawn_reader(&mut self.tasks, &sender, async move {
            while let Some(batch) = ends.recv().await {
                batch?;
            }
            Ok(())
        });
        let (watch, mut updates) =
            BgpSession::connect_patiently(&Peering { router: self.settings.watch(), ..peering }).await?;
        let socket = &self.socket;
        let (mut for_accepted, mut for_filtered) =
            (Control::connect(socket).await?, Control::connect(socket).await?);
        self.registry.update(&self.protocols).into_iter().for_each(&mut *sink);

        let mut accepted = Accepted::new(self.registry.clone(), self.about.member_asn.unwrap_or(asn));
        let mut awaited: BTreeSet<_> = watch.families().collect();
        while !awaited.is_empty() {
            let batch = updates.recv().await.context("the BGP session ended")??;
            batch
                .iter()
                .filter_map(|update| update.end_of_rib)
                .for_each(|family| _ = awaited.remove(&family));
            accepted.read(batch, &mut for_accepted).await?.into_iter().for_each(&mut *sink);
        }
        let filtered = self.filtered.clone();
        let refused = filtered.first_listing(&mut for_filtered).await?;
        if ["3.0.", "3.1."].iter().any(|faulty| self.about.version.starts_with(faulty)) {
            accepted.without(&refused).into_iter().for_each(&mut *sink);
        }
        refused.into_iter().for_each(&mut *sink);

        let (events, steered, refused) = (sender.clone(), self.steered.clone(), filtered.clone());
        spawn_reader(&mut self.tasks, &sender.clone(), async move {
            let (_open, mut second, mut lookups) = (watch, Instant::now(), 0);
            while let Some(batch) = updates.recv().await {
                let news = accepted.read(batch?, &mut for_accepted).await?;
                // A hijack that the guard now refuses has not gone, and its override must not lapse until the next listing.
                if second.elapsed().as_secs() > 0 {
                    (second, lookups) = (Instant::now(), 0);
                }
                let most = refused.lookups_per_second();
                for event in &news {
                    if let Event::Route { prefix, attributes: None, .. } = *event
                        && lookups < most
                        && (lookups < SPARE_LOOKUPS.min(most / 2) || lock(&steered).contains(&prefix))
                    {
                        lookups += 1;
                        refused.look_up(prefix, &mut for_accepted, &events).await?;
                    }
                }
                events.send(Notice::Events(news)).await?;
            }
            Ok(())
        });
        if self.logs_refused() {
            let (mut log, lookups) = (Control::connect(socket).await?, Control::connect(socket).await?);
            log.text("echo { info } 65536").await?;
            spawn_reader(&mut self.tasks, &sender, filtered.clone().follow_log(log, lookups, sender.clone()));
        }
        self.start_tap(&sender).await?;
        spawn_reader(&mut self.tasks, &sender, filtered.keep_polling(for_filtered, sender.clone()));
        Ok(feed)
    }

    fn set_tables(&mut self, tables: &Tables) {
        self.filtered.set_tables(tables);
    }

    async fn set_guard(&mut self, guard: Option<&Guard>) -> Result<()> {
        let Some(guard) = guard else {
            (self.guarded, self.filtered.criteria().bird_has_vrps) = (None, false);
            if !self.leads {
                return Ok(());
            }
            return self.guarding.remove(&mut self.control, &mut self.files).await;
        };
        let configured = Vec::from_iter(self.files.config.configured(&self.protocols));
        let guard = &Guard {
            neighbors: routewarden_driver::with_roles(&guard.neighbors, &configured),
            ..guard.clone()
        };
        (self.entries, self.rtr) = (guard.neighbors.clone(), guard.rtr.clone());
        let (basis, sharers) = (self.basis(), Vec::from_iter(self.sharers().map(|it| (it.called, it.entry))));
        let router = generate::Router {
            sessions: &basis.sessions,
            names: &basis.names,
            clients: &basis.clients,
            sharers: &sharers,
            own_next_hops: &basis.own_next_hops,
            version: &self.about.version,
            logs: self.logs_refused(),
            has_room: self.files.review.borrower.is_none(),
        };
        let wanted = generate::guard(guard, &router)?;
        self.guarded = Some(basis);
        match self.leads {
            true => self.guarding.install(&mut self.control, &mut self.files, wanted).await?,
            false => self.guarding.expect(wanted.1),
        }
        self.export_again().await
    }

    async fn hand_over(&mut self) -> Option<Parked> {
        self.injector.hand_over().await
    }

    fn take_over(&mut self, session: Parked) -> Result<()> {
        self.injector.take_over(session);
        Ok(())
    }

    /// BIRD sees to a channel that has an import table by itself.
    async fn refresh(&mut self, neighbor: &Session) -> Result<Refresh> {
        let is_it = |it: &&Protocol| {
            it.established
                && (it.session.address, it.session.interface) == (neighbor.address, neighbor.interface)
        };
        let wanted = Vec::from_iter(self.running_as(&self.files.review.without_table).filter(is_it).cloned());
        let is_early =
            |it: &Protocol| self.next_refresh.get(&it.name).is_some_and(|next| *next > Instant::now());
        let serial = self.rtr.as_ref().map(Rtr::serial);
        if wanted.iter().any(is_early)
            || !(wanted.is_empty() || self.guarding.is_current(&mut self.control, serial).await?)
        {
            return Ok(Refresh::Later);
        }
        for Protocol { name, channels, .. } in wanted {
            if self.control.reload_in(&format!("'{name}'")).await?.is_err() {
                return Ok(Refresh::Withheld("it has no import table, and offers no route refresh".into()));
            }
            let routes: usize = channels.iter().map(|channel| channel.imported).sum();
            self.next_refresh.insert(name, Instant::now() + REFRESH_SPACING * routes as u32);
        }
        Ok(Refresh::Done)
    }

    async fn injected(&mut self) -> Result<Vec<Prefix>> {
        Ok(self.injector.prefixes())
    }

    async fn apply(&mut self, changes: &[Change]) -> Result<Vec<Failure>> {
        if changes.iter().any(|(_, injection)| injection.is_some()) {
            self.files.follow(&mut self.control).await?;
            if let Some(fault) = self.hook_fault() {
                return Ok(Failure::of_all(changes, &fault));
            }
        }
        let routes = Routes::make(changes, |prefix, injection| self.route(prefix, injection));
        for (prefix, injection) in changes {
            match injection.as_ref().is_some_and(|it| it.forwarding != Forwarding::Underlying) {
                true => lock(&self.steered).insert(*prefix),
                false => lock(&self.steered).remove(prefix),
            };
            match injection.as_ref().filter(|injection| injection.audience != Audience::Nobody) {
                Some(heard) => self.heard.insert(*prefix, heard.clone()),
                None => self.heard.remove(prefix),
            };
        }
        self.injector.send(routes).await
    }

    async fn ages(&mut self, prefixes: &[Prefix]) -> Result<Vec<Event>> {
        crate::ages::of(&mut self.control, prefixes, &self.registry).await
    }

    async fn inspect(&mut self, prefixes: &[Prefix]) -> Result<Inspection> {
        let mut inspection = Inspection::default();
        let (control, review) = (&mut self.control, &self.files.review);
        for region in lookup::regions(prefixes) {
            for batch in lookup::batches(control, &region) {
                lookup::inspect(control, batch, &self.registry, review, &mut inspection.events).await?;
            }
        }
        Ok(inspection)
    }
}
