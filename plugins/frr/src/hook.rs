//! The hook: its text, and the test that bgpd's configuration uses it throughout.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};
use routewarden_core::Asn;
use routewarden_driver::{RouterSettings, Stack, tags};

use crate::{
    config::{Config, Passage},
    exports::{self, Export},
    hooking::WRAPPER,
    neighbors::{AddressFamily, Neighbor},
    settings::Settings,
};

/// bgpd shows an earlier hook's line for this list in other words, so frr-reload.py deletes it.
const BLACKHOLES: &str = "rw-blackhole";
const TEXT: &str = include_str!("hook.conf");

/// Only numbers, addresses, plain names and our own password go into it.
pub fn text(router: &RouterSettings, settings: &Settings, asn: Asn, password: &str) -> String {
    let own @ [asn, _] = [router.member_asn.unwrap_or(asn), asn];
    let ases: BTreeSet<_> = router
        .neighbors
        .iter()
        .filter_map(|entry| entry.asn)
        .chain(own)
        .chain([tags::CUSTOMERS])
        .map(Some)
        .chain([None])
        .collect();
    let exports = ases
        .into_iter()
        .flat_map(|to| Export::new(to, own, &router.neighbors, &[]).edits(&Config::default()));
    let (vrf, loopback) = match router.vrf.as_deref().map(|name| (name, Stack::of_vrf(name))) {
        None => (String::new(), "lo".into()),
        Some((name, Stack::Namespace(_))) => (format!(" vrf {name}"), format!("lo vrf {name}")),
        Some((name, _)) => (format!(" vrf {name}"), name.into()),
    };
    TEXT.replace("@VRF@", &vrf)
        .replace("@LOOPBACK@", &loopback)
        .replace("@INSTANCE@", &crate::instance::suffix(&router.table()))
        .replace("@EXPORTS@", &exports.map(|line| line + "\n").collect::<String>())
        .replace("@SOURCE@", &settings.session_source.to_string())
        .replace("@BMP_ADDRESS@", &settings.bmp.ip().to_string())
        .replace("@BMP_PORT@", &settings.bmp.port().to_string())
        .replace("@ASN@", &asn.0.to_string())
        .replace("@PASSWORD@", password)
}

impl Config {
    pub fn password(&self, settings: &Settings) -> Result<String> {
        let head = format!("neighbor {} password ", settings.session_source);
        let password = self.router_lines(&head).next();
        Ok(password.with_context(|| format!("bgpd's configuration lacks the hook's `{head}...`"))?.into())
    }

    /// bgpd does not show an empty `rpki` section, but the first release's hook lacks `allowas-in` too.
    pub fn has_first_hook(&self) -> bool {
        let mut names =
            self.router_lines("neighbor ").filter_map(|it| it.strip_suffix(" description routewarden"));
        names.any(|name| self.router_lines(&format!("neighbor {name} allowas-in")).next().is_none())
    }

    /// The line that puts back the one list that the hook can do without for a moment.
    pub fn mending(&self) -> Option<String> {
        let line = TEXT.lines().find(|line| line.contains(BLACKHOLES));
        line.filter(|_| !self.lists.contains_key(BLACKHOLES)).map(String::from)
    }

    /// Fails if the maps and lists that all instances share are not whole.
    pub fn verify_shared(&self) -> Result<()> {
        let hook = Config::parse(TEXT);
        for (name, entries) in &hook.route_maps {
            for entry in entries {
                let present = self
                    .entries(name)
                    .iter()
                    .find(|other| (other.sequence, other.permits) == (entry.sequence, entry.permits));
                ensure!(
                    present.is_some_and(|present| entry.lines.iter().all(|line| present.has(line))),
                    "entry {} of the route-map {name} is not the hook's",
                    entry.sequence
                );
            }
        }
        if let Some(list) =
            hook.lists.keys().find(|list| !self.lists.contains_key(*list) && *list != BLACKHOLES)
        {
            bail!("the hook's list {list} is missing");
        }
        Ok(())
    }

    /// Fails if the hook is not whole.
    pub fn verify(&self, settings: &Settings) -> Result<()> {
        self.password(settings)?;
        self.verify_shared()?;
        let for_both_families = |head: &str, ours| {
            self.router_lines(head)
                .filter(|map| matches!(self.passage(map.trim_end_matches(" in"), ours), Passage::Through(_)))
                .count()
                >= 2
        };
        ensure!(
            for_both_families(&format!("neighbor {} route-map ", settings.session_source), "rw-from-sidecar"),
            "our neighbour lacks the route-map rw-from-sidecar"
        );
        Ok(())
    }

