//! The plugin for BIRD 2 and 3.
//!
//! Accepted routes come over an iBGP session with ADD-PATH, and our overrides go over another.
//! Refused routes are read from the control socket. The guard is an RTR feed and generated filters.

mod accepted;
mod calls;
mod config;
mod control;
mod files;
mod filtered;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod generate;
mod guard;
mod hook;
mod listing;
mod loaded;
mod lookup;
mod protocols;
mod review;
mod speaker;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use routewarden_core::Policy;
use routewarden_speaker::{Plugin, RouterSettings, Speaker};

pub struct Bird;

#[async_trait]
impl Plugin for Bird {
    fn kind(&self) -> &'static str {
        "bird"
    }

    fn validate(&self, router: &RouterSettings) -> Result<()> {
        ensure!(router.bmp.is_none(), "`bmp` is for FRR");
        router.require_session()?;
        router.socket(control::DEFAULT_SOCKET).map(drop)
    }

    fn needs_rtr(&self, _: &RouterSettings) -> bool {
        true
    }

    fn hook(&self, router: &RouterSettings, policy: &Policy) -> Result<String> {
        hook::text(router, policy.asn)
    }

    fn hook_advice(&self) -> &'static str {
        "save it as a file, include and call it as its comments say, and run `birdc configure`"
    }

    fn access_advice(&self) -> &'static str {
        "start BIRD, make `api` its control socket, and put this user in the group bird"
    }

    fn oldest_version(&self) -> &'static [u32] {
        &[2, 0, 12]
    }

    async fn connect(&self, router: &RouterSettings) -> Result<Box<dyn Speaker>> {
        Ok(Box::new(speaker::Connection::open(router).await?))
    }
}
