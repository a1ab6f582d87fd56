//! A bundle that shows an authority's fault to anyone who has the trust anchor.
//!
//! Whoever made it may be lying, and may hold the keys of the victim and of every ancestor. So a
//! charge rests only on what the accused has signed, or has named by its hash.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use rpki::repository::{Cert, Crl, cert::ResourceCert};
use serde::{Deserialize, Serialize};

use crate::{
    Anchor, Kind, Party, Resources,
    bytes::{Blob, Hash},
    extras::{self, CHAIN, Chain, DEAD, Dead},
    objects::{self, Certificates, Listing, Object, Verified},
};

const VERSION: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Charge {
    /// The manifest lists a file that is malformed, or too broad.
    BadFile { name: String },
    /// A certificate on the manifest before lost resources with no consent.
    Removal { previous: Blob, victim: Hash },
    /// Another manifest has the same number.
    Fork { other: Blob },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Proof {
    version: u32,
    certificates: Certificates,
    /// The accused's certificate, and the manifest that it signed.
    accused: Hash,
    manifest: Blob,
    charge: Charge,
    files: Vec<Blob>,
}

impl Proof {
    /// `None` unless it verifies.
    pub(crate) fn new(
        known: &Certificates,
        accused: Hash,
        manifest: Blob,
        charge: Charge,
        files: Vec<Blob>,
    ) -> Option<Proof> {
        let victim = if let Charge::Removal { victim, .. } = charge { Some(victim) } else { None };
        let chains = victim.into_iter().chain([accused]).flat_map(|hash| known.chain(hash));
        let certificates = Certificates(chains.map(|(hash, entry)| (hash, entry.clone())).collect());
        Some(Proof { version: VERSION, certificates, accused, manifest, charge, files })
            .filter(|proof| proof.weigh().is_ok())
    }

    /// Gives the alarm that it proves, the authority at fault, and the fault in words.
    pub fn verify(&self, anchors: &[Anchor]) -> Result<(Kind, Party, String)> {
        ensure!(self.version == VERSION, "version {} is unknown: we read {VERSION}", self.version);
        let (_, (top, _)) =
            self.certificates.chain(self.accused).last().context("the accused's certificate is missing")?;
        let top = Cert::decode(top.0.clone()).map_err(objects::fault)?;
        let is_trusted = anchors.iter().any(|anchor| anchor.0.key_info() == top.subject_public_key_info());
        ensure!(is_trusted, "its certificates do not begin at the trust anchor");
        self.weigh()
    }

    fn weigh(&self) -> Result<(Kind, Party, String)> {
        let accused = self.certificates.verify(self.accused, &mut Verified::default())?;
        let listing = Listing::decode(self.manifest.0.clone())?;
        listing.verify(&accused).context("the accused has not signed the manifest")?;
        let case = Case {
            proof: self,
            accused: &accused,
            listing: &listing,
            files: self.files.iter().map(|file| (file.hash(), file.0.clone())).collect(),
        };
        let (kind, fault) = match &self.charge {
            Charge::BadFile { name } => case.bad_file(name)?,
            Charge::Removal { previous, victim } => {
                (Kind::UnilateralRevocation, case.removal(previous, *victim)?)
            }
            Charge::Fork { other } => {
                let (other, number) = (Listing::decode(other.0.clone())?, listing.manifest.manifest_number());
                other.verify(&accused).context("the accused has not signed the other manifest")?;
                ensure!(
                    other.id != listing.id && other.manifest.manifest_number() == number,
                    "the manifests do not conflict"
                );
                (Kind::GlobalInconsistency, format!("it has signed two manifests with the number {number}"))
            }
        };
        Ok((kind, Party { key: listing.key, manifest: listing.uri() }, fault))
    }
}

struct Case<'a> {
    proof: &'a Proof,
    accused: &'a ResourceCert,
    listing: &'a Listing,
    files: HashMap<Hash, Bytes>,
}

impl Case<'_> {
    fn file(&self, (name, hash): &(String, Hash)) -> Result<Bytes> {
        self.files.get(hash).cloned().with_context(|| format!("{name} is missing"))
    }

    /// The chain file, if it names the very certificate that the bundle has. An ancestor could
    /// otherwise supply a narrower one.
    fn chain(&self) -> Result<Chain> {
        let file = self.listing.of_type(CHAIN).next().context("the accused publishes no consent")?;
        let chain: Chain = extras::decode(&self.file(file)?)?;
        let is_settled = chain.certificate == self.proof.accused && !objects::inherits(self.accused);
        ensure!(is_settled, "the manifest does not commit the accused to these resources");
        Ok(chain)
    }

    fn crl(&self) -> Result<Option<Crl>> {
        self.listing
            .of_type("crl")
            .next()
            .map(|file| objects::verify_crl(self.file(file)?, self.accused))
            .transpose()
    }

    fn bad_file(&self, name: &str) -> Result<(Kind, String)> {
        let file = self
            .listing
            .files
            .iter()
            .find(|file| file.0 == name)
            .context("the manifest does not list the file")?;
        match objects::examine(name, self.file(file)?, self.accused, self.crl()?.as_ref()) {
            Object::Malformed(cause) => {
                Ok((Kind::InvalidSyntax, format!("it lists {name}, which is malformed: {cause}")))
            }
            Object::TooBroad(..) => self.chain().map(|_| {
                (Kind::ChildTooBroad, format!("it lists {name}, which has resources that it lacks"))
            }),
            _ => bail!("nothing is wrong with {name}"),
        }
    }

    fn removal(&self, previous: &Blob, victim: Hash) -> Result<String> {
        let (chain, previous, crl) = (self.chain()?, Listing::decode(previous.0.clone())?, self.crl()?);
        ensure!(chain.previous == Some(previous.id), "the manifests are not consecutive");
        ensure!(chain.successor.is_none(), "the manifest hands over to a new key");
        ensure!(
            previous.of_type("cer").any(|file| file.1 == victim),
            "the earlier manifest does not list the victim"
        );
        let cert = self.proof.certificates.verify(victim, &mut Verified::default())?;
        let mut lost = Resources::listed_in(&cert).within(&Resources::of(self.accused));
        for file in self.listing.of_type("cer") {
            if let Object::Authority(other) =
                objects::examine(&file.0, self.file(file)?, self.accused, crl.as_ref())
                && other.subject_key_identifier() == cert.subject_key_identifier()
            {
                lost = lost.without(&Resources::of(&other));
            }
        }
        ensure!(!lost.is_empty(), "the victim has lost nothing that the accused still had");
        for file in self.listing.of_type(DEAD) {
            ensure!(
                Dead::verify(self.file(file)?, victim, &cert, &lost).is_err(),
                "the victim has consented"
            );
        }
        Ok(format!("it has taken {lost} from the key {} with no consent", cert.subject_key_identifier()))
    }
}
