//! Questions to BIRD about single prefixes.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use routewarden_core::{Event, Family, Prefix, RouteKey};
use routewarden_driver::{Place, Standing};

use crate::{
    control::{Control, runs_within},
    hook,
    listing::{Listed, Listing, WHOLE_PATHS},
    protocols::{Neighbors, Protocol},
    review::Review,
};

/// The kinds of protocol, apart from BGP, that pass routes on to other routers.
const IGPS: [&str; 3] = ["OSPF", "RIP", "Babel"];

/// The bytes of a command that a set of prefixes may take, and about how many that is.
const ROOM_FOR_SET: usize = 800;
pub const IN_SET: usize = 45;
/// With more sets than this in one region, it costs less to list the whole region.
const MOST_SETS: usize = 10;

/// The prefixes in order, by the /4 or IPv6 /12 that they lie in. A filter takes ten times as long as a
/// walk, and is run on all that lies between the prefixes of its set.
pub fn regions(prefixes: &[Prefix]) -> Vec<Vec<Prefix>> {
    let region =
        |it: &Prefix| (it.family(), it.bits() >> if it.family() == Family::Ipv4 { 124 } else { 116 });
    let sorted = Vec::from_iter(BTreeSet::from_iter(prefixes.iter().copied()));
    sorted.chunk_by(|one, other| region(one) == region(other)).map(Vec::from).collect()
}

/// The parts of a region that are each best asked about in one command.
pub fn batches<'a>(control: &Control, region: &'a [Prefix]) -> Vec<&'a [Prefix]> {
    let room = if control.walks_tables() { ROOM_FOR_SET } else { 0 };
    runs_within(region, room, |it| it.to_string().len() + 1)
}

/// The longest prefix that holds them all.
fn span(prefixes: &[Prefix]) -> Option<Prefix> {
    let mut above = std::iter::successors(prefixes.first().copied(), |prefix| prefix.parent());
    above.find(|span| prefixes.iter().all(|prefix| span.contains(*prefix)))
}

/// As [`list`], for one of the [`regions`].
pub async fn list_region(control: &mut Control, region: &[Prefix], options: &str) -> Result<Vec<Listed>> {
    let (batches, mut listing) = (batches(control, region), Listing::default());
    let mut routes = Vec::new();
    let Some(span) = span(region).filter(|_| control.walks_tables() && batches.len() > MOST_SETS) else {
        for batch in batches {
            routes.extend(list_batch(control, batch, options).await?);
        }
        return Ok(routes);
    };
    let is_wanted = |route: &Listed| region.binary_search(&route.prefix).is_ok();
    let read = |_, line: &str| {
        listing.read(line);
        let finished = listing.routes.len().saturating_sub(1);
        routes.extend(listing.routes.drain(..finished).filter(is_wanted));
    };
    _ = control.ask(&format!("show route in {span} {options}"), read).await?;
    routes.extend(listing.routes.into_iter().filter(is_wanted));
    Ok(routes)
}

/// The same for one of the [`batches`].
async fn list_batch(control: &mut Control, batch: &[Prefix], options: &str) -> Result<Vec<Listed>> {
    let Some(span) = span(batch) else { return Ok(Vec::new()) };
    if batch.len() == 1 {
        return list(control, span, options).await;
    }
    let set = Vec::from_iter(batch.iter().map(Prefix::to_string)).join(",");
    show(control, &format!("in {span} {options} where net ~ [{set}]")).await
}

/// A command has no room for both a set and [`WHOLE_PATHS`].
async fn batch_in_full(control: &mut Control, batch: &[Prefix], options: &str) -> Result<Vec<Listed>> {
    if let [prefix] = batch {
        return in_full(control, *prefix, options).await;
    }
    let mut routes = list_batch(control, batch, &format!("{options} all")).await?;
    let cut = BTreeSet::from_iter(routes.iter().filter(|it| it.is_cut_short()).map(|it| it.prefix));
    routes.retain(|route| !cut.contains(&route.prefix));
    for prefix in cut {
        routes.extend(in_full(control, prefix, options).await?);
    }
    Ok(routes)
}

