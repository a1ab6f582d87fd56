//! The global check: whether another relying party has seen the manifests that we have.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use rpki::repository::x509::Serial;
use serde::{Deserialize, Serialize};

use super::Auditor;
use crate::{
    Finding, Kind, Party, Proof,
    bytes::{Blob, Hash},
    objects::Listing,
    proof::Charge,
};

const VERSION: u32 = 1;

/// The latest manifest of each authority, unless it is stale.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Export {
    version: u32,
    time: i64,
    manifests: Vec<Exported>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Exported {
    authority: Party,
    number: Serial,
    hash: Hash,
    /// From an authority that publishes consent, so that a fork can be proved.
    #[serde(skip_serializing_if = "Option::is_none")]
    manifest: Option<Blob>,
}

impl Auditor {
    pub fn export(&self, now: i64) -> Export {
        let manifests = self.points().filter_map(|point| {
            let last = point.last.as_ref().filter(|last| last.next_update >= now)?;
            let manifest = self.obtained.get(&last.id).map(|known| known.manifest.clone());
            Some(Exported { authority: point.party.clone(), number: last.number, hash: last.id, manifest })
        });
        Export { version: VERSION, time: now, manifests: manifests.collect() }
    }

    /// Adds an alarm for each manifest of theirs that we should have obtained. Returns how many there are.
    pub fn compare(&mut self, theirs: &Export, now: i64, window: i64) -> Result<usize> {
        ensure!(theirs.version == VERSION, "version {} is unknown: we read {VERSION}", theirs.version);
        ensure!(theirs.time >= now.saturating_sub(window), "it is older than the window");
        let points: HashMap<_, _> =
            self.points().map(|point| ((point.party.key, &point.party.manifest), point)).collect();
        let mut found = Vec::new();
        for Exported { authority, number, hash, manifest } in
            theirs.manifests.iter().filter(|each| !self.obtained.contains_key(&each.hash))
        {
            let point = points.get(&(authority.key, &authority.manifest));
            let last = point.and_then(|point| point.last.as_ref());
            // Without a chain, states come and go unseen, and only a clash of numbers tells anything.
            let is_chained = manifest.is_some() || point.is_some_and(|point| point.publishes_consent());
            if !is_chained && last.is_none_or(|last| last.number != *number || last.id == *hash) {
                continue;
            }
            let listing = manifest
                .clone()
                .and_then(|der| Listing::decode(der.0).ok())
                .filter(|listing| listing.id == *hash);
            let fork = point
                .zip(listing)
                .and_then(|(point, listing)| self.fork(&point.party, point.certificate.hash, &listing));
            let finding = fork.unwrap_or_else(|| {
                let ours = last.map_or("none".into(), |last| format!("number {}", last.number));
                let message = format!(
                    "another party has a manifest number {number} that we never had; our latest is {ours}"
                );
                Finding::new(Kind::GlobalInconsistency, authority.clone(), &hash.0, message)
            });
            found.push(Finding {
                time: now,
                vrps: point.map(|point| point.vrps()).unwrap_or_default(),
                ..finding
            });
        }
        let count = found.len();
        found.retain(|new| self.findings.iter().all(|old| old.id != new.id));
        self.findings.extend(found);
        Ok(count)
    }

    /// The alarm for a manifest, if we have obtained another with its number.
    pub(super) fn fork(&self, party: &Party, certificate: Hash, listing: &Listing) -> Option<Finding> {
        let number = listing.manifest.manifest_number();
        let (_, ours) = self
            .obtained
            .iter()
            .find(|(id, known)| (known.key, known.number) == (listing.key, number) && **id != listing.id)?;
        let proof = Proof::new(
            &self.certificates,
            certificate,
            listing.der.clone(),
            Charge::Fork { other: ours.manifest.clone() },
            Vec::new(),
        )?;
        let message = format!("it has signed two manifests with the number {number}");
        Some(Finding {
            proof: Some(proof),
            ..Finding::new(Kind::GlobalInconsistency, party.clone(), &listing.id.0, message).by(party)
        })
    }
}
