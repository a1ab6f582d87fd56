//! An authority's publication point: its files, its chain of manifests, and its history.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use rpki::{
    crypto::KeyIdentifier,
    repository::{Cert, Roa, x509::Serial},
};
use serde::{Deserialize, Serialize};

use super::{Package, Signing, issuer::Issuer};
use crate::{
    bytes::{Blob, Hash},
    extras::{self, CHAIN, Chain, DEAD, HISTORY, History},
    objects::{Listing, extension},
};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Publication {
    pub window: Option<i64>,
    pub files: BTreeMap<String, Blob>,
    /// Those of them that the manifest leaves out: a trust anchor's certificate, and an old key's last state.
    pub unlisted: BTreeSet<String>,
    number: u64,
    pub last: Option<Hash>,
    predecessor: Option<KeyIdentifier>,
    revoked: Vec<(Serial, i64)>,
    /// What has left the point, and when.
    past: Vec<(i64, History)>,
    /// What leaves it with the next manifest, and the consent that is to be listed there.
    #[serde(skip)]
    leaving: History,
    #[serde(skip)]
    deads: BTreeMap<String, Blob>,
}

impl Publication {
    pub fn new(window: Option<i64>) -> Self {
        Publication { window, ..Publication::default() }
    }

    /// What is replaced or removed is revoked too.
    pub fn replace(&mut self, name: String, new: Option<Blob>, now: i64) {
        if let Some(old) = self.retire(&name) {
            let cert = Cert::decode(old.0.clone())
                .or_else(|_| Roa::decode(old.0, false).map(|roa| roa.cert().clone()));
            self.revoked.extend(cert.ok().map(|cert| (cert.serial_number(), now)));
        }
        self.files.extend(new.map(|new| (name, new)));
    }

    fn retire(&mut self, name: &str) -> Option<Blob> {
        let old = self.files.remove(name)?;
        self.unlisted.remove(name);
        match extension(name) {
            HISTORY => false,
            "mft" => self.leaving.manifests.insert(old.clone()),
            _ => self.leaving.files.insert(old.clone()),
        };
        Some(old)
    }

    /// Lists a child's consent on the next manifest, and keeps its history, since its own point may go.
    pub fn carry(&mut self, name: String, package: Package) {
        self.deads.insert(name, package.dead);
        self.leaving.manifests.extend(package.history.manifests);
        self.leaving.files.extend(package.history.files);
    }

    fn history(&self) -> History {
        let parts = || self.past.iter().map(|(_, part)| part);
        History {
            manifests: parts().flat_map(|part| &part.manifests).cloned().collect(),
            files: parts().flat_map(|part| &part.files).cloned().collect(),
        }
    }

    /// The history, and the present state too.
    pub fn whole_history(&self) -> History {
        let mut all = self.clone();
        self.files.keys().for_each(|name| _ = all.retire(name));
        all.past.push((0, std::mem::take(&mut all.leaving)));
        all.history()
    }

    pub fn publish(&mut self, issuer: &Issuer, signing: Signing<'_>) -> Result<()> {
        self.issue(issuer, None, signing)
    }

    /// Issues a key's last manifest, which lists no product and names the next key.
    pub fn hand_over(
        &mut self,
        old: &Issuer,
        successor: KeyIdentifier,
        parent: Option<Hash>,
        signing: Signing<'_>,
    ) -> Result<()> {
        let is_product = |name: &&String| ["cer", "roa"].contains(&extension(name));
        let gone = self.files.keys().filter(is_product).chain(&self.unlisted).cloned().collect::<Vec<_>>();
        gone.iter().for_each(|name| _ = self.retire(name));
        self.issue(old, Some((successor, parent)), signing)?;
        self.unlisted = self.files.keys().cloned().collect();
        (self.predecessor, self.revoked) = (Some(old.key.id()), Vec::new());
        Ok(())
    }

    fn issue(
        &mut self,
        issuer: &Issuer,
        successor: Option<(KeyIdentifier, Option<Hash>)>,
        signing: Signing<'_>,
    ) -> Result<()> {
        let is_renewed = |name: &&String| {
            !self.unlisted.contains(*name) && ["mft", "crl", CHAIN, HISTORY, DEAD].contains(&extension(name))
        };
        for name in Vec::from_iter(self.files.keys().filter(is_renewed).cloned()) {
            self.retire(&name);
        }
        self.files.append(&mut self.deads);
        self.number += 1;
        self.files.insert(issuer.own("crl"), issuer.crl(self.number, &self.revoked, signing)?);
        let leaving = std::mem::take(&mut self.leaving);
        if let Some(window) = self.window {
            self.past.retain(|(time, _)| *time >= signing.now - window);
            self.past.push((signing.now, leaving));
            let chain = Chain {
                previous: self.last,
                certificate: issuer.grant.certificates.last().context("the grant has no certificate")?.hash(),
                parent: successor.map_or(issuer.grant.manifest, |(_, parent)| parent),
                successor: successor.map(|(key, _)| key),
                predecessor: self.predecessor.take(),
            };
            self.files.insert(issuer.own(CHAIN), Blob(extras::encode(&chain)?));
            self.files.insert(issuer.own(HISTORY), Blob(extras::encode(&self.history())?));
        }
        let manifest = issuer.manifest(
            self.number,
            self.files.iter().filter(|(name, _)| !self.unlisted.contains(*name)),
            signing,
        )?;
        self.last = Some(Listing::decode(manifest.0.clone())?.id);
        self.files.insert(issuer.own("mft"), manifest);
        Ok(())
    }
}
