//! What a validator's JSON holds beside VRPs: ASPAs, router keys, and the objects behind a record.

use routewarden_base::time::Expiry;
use routewarden_core::Asn;
use routewarden_signed::decode_base64;
use serde::{Deserialize, Serialize};

use super::vrp_json::Time;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AspaEntry {
    pub customer: Asn,
    pub providers: Vec<Asn>,
    pub expires: Expiry,
}

/// A key that the RPKI binds to an AS (RFC 8209). It may be of a kind that we cannot use.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouterKey {
    pub asn: Asn,
    pub ski: Vec<u8>,
    pub spki: Vec<u8>,
    pub expires: Expiry,
}

#[derive(Deserialize)]
#[serde(expecting = "an object with the keys \"customer\" and \"providers\"")]
pub(super) struct AspaFields {
    #[serde(alias = "customer_asid", alias = "customerAsid", alias = "customerAsn")]
    customer: Asn,
    providers: Vec<Provider>,
    expires: Option<Time>,
    #[serde(default)]
    source: Objects,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a provider must be an AS number such as 64500 or \"AS64500\"")]
enum Provider {
    Bare(Asn),
    /// As rpki-client 8.0 wrote it.
    Object {
        asid: Asn,
    },
}

impl From<AspaFields> for AspaEntry {
    fn from(fields: AspaFields) -> Self {
        let providers =
            fields.providers.into_iter().map(|(Provider::Bare(asn) | Provider::Object { asid: asn })| asn);
        AspaEntry {
            customer: fields.customer,
            providers: providers.collect(),
            expires: fields.source.expiry(fields.expires),
        }
    }
}

/// ASPAs were once kept for each address family. Their union rejects nothing that either allowed.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct AspasByFamily {
    ipv4: Option<Vec<AspaFields>>,
    ipv6: Option<Vec<AspaFields>>,
}

impl AspasByFamily {
    pub fn into_list(self) -> impl Iterator<Item = AspaFields> {
        self.ipv4.into_iter().chain(self.ipv6).flatten()
    }
}

#[derive(Deserialize)]
pub(super) struct KeyFields {
    asn: Asn,
    #[serde(alias = "SKI")]
    ski: Option<Hex>,
    #[serde(alias = "routerPublicKey")]
    pubkey: Base64,
    expires: Option<Time>,
    #[serde(default)]
    source: Objects,
}

impl From<KeyFields> for RouterKey {
    fn from(fields: KeyFields) -> Self {
        RouterKey {
            asn: fields.asn,
            ski: fields.ski.map(|ski| ski.0).unwrap_or_default(),
            spki: fields.pubkey.0,
            expires: fields.source.expiry(fields.expires),
        }
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Hex(Vec<u8>);

impl TryFrom<String> for Hex {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        hex::decode(text.replace(':', "")).map(Hex).map_err(|_| format!("{text:?} is not hexadecimal"))
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Base64(pub Vec<u8>);

impl TryFrom<String> for Base64 {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        decode_base64(text.trim()).map(Base64).ok_or_else(|| format!("{text:?} is not base64"))
    }
}

/// The value of `source`: in Routinator's `jsonext` a list of objects, and elsewhere a remark.
#[derive(Default, Deserialize)]
#[serde(untagged)]
pub(super) enum Objects {
    #[default]
    None,
    Listed(Vec<Object>),
    Other(serde::de::IgnoredAny),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Object {
    tal: Option<String>,
    chain_validity: Option<Validity>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Validity {
    not_after: Time,
}

impl Objects {
    /// The trust anchor and the expiry of the object that lasts longest.
    pub fn longest_lived(self) -> Option<(Option<String>, Option<i64>)> {
        let Objects::Listed(objects) = self else { return None };
        let facts = |object: Object| (object.tal, object.chain_validity.and_then(|valid| valid.not_after.0));
        objects.into_iter().map(facts).max_by_key(|(_, until)| Expiry::from(*until))
    }

    fn expiry(self, stated: Option<Time>) -> Expiry {
        stated.and_then(|time| time.0).or_else(|| self.longest_lived()?.1).into()
    }
}
