//! Alarms and notices.

use std::fmt;

use routewarden_core::{Vrp, keywords};
use rpki::crypto::KeyIdentifier;
use serde::{Deserialize, Serialize};

use crate::{Proof, bytes::Hash};

keywords! {
    /// The paper's six alarms, and a notice.
    pub enum Kind {
        MissingInformation = "missing-information",
        BadKeyRollover = "bad-key-rollover",
        InvalidSyntax = "invalid-syntax",
        ChildTooBroad = "child-too-broad",
        UnilateralRevocation = "unilateral-revocation",
        GlobalInconsistency = "global-inconsistency",
        /// An authority that publishes no consent has taken resources away.
        Notice = "notice",
    }
}

/// An authority. Only the key is beyond forgery: a parent can give it any address.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Party {
    pub key: KeyIdentifier,
    /// The URI of its manifest.
    pub manifest: String,
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.manifest.rfind('/').map_or(&self.manifest, |at| &self.manifest[..=at]))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    /// The same cause always gives the same.
    pub id: String,
    pub kind: Kind,
    /// When it was first found.
    pub time: i64,
    /// The one that it is about, and then those under it.
    pub victims: Vec<Party>,
    pub perpetrator: Option<Party>,
    pub vrps: Vec<Vrp>,
    pub message: String,
    /// With one, the alarm is accountable.
    pub proof: Option<Proof>,
}

impl Finding {
    /// `evidence` tells it from others of its kind about that victim.
    pub(crate) fn new(kind: Kind, victim: Party, evidence: &[u8], message: String) -> Finding {
        let id = Hash::of(
            &[kind.as_str().as_bytes(), victim.key.as_slice(), victim.manifest.as_bytes(), evidence].concat(),
        );
        let id = id.to_string()[..12].into();
        Finding {
            id,
            kind,
            time: 0,
            victims: vec![victim],
            perpetrator: None,
            vrps: Vec::new(),
            message,
            proof: None,
        }
    }

    pub(crate) fn by(self, perpetrator: &Party) -> Finding {
        Finding { perpetrator: Some(perpetrator.clone()), ..self }
    }
}
