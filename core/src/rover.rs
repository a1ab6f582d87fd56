//! What the reverse DNS says of each prefix's origins.

use std::collections::BTreeMap;

use crate::{Asn, Prefix};

keywords! {
    /// The outcome of ROVER.
    pub enum Rover {
        Valid = "valid",
        Invalid = "invalid",
        Unknown = "unknown",
    }
}

/// The origins that may announce just that prefix. A locked zone with no record for it allows none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RoverTable(pub BTreeMap<Prefix, Vec<Asn>>);

impl RoverTable {
    pub fn validate(&self, prefix: Prefix, origin: Option<Asn>) -> Rover {
        match self.0.get(&prefix) {
            None => Rover::Unknown,
            Some(allowed) if origin.is_some_and(|asn| asn != Asn::ZERO && allowed.contains(&asn)) => {
                Rover::Valid
            }
            Some(_) => Rover::Invalid,
        }
    }
}
