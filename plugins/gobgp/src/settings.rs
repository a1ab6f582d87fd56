//! The keys of a `[[router]]` that are GoBGP's own.

use std::net::{IpAddr, SocketAddr};

use routewarden_driver::{Inject, SESSION_SOURCE};
use serde::Deserialize;

#[derive(Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub struct Settings {
    inject: Option<Inject>,
    pub session: Option<SocketAddr>,
    pub session_source: Option<IpAddr>,
    /// Guard by RTR too, although that is slow.
    pub rtr_guard: bool,
}

/// The two ends of the session.
#[derive(Clone, Copy)]
pub struct Ends {
    pub router: SocketAddr,
    pub source: IpAddr,
}

impl Settings {
    /// `None` unless they ask for a session.
    pub fn ends(&self) -> Option<Ends> {
        (self.inject == Some(Inject::Session)).then(|| Ends {
            router: self.session.unwrap_or(([127, 0, 0, 1], 179).into()),
            source: self.session_source.unwrap_or(SESSION_SOURCE),
        })
    }
}
