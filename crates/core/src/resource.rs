//! A prefix or an origin AS, by which an operator picks out routes.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{Asn, Prefix};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resource {
    /// A prefix and all under it.
    Prefix(Prefix),
    Origin(Asn),
}

impl Resource {
    pub fn holds(&self, prefix: Prefix, origin: Option<Asn>) -> bool {
        match *self {
            Resource::Prefix(own) => own.contains(prefix),
            Resource::Origin(asn) => origin == Some(asn),
        }
    }

    pub fn prefix(&self) -> Option<Prefix> {
        if let Resource::Prefix(prefix) = self { Some(*prefix) } else { None }
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Resource::Prefix(prefix) => prefix.fmt(f),
            Resource::Origin(asn) => asn.fmt(f),
        }
    }
}

impl FromStr for Resource {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains(['/', ':']) || text.matches('.').count() > 1 {
            text.parse().map(Resource::Prefix).map_err(|error| error.to_string())
        } else {
            text.parse().map(Resource::Origin).map_err(|error| error.to_string())
        }
    }
}

impl Serialize for Resource {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Resource {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.trim().parse().map_err(de::Error::custom)
    }
}
