//! The three kinds of file that an authority adds to its manifests.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use rpki::{crypto::KeyIdentifier, repository::cert::ResourceCert};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    Resources,
    bytes::{Blob, Hash},
    objects,
};

pub(crate) const CHAIN: &str = "chn";
pub(crate) const HISTORY: &str = "hst";
pub(crate) const DEAD: &str = "ded";
/// The content type of a dead object: 2.25.152930718264011733, under the arc for UUIDs (ITU-T X.667).
pub(crate) const DEAD_TYPE: &[u8] = &DEAD_OID;
const DEAD_OID: [u8; 10] = {
    let (mut bytes, mut number, mut at) = ([105; 10], 152_930_718_264_011_733_u64, 9);
    while at > 0 {
        bytes[at] = (number & 127) as u8 | if at == 9 { 0 } else { 128 };
        (number, at) = (number >> 7, at - 1);
    }
    bytes
};

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    body: T,
}

pub(crate) fn encode(body: &impl Serialize) -> Result<Bytes> {
    Ok(serde_json::to_vec(&Versioned { version: 1, body })?.into())
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let Versioned { version, body } = serde_json::from_slice(bytes)?;
    ensure!(version == 1, "version {version} is unknown: we read 1");
    Ok(body)
}

/// Ties a manifest to the one before it, and to the one above.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Chain {
    pub previous: Option<Hash>,
    /// The signer's certificate as it knows it, and the parent's manifest that lists it.
    pub certificate: Hash,
    pub parent: Option<Hash>,
    /// On the last manifest of a key: the key that takes over.
    pub successor: Option<KeyIdentifier>,
    /// On the first manifest of that key.
    pub predecessor: Option<KeyIdentifier>,
}

/// Manifests and files that are no longer published, from which earlier states are rebuilt. Later
/// manifests vouch for them, so they need no order.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct History {
    pub manifests: BTreeSet<Blob>,
    pub files: BTreeSet<Blob>,
}

/// An authority's consent to losing resources.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Dead {
    pub certificate: Hash,
    /// Its manifest, on which no child has any of them, and which lists their own consent.
    pub manifest: Hash,
    /// `None` for the whole certificate.
    pub resources: Option<Resources>,
}

impl Dead {
    /// Reads a dead object, if the holder of that certificate has given up `lost` with it.
    pub fn verify(bytes: Bytes, certificate: Hash, signer: &ResourceCert, lost: &Resources) -> Result<Dead> {
        let (_, object) =
            objects::verify_signed(bytes, signer).context("it is not signed by that authority")?;
        ensure!(object.content_type().0 == DEAD_TYPE, "it is no dead object");
        let dead: Dead = decode(&object.content().to_bytes())?;
        ensure!(
            dead.certificate == certificate,
            "it is for another certificate: the child must accept its latest grant first"
        );
        let unconsented = dead.resources.as_ref().map(|given| lost.without(given)).unwrap_or_default();
        ensure!(unconsented.is_empty(), "it does not give up {unconsented}");
        Ok(dead)
    }
}
