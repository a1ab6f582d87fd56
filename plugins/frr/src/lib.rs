//! The plugin for FRR 8.4 and later.
//!
//! Routes come by BMP, and overrides go by a BGP session. The guard is an RTR feed and route-maps,
//! which are edited on bgpd's vty socket.

mod config;
mod exports;
mod feed;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod guard;
mod hook;
mod limits;
mod links;
mod looks;
mod mirror;
mod neighbors;
mod notation;
mod paths;
mod rpki;
mod sessions;
mod soft_in;
mod speaker;
mod vty;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use routewarden_core::Policy;
use routewarden_speaker::{Plugin, RouterSettings, Speaker};

pub struct Frr;

#[async_trait]
impl Plugin for Frr {
    fn kind(&self) -> &'static str {
        "frr"
    }

    fn validate(&self, router: &RouterSettings) -> Result<()> {
        ensure!(!router.log_refused, "`log_refused` is for BIRD");
        router.require_session()?;
        router.socket(vty::DEFAULT_SOCKET).map(drop)
    }

    fn needs_rtr(&self, _: &RouterSettings) -> bool {
        true
    }

    /// With RTRlib 0.8, bgpd aborts on the first route that it validates.
    fn takes_default_vrps(&self) -> bool {
        false
    }

    fn hook(&self, router: &RouterSettings, policy: &Policy) -> Result<String> {
        hook::text(router, policy.asn)
    }

    fn hook_advice(&self) -> &'static str {
        "load it with `vtysh -f`, and call it from each neighbour's route-maps as its comments say"
    }

    fn access_advice(&self) -> &'static str {
        "start bgpd with `-M rpki -M bmp`, make `api` its vty socket, and put this user in the group frrvty"
    }

    fn oldest_version(&self) -> &'static [u32] {
        &[8, 4]
    }

    async fn connect(&self, router: &RouterSettings) -> Result<Box<dyn Speaker>> {
        Ok(Box::new(speaker::Connection::open(router).await?))
    }
}
