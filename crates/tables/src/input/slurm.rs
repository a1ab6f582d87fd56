//! SLURM files: local exceptions to the RPKI (RFC 8416, and version 2 for ASPAs).
//!
//! An unknown key is an error, as the RFC demands. A missing list counts as empty, since files in
//! use leave them out.

use std::path::Path;

use anyhow::Result;
use routewarden_base::{document::fault, time::Expiry};
use routewarden_core::{Asn, Prefix, Vrp, VrpError};
use serde::{Deserialize, Serialize};

use super::{AspaEntry, Content, RouterKey, parse_json, rpki_json::Base64, source::read_text_lossy};

/// Each filter names at least one of its two parts, and removes what matches all that it names.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slurm {
    pub vrp_filters: Vec<(Option<Prefix>, Option<Asn>)>,
    /// The first part is an SKI.
    pub key_filters: Vec<(Option<Vec<u8>>, Option<Asn>)>,
    pub aspa_filters: Vec<Asn>,
    pub vrps: Vec<Vrp>,
    pub keys: Vec<RouterKey>,
    pub aspas: Vec<AspaEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase", expecting = "an object with the key \"slurmVersion\"")]
struct Document {
    slurm_version: u32,
    #[serde(default)]
    validation_output_filters: Filters,
    #[serde(default)]
    locally_added_assertions: Assertions,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct Filters {
    prefix_filters: Vec<Checked<PrefixFilter>>,
    bgpsec_filters: Vec<Checked<KeyFilter>>,
    aspa_filters: Vec<AspaFilter>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct Assertions {
    prefix_assertions: Vec<Checked<PrefixAssertion>>,
    bgpsec_assertions: Vec<KeyAssertion>,
    aspa_assertions: Vec<AspaAssertion>,
}

/// An entry whose keys must agree. It is tested while it is parsed, so that an error has a line.
trait Entry {
    type Value;

    fn check(self) -> Result<Self::Value, String>;
}

struct Checked<E: Entry>(E::Value);

impl<'de, E: Entry + Deserialize<'de>> Deserialize<'de> for Checked<E> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        E::deserialize(deserializer)?.check().map(Checked).map_err(serde::de::Error::custom)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PrefixFilter {
    prefix: Option<Prefix>,
    asn: Option<Asn>,
    #[serde(rename = "comment")]
    _comment: Option<String>,
}

impl Entry for PrefixFilter {
    type Value = (Option<Prefix>, Option<Asn>);

    fn check(self) -> Result<Self::Value, String> {
        match (self.prefix, self.asn) {
            (None, None) => Err("a filter needs \"prefix\", \"asn\" or both".into()),
            parts => Ok(parts),
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyFilter {
    #[serde(rename = "SKI")]
    ski: Option<Base64>,
    asn: Option<Asn>,
    #[serde(rename = "comment")]
    _comment: Option<String>,
}

impl Entry for KeyFilter {
    type Value = (Option<Vec<u8>>, Option<Asn>);

    fn check(self) -> Result<Self::Value, String> {
        match (self.ski.map(|ski| ski.0), self.asn) {
            (None, None) => Err("a filter needs \"SKI\", \"asn\" or both".into()),
            parts => Ok(parts),
        }
    }
}

/// Revisions of the draft differ in their names.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct AspaFilter {
    #[serde(alias = "customerAsid")]
    customer_asn: Asn,
    #[serde(rename = "comment")]
    _comment: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct PrefixAssertion {
    asn: Asn,
    prefix: Prefix,
    max_prefix_length: Option<u32>,
    #[serde(rename = "comment")]
    _comment: Option<String>,
}

impl Entry for PrefixAssertion {
    type Value = Vrp;

    fn check(self) -> Result<Vrp, String> {
        let max_length = self.max_prefix_length.unwrap_or(self.prefix.length().into());
        Vrp::new(self.prefix, max_length, self.asn).map_err(|error: VrpError| error.to_string())
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct KeyAssertion {
    asn: Asn,
    #[serde(rename = "SKI")]
    ski: Base64,
    router_public_key: Base64,
    #[serde(rename = "comment")]
    _comment: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct AspaAssertion {
    #[serde(alias = "customerAsid")]
    customer_asn: Asn,
    #[serde(alias = "providerSet", alias = "providers")]
    provider_asns: Vec<Asn>,
    #[serde(rename = "comment")]
    _comment: Option<String>,
}

pub fn read_slurm(path: &Path, content: Content) -> Result<Slurm> {
    let Document { slurm_version, validation_output_filters: filters, locally_added_assertions: added } =
        parse_json(path, &read_text_lossy(path, content)?, 1)?;
    match slurm_version {
        1 if !(filters.aspa_filters.is_empty() && added.aspa_assertions.is_empty()) => {
            return Err(fault(path, "ASPA filters and assertions need \"slurmVersion\": 2"));
        }
        1 | 2 => {}
        other => return Err(fault(path, format_args!("\"slurmVersion\" is {other}: it must be 1 or 2"))),
    }
    let expires = Expiry::NEVER;
    let key = |key: KeyAssertion| RouterKey {
        asn: key.asn,
        ski: key.ski.0,
        spki: key.router_public_key.0,
        expires,
    };
    let aspa = |aspa: AspaAssertion| AspaEntry {
        customer: aspa.customer_asn,
        providers: aspa.provider_asns,
        expires,
    };
    Ok(Slurm {
        vrp_filters: filters.prefix_filters.into_iter().map(|filter| filter.0).collect(),
        key_filters: filters.bgpsec_filters.into_iter().map(|filter| filter.0).collect(),
        aspa_filters: filters.aspa_filters.into_iter().map(|filter| filter.customer_asn).collect(),
        vrps: added.prefix_assertions.into_iter().map(|vrp| vrp.0).collect(),
        keys: added.bgpsec_assertions.into_iter().map(key).collect(),
        aspas: added.aspa_assertions.into_iter().map(aspa).collect(),
    })
}
