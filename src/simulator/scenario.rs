//! Scenario files: one JSON object a line, each a topology with its tables and announcements.

use std::{collections::BTreeMap, net::IpAddr, path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use routewarden_core::{
    Asn, AspaTable, Holes, OnInvalid, PathEndRecord, PathEndTable, Policy, Prefix, Relationship, Reroute,
    Tables, Version, Vrp, keywords,
};
use serde::{Deserialize, de::IgnoredAny};

use crate::input;

keywords! {
    /// What an AS has adopted. Each includes ROV.
    pub enum Adoption {
        Rov = "rov",
        PathEnd = "path-end",
        Aspa = "aspa",
        V1 = "rovpp-v1",
        V1Lite = "rovpp-v1-lite",
        V2 = "rovpp-v2",
        V2Lite = "rovpp-v2-lite",
        V2a = "rovpp-v2a",
        V3 = "rovpp-v3",
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scenario {
    pub name: String,
    #[serde(default)]
    provider_customer: Vec<(Asn, Asn)>,
    #[serde(default)]
    peers: Vec<(Asn, Asn)>,
    #[serde(default)]
    pub policies: BTreeMap<Asn, Adoption>,
    #[serde(default)]
    rovpp: Settings,
    #[serde(default)]
    roas: Vec<Roa>,
    #[serde(default)]
    path_end: Vec<PathEndRecord>,
    #[serde(default)]
    aspa: Vec<ProviderSet>,
    pub announcements: Vec<Announcement>,
    pub victim: Asn,
    pub attacker: Asn,
    pub probe: IpAddr,
    #[serde(default, rename = "attack")]
    _attack: IgnoredAny,
    #[serde(default, rename = "expected")]
    _expected: IgnoredAny,
}

/// Departures from the settings of the ROV++ paper.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    reroute: Option<Reroute>,
    holes: Option<Holes>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Roa {
    prefix: Prefix,
    max_length: Option<u32>,
    asn: Asn,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ProviderSet {
    customer: Asn,
    providers: Vec<Asn>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Announcement {
    pub from: Asn,
    pub prefix: Prefix,
    /// Begins with `from`.
    pub as_path: Vec<Asn>,
}

/// Each AS, with what each of its neighbours is to it.
pub type Graph = BTreeMap<Asn, BTreeMap<Asn, Relationship>>;

/// Reads every scenario of a file, each with its place in the file.
pub fn read(path: &Path) -> Result<Vec<(String, Scenario)>> {
    let text = input::read_text(path)?;
    ensure!(!text.trim().is_empty(), "{}: the file has no scenario", path.display());
    let lines = (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty());
    lines
        .map(|(number, line)| {
            Ok((format!("{}, line {number}", path.display()), input::parse_json(path, line, number)?))
        })
        .collect()
}

impl Scenario {
    pub fn graph(&self) -> Result<Graph> {
        use Relationship::{Customer, Peer, Provider};
        let mut graph = Graph::new();
        let transit = self.provider_customer.iter().map(|link| (link, Customer, Provider));
        for (&(left, right), to_left, to_right) in
            transit.chain(self.peers.iter().map(|link| (link, Peer, Peer)))
        {
            ensure!(left != right, "\"{left}\" is linked to itself");
            let known = graph.entry(left).or_default().insert(right, to_left);
            ensure!(
                known.is_none_or(|known| known == to_left),
                "\"{left}\" and \"{right}\" are linked in two ways"
            );
            graph.entry(right).or_default().insert(left, to_right);
        }
        for Announcement { from, prefix, as_path } in &self.announcements {
            ensure!(graph.contains_key(from), "\"{from}\" announces {prefix}, but has no link");
            ensure!(
                as_path.first() == Some(from),
                "the path of {prefix} must begin with its sender, \"{from}\""
            );
        }
        Ok(graph)
    }

    /// The tables of an AS. Only an adopter of path-end validation or of ASPA uses those records.
    pub fn tables(&self) -> Result<impl Fn(Adoption) -> Tables> {
        let vrp =
            |roa: &Roa| Vrp::new(roa.prefix, roa.max_length.unwrap_or(roa.prefix.length().into()), roa.asn);
        let vrps = Arc::new(self.roas.iter().map(vrp).collect::<Result<_, _>>().context("roas")?);
        let records = Arc::new(PathEndTable::new(self.path_end.iter().cloned())?);
        let aspas: Arc<AspaTable> =
            Arc::new(self.aspa.iter().map(|set| (set.customer, set.providers.iter().copied())).collect());
        Ok(move |adoption| Tables {
            vrps: Arc::clone(&vrps),
            path_end: if adoption == Adoption::PathEnd { records.clone() } else { Arc::default() },
            aspas: if adoption == Adoption::Aspa { aspas.clone() } else { Arc::default() },
            ..Tables::default()
        })
    }

    pub fn policy(&self, asn: Asn, adoption: Adoption) -> Policy {
        let mut policy = Policy { on_aspa_invalid: OnInvalid::Reject, ..Policy::new(asn) };
        policy.rovpp.version = match adoption {
            Adoption::Rov | Adoption::PathEnd | Adoption::Aspa => Version::Off,
            Adoption::V1 | Adoption::V1Lite => Version::V1,
            Adoption::V2 | Adoption::V2Lite => Version::V2,
            Adoption::V2a => Version::V2a,
            Adoption::V3 => Version::V3,
        };
        let lite = matches!(adoption, Adoption::V1Lite | Adoption::V2Lite);
        policy.rovpp.reroute =
            if lite { Reroute::None } else { self.rovpp.reroute.unwrap_or(Reroute::Cover) };
        policy.rovpp.holes = self.rovpp.holes.unwrap_or(Holes::All);
        policy
    }
}
