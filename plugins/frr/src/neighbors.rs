//! bgpd's neighbours, with what they inherit from peer groups filled in.

use std::{collections::BTreeMap, net::IpAddr};

use anyhow::Result;
use routewarden_core::Asn;
use serde::Deserialize;

use crate::vty::Vty;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Neighbor {
    /// Its address, or the interface of an unnumbered one.
    #[serde(skip)]
    pub name: String,
    bgp_neighbor_addr: Option<String>,
    /// AS0 while a session with `remote-as external` is down.
    pub remote_as: Option<Asn>,
    pub local_as: Option<Asn>,
    #[serde(default)]
    pub bgp_state: String,
    #[serde(default)]
    pub local_role: String,
    pub host_local: Option<String>,
    #[serde(default)]
    address_family_info: BTreeMap<String, AddressFamily>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AddressFamily {
    pub route_map_for_incoming_advertisements: Option<String>,
    pub route_map_for_outgoing_advertisements: Option<String>,
    #[serde(default)]
    pub inbound_soft_config_permit: bool,
    #[serde(default)]
    pub route_reflector_client: bool,
}

impl Neighbor {
    pub fn address(&self) -> Option<IpAddr> {
        self.bgp_neighbor_addr.as_deref().unwrap_or(&self.name).parse().ok()
    }

    pub fn is_established(&self) -> bool {
        self.bgp_state == "Established"
    }

    /// The unicast families that it is active in, by the words that commands use.
    pub fn unicast(&self) -> impl Iterator<Item = (&'static str, &AddressFamily)> {
        [("ipv4", "ipv4Unicast"), ("ipv6", "ipv6Unicast")]
            .into_iter()
            .filter_map(|(word, key)| Some((word, self.address_family_info.get(key)?)))
    }
}

/// Every neighbour of the default instance but ourselves.
pub async fn list(vty: &mut Vty, ourselves: IpAddr) -> Result<Vec<Neighbor>> {
    let listed: BTreeMap<String, serde_json::Value> = vty.json("show bgp neighbors").await?;
    let mut neighbors = Vec::new();
    for (name, details) in listed.into_iter().filter(|(_, details)| details.is_object()) {
        neighbors.push(Neighbor { name, ..serde_json::from_value(details)? });
    }
    neighbors.retain(|neighbor| neighbor.address() != Some(ourselves));
    Ok(neighbors)
}
