//! The names of prefixes, and the two types of record.

use std::{fmt, net::IpAddr, str::FromStr};

use anyhow::{Context, Error, Result, bail, ensure};
use hickory_net::proto::rr::{Name, RecordType};
use routewarden_core::{Asn, Family, Prefix};
use serde::{Deserialize, Serialize};

pub(crate) const RLOCK: RecordType = RecordType::Unknown(65400);
pub(crate) const SRO: RecordType = RecordType::Unknown(65401);

/// The bits in a label of the reverse tree, and the tree's name.
fn tree(family: Family) -> (u8, &'static str) {
    if family == Family::Ipv4 { (8, "in-addr.arpa.") } else { (4, "ip6.arpa.") }
}

/// The name of a prefix's whole octets or nibbles.
fn whole_labels(prefix: Prefix) -> String {
    let (step, root) = tree(prefix.family());
    let label = |index: u8| {
        let value = prefix.bits() << (index * step) >> (128 - step);
        if step == 8 { format!("{value}.") } else { format!("{value:x}.") }
    };
    (0..prefix.length() / step).rev().map(label).collect::<String>() + root
}

/// Where a prefix's SROs stand.
pub fn name_of(prefix: Prefix) -> String {
    let rest = prefix.length() - prefix.length() % tree(prefix.family()).0..prefix.length();
    let bits: String = rest.rev().map(|index| format!("{}.", prefix.bits() << index >> 127)).collect();
    format!("{bits}m.{}", whole_labels(prefix))
}

/// The apex of a zone, in lower case with its last dot.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Zone(String);

impl Zone {
    pub(crate) fn of(name: &Name) -> Zone {
        Zone(name.to_lowercase().to_ascii())
    }

    /// The zones that may hold a prefix's name, nearest first.
    pub(crate) fn above(prefix: Prefix) -> impl Iterator<Item = Zone> {
        let parent =
            |name: &String| Some(name.split_once('.')?.1.to_string()).filter(|rest| !rest.is_empty());
        std::iter::successors(Some(name_of(prefix)), parent).map(Zone)
    }

    /// Whether a prefix's name lies at or under this apex.
    pub fn holds(&self, prefix: Prefix) -> bool {
        Zone::above(prefix).any(|zone| zone == *self)
    }

    /// The addresses that it is for, if it lies in a reverse tree.
    pub fn prefix(&self) -> Option<Prefix> {
        let (family, labels) = Family::ALL
            .into_iter()
            .find_map(|family| Some((family, self.0.strip_suffix(tree(family).1)?)))?;
        let (mut step, mut bits, mut length) = (tree(family).0, 0_u128, 0_u8);
        for label in labels.rsplit('.').skip(1) {
            if label == "m" && step > 1 {
                step = 1;
                continue;
            }
            let value = u8::from_str_radix(label, if step == 4 { 16 } else { 10 }).ok().map(u128::from)?;
            length = Some(length + step).filter(|length| *length <= family.width() && value >> step == 0)?;
            bits |= value << (128 - length);
        }
        let address = match family {
            Family::Ipv4 => IpAddr::V4(((bits >> 96) as u32).into()),
            Family::Ipv6 => IpAddr::V6(bits.into()),
        };
        Prefix::truncating(address, length.into()).ok()
    }
}

impl FromStr for Zone {
    type Err = Error;

    fn from_str(text: &str) -> Result<Zone> {
        let zone = Zone(text.trim().trim_end_matches('.').to_lowercase() + ".");
        let is_canonical = zone.prefix().is_some_and(|prefix| zone.holds(prefix));
        ensure!(is_canonical, "{text:?} is not a reverse zone: write it like 2.0.192.in-addr.arpa");
        Ok(zone)
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A Secure Route Origin. No flag is defined.
pub(crate) struct Sro {
    pub origin: Asn,
    limit: u8,
    pub activation: i64,
}

impl Sro {
    pub fn decode(data: &[u8]) -> Result<Sro> {
        let &[a, b, c, d, _flags, limit, ref time @ ..] = data else { bail!("an SRO is cut short") };
        let time =
            time.try_into().ok().with_context(|| format!("an SRO has {} bytes, not 10", data.len()))?;
        Ok(Sro {
            origin: Asn(u32::from_be_bytes([a, b, c, d])),
            limit,
            activation: u32::from_be_bytes(time).into(),
        })
    }

    /// A wildcard reaches names of many lengths, and the limit says which it is for.
    pub fn reaches(&self, prefix: Prefix) -> bool {
        self.limit == 0 || prefix.length() <= self.limit
    }
}

/// A line of a zone file, in the generic form of RFC 3597.
pub fn origin_line(prefix: Prefix, origin: Asn) -> String {
    format!("{} IN TYPE65401 \\# 10 {:08x}000000000000 ; {prefix} {origin}", name_of(prefix), origin.0)
}

pub fn lock_line(zone: &Zone) -> String {
    format!("{zone} IN TYPE65400 \\# 0 ; RLOCK")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_whole_labels_and_then_bits() {
        for (prefix, name) in [
            ("8.0.0.0/8", "m.8.in-addr.arpa."),
            ("129.82.64.0/18", "1.0.m.82.129.in-addr.arpa."),
            ("0.0.0.0/0", "m.in-addr.arpa."),
            ("192.0.2.255/32", "m.255.2.0.192.in-addr.arpa."),
            ("2001:db8:8000::/34", "0.1.m.8.b.d.0.1.0.0.2.ip6.arpa."),
        ] {
            let prefix = prefix.parse().unwrap();
            assert_eq!(name_of(prefix), name);
            assert_eq!(name.parse::<Zone>().unwrap().prefix(), Some(prefix));
        }
    }

    #[test]
    fn only_reverse_zones_are_taken() {
        assert!("8.IN-ADDR.ARPA".parse::<Zone>().unwrap().holds("8.8.8.0/24".parse().unwrap()));
        for bad in [
            "example.com",
            "256.in-addr.arpa",
            "08.in-addr.arpa",
            "8in-addr.arpa",
            "1.1.1.1.1.in-addr.arpa",
            "",
        ] {
            assert!(bad.parse::<Zone>().is_err(), "{bad}");
        }
    }
}
