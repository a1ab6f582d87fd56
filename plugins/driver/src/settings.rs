//! The keys that a `[[router]]` of any kind has.

use std::{
    net::{IpAddr, Ipv4Addr},
    path::Path,
};

use anyhow::{Result, ensure};
use routewarden_core::{Asn, Neighbor, keywords};
use serde::Deserialize;

/// Our own address on a session to a router, unless its entry names another.
pub const SESSION_SOURCE: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 2));

keywords! {
    /// How overrides reach a router.
    pub enum Inject {
        Api = "api",
        Session = "session",
    }
}

impl Inject {
    /// For a kind of router that always injects by session.
    pub fn require_session(given: Option<Inject>) -> Result<()> {
        ensure!(
            given != Some(Inject::Api),
            "inject = \"api\" is for GoBGP: this kind takes only \"session\""
        );
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouterSettings {
    pub name: String,
    pub kind: String,
    /// Where the router takes commands. Each plugin has a default.
    pub api: Option<String>,
    /// The router forwards by the kernel table that the sidecar sees.
    #[serde(default = "yes")]
    pub kernel: bool,
    /// The router's own AS, where the policy's `asn` is that of a confederation.
    pub member_asn: Option<Asn>,
    #[serde(default, rename = "neighbor")]
    pub neighbors: Vec<Neighbor>,
}

fn yes() -> bool {
    true
}

impl RouterSettings {
    /// `api`, for a router that takes commands on a Unix socket.
    pub fn socket<'a>(&'a self, default: &'a str) -> Result<&'a Path> {
        let api = self.api.as_deref().unwrap_or(default);
        let path = Path::new(api.strip_prefix("unix://").unwrap_or(api));
        ensure!(path.is_absolute(), "api = {api:?} is not the whole path of a socket, such as {default:?}");
        Ok(path)
    }
}
