//! What a parent and a child hand each other.

use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use rpki::{
    crypto::{KeyIdentifier, PublicKey},
    repository::{Cert, cert::ResourceCert},
    uri::Rsync,
};
use serde::{Deserialize, Serialize};

use crate::{
    Resources,
    bytes::{Blob, Hash},
    extras::{Dead, History},
    objects::{self, Certificates, Listing, Verified},
};

/// A child asks for a certificate.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    pub(super) key: PublicKey,
    pub(super) repository: Rsync,
}

impl Request {
    pub fn id(&self) -> KeyIdentifier {
        self.key.key_identifier()
    }
}

/// A parent tells of a certificate.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Grant {
    /// From the trust anchor's down to the child's.
    pub(super) certificates: Vec<Blob>,
    pub(super) uri: Rsync,
    /// The parent's manifest that lists it.
    pub(super) manifest: Option<Hash>,
}

impl Grant {
    /// The child's certificate, and its hash.
    pub(super) fn verify(&self) -> Result<(Hash, Rc<ResourceCert>)> {
        let (mut all, mut last) = (Certificates::default(), None);
        for der in &self.certificates {
            all.0.insert(der.hash(), (der.clone(), last.replace(der.hash())));
        }
        let hash = last.context("the grant has no certificate")?;
        Ok((hash, all.verify(hash, &mut Verified::default())?))
    }
}

/// A child's consent, with the history in which its own children gave theirs.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Package {
    pub(super) key: KeyIdentifier,
    pub(super) dead: Blob,
    pub(super) history: History,
}

impl Package {
    pub fn id(&self) -> KeyIdentifier {
        self.key
    }

    /// Tests that the holder of a grant gives up `lost`, and that no child of its own has any of it.
    pub(super) fn verify(&self, grant: &Grant, lost: &Resources) -> Result<()> {
        let (hash, cert) = grant.verify()?;
        let dead = Dead::verify(self.dead.0.clone(), hash, &cert, lost)?;
        let mut manifests =
            self.history.manifests.iter().filter_map(|der| Listing::decode(der.0.clone()).ok());
        let listing = manifests
            .find(|listing| listing.id == dead.manifest)
            .context("it lacks the manifest that it names")?;
        let files: std::collections::HashMap<Hash, _> =
            self.history.files.iter().map(|file| (file.hash(), file)).collect();
        for (name, hash) in listing.of_type("cer") {
            let child = Cert::decode(files.get(hash).with_context(|| format!("it lacks {name}"))?.0.clone())
                .map_err(objects::fault)?;
            ensure!(
                !objects::inherits(&child) && !Resources::listed_in(&child).overlaps(lost),
                "its child {name} has not consented"
            );
        }
        Ok(())
    }
}

/// On what terms a child loses resources.
#[derive(Clone, Copy)]
pub enum Consent<'a> {
    /// It must lose none.
    None,
    Given(&'a Package),
    /// For an emergency. Every auditor raises an alarm.
    Forced,
}
