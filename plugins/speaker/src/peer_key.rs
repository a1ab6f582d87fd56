//! Tells neighbours apart in a feed that names no interface.

use std::net::IpAddr;

use routewarden_core::{Asn, Session, is_link_local};

/// A neighbour's address and, since several can have one link-local address, then its AS and
/// router id too. For any other address those are left out: a router may have forgotten them by
/// the time it reports the neighbour down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PeerKey {
    pub address: IpAddr,
    identity: Option<(Asn, u32)>,
}

impl PeerKey {
    pub fn new(address: IpAddr, asn: Asn, router_id: u32) -> Self {
        PeerKey { address, identity: is_link_local(address).then_some((asn, router_id)) }
    }

    pub fn of(session: &Session) -> Self {
        PeerKey::new(session.address, session.asn, session.router_id)
    }
}
