//! The plugin for GoBGP 3 and 4, over its gRPC API.

mod announce;
mod api;
mod audiences;
mod codec;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod guard;
mod hook;
mod inject;
mod janitor;
mod lengths;
mod neighbor;
mod path_patterns;
mod peers;
mod rib;
mod rtr_guard;
mod sets;
mod speaker;
mod unread;
mod watch;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use routewarden_core::Policy;
use routewarden_speaker::{Plugin, RouterSettings, Speaker};

pub use self::janitor::{JANITOR_COMMAND, run_janitor};
use self::neighbor::Ends;

pub struct Gobgp;

fn address(router: &RouterSettings) -> &str {
    router.api.as_deref().unwrap_or("127.0.0.1:50051")
}

#[async_trait]
impl Plugin for Gobgp {
    fn kind(&self) -> &'static str {
        "gobgp"
    }

    fn validate(&self, router: &RouterSettings) -> Result<()> {
        ensure!(router.bmp.is_none(), "`bmp` is not for GoBGP, whose API reports its routes");
        ensure!(!router.log_refused, "`log_refused` is for BIRD");
        match Ends::of(router) {
            Some(ends) => ensure!(
                ends.router.is_ipv4() == ends.source.is_ipv4(),
                "`session` and `session_source` must be of one address family"
            ),
            None => ensure!(
                router.session.is_none() && router.session_source.is_none(),
                "`session` and `session_source` need inject = \"session\""
            ),
        }
        api::endpoint(address(router)).map(drop)
    }

    fn needs_rtr(&self, router: &RouterSettings) -> bool {
        router.rtr_guard
    }

    fn hook(&self, router: &RouterSettings, _: &Policy) -> Result<String> {
        Ok(hook::text(Ends::of(router).map(|ends| ends.source)))
    }

    fn hook_advice(&self) -> &'static str {
        "merge it into gobgpd's configuration as its comments say, and send gobgpd SIGHUP"
    }

    fn access_advice(&self) -> &'static str {
        "start gobgpd, and make `api` match its --api-hosts"
    }

    fn oldest_version(&self) -> &'static [u32] {
        &[3]
    }

    async fn connect(&self, router: &RouterSettings) -> Result<Box<dyn Speaker>> {
        Ok(Box::new(speaker::Connection::open(router).await?))
    }

    async fn abandon(&self, router: &RouterSettings) -> Result<()> {
        if router.kernel { janitor::remove_discards().await } else { Ok(()) }
    }
}
