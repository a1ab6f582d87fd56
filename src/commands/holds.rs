//! `routewarden confirm` and `release`: an operator's word that a change of VRPs was meant.

use anyhow::Result;
use routewarden_core::Resource;

use super::{
    client::{Sidecar, failed},
    output::{self, Format},
};
use crate::api::pb;

#[derive(clap::Args)]
pub struct Confirm {
    #[command(flatten)]
    sidecar: Sidecar,
    /// Only the removals under this trust anchor
    #[arg(long, value_name = "NAME")]
    trust_anchor: Option<String>,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

#[derive(clap::Args)]
pub struct Release {
    #[command(flatten)]
    sidecar: Sidecar,
    /// A prefix, with all under it, or an origin
    #[arg(value_name = "PREFIX|AS")]
    resource: Resource,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

pub async fn confirm(Confirm { sidecar, trust_anchor, format }: Confirm) -> Result<()> {
    let request = pb::ConfirmRemovalsRequest { trust_anchor };
    let reply = sidecar.connect().await?.confirm_removals(request).await.map_err(failed)?.into_inner();
    match format {
        Format::Json => output::print_json([reply]),
        Format::Table => output::print_text(&format!("VRPs removed: {}\n", reply.vrps)),
    }
}

pub async fn release(Release { sidecar, resource, format }: Release) -> Result<()> {
    let request = pb::ReleaseHoldsRequest { resource: resource.to_string() };
    let reply = sidecar.connect().await?.release_holds(request).await.map_err(failed)?.into_inner();
    match format {
        Format::Json => output::print_json([reply]),
        Format::Table => output::print_text(&format!(
            "holds ended: {}; alarms cleared: {}\n",
            reply.holds, reply.downgrades
        )),
    }
}
