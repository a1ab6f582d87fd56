//! The `[[router]]` entries of the policy file, and the plugins that read them.

use std::collections::BTreeSet;

use anyhow::{Context, Error, Result, bail, ensure};
use routewarden_base::{
    document::{Placed, Section},
    dynamic::Dynamic,
};
use routewarden_core::{Neighbor, Relationship};
use routewarden_driver::{Plugin, RouterEntry, RouterSettings};

use crate::trust::TrustSource;

/// The kinds of router and the sources of trust that a build has.
pub struct Plugins {
    pub routers: &'static [&'static Plugin],
    pub trust: &'static [&'static TrustSource],
}

impl Plugins {
    pub fn find(&self, kind: &str) -> Result<&'static Plugin> {
        self.routers.iter().copied().find(|plugin| plugin.kind.eq_ignore_ascii_case(kind)).with_context(
            || {
                let kinds: Vec<_> = self.routers.iter().map(|plugin| plugin.kind).collect();
                format!("unknown kind {kind:?}: expected one of \"{}\"", kinds.join("\", \""))
            },
        )
    }

    /// Reads a `[[router]]`, and has its plugin read the keys that are its own.
    pub fn router(&self, mut keys: Section, earlier: &[RouterEntry]) -> Result<RouterEntry> {
        let own = keys
            .take(&Vec::from_iter(BTreeSet::from_iter(self.routers.iter().flat_map(|it| it.keys).copied())));
        let settings: RouterSettings = keys.read()?;
        let place = format!("{}: router {:?}", keys.place(), settings.name);
        let configure = || {
            let plugin = self.find(&settings.kind)?;
            // Any kind lets another's switch be off.
            let is_set = |key| own.get(key).is_some_and(|value| !matches!(value.read(), Ok(false)));
            for other in self.routers {
                let foreign = other.keys.iter().find(|key| !plugin.keys.contains(key) && is_set(key));
                foreign.map_or(Ok(()), |key| {
                    bail!("`{key}` is for {}, and not for {}", other.kind, plugin.kind)
                })?;
            }
            let router =
                RouterEntry { driver: Dynamic((plugin.configure)(&settings, &own)?), plugin, settings };
            validate_router(&router, earlier).map(|()| router)
        };
        // A key that cannot be read has its own place.
        configure().map_err(|error: Error| if error.is::<Placed>() { error } else { error.context(place) })
    }
}

fn validate_router(router: &RouterEntry, earlier: &[RouterEntry]) -> Result<()> {
    ensure!(
        !router.name.is_empty() && !router.name.contains(char::is_control),
        "a name must be printable, and not empty"
    );
    for other in earlier {
        ensure!(other.name != router.name, "another router has this name");
        ensure!(
            router.plugin.is_passive || (&other.kind, &other.api) != (&router.kind, &router.api),
            "it has the same `api` as router {:?}",
            other.name
        );
        ensure!(
            !(other.kernel && router.kernel),
            "router {:?} already forwards by this host's kernel: set `kernel = false` on one of the two",
            other.name
        );
    }
    for (index, neighbor) in router.neighbors.iter().enumerate() {
        validate_neighbor(neighbor, &router.neighbors[..index])
            .with_context(|| format!("neighbor number {}", index + 1))?;
    }
    Ok(())
}

fn validate_neighbor(neighbor: &Neighbor, earlier: &[Neighbor]) -> Result<()> {
    let key = |neighbor: &Neighbor| (neighbor.asn, neighbor.address, neighbor.interface);
    let name = match key(neighbor) {
        (.., Some(interface)) => interface.to_string(),
        (_, Some(address), None) => address.to_string(),
        (Some(asn), None, None) => asn.to_string(),
        (None, None, None) => bail!("it needs `asn`, `address` or `interface`"),
    };
    ensure!(!earlier.iter().any(|other| key(other) == key(neighbor)), "{name:?} is listed twice");
    ensure!(
        !neighbor.trust_preventive || neighbor.relationship == Relationship::Provider,
        "`trust_preventive` is for providers, and {name} is a \"{}\"",
        neighbor.relationship
    );
    Ok(())
}
