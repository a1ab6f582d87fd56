//! Interfaces, without which a link-local address names nobody.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr},
    str::FromStr,
};

use serde::{Deserialize, Deserializer, de};

/// The name of a network interface. It holds nothing that could end a string in a router's filter.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Interface([u8; 15]);

/// Text that is not the name of an interface.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("{0:?} is not an interface: write up to 15 letters, digits and any of . _ - + @")]
pub struct InterfaceError(String);

impl Interface {
    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default().trim_end_matches('\0')
    }
}

impl FromStr for Interface {
    type Err = InterfaceError;

    fn from_str(text: &str) -> Result<Self, InterfaceError> {
        let mut name = [0; 15];
        let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-+@".contains(&byte));
        let place = name.get_mut(..text.len()).filter(|_| is_plain && !text.is_empty());
        place.ok_or_else(|| InterfaceError(text.into()))?.copy_from_slice(text.as_bytes());
        Ok(Interface(name))
    }
}

impl fmt::Display for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

impl<'de> Deserialize<'de> for Interface {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

/// A neighbour's link-local address, and the interface on which it has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Link {
    pub address: Ipv6Addr,
    pub interface: Interface,
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}%{}", self.address, self.interface)
    }
}

pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

#[test]
fn only_a_plain_name_is_an_interface() {
    assert_eq!("eth0.100".parse::<Interface>().unwrap().to_string(), "eth0.100");
    for text in ["", "a\"; accept;", "a b", "sixteen-letters-", "é"] {
        assert!(text.parse::<Interface>().is_err(), "{text}");
    }
}
