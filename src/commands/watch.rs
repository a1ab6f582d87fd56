//! `routewarden watch`: prints a running sidecar's events as they come.

use anyhow::{Result, bail};
use routewarden_api::pb;
use routewarden_base::output::{self, Format};

use super::{
    client::{Sidecar, failed, reply},
    lists::Filter,
};

#[derive(clap::Args)]
pub struct Args {
    /// How to print the events
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    #[command(flatten)]
    filter: Filter,
    #[command(flatten)]
    sidecar: Sidecar,
}

pub async fn run(Args { format, filter, sidecar }: Args) -> Result<()> {
    let mut events =
        reply(sidecar.connect().await?.watch(pb::WatchRequest { filter: filter.message() }).await)?;
    while let Some(event) = events.message().await.map_err(failed)? {
        let router = event.router.as_ref().map(|name| format!("{name}: ")).unwrap_or_default();
        match format {
            Format::Json => output::print_json([event])?,
            Format::Table => output::print_lines([format!("{}  {router}{}", event.time, event.message)])?,
        }
    }
    bail!("the sidecar has stopped")
}
