//! What `doctor` should say of FRR's configuration, beyond the hook's calls.

use std::path::Path;

use anyhow::Result;
use routewarden_core::{Family, Prefix};
use routewarden_driver::{Limit, Table, peering::dummy_next_hop};

use crate::{config::Config, neighbors::Neighbor, paths, rpki, sessions::Sessions, vty::Vty};

/// Each IGP's daemon, and the command that lists what it announces.
const IGPS: [(&str, &str); 7] = [
    ("ospfd", "show ip ospf database self-originate"),
    ("ospf6d", "show ipv6 ospf6 redistribute"),
    ("isisd", "show isis database detail"),
    ("ripd", "show ip rip"),
    ("ripngd", "show ipv6 ripng"),
    ("babeld", "show babel route"),
    ("eigrpd", "show ip eigrp topology"),
];

/// Asks each daemon whether it passes on the hook's two static routes.
pub async fn leaked_statics(bgpd: &mut Vty, socket: &Path) -> Result<Vec<Limit>> {
    let addresses = Family::ALL.map(dummy_next_hop);
    let mut leaks = Vec::new();
    for address in addresses {
        let (_, hearers) = paths::standing(bgpd, Prefix::host(address), address).await?;
        // Our own session takes every route that the router originates.
        let other = hearers.into_iter().find(|name| !name.starts_with("127."));
        leaks.extend(other.map(|name| (format!("the BGP neighbour {name}"), address)));
    }
    for (daemon, command) in IGPS.into_iter().filter(|_| bgpd.table == Table::Main) {
        // Most of these do not run.
        let Ok(mut vty) = Vty::connect(&socket.with_file_name(format!("{daemon}.vty")), &Table::Main).await
        else {
            continue;
        };
        let listed = vty.ask(command).await?.unwrap_or_default();
        // OSPF goes on listing for a minute what it has flushed, at the greatest age.
        let words =
            || listed.lines().filter(|line| !line.contains(" 3600 ")).flat_map(|it| it.split([' ', '/']));
        let is_listed = |address: &&_| words().any(|word| word.parse() == Ok(**address));
        leaks.extend(addresses.iter().find(is_listed).map(|address| (daemon.to_string(), *address)));
    }
    let limit = |(taker, address)| {
        Limit::failure(
            format!("the hook's static route for {address} is redistributed to {taker}"),
            "deny `match tag 4200021079` in the route-map of `redistribute static`; only the hook that `routewarden setup` now prints sets that tag",
        )
    };
    Ok(leaks.into_iter().map(limit).collect())
}

pub fn of_configuration(config: &Config, neighbors: &[Neighbor], version: &str, rejects: bool) -> Vec<Limit> {
    let mut limits = Vec::from_iter((rejects && !rpki::reaches(&config.table, version)).then(|| {
        Limit::warning(
            format!("this bgpd does not use our VRPs in {}, so the guard does not test origins there: an invalid route is overridden after it arrives", config.table),
            "give it an RPKI cache of your own, and deny `match rpki invalid` in each inbound route-map",
        )
    }));
    let has_internal = neighbors.iter().any(|neighbor| neighbor.session(config).is_internal());
    if rejects && rpki::is_theirs(config) {
        limits.push(Limit::warning(
            "bgpd's one RPKI table is yours, so the guard does not test origins: what your own route-maps let in is overridden after it arrives",
            "deny `match rpki invalid` in each inbound route-map",
        ));
    } else if rejects && has_internal && (version.starts_with("8.") || version.starts_with("9.")) {
        limits.push(Limit::warning(
            "while the guard is in force, this bgpd tells iBGP neighbours each route's validation state, in the extended community of RFC 8097",
            "check that they do not prefer routes by it, or upgrade to FRR 10",
        ));
        limits.push(Limit::warning(
            "this bgpd can crash if frr-reload.py deletes our `rpki cache` while routes go to an iBGP neighbour",
            "run `write memory` before you edit frr.conf, or make the wanted file with `routewarden setup --with-guard`",
        ));
    }
    let uses_cache = rejects && !rpki::is_theirs(config);
    if uses_cache && rpki::keeps_freed_table(version) && config.has_first_hook() {
        limits.push(Limit::warning(
            "this hook has no `rpki` section, and this bgpd can crash when frr-reload.py deletes ours",
            "put the hook that `routewarden setup` now prints in frr.conf, or in whatever makes that file",
        ));
    }
    if config.router_lines("redistribute static").any(|rest| !rest.contains("route-map"))
        && !config.export_gaps(neighbors).is_empty()
    {
        limits.push(Limit::warning(
            "`redistribute static` gives the hook's two static routes to each neighbour that lacks its outbound call",
            "before you load the hook, add those calls, or deny `match tag 4200021079` in a route-map for `redistribute static`",
        ));
    }
    let mut sessions = Sessions::default();
    sessions.introduce(config, neighbors);
    limits.extend(sessions.shared().into_iter().map(|id| {
        Limit::warning(
            format!(
                "BMP cannot tell the neighbours {} apart, so a hijack that one withdraws counts as gone from all",
                sessions.names(id).join(" and ")
            ),
            "give that router a different link-local address on each link",
        )
    }));
    limits
}
