//! The hook's text, and the names in it.

use std::net::SocketAddr;

use anyhow::Result;
use routewarden_core::Asn;
use routewarden_speaker::{RouterSettings, bgp};

use crate::generate;

/// The protocols that take our routes, and that show us BIRD's.
///
/// When an ADD-PATH session opens, BIRD 3.0 and 3.1 send it their filtered routes too, and never
/// withdraw them. If the same session later refuses a route, as one does its own, BIRD can abort.
pub const SESSIONS: [&str; 2] = ["rw_session", "rw_watch"];

/// Whether a protocol is the hook's or the guard's.
pub fn is_ours(protocol: &str) -> bool {
    let others = ["rw_direct", "rw_pipe4", "rw_pipe6", generate::RTR, generate::PATH_END];
    SESSIONS.contains(&protocol) || others.contains(&protocol)
}

pub fn session_address(router: &RouterSettings) -> SocketAddr {
    router.session.unwrap_or(([127, 0, 0, 1], 1790).into())
}

pub fn watch_address(router: &RouterSettings) -> SocketAddr {
    let session = session_address(router);
    SocketAddr::new(session.ip(), session.port().wrapping_add(1))
}

/// Only numbers, addresses and our own password go into it: no text of the policy file does.
pub fn text(router: &RouterSettings, asn: Asn) -> Result<String> {
    let address = session_address(router);
    Ok(include_str!("hook.conf")
        .replace("@ADDRESS@", &address.ip().to_string())
        .replace("@PORT@", &address.port().to_string())
        .replace("@WATCH_PORT@", &watch_address(router).port().to_string())
        .replace("@SOURCE@", &router.session_source().to_string())
        .replace("@ASN@", &asn.0.to_string())
        .replace("@PASSWORD@", &bgp::new_password()?))
}
