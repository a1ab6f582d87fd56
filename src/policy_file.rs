//! The policy file: its keys, and the tests that span several of them.

use std::{
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use routewarden_core::{Asn, Depth, Neighbor, OnInvalid, Policy, Relationship, Rovpp, keywords};
use routewarden_signed::PublicKey;
use routewarden_speaker::RouterSettings;
use serde::Deserialize;
use toml::Spanned;

use crate::{
    downgrades,
    input::{self, Span},
    monitoring::Webhook,
    net::tls::MutualTls,
    plugins,
    tables::{Defaults, Kind, OnStale, TableSettings, Written},
};

keywords! {
    #[derive(Default)]
    pub enum Mode {
        #[default]
        Enforce = "enforce",
        Monitor = "monitor",
    }
}

keywords! {
    #[derive(Default)]
    pub enum LogFormat {
        #[default]
        Text = "text",
        Json = "json",
    }
}

/// Where the package's unit looks for its policy.
pub const SYSTEM_POLICY: &str = "/etc/routewarden/policy.toml";

/// A policy file that has passed every test. Its paths are absolute.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PolicyFile {
    pub path: PathBuf,
    pub mode: Mode,
    pub policy: Policy,
    pub tables: TableSettings,
    pub downgrades: downgrades::Settings,
    pub state_dir: Option<PathBuf>,
    pub rtr_listen: Option<SocketAddr>,
    pub http_listen: Option<SocketAddr>,
    pub api: Option<(SocketAddr, MutualTls)>,
    pub log_format: LogFormat,
    pub webhook: Option<Webhook>,
    pub routers: Vec<RouterSettings>,
    #[cfg(feature = "rover")]
    pub rover: Option<crate::rover::Settings>,
    #[cfg(feature = "consent")]
    pub consent: Option<crate::consent::Settings>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    asn: Spanned<Asn>,
    #[serde(default)]
    mode: Mode,
    state_dir: Option<PathBuf>,
    tables: TableKeys,
    #[serde(default)]
    rov: InvalidKeys,
    #[serde(default)]
    aspa: InvalidKeys,
    #[serde(default)]
    path_end: PathEndKeys,
    #[serde(default)]
    rovpp: Rovpp,
    #[serde(default)]
    downgrades: downgrades::Settings,
    #[serde(default)]
    damping: DampingKeys,
    rtr: Option<Listener>,
    http: Option<Listener>,
    api: Option<ApiKeys>,
    #[serde(default)]
    log: LogKeys,
    alarms: Option<AlarmKeys>,
    #[serde(default)]
    router: Vec<Spanned<RouterSettings>>,
    #[cfg(feature = "rover")]
    rover: Option<Spanned<crate::rover::Keys>>,
    #[cfg(feature = "disco")]
    disco: Option<Spanned<crate::disco::Keys>>,
    #[cfg(feature = "consent")]
    consent: Option<Spanned<crate::consent::Settings>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TableKeys {
    #[serde(default)]
    vrps: Vec<Spanned<Written>>,
    #[serde(default)]
    path_end: Vec<Spanned<Written>>,
    #[serde(default)]
    slurm: Vec<Spanned<Written>>,
    #[serde(default)]
    baseline: Vec<Spanned<Written>>,
    max_age: Option<Span>,
    stale: Option<OnStale>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct InvalidKeys {
    invalid: Option<OnInvalid>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct DampingKeys {
    half_life: Option<Span>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct PathEndKeys {
    depth: Depth,
    pin: Vec<Pin>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Pin {
    asn: Asn,
    public_key: PublicKey,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Listener {
    listen: Spanned<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ApiKeys {
    listen: Spanned<String>,
    certificate: PathBuf,
    key: PathBuf,
    ca: PathBuf,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct LogKeys {
    format: LogFormat,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AlarmKeys {
    webhook: Spanned<String>,
    ca: Option<PathBuf>,
}

impl PolicyFile {
    pub fn load(given: &Path) -> Result<Self> {
        let path = std::path::absolute(given).with_context(|| format!("cannot find {}", given.display()))?;
        let text = input::read_text(&path)?;
        Self::parse(given, path, &text)
    }

    /// `given` names the file in errors, and `path` is where it is.
    pub fn parse(given: &Path, path: PathBuf, text: &str) -> Result<Self> {
        let keys: Keys = input::parse_toml(given, text)?;
        let place = |span: std::ops::Range<usize>| {
            format!("{}, line {}", given.display(), input::line_of(text, span.start))
        };
        let directory = path.parent().unwrap_or(Path::new("/"));
        let mut tables = TableSettings::default();
        let defaults = Defaults { max_age: keys.tables.max_age, stale: keys.tables.stale };
        let lists = [&keys.tables.vrps, &keys.tables.path_end, &keys.tables.slurm, &keys.tables.baseline];
        for (kind, list) in [Kind::Vrps, Kind::PathEnd, Kind::Slurm, Kind::Baseline].into_iter().zip(lists) {
            for written in list {
                let source = written.get_ref().resolve(kind, directory, defaults);
                source.and_then(|source| tables.add(source)).with_context(|| place(written.span()))?;
            }
        }
        #[cfg(feature = "disco")]
        if let Some(disco) = &keys.disco {
            disco.get_ref().add_to(&mut tables, directory, defaults).with_context(|| place(disco.span()))?;
        }
        tables.brake = keys.downgrades.brake();
        tables.pins = keys.path_end.pin.into_iter().map(|pin| (pin.asn, pin.public_key)).collect();
        let listen = |listen: Spanned<String>| -> Result<SocketAddr> {
            let hint = || {
                format!(
                    "{}: {:?} is not an address: write it like \"127.0.0.1:3323\"",
                    place(listen.span()),
                    listen.get_ref()
                )
            };
            listen.get_ref().parse().ok().with_context(hint)
        };
        let api = keys.api.map(|api| {
            let [certificate, key, ca] = [api.certificate, api.key, api.ca].map(|file| directory.join(file));
            listen(api.listen).map(|address| (address, MutualTls { certificate, key, ca }))
        });
        let webhook = keys.alarms.map(|AlarmKeys { webhook, ca }| {
            Webhook::new(webhook.get_ref(), ca.map(|ca| directory.join(ca)))
                .with_context(|| place(webhook.span()))
        });

        ensure!(*keys.asn.get_ref() != Asn::ZERO, "{}: \"0\" cannot be the local AS", place(keys.asn.span()));
        let mut routers = Vec::new();
        for router in &keys.router {
            let name = &router.get_ref().name;
            validate_router(router.get_ref(), &routers)
                .with_context(|| format!("{}: router {name:?}", place(router.span())))?;
            routers.push(router.get_ref().clone());
        }
        let usual = Policy::new(keys.asn.into_inner());
        Ok(PolicyFile {
            mode: keys.mode,
            policy: Policy {
                asn: usual.asn,
                on_invalid: keys.rov.invalid.unwrap_or(usual.on_invalid),
                on_aspa_invalid: keys.aspa.invalid.unwrap_or(usual.on_aspa_invalid),
                marks_leaks: keys.aspa.invalid.is_some(),
                on_held: keys.downgrades.held,
                depth: keys.path_end.depth,
                rovpp: keys.rovpp,
                half_life: keys.damping.half_life.map_or(usual.half_life, |span| span.0),
            },
            tables,
            downgrades: keys.downgrades,
            state_dir: keys.state_dir.map(|state_dir| directory.join(state_dir)),
            rtr_listen: keys.rtr.map(|rtr| listen(rtr.listen)).transpose()?,
            http_listen: keys.http.map(|http| listen(http.listen)).transpose()?,
            api: api.transpose()?,
            log_format: keys.log.format,
            webhook: webhook.transpose()?,
            routers,
            #[cfg(feature = "rover")]
            rover: keys
                .rover
                .map(|rover| rover.get_ref().resolve(directory).with_context(|| place(rover.span())))
                .transpose()?,
            #[cfg(feature = "consent")]
            consent: keys
                .consent
                .map(|consent| consent.get_ref().resolve(directory).with_context(|| place(consent.span())))
                .transpose()?,
            path,
        })
    }

    /// The address of ROVER's resolver.
    pub fn resolver(&self) -> Option<IpAddr> {
        #[cfg(feature = "rover")]
        return self.rover.as_ref().map(|rover| rover.resolver.ip());
        #[cfg(not(feature = "rover"))]
        None
    }

    pub fn router(&self, name: &str) -> Option<&RouterSettings> {
        self.routers.iter().find(|router| router.name == name)
    }

    /// The router of that name or, with no name, all of them.
    pub fn select_routers(&self, name: Option<&str>) -> Result<Vec<&RouterSettings>> {
        let Some(name) = name else { return Ok(self.routers.iter().collect()) };
        let names: Vec<_> = self.routers.iter().map(|router| &router.name).collect();
        Ok(vec![
            self.router(name).with_context(|| {
                format!("{} has no router {name:?}: it has {names:?}", self.path.display())
            })?,
        ])
    }
}

fn validate_router(router: &RouterSettings, earlier: &[RouterSettings]) -> Result<()> {
    ensure!(
        !router.name.is_empty() && !router.name.contains(char::is_control),
        "a name must be printable, and not empty"
    );
    let plugin = plugins::find(&router.kind)?;
    plugin.validate(router)?;
    for other in earlier {
        ensure!(other.name != router.name, "another router has this name");
        ensure!(
            plugin.is_passive() || (&other.kind, &other.api) != (&router.kind, &router.api),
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
