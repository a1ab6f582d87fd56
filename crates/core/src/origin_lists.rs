//! The origins that a source of trust other than the RPKI allows for each prefix.

use std::collections::BTreeMap;

use crate::{Asn, Prefix};

keywords! {
    /// What such a list makes of a route.
    pub enum Listed {
        Valid = "valid",
        Invalid = "invalid",
        Unknown = "unknown",
    }
}

/// The origins that may announce just that prefix, and their source in words. An empty list allows none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OriginLists(pub BTreeMap<Prefix, Vec<Asn>>, pub &'static str);

impl OriginLists {
    pub fn validate(&self, prefix: Prefix, origin: Option<Asn>) -> Listed {
        match self.0.get(&prefix) {
            None => Listed::Unknown,
            Some(allowed) if origin.is_some_and(|asn| asn != Asn::ZERO && allowed.contains(&asn)) => {
                Listed::Valid
            }
            Some(_) => Listed::Invalid,
        }
    }
}
