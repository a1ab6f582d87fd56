//! What an authority can be accused of, and how it is named.

use std::fmt;

use routewarden_core::keywords;
use rpki::crypto::KeyIdentifier;
use serde::{Deserialize, Serialize};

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
