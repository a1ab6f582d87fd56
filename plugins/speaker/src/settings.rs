//! A `[[router]]` entry of the policy file.

use std::{
    net::{IpAddr, SocketAddr},
    path::Path,
};

use anyhow::{Result, bail, ensure};
use routewarden_core::{Asn, Neighbor, keywords};
use serde::Deserialize;

keywords! {
    pub enum Inject {
        Api = "api",
        Session = "session",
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
    /// How overrides reach a router that offers a choice.
    pub inject: Option<Inject>,
    /// Where the router listens for our BGP session. Each plugin has a default.
    pub session: Option<SocketAddr>,
    /// Our own address on that session.
    pub session_source: Option<IpAddr>,
    /// Where we listen for the router's BMP feed.
    pub bmp: Option<SocketAddr>,
    /// Guard by RTR too, on a router where that is slow.
    #[serde(default)]
    pub rtr_guard: bool,
    /// Have the guard log what it refuses, on a router that tells of it sooner that way.
    #[serde(default)]
    pub log_refused: bool,
    #[serde(default, rename = "neighbor")]
    pub neighbors: Vec<Neighbor>,
}

fn yes() -> bool {
    true
}

impl RouterSettings {
    /// An entry with every other key left out.
    pub fn new(name: &str, kind: &str, api: Option<String>) -> Self {
        RouterSettings {
            name: name.into(),
            kind: kind.into(),
            api,
            kernel: true,
            member_asn: None,
            inject: None,
            session: None,
            session_source: None,
            bmp: None,
            rtr_guard: false,
            log_refused: false,
            neighbors: Vec::new(),
        }
    }

    pub fn session_source(&self) -> IpAddr {
        self.session_source.unwrap_or([127, 0, 0, 2].into())
    }

    /// `api`, for a router that takes commands on a Unix socket.
    pub fn socket<'a>(&'a self, default: &'a str) -> Result<&'a Path> {
        let api = self.api.as_deref().unwrap_or(default);
        let path = Path::new(api.strip_prefix("unix://").unwrap_or(api));
        ensure!(path.is_absolute(), "api = {api:?} is not the whole path of a socket, such as {default:?}");
        Ok(path)
    }

    /// Refuses the settings that mean nothing to a router which always injects by session.
    pub fn require_session(&self) -> Result<()> {
        match (self.inject, self.rtr_guard) {
            (Some(Inject::Api), _) => {
                bail!("inject = \"api\" is for GoBGP: this kind takes only \"session\"")
            }
            (_, true) => bail!("`rtr_guard` is for GoBGP: this kind is always guarded by RTR"),
            _ => Ok(()),
        }
    }

    /// Whether a connection made for these settings also serves `other`.
    pub fn connects_like(&self, other: &RouterSettings) -> bool {
        *self == RouterSettings { neighbors: self.neighbors.clone(), ..other.clone() }
    }
}
