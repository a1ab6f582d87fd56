//! What registrars and owners sign.

use anyhow::{Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use routewarden_core::{Asn, Prefix, Vrp, keywords};
use serde::{Deserialize, Serialize};

use crate::{Key, Secret};

keywords! {
    /// What a registrar relied on, beside the vantage points.
    pub enum Basis {
        Routes = "routes",
        Cover = "cover",
        Registry = "registry",
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Claim {
    /// By a registrar.
    Approval { owner: Key, basis: Basis },
    /// A registrar takes its approval back.
    Void { owner: Key },
    /// The cover's key agrees that the prefix is another's.
    Delegation { owner: Key },
    /// With no origin, it withdraws the ROA.
    Roa { origins: Vec<Asn>, max_length: u8 },
    /// With no list, it withdraws the record.
    PathEnd { origin: Asn, neighbors: Option<Vec<Asn>> },
}

/// Of one signer's entries on one prefix and topic, the newest counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Topic {
    Vote,
    Delegation,
    Roa,
    PathEnd(Asn),
}

impl Claim {
    pub(crate) fn topic(&self) -> Topic {
        match self {
            Claim::Approval { .. } | Claim::Void { .. } => Topic::Vote,
            Claim::Delegation { .. } => Topic::Delegation,
            Claim::Roa { .. } => Topic::Roa,
            Claim::PathEnd { origin, .. } => Topic::PathEnd(*origin),
        }
    }

    /// The line that the signature covers.
    pub fn line(&self) -> String {
        let numbers = |ases: &[Asn]| ases.iter().map(|asn| format!(" {}", asn.0)).collect::<String>();
        match self {
            Claim::Approval { owner, basis } => format!("approval {owner} {basis}"),
            Claim::Void { owner } => format!("void {owner}"),
            Claim::Delegation { owner } => format!("delegation {owner}"),
            Claim::Roa { origins, max_length } => format!("roa {max_length} origins{}", numbers(origins)),
            Claim::PathEnd { origin, neighbors: Some(all) } => {
                format!("path-end {} neighbors{}", origin.0, numbers(all))
            }
            Claim::PathEnd { origin, neighbors: None } => format!("path-end {} withdrawn", origin.0),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    pub prefix: Prefix,
    pub claim: Claim,
    pub issued: Timestamp,
    pub expires: Timestamp,
    pub signer: Key,
    pub(crate) signature: String,
}

impl Entry {
    pub fn sign(
        secret: &Secret,
        prefix: Prefix,
        claim: Claim,
        issued: Timestamp,
        expires: Timestamp,
    ) -> Result<Entry> {
        let rounded = |time: Timestamp| Timestamp::from_millisecond(time.as_millisecond());
        let (issued, expires) = (rounded(issued)?, rounded(expires)?);
        let mut entry =
            Entry { prefix, claim, issued, expires, signer: secret.public(), signature: String::new() };
        entry.signature = BASE64_STANDARD.encode(secret.sign(entry.message().as_bytes())?);
        entry.verify().map(|()| entry)
    }

    pub(crate) fn message(&self) -> String {
        format!(
            "routewarden disco 1\nprefix {}\n{}\nissued {}\nexpires {}\nsigner {}\n",
            self.prefix,
            self.claim.line(),
            self.issued.as_millisecond(),
            self.expires.as_millisecond(),
            self.signer
        )
    }

    /// Tests that it is well formed and by its signer. Whether that key counts is another matter.
    pub fn verify(&self) -> Result<()> {
        if let Claim::Roa { max_length, .. } = self.claim {
            Vrp::new(self.prefix, max_length.into(), Asn::ZERO)?;
        }
        let is_rounded =
            [self.issued, self.expires].iter().all(|time| time.subsec_nanosecond() % 1_000_000 == 0);
        let signature = BASE64_STANDARD.decode(&self.signature).unwrap_or_default();
        ensure!(
            is_rounded && self.signer.has_signed(self.message().as_bytes(), &signature),
            "its signature does not match: it has been altered"
        );
        Ok(())
    }
}