    /// The neighbours whose routes could pass without the hook, or are not shown as they were sent.
    pub fn import_gaps(&self, neighbors: &[Neighbor]) -> Vec<String> {
        let mut gaps = Vec::new();
        for neighbor in neighbors {
            let name = &neighbor.name;
            for (family, settings) in neighbor.unicast().filter(|(_, it)| !it.takes_nothing()) {
                let inbound = settings.route_map_for_incoming_advertisements.as_deref();
                if !matches!(
                    inbound.map(|map| self.passage(map, "rw-in")),
                    Some(Passage::Closed | Passage::Through("rw-in"))
                ) {
                    gaps.push(format!(
                        "the inbound {family} route-map of {name} does not begin with `call rw-in`"
                    ));
                }
                if !settings.inbound_soft_config_permit {
                    gaps.push(format!(
                        "{name} lacks `soft-reconfiguration inbound` for {family}, without which BMP shows only withdrawals"
                    ));
                }
            }
        }
        gaps
    }

    /// The neighbours that a route of ours could reach without the hook.
    pub fn export_gaps(&self, neighbors: &[Neighbor]) -> Vec<String> {
        let mut gaps = Vec::new();
        for neighbor in neighbors {
            let (name, asn) = (&neighbor.name, neighbor.remote_as.filter(|asn| *asn != Asn::ZERO));
            let fits = |map: &str| match self.passage(map, exports::SHARED) {
                Passage::Closed => true,
                Passage::Through(map) => exports::asn_of(map).is_some_and(|called| {
                    let is_ours = called == self.confederation() && neighbor.session(self).is_interior();
                    [None, Some(tags::CUSTOMERS), asn].contains(&called) || asn.is_none() || is_ours
                }),
                Passage::Open => false,
            };
            let outbound = |settings: &AddressFamily| settings.route_map_for_outgoing_advertisements.clone();
            let labelled = neighbor.labelled().map(|settings| ("labelled", settings));
            let open = neighbor.unicast().chain(labelled).filter(|(_, it)| !it.gets_nothing());
            let maps = open.map(|(family, settings)| (family, outbound(settings)));
            // Routes that an aggregate suppresses pass this map in place of the usual one.
            let unsuppressing =
                neighbor.options(self, "unsuppress-map ").map(|map| ("unsuppress", Some(map.into())));
            for (family, _) in maps.chain(unsuppressing).filter(|(_, map)| !map.as_deref().is_some_and(fits))
            {
                let wanted = exports::name(asn);
                gaps.push(format!(
                    "the outbound {family} route-map of {name} does not begin with `call {wanted}`"
                ));
            }
        }
        gaps
    }

    /// Warnings about route-maps that test something in which a copy differs from its source.
    pub fn warnings(&self, neighbors: &[Neighbor]) -> Vec<String> {
        let families = neighbors.iter().flat_map(Neighbor::unicast);
        let maps: BTreeSet<&str> = families
            .filter_map(|(_, settings)| settings.route_map_for_outgoing_advertisements.as_deref())
            .chain(self.router_lines("table-map "))
            .collect();
        let (mut reached, mut due) = (BTreeSet::new(), Vec::from_iter(maps));
        while let Some(map) = due.pop() {
            if (!map.starts_with("rw-") || map.starts_with(WRAPPER)) && reached.insert(map) {
                due.extend(self.entries(map).iter().filter_map(|entry| entry.call()));
            }
        }
        let tests = [
            "match peer",
            "match src-peer",
            "match source-",
            "match ip route-source",
            "match ip next-hop",
            "match ipv6 next-hop",
            "match tag",
        ];
        let warning = |map: &str| {
            let line = self.entries(map).iter().flat_map(|entry| &entry.lines).find(|line| {
                tests.iter().any(|test| line.starts_with(test)) && !line.ends_with(" 4200021079")
            })?;
            Some(format!("the route-map {map} has `{line}`, which treats routewarden's routes differently"))
        };
        reached.into_iter().filter_map(warning).collect()
    }
}
