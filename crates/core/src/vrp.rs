//! Validated ROA payloads, and origin validation against them (RFC 6811).

use serde::{Deserialize, Serialize};

use crate::{Asn, Family, Prefix};

/// A statement that `asn` may originate `prefix` and its sub-prefixes up to `max_length`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Vrp {
    prefix: Prefix,
    max_length: u8,
    asn: Asn,
}

#[derive(Deserialize)]
struct Unchecked {
    prefix: Prefix,
    max_length: u32,
    asn: Asn,
}

impl TryFrom<Unchecked> for Vrp {
    type Error = VrpError;

    fn try_from(fields: Unchecked) -> Result<Self, VrpError> {
        Vrp::new(fields.prefix, fields.max_length, fields.asn)
    }
}

/// A maximum length that the prefix cannot have.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("maximum length \"{max_length}\" does not fit {prefix}: it must be from {} to {}", prefix.length(), prefix.family().width())]
pub struct VrpError {
    prefix: Prefix,
    max_length: u32,
}

impl Vrp {
    pub fn new(prefix: Prefix, max_length: u32, asn: Asn) -> Result<Self, VrpError> {
        u8::try_from(max_length)
            .ok()
            .filter(|length| (prefix.length()..=prefix.family().width()).contains(length))
            .map(|max_length| Vrp { prefix, max_length, asn })
            .ok_or(VrpError { prefix, max_length })
    }

    /// One that allows just this route.
    pub fn exact(prefix: Prefix, asn: Asn) -> Self {
        Vrp { prefix, max_length: prefix.length(), asn }
    }

    /// The part of it that lies at or under `prefix`.
    pub fn narrowed(&self, prefix: Prefix) -> Option<Vrp> {
        if prefix.contains(self.prefix) {
            return Some(*self);
        }
        (self.prefix.contains(prefix) && prefix.length() <= self.max_length)
            .then_some(Vrp { prefix, ..*self })
    }

    pub fn prefix(&self) -> Prefix {
        self.prefix
    }

    pub fn max_length(&self) -> u8 {
        self.max_length
    }

    pub fn asn(&self) -> Asn {
        self.asn
    }

    pub fn is_as0(&self) -> bool {
        self.asn == Asn::ZERO
    }
}

impl std::fmt::Display for Vrp {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}-{} {}", self.prefix, self.max_length, self.asn)
    }
}

keywords! {
    /// The outcome of origin validation.
    pub enum Rov {
        Valid = "valid",
        NotFound = "not-found",
        InvalidOrigin = "invalid-origin",
        /// A covering VRP names the origin, but the prefix is too long for it.
        InvalidLength = "invalid-length",
    }
}

impl Rov {
    pub fn is_invalid(self) -> bool {
        matches!(self, Rov::InvalidOrigin | Rov::InvalidLength)
    }
}

const NONE: u32 = u32::MAX;
const INDEX_BITS: u32 = 16;

/// A set of VRPs: a sorted array in which each entry links to the one before it that holds it.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct VrpTable {
    vrps: Vec<Vrp>,
    parents: Vec<u32>,
    /// What the search reads in place of `vrps`, which is six times the size.
    keys: Vec<u32>,
    /// Where each bucket starts. Empty for a small table.
    index: Vec<u32>,
    as0: Vec<Vrp>,
}

fn bucket(prefix: Prefix) -> usize {
    let family = usize::from(prefix.family() == Family::Ipv6);
    family << INDEX_BITS | (prefix.bits() >> (128 - INDEX_BITS)) as usize
}

/// Keeps the order within a bucket. IPv6 prefixes that agree in their first 48 bits share one.
fn key(prefix: Prefix) -> u32 {
    let length = if prefix.family() == Family::Ipv4 { prefix.length() } else { 0 };
    (prefix.bits() >> (96 - INDEX_BITS)) as u32 | u32::from(length)
}

impl FromIterator<Vrp> for VrpTable {
    fn from_iter<I: IntoIterator<Item = Vrp>>(vrps: I) -> Self {
        let mut vrps: Vec<Vrp> = vrps.into_iter().collect();
        vrps.sort();
        vrps.dedup();
        vrps.shrink_to_fit();

        let mut parents: Vec<u32> = Vec::with_capacity(vrps.len());
        for (at, vrp) in vrps.iter().enumerate() {
            let mut parent = (at as u32).wrapping_sub(1);
            while parent != NONE && !vrps[parent as usize].prefix.contains(vrp.prefix) {
                parent = parents[parent as usize];
            }
            parents.push(parent);
        }

        let (mut index, mut keys) = (Vec::new(), Vec::new());
        if vrps.len() > 1000 {
            keys = vrps.iter().map(|vrp| key(vrp.prefix)).collect();
            for (at, vrp) in vrps.iter().enumerate() {
                index.resize(bucket(vrp.prefix) + 1, at as u32);
            }
            index.resize((2 << INDEX_BITS) + 1, vrps.len() as u32);
        }
        let as0 = vrps.iter().copied().filter(Vrp::is_as0).collect();
        VrpTable { vrps, parents, keys, index, as0 }
    }
}