/// BIRD refuses the command if it has no such route, or the channel has no such table.
pub async fn list(control: &mut Control, prefix: Prefix, options: &str) -> Result<Vec<Listed>> {
    show(control, &format!("{prefix} {options}")).await
}

async fn show(control: &mut Control, options: &str) -> Result<Vec<Listed>> {
    let mut listing = Listing::default();
    _ = control.ask(&format!("show route {options}"), |_, line| listing.read(line)).await?;
    Ok(listing.routes)
}

/// With their attributes.
pub async fn in_full(control: &mut Control, prefix: Prefix, options: &str) -> Result<Vec<Listed>> {
    list(control, prefix, &format!("{options} {WHOLE_PATHS}")).await
}

/// For each prefix of a batch, the paths of its accepted routes as they were sent, and which route is
/// best. BIRD names none while ours stands above it.
pub async fn inspect(
    control: &mut Control,
    batch: &[Prefix],
    registry: &Neighbors,
    review: &Review,
    events: &mut Vec<Event>,
) -> Result<()> {
    let Some(family) = batch.first().map(|prefix| prefix.family()) else { return Ok(()) };
    let routes = list_batch(control, batch, &registry.in_watched(family)).await?;
    let mut senders = BTreeMap::<_, BTreeSet<_>>::new();
    for route in &routes {
        if let Some(session) = registry.named(&route.protocol).and_then(|id| registry.session(id)) {
            senders.entry((&*route.protocol, session.asn)).or_default().insert(route.prefix);
        }
    }
    let mut sent = BTreeMap::<_, Vec<_>>::new();
    for ((name, asn), prefixes) in senders {
        let options = match (review.without_table.contains(name), review.editing_paths.contains(name)) {
            (_, true) => continue,
            (true, false) => format!("protocol '{name}'"),
            (false, _) => format!("import table '{name}'.{}", channel(family)),
        };
        for route in batch_in_full(control, &Vec::from_iter(prefixes), &options).await? {
            sent.entry((route.prefix, asn)).or_default().extend(route.path().map(|path| (path, route.marks)));
        }
    }
    events.extend(sent.into_iter().map(|((prefix, neighbor), paths)| Event::PrePolicyPaths {
        prefix,
        neighbor,
        paths,
    }));
    for &prefix in batch {
        let best = routes.iter().find(|route| route.prefix == prefix && route.is_best);
        let best = best.and_then(|best| registry.named(&best.protocol));
        events
            .push(Event::Order(prefix, Vec::from_iter(best.map(|session| RouteKey { session, path_id: 0 }))));
    }
    Ok(())
}

pub fn channel(family: Family) -> &'static str {
    if family == Family::Ipv4 { "ipv4" } else { "ipv6" }
}

/// Where our route stands, and to which of `protocols` BIRD's own filters export it.
pub async fn standing(
    control: &mut Control,
    prefix: Prefix,
    registry: &Neighbors,
    protocols: &[Protocol],
) -> Result<Standing> {
    let routes = list(control, prefix, &registry.in_watched(prefix.family())).await?;
    let [session, _] = registry.watched().sessions();
    let is_ours = |route: &Listed| route.protocol == session;
    let mut standing = Standing::new(match routes.iter().find(|route| route.is_best) {
        _ if !routes.iter().any(is_ours) => Place::Absent,
        Some(best) if is_ours(best) => Place::Best,
        Some(best) if registry.named(&best.protocol).is_some() => Place::Beaten,
        _ => Place::Yielded,
    });
    for protocol in protocols.iter().filter(|protocol| !hook::is_ours(&protocol.name) && !protocol.is_down) {
        let session = registry.named(&protocol.name).and_then(|id| registry.session(id));
        let session = session.filter(|_| protocol.established);
        let exports = protocol.channels.iter().any(|it| it.carries(prefix.family()) && !it.exports_nothing);
        if !exports || (session.is_none() && !IGPS.contains(&&*protocol.kind)) {
            continue;
        }
        let exported = list(control, prefix, &format!("export '{}'", protocol.name)).await?;
        let hears = exported.iter().any(|route| is_ours(route) || standing.place == Place::Absent);
        match session {
            Some(session) => standing.neighbors.push((session, hears)),
            None => standing.protocols.extend(hears.then(|| protocol.name.clone())),
        }
    }
    Ok(standing)
}
