//! What the auditor keeps of one authority.

use std::collections::BTreeMap;

use routewarden_core::Vrp;
use rpki::{
    crypto::KeyIdentifier,
    repository::{Cert, cert::ResourceCert, x509::Serial},
};
use serde::{Deserialize, Serialize};

use crate::{
    Party, Resources,
    bytes::Hash,
    objects::{self, Origins},
};

/// A valid certificate, and the last state of its publication point that we have checked.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Point {
    pub party: Party,
    pub certificate: Certificate,
    /// Its earlier certificates, which its manifests may still name, and when each was replaced.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier: Vec<(Hash, i64)>,
    pub last: Option<Last>,
    /// The state must be checked again, since the certificate has changed.
    pub is_due: bool,
    pub roas: Vec<Origins>,
    /// Of the ROAs' files and the revoked serials. While it stays, they need not be verified again.
    pub roas_from: Option<Hash>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub children: BTreeMap<KeyIdentifier, Point>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Certificate {
    pub hash: Hash,
    pub serial: Serial,
    pub resources: Resources,
    pub inherits: bool,
    pub expires: i64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Last {
    pub id: Hash,
    /// Of the whole file, which tells at once that nothing has changed.
    pub file: Hash,
    pub number: Serial,
    pub next_update: i64,
    /// The certificate that it was judged under.
    pub under: Hash,
    /// The certificate that it names. Only an authority that publishes consent names one.
    pub named: Option<Hash>,
    /// The key that it hands over to, and the parent's manifest that should certify that key.
    pub successor: Option<(KeyIdentifier, Option<Hash>)>,
}

pub(super) fn party_of(cert: &Cert) -> Party {
    Party {
        key: cert.subject_key_identifier(),
        manifest: cert.rpki_manifest().map(ToString::to_string).unwrap_or_default(),
    }
}

impl Certificate {
    pub fn of(hash: Hash, cert: &ResourceCert) -> Self {
        let (serial, expires) = (cert.serial_number(), cert.validity().not_after().timestamp());
        Certificate {
            hash,
            serial,
            resources: Resources::of(cert),
            inherits: objects::inherits(cert),
            expires,
        }
    }
}

impl Point {
    pub fn new(party: Party, certificate: Certificate) -> Self {
        Point {
            party,
            certificate,
            earlier: Vec::new(),
            last: None,
            is_due: false,
            roas: Vec::new(),
            roas_from: None,
            children: BTreeMap::new(),
        }
    }

    pub fn resources(&self) -> &Resources {
        &self.certificate.resources
    }

    pub fn publishes_consent(&self) -> bool {
        self.last.as_ref().is_some_and(|last| last.named.is_some())
    }

    pub fn has_had(&self, certificate: Hash) -> bool {
        self.certificate.hash == certificate || self.earlier.iter().any(|(hash, _)| *hash == certificate)
    }

    pub fn recertify(&mut self, party: Party, certificate: Certificate, now: i64) {
        self.is_due |= *self.resources() != certificate.resources;
        let old = std::mem::replace(&mut self.certificate, certificate).hash;
        self.earlier.retain(|(hash, _)| ![old, self.certificate.hash].contains(hash));
        self.earlier.extend((old != self.certificate.hash).then_some((old, now)));
        self.party = party;
    }

    /// It and all under it, from the top.
    pub fn tree(&self) -> impl Iterator<Item = &Point> {
        let mut open = vec![self];
        std::iter::from_fn(move || open.pop().inspect(|point| open.extend(point.children.values().rev())))
    }

    pub fn vrps(&self) -> Vec<Vrp> {
        self.tree().flat_map(|point| &point.roas).flat_map(|roa| &roa.vrps).copied().collect()
    }

    /// Takes resources away. What holds any of them turns invalid, unless it inherits. Adds the
    /// authorities under it that suffer, and the VRPs that go.
    pub fn shrink(&mut self, lost: &Resources, victims: &mut Vec<Party>, vrps: &mut Vec<Vrp>) {
        let (left, roas) = (self.resources().without(lost), std::mem::take(&mut self.roas));
        let (kept, gone): (Vec<_>, _) =
            roas.into_iter().partition(|roa| roa.vrps.iter().all(|vrp| left.holds(vrp.prefix())));
        vrps.extend(gone.into_iter().flat_map(|roa| roa.vrps));
        (self.roas, self.certificate.resources, self.is_due) = (kept, left, true);
        self.children.retain(|_, child| {
            let (suffers, inherits) = (child.resources().overlaps(lost), child.certificate.inherits);
            if suffers && inherits {
                victims.push(child.party.clone());
                child.shrink(lost, victims, vrps);
            } else if suffers {
                victims.extend(child.tree().map(|point| point.party.clone()));
                vrps.extend(child.vrps());
            }
            inherits || !suffers
        });
    }

    /// Forgets the certificates that were replaced before a time, unless a manifest may yet name them.
    pub fn prune(&mut self, before: i64) {
        let under = self.last.as_ref().map(|last| last.under);
        let needed =
            self.earlier.iter().position(|(hash, replaced)| Some(*hash) == under || *replaced >= before);
        self.earlier.drain(..needed.unwrap_or(self.earlier.len()));
        self.children.values_mut().for_each(|child| child.prune(before));
    }
}
