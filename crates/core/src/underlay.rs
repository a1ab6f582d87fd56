//! What BGP itself stands on. No override of ROV++ may change the way to any of it.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use crate::Prefix;

/// The router's connected, static and IGP routes, and the addresses that it must keep reaching.
#[derive(Clone, Debug, Default)]
pub struct Underlay {
    /// `None` if the router's forwarding table cannot be seen.
    routes: Option<BTreeMap<Prefix, ()>>,
    router_routes: BTreeMap<Prefix, ()>,
    /// Neighbours, next hops and table sources, each with the number of its uses.
    addresses: BTreeMap<Prefix, u32>,
}

impl Underlay {
    /// Sets the routes, which must not include discard routes. Returns whether they changed.
    pub fn set_routes(&mut self, routes: BTreeSet<Prefix>) -> bool {
        let routes = Some(without_defaults(routes));
        std::mem::replace(&mut self.routes, routes) != self.routes
    }

    pub(crate) fn set_router_routes(&mut self, routes: BTreeSet<Prefix>) -> bool {
        std::mem::replace(&mut self.router_routes, without_defaults(routes)) != self.router_routes
    }

    /// Adds a use of an address. Returns whether it is the first.
    pub fn hold(&mut self, address: IpAddr) -> bool {
        let uses = self.addresses.entry(Prefix::host(address)).or_default();
        *uses += 1;
        *uses == 1
    }

    /// Removes a use of an address. Returns whether it was the last.
    pub fn release(&mut self, address: IpAddr) -> bool {
        let host = Prefix::host(address);
        let last = self.addresses.get_mut(&host).is_some_and(|uses| {
            *uses -= 1;
            *uses == 0
        });
        last && self.addresses.remove(&host).is_some()
    }

    pub(crate) fn resolves(&self, next_hop: IpAddr) -> bool {
        self.routes.is_none() || self.route_for(Prefix::host(next_hop)).is_some()
    }

    /// Whether an override for `prefix`, which BGP now reaches by `cover`, would change a way.
    pub(crate) fn depends_on(&self, prefix: Prefix, cover: Option<Prefix>) -> bool {
        let takes_from_route =
            self.route_for(prefix).is_some_and(|route| cover.is_none_or(|cover| cover.contains(route)));
        let shielded = |host| self.route_for(host).is_some_and(|route| prefix.covers(route));
        takes_from_route || self.addresses.range(prefix.subtree()).any(|(host, _)| !shielded(*host))
    }

    /// The longest route that holds `prefix`.
    pub(crate) fn route_for(&self, prefix: Prefix) -> Option<Prefix> {
        let longest = |routes: &BTreeMap<Prefix, ()>| {
            routes
                .contains_key(&prefix)
                .then_some(prefix)
                .or_else(|| Some(prefix.ancestors_in(routes).next()?.0))
        };
        self.routes.iter().chain([&self.router_routes]).filter_map(longest).max()
    }
}

fn without_defaults(routes: BTreeSet<Prefix>) -> BTreeMap<Prefix, ()> {
    routes.into_iter().filter(|route| !route.is_default()).map(|route| (route, ())).collect()
}
