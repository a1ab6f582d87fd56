//! The keys of a `[[router]]` that are FRR's own.

use std::net::{IpAddr, SocketAddr};

use routewarden_driver::{Inject, SESSION_SOURCE};
use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub struct Settings {
    pub inject: Option<Inject>,
    /// Where bgpd listens for our session, if not at its router id.
    pub session: Option<SocketAddr>,
    pub session_source: IpAddr,
    /// Where we listen for its BMP feed.
    pub bmp: SocketAddr,
}

impl Default for Settings {
    fn default() -> Self {
        Settings {
            inject: None,
            session: None,
            session_source: SESSION_SOURCE,
            bmp: ([127, 0, 0, 1], 11019).into(),
        }
    }
}