impl VrpTable {
    /// The most VRPs that one source may give.
    pub const LIMIT: usize = 10_000_000;

    /// Every VRP once, sorted by prefix.
    pub fn as_slice(&self) -> &[Vrp] {
        &self.vrps
    }

    pub fn contains(&self, vrp: &Vrp) -> bool {
        self.vrps.binary_search(vrp).is_ok()
    }

    pub(crate) fn as0(&self) -> impl Iterator<Item = &Vrp> {
        self.as0.iter()
    }

    /// The VRPs whose prefix holds `prefix`, most specific first.
    #[inline]
    pub fn covering(&self, prefix: Prefix) -> impl Iterator<Item = &Vrp> {
        let mut at = (self.count_up_to(prefix) as u32).wrapping_sub(1);
        std::iter::from_fn(move || {
            let vrp = self.vrps.get(at as usize)?;
            at = self.parents[at as usize];
            Some(vrp)
        })
        .skip_while(move |vrp| !vrp.prefix.contains(prefix))
    }

    /// How many VRPs have this prefix, or one that sorts before it.
    #[inline]
    fn count_up_to(&self, prefix: Prefix) -> usize {
        let among =
            |start, end| start + self.vrps[start..end].partition_point(|vrp: &Vrp| vrp.prefix <= prefix);
        let Some(&[start, end]) = self.index.get(bucket(prefix)..bucket(prefix) + 2) else {
            return among(0, self.vrps.len());
        };
        let (start, keys, key) = (start as usize, &self.keys[start as usize..end as usize], key(prefix));
        let after = start + keys.partition_point(|other| *other <= key);
        if prefix.family() == Family::Ipv4 || after == start || self.vrps[after - 1].prefix <= prefix {
            return after;
        }
        among(start + keys.partition_point(|other| *other < key), after)
    }

    /// The VRPs for `prefix` and for prefixes under it.
    pub fn under(&self, prefix: Prefix) -> impl Iterator<Item = &Vrp> {
        let start = self.vrps.partition_point(|vrp| vrp.prefix < prefix);
        self.vrps[start..].iter().take_while(move |vrp| prefix.contains(vrp.prefix))
    }

    /// VRPs that allow what `other` does, less every route that this table covers.
    pub fn uncovered_part(&self, other: Vrp) -> Vec<Vrp> {
        let (mut part, mut open) = (Vec::new(), vec![other]);
        while let Some(vrp) = open.pop() {
            if self.covering(vrp.prefix).next().is_some() {
                continue;
            }
            if vrp.max_length == vrp.prefix.length() || self.under(vrp.prefix).next().is_none() {
                part.push(vrp);
            } else {
                part.push(Vrp::exact(vrp.prefix, vrp.asn));
                open.extend(
                    vrp.prefix.children().into_iter().flatten().filter_map(|half| vrp.narrowed(half)),
                );
            }
        }
        part
    }

    /// Validates a route. `origin` is `None` for a path that ends in an AS_SET.
    pub fn validate(&self, prefix: Prefix, origin: Option<Asn>) -> Rov {
        let mut outcome = Rov::NotFound;
        for vrp in self.covering(prefix) {
            if Some(vrp.asn) == origin && !vrp.is_as0() {
                if prefix.length() <= vrp.max_length {
                    return Rov::Valid;
                }
                outcome = Rov::InvalidLength;
            } else if outcome == Rov::NotFound {
                outcome = Rov::InvalidOrigin;
            }
        }
        outcome
    }

    /// Whether one VRP allows every route that `other` does.
    pub fn allows_all_of(&self, other: &Vrp) -> bool {
        self.covering(other.prefix).any(|vrp| vrp.asn == other.asn && vrp.max_length >= other.max_length)
    }

    /// Whether `prefix` is covered, yet no VRP allows its length: invalid from any origin.
    pub fn is_too_long(&self, prefix: Prefix) -> bool {
        let mut covering = self.covering(prefix).peekable();
        covering.peek().is_some() && covering.all(|vrp| vrp.is_as0() || vrp.max_length < prefix.length())
    }

