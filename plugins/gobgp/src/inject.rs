//! Puts our routes in gobgpd and our discards in the kernel, and takes them out again.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, anyhow};
use bytes::Bytes;
use routewarden_core::{AsPath, Asn, Attributes, Audience, Forwarding, Injection, Marks, Prefix};
use routewarden_driver::{
    Change, Failure,
    kernel::{Kernel, Way},
    tags,
};

use crate::{
    announce::Announcer,
    api::{Api, Direction, Table, pb},
    audiences::Extra,
    codec,
    hook::Assignment,
    router::Router,
};

/// The source id of a route that no neighbour gave us. No router has it as its id.
const NO_SOURCE: Bytes = Bytes::from_static(b"255.255.255.254");
/// The path of a silent route. It is nobody's AS (RFC 6793), because gobgpd 3 sends no withdrawal
/// to a neighbour that is on the new best path. It is not empty, so that a local route beats it.
const SILENT_PATH: Asn = Asn(23456);

/// What we have put in the router and the kernel.
pub struct Injector {
    pub kernel: Option<Kernel>,
    /// Carries our routes in place of the API, while there is a session.
    pub announcer: Option<Announcer>,
    /// The source ids of our paths for each prefix. A source id is part of a path's identity.
    pub paths: BTreeMap<Prefix, Vec<Bytes>>,
    /// Our routes in the kernel. Of one from an earlier run, we do not know where it leads.
    pub in_kernel: BTreeMap<Prefix, Option<Forwarding>>,
    /// The injections that neighbours may hear of.
    exported: BTreeMap<Prefix, Injection>,
    revision: u16,
}

/// gobgpd has no way to tell the kernel of a discard, or of the interface of a next hop.
fn needs_kernel(injection: &Injection) -> bool {
    matches!(injection.forwarding, Forwarding::Discard | Forwarding::OnLink(_))
}

impl Injector {
    pub fn new(kernel: Option<Kernel>) -> Self {
        Injector {
            kernel,
            announcer: None,
            paths: BTreeMap::new(),
            in_kernel: BTreeMap::new(),
            exported: BTreeMap::new(),
            revision: 0,
        }
    }

    pub async fn apply(&mut self, router: &Router<'_>, changes: &[Change]) -> Result<Vec<Failure>> {
        self.hasten_discards(changes).await;
        let mut failures = Vec::new();
        let mut extras = BTreeSet::new();
        let mut batch = Vec::new();
        let mut announced = Vec::new();
        let injecting = changes.iter().any(|(_, injection)| injection.is_some());
        let export = if injecting { Some(Assignment::read(router.api, Direction::Out).await?) } else { None };
        if let Some(fault) = export.as_ref().and_then(Assignment::fault) {
            return Ok(Failure::of_all(changes, &fault));
        }
        for (prefix, injection) in changes {
            let mut injection = injection.clone();
            if let Some(made) = injection.as_mut().filter(|injection| needs_kernel(injection))
                && let Err(error) = self.put_in_kernel(*prefix, made.forwarding).await
            {
                failures.push(Failure { prefix: *prefix, cause: format!("{error:#}") });
                // An announcement would draw traffic that the kernel knows nothing of.
                (made.audience, made.attributes) = (Audience::Nobody, None);
            }
            match injection.as_ref().filter(|injection| injection.audience != Audience::Nobody) {
                Some(exported) => self.exported.insert(*prefix, exported.clone()),
                None => self.exported.remove(prefix),
            };
            if let Some(made) =
                injection.as_mut().filter(|made| matches!(made.forwarding, Forwarding::OnLink(_)))
            {
                made.forwarding = Forwarding::Underlying;
            }
            if self.announcer.is_some() {
                // The API is then left only to withdraw what an earlier run put in by it.
                announced.push((*prefix, injection.take()));
            }
            batch.push((*prefix, self.paths_for(router, *prefix, injection, &mut extras)?));
        }
        let mut planned = None;
        if let Some(announcer) = &mut self.announcer {
            planned = Some((announcer.plan(router, &announced, &mut extras).await?, announcer));
        }
        for extra in extras.difference(&export.as_ref().map(Extra::present).unwrap_or_default()) {
            extra.add(router.api, router.peers).await?;
        }
        if let Some((plan, announcer)) = planned {
            failures.extend(announcer.send(router, plan).await?);
        }
        failures.extend(self.send(router.api, batch).await?);
        for (prefix, injection) in changes {
            let is_stale =
                !injection.as_ref().is_some_and(needs_kernel) && self.in_kernel.contains_key(prefix);
            if let Some(kernel) = self.kernel.as_ref().filter(|_| is_stale) {
                match kernel.remove(*prefix).await {
                    Ok(()) => drop(self.in_kernel.remove(prefix)),
                    Err(error) => failures.push(Failure { prefix: *prefix, cause: format!("{error:#}") }),
                }
            }
        }
        Ok(failures)
    }

