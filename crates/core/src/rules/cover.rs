//! The choice among the routes for a cover, given the holes under it.

use std::collections::BTreeMap;

use super::{Destination, Hole, Route, Rules, destination::installed};
use crate::{Forwarding, Learned, Marks, Override, Reroute, RouteKey, Rule, Version};

/// The holes under one cover. Like holes are counted together, so that the choice costs the same
/// for one hijack as for thousands from one neighbour.
#[derive(Debug, Default)]
pub(crate) struct Tally(BTreeMap<Hole, usize>);

impl Tally {
    pub fn add(&mut self, hole: &Hole) {
        *self.0.entry(hole.clone()).or_default() += 1;
    }

    pub fn remove(&mut self, hole: &Hole) {
        match self.0.get_mut(hole) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.0.remove(hole)),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn count_in(&self, routes: &[&Route]) -> usize {
        self.0
            .iter()
            .filter(|(hole, _)| routes.iter().any(|route| hole.is_in(route)))
            .map(|(_, count)| count)
            .sum()
    }
}

/// The routes that carry a cover's traffic.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Selection {
    /// Best first. There are several only under multipath.
    routes: Vec<RouteKey>,
    /// They are not what the router would choose.
    moved: bool,
    /// They have a hole that takes no detour.
    pub(super) holed: bool,
}

impl Selection {
    pub(super) fn routes<'d>(&self, cover: &'d Destination) -> impl Iterator<Item = &'d Route> {
        self.routes.iter().filter_map(|key| cover.route(*key))
    }
}

impl Rules<'_> {
    pub(crate) fn select(&self, cover: &Destination, tally: &Tally) -> Selection {
        let chosen = installed(cover.contenders().filter(|route| route.can_cover()), self.multipath);
        let holes = tally.count_in(&chosen);
        let may_move = self.policy.rovpp.reroute == Reroute::Cover
            && !self.underlay.depends_on(cover.prefix, Some(cover.prefix));
        let better = self
            .alternatives(cover)
            .filter(|_| may_move)
            .map(|route| (route, tally.count_in(&[route])))
            .filter(|(_, count)| *count < holes)
            .min_by_key(|(route, count)| (route.source.relationship.rank(), *count));
        let routes = better.map_or(chosen, |(route, _)| vec![route]);
        let holed = tally
            .0
            .keys()
            .any(|hole| routes.iter().any(|route| hole.is_in(route)) && self.detour(cover, hole).is_none());
        Selection { routes: routes.iter().map(|route| route.key).collect(), moved: better.is_some(), holed }
    }

    /// The copy that puts a selection into force, if it needs one.
    pub(crate) fn protect_cover(&self, cover: &Destination, selection: &Selection) -> Option<Override> {
        let selected = selection.routes(cover).next()?;
        let taint = selection.holed && self.policy.rovpp.version == Version::V3;
        let rule = if selection.moved {
            Rule::FewerHoles
        } else if taint && !selected.imported.as_ref()?.marks().has(Marks::TAINTED) {
            Rule::Tainted
        } else {
            return None;
        };
        self.copy(cover, selected, Marks::TAINTED.when(taint), rule, cover.best()?.source.neighbor)
    }

    /// The route that takes a hole's traffic in place of the selected one.
    pub(super) fn detour<'d>(&self, cover: &'d Destination, hole: &Hole) -> Option<&'d Route> {
        let allowed = self.policy.rovpp.reroute == Reroute::Hole && !hole.fixed;
        self.alternatives(cover).find(|route| allowed && !hole.endangers(route))
    }

    /// The routes that may take the place of the router's choice, in its order.
    fn alternatives<'d>(&self, cover: &'d Destination) -> impl Iterator<Item = &'d Route> {
        let worst = cover.best().map_or(0, |best| best.source.relationship.rank());
        cover.contenders().filter(move |route| {
            // Another border router may be sending this traffic to us: by iBGP it could loop.
            route.source.learned == Learned::External
                && !route.withdrawn
                && route.source.relationship.rank() <= worst
                && !route.all_marks().has(Marks::BLACKHOLE)
                && self.forwarding(route).is_some_and(|way| match way {
                    Forwarding::Via(next_hop) => self.underlay.resolves(next_hop),
                    _ => true,
                })
        })
    }
}