    /// If any VRP is for a whole address space, the table with two halves in its place. That gives
    /// the same verdicts, except on the default route.
    pub fn with_defaults_halved(&self) -> Option<VrpTable> {
        let defaults = Family::ALL
            .map(|family| Prefix::halves(family)[0])
            .map(|half| self.covering(half).any(|vrp| vrp.prefix.is_default()));
        let (whole, others) = (
            self.vrps.iter().filter(|vrp| vrp.prefix.is_default()),
            self.vrps.iter().filter(|vrp| !vrp.prefix.is_default()),
        );
        let halves = whole.flat_map(|vrp| {
            // One that allows nothing longer still makes every other route invalid.
            let (max_length, asn) =
                if vrp.max_length == 0 { (1, Asn::ZERO) } else { (vrp.max_length, vrp.asn) };
            Prefix::halves(vrp.prefix.family()).map(|prefix| Vrp { prefix, max_length, asn })
        });
        defaults.contains(&true).then(|| others.copied().chain(halves).collect())
    }

    /// The VRPs that are in just one of the two tables, in order. The flag is set for those of `new`.
    pub fn changes<'a>(&'a self, new: &'a VrpTable) -> impl Iterator<Item = (Vrp, bool)> + 'a {
        crate::sorted_changes(&self.vrps, &new.vrps).map(|(vrp, added)| (*vrp, added))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn verdicts_follow_rfc_6811() {
        let vrp = |prefix: &str, length, asn| Vrp::new(prefix.parse().unwrap(), length, Asn(asn)).unwrap();
        let table: VrpTable =
            [vrp("10.0.0.0/16", 24, 1), vrp("10.0.8.0/21", 21, 2), vrp("2001:db8::/32", 128, 0)]
                .into_iter()
                .collect();
        for (prefix, origin, expected) in [
            ("10.0.0.0/16", Some(1), Rov::Valid),
            ("10.0.9.0/24", Some(1), Rov::Valid),
            ("10.0.8.0/21", Some(2), Rov::Valid),
            ("10.0.9.0/24", Some(2), Rov::InvalidLength),
            ("10.0.0.0/25", Some(1), Rov::InvalidLength),
            ("10.0.16.0/24", Some(2), Rov::InvalidOrigin),
            ("10.0.0.0/16", None, Rov::InvalidOrigin),
            ("10.0.0.0/15", Some(1), Rov::NotFound),
            ("10.1.0.0/16", None, Rov::NotFound),
            ("a00::/16", Some(1), Rov::NotFound),
            ("2001:db8::/48", Some(0), Rov::InvalidOrigin),
        ] {
            assert_eq!(
                table.validate(prefix.parse().unwrap(), origin.map(Asn)),
                expected,
                "{prefix} {origin:?}"
            );
        }
    }

    #[test]
    fn halving_a_default_vrp_keeps_the_verdicts() {
        for max_length in [0, 8] {
            let table: VrpTable =
                [Vrp::new("0.0.0.0/0".parse().unwrap(), max_length, Asn(1)).unwrap()].into_iter().collect();
            let halved = table.with_defaults_halved().unwrap();
            assert!(halved.with_defaults_halved().is_none());
            for (prefix, origin) in
                [("0.0.0.0/1", 1), ("200.0.0.0/8", 1), ("200.0.0.0/8", 2), ("10.0.0.0/9", 1)]
            {
                let invalid = |table: &VrpTable| {
                    table.validate(prefix.parse().unwrap(), Some(Asn(origin))).is_invalid()
                };
                assert_eq!(invalid(&halved), invalid(&table), "{prefix}");
            }
        }
    }

    #[test]
    fn an_indexed_table_finds_what_a_plain_search_does() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut any = || {
            let address: std::net::IpAddr = match random.bool() {
                true => std::net::Ipv4Addr::from_bits(random.u32(..) & 0xc003_c003).into(),
                false => std::net::Ipv6Addr::from_bits(random.u128(..) & 0xc001_8000_0003_c000 << 64).into(),
            };
            Prefix::truncating(address, random.u32(..=if address.is_ipv4() { 32 } else { 56 })).unwrap()
        };
        let table: VrpTable = (0..3000).map(|asn| Vrp::exact(any(), Asn(asn))).collect();
        for prefix in (0..1000).map(|_| any()) {
            let expected = table.as_slice().iter().rev().filter(|vrp| vrp.prefix.contains(prefix));
            assert!(table.covering(prefix).eq(expected), "{prefix}");
        }
    }
}