    /// A discard that no neighbour hears of is the kernel's work alone, so it comes and goes without
    /// waiting for gobgpd. What fails here is tried again in its turn, and reported then.
    async fn hasten_discards(&mut self, changes: &[Change]) {
        for (prefix, injection) in changes {
            let Some(kernel) = self.kernel.as_ref().filter(|_| !self.exported.contains_key(prefix)) else {
                continue;
            };
            let new = injection.as_ref().map(|made| (made.forwarding, &made.audience));
            match (self.in_kernel.get(prefix), new) {
                (None, Some((Forwarding::Discard, Audience::Nobody))) => {
                    _ = self.put_in_kernel(*prefix, Forwarding::Discard).await
                }
                (Some(Some(Forwarding::Discard)), None) if kernel.remove(*prefix).await.is_ok() => {
                    self.in_kernel.remove(prefix);
                }
                _ => {}
            }
        }
    }

    /// Has gobgpd run its export policy on our routes again, without the cost of a soft reset.
    pub async fn export_again(&mut self, router: &Router<'_>) -> Result<()> {
        self.revision = self.revision.wrapping_add(1);
        let changes: Vec<Change> =
            self.exported.iter().map(|(prefix, injection)| (*prefix, Some(injection.clone()))).collect();
        self.apply(router, &changes).await.map(drop)
    }

    pub async fn put_in_kernel(&mut self, prefix: Prefix, forwarding: Forwarding) -> Result<()> {
        let kernel = self
            .kernel
            .as_ref()
            .ok_or_else(|| anyhow!("gobgpd cannot discard by itself, and `kernel` is false"))?;
        let differs = match self.in_kernel.get(&prefix) {
            Some(Some(old)) => *old != forwarding,
            Some(None) => {
                forwarding != Forwarding::Discard || kernel.way(prefix.address()).await? != Way::Discarded
            }
            None => false,
        };
        if differs {
            kernel.remove(prefix).await?;
        }
        match forwarding {
            Forwarding::OnLink(link) => kernel.add_on_link(prefix, link).await?,
            _ => kernel.add_discard(prefix).await?,
        }
        self.in_kernel.insert(prefix, Some(forwarding));
        Ok(())
    }

    /// The paths that bring a prefix to its new state: the new one first, then withdrawals.
    fn paths_for(
        &mut self,
        router: &Router<'_>,
        prefix: Prefix,
        injection: Option<Injection>,
        extras: &mut BTreeSet<Extra>,
    ) -> Result<Vec<pb::Path>> {
        let version = router.api.version;
        let mut old = self.paths.remove(&prefix).unwrap_or_default();
        let mut paths = Vec::new();
        if let Some(injection) = injection {
            // With the source's router id, gobgpd withdraws the prefix from that neighbour.
            let source_id = router.source(&injection).map_or(NO_SOURCE, |source| source.router_id.into());
            let route = self.attributes(router, &injection, extras);
            paths.push(codec::encode(version, prefix, &route, source_id.clone())?);
            old.retain(|other| *other != source_id);
            self.paths.insert(prefix, vec![source_id]);
        }
        let bare = Attributes { large_communities: [tags::OURS].into(), ..Attributes::default() };
        for source_id in old {
            paths.push(pb::Path { is_withdraw: true, ..codec::encode(version, prefix, &bare, source_id)? });
        }
        Ok(paths)
    }

    fn attributes(
        &self,
        router: &Router<'_>,
        injection: &Injection,
        extras: &mut BTreeSet<Extra>,
    ) -> Attributes {
        let mut tags = tags::for_audience(&injection.audience);
        let mut route = match &injection.attributes {
            Some(attributes) => {
                tags.push(tags::revision(self.revision));
                // gobgpd would send the MED of a local route to eBGP neighbours.
                Attributes { med: None, ..Attributes::clone(attributes) }
            }
            // gobgpd ignores these marks on local routes, but a neighbour would not.
            None => Attributes { origin: 2, ..Attributes::with_path(AsPath::sequence([SILENT_PATH])) }
                .marked(Marks::NO_EXPORT | Marks::NO_ADVERTISE),
        };
        // At equal LOCAL_PREF a local route wins. No higher, so that a better route can still beat it.
        let local_pref = injection.outrank.unwrap_or(0);
        route.local_pref = Some(local_pref);
        tags.extend(router.export_tags(injection, local_pref, extras));
        // A best path with no next hop stays out of the kernel, which then uses what lies beneath.
        route.next_hop =
            if let Forwarding::Via(next_hop) = injection.forwarding { Some(next_hop) } else { None };
        route.large_communities = route.large_communities.iter().copied().chain(tags).collect();
        route
    }

    /// Sends paths. If gobgpd refuses the batch, finds the prefixes at fault and sends the others.
    async fn send(&mut self, api: &Api, batch: Vec<(Prefix, Vec<pb::Path>)>) -> Result<Vec<Failure>> {
        let add = |paths| {
            api.command(
                "AddPathStream",
                pb::AddPathStreamRequest { table_type: api.version.number(Table::Global as i32), paths },
            )
        };
        let all: Vec<pb::Path> = batch.iter().flat_map(|(_, paths)| paths.clone()).collect();
        if all.is_empty() || add(all).await.is_ok() {
            return Ok(Vec::new());
        }
        let mut failures = Vec::new();
        for (prefix, path) in
            batch.into_iter().flat_map(|(prefix, paths)| paths.into_iter().map(move |path| (prefix, path)))
        {
            if let Err(error) = add(vec![path]).await {
                // Tells a refused path from a lost router.
                api.command("GetBgp", pb::Empty {}).await?;
                failures.push(Failure { prefix, cause: format!("{error:#}") });
            }
        }
        Ok(failures)
    }
}
