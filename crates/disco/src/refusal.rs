//! Why a registrar does not approve a key.

use routewarden_core::Prefix;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("too few vantage points carry it")]
    TooFew,
    #[error("no more than 95% of its vantage points saw this key throughout the period")]
    NoConsensus,
    #[error("it is not allocated to any organisation")]
    Unallocated,
    #[error("two organisations hold it")]
    TwoHolders,
    #[error("the dumps lack the object of its holder, {0}")]
    UnknownHolder(String),
    #[error("it lies under {0}, whose key does not agree, and the registry does not list this key")]
    Covered(Prefix),
    #[error("it was not announced before, and the registry does not list this key")]
    Unannounced,
    #[error("the registry lists other keys for its holder, or lists this one no more")]
    NotListed,
}
