//! Sets of addresses and AS numbers.

use std::{fmt, str::FromStr};

use anyhow::{Error, Result, anyhow};
use routewarden_core::{Family, Prefix};
use rpki::repository::{
    Cert,
    cert::ResourceCert,
    resources::{self, AsBlocks, IpBlocks, ResourceSet},
};
use serde::{Deserialize, Serialize};

/// Written like `10.0.0.0/8, 192.0.2.1-192.0.2.9, 2001:db8::/32, AS64496-AS64511`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Resources(pub(crate) ResourceSet);

impl Resources {
    fn new(asn: AsBlocks, ipv4: IpBlocks, ipv6: IpBlocks) -> Self {
        Resources(ResourceSet::new(asn, ipv4.into(), ipv6.into()))
    }

    /// What a certificate lists, less what it inherits.
    pub(crate) fn listed_in(cert: &Cert) -> Self {
        let (ipv4, ipv6) = (cert.v4_resources().to_blocks(), cert.v6_resources().to_blocks());
        Self::new(
            cert.as_resources().to_blocks().unwrap_or_default(),
            ipv4.unwrap_or_default(),
            ipv6.unwrap_or_default(),
        )
    }

    pub(crate) fn of(cert: &ResourceCert) -> Self {
        Self::new(cert.as_resources().clone(), cert.v4_resources().clone(), cert.v6_resources().clone())
    }

    fn block(prefix: Prefix) -> resources::Prefix {
        resources::Prefix::new(prefix.address(), prefix.length())
    }

    fn of_family(&self, family: Family) -> &IpBlocks {
        if family == Family::Ipv4 { self.0.ipv4() } else { self.0.ipv6() }
    }

    pub fn holds(&self, prefix: Prefix) -> bool {
        self.of_family(prefix.family()).contains_block(Self::block(prefix))
    }

    pub fn contains(&self, other: &Resources) -> bool {
        self.0.contains(&other.0)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn overlaps(&self, other: &Resources) -> bool {
        !self.within(other).is_empty()
    }

    pub fn within(&self, other: &Resources) -> Resources {
        Resources(self.0.intersection(&other.0))
    }

    pub fn with(&self, other: &Resources) -> Resources {
        Resources(self.0.union(&other.0))
    }

    pub fn without(&self, other: &Resources) -> Resources {
        let (ours, theirs) = (&self.0, &other.0);
        Self::new(
            ours.asn().difference(theirs.asn()),
            ours.ipv4().difference(theirs.ipv4()),
            ours.ipv6().difference(theirs.ipv6()),
        )
    }
}

impl FromStr for Resources {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut lists: [Vec<&str>; 3] = Default::default();
        for item in text.split(',').map(str::trim).filter(|item| !item.is_empty()) {
            // The library would drop the host bits of a mistyped prefix.
            if item.contains('/') {
                item.parse::<Prefix>()?;
            }
            lists[if item.contains(':') { 2 } else { usize::from(item.contains('.')) }].push(item);
        }
        let [asn, ipv4, ipv6] = lists.map(|list| list.join(","));
        let parsed = ResourceSet::from_strs(&asn, &ipv4, &ipv6).map(Resources);
        parsed.map_err(|error| anyhow!("{text:?} is not a list of prefixes, ranges and ASes: {error}"))
    }
}

impl TryFrom<String> for Resources {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<Resources> for String {
    fn from(resources: Resources) -> String {
        resources.to_string()
    }
}

impl fmt::Display for Resources {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lists = vec![self.0.ipv4().to_string(), self.0.ipv6().to_string(), self.0.asn().to_string()];
        lists.retain(|list| !list.is_empty());
        f.write_str(&lists.join(", "))
    }
}
