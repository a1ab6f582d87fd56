//! `routewarden status`: asks a running sidecar for its state, its overrides or its rejected routes.

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, anyhow};
use futures_util::TryStreamExt;

use super::output::{self, Format};
use crate::{
    alarms,
    api::{self, pb},
    policy_file::PolicyFile,
    state_dir::{SYSTEM_SOCKET, StateDir},
};

#[derive(clap::Args)]
pub struct Args {
    /// The policy file that the sidecar runs with
    #[arg(long, value_name = "FILE", conflicts_with = "socket")]
    config: Option<PathBuf>,
    /// The sidecar's API socket
    #[arg(long, value_name = "PATH", default_value = SYSTEM_SOCKET)]
    socket: PathBuf,
    /// List the overrides, with their reasons
    #[arg(long, group = "list")]
    overrides: bool,
    /// List the rejected routes, with their reasons
    #[arg(long, group = "list")]
    rejected: bool,
    /// List those of this router only
    #[arg(long, value_name = "NAME", requires = "list")]
    router: Option<String>,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

pub async fn run(args: Args) -> Result<()> {
    let socket = match &args.config {
        Some(path) => StateDir::find_socket(&PolicyFile::load(path)?),
        None => args.socket,
    };
    let mut client = api::connect(&socket).await?;
    let router = args.router.unwrap_or_default();
    let failed = |status: tonic::Status| anyhow!("{}", status.message());
    if args.overrides {
        let replies = client.list_overrides(pb::ListOverridesRequest { router }).await.map_err(failed)?;
        print_overrides(replies.into_inner().try_collect().await.map_err(failed)?, args.format)
    } else if args.rejected {
        let replies =
            client.list_rejected_routes(pb::ListRejectedRoutesRequest { router }).await.map_err(failed)?;
        print_rejected(replies.into_inner().try_collect().await.map_err(failed)?, args.format)
    } else {
        print_status(
            client.get_status(pb::GetStatusRequest {}).await.map_err(failed)?.into_inner(),
            args.format,
        )
    }
}

fn print_status(status: pb::Status, format: Format) -> Result<()> {
    if format == Format::Json {
        return output::print_json([status]);
    }
    let pb::Status { ready, mode, vrps, path_end_records, aspas, sources, routers, alarms } = status;
    let state = if ready { "ready" } else { "not ready" };
    output::print_text(&format!(
        "{state}, in {mode} mode, with {vrps} VRPs, {aspas} ASPAs and {path_end_records} path-end records\n"
    ))?;
    for pb::Alarm { kind, subject, message } in alarms {
        output::print_text(&format!("ALARM {kind}: {}\n", alarms::in_words(&subject, &message)))?;
    }
    if !sources.is_empty() {
        let rows = sources.into_iter().map(|source| {
            let age = source.age.map(|age| humantime::format_duration(Duration::from_secs(age)).to_string());
            [source.name, source.kind, source.state, source.records.to_string(), age.unwrap_or_default()]
        });
        output::print_text("\n")?;
        output::print_table(&["SOURCE", "KIND", "STATE", "RECORDS", "AGE"], rows)?;
    }
    if routers.is_empty() {
        return Ok(());
    }
    let rows = routers.into_iter().map(|router| {
        let state = match (router.connected, router.ready) {
            (false, _) => "down",
            (true, false) => "not ready",
            (true, true) => "ready",
        };
        let standing = router.overrides.iter().filter(|(_, count)| **count > 0);
        let overrides =
            standing.map(|(kind, count)| format!("{count} {kind}")).collect::<Vec<_>>().join(", ");
        let kind = format!("{} {}", router.kind, router.version);
        [router.name, kind, state.into(), router.routes.to_string(), router.rejected.to_string(), overrides]
    });
    output::print_text("\n")?;
    output::print_table(&["ROUTER", "KIND", "STATE", "ROUTES", "REJECTED", "OVERRIDES"], rows)
}

fn print_overrides(overrides: Vec<pb::Override>, format: Format) -> Result<()> {
    if format == Format::Json {
        return output::print_json(overrides);
    }
    let rows = overrides
        .into_iter()
        .map(|made| [made.router, made.prefix, made.kind, made.next_hop.unwrap_or_default(), made.reason]);
    output::print_table(&["ROUTER", "PREFIX", "KIND", "NEXT HOP", "REASON"], rows)
}

fn print_rejected(routes: Vec<pb::RejectedRoute>, format: Format) -> Result<()> {
    if format == Format::Json {
        return output::print_json(routes);
    }
    let rows = routes.into_iter().map(|route| {
        let vrps: Vec<_> =
            route.vrps.iter().map(|vrp| format!("{}-{} AS{}", vrp.prefix, vrp.max_length, vrp.asn)).collect();
        let hijack = if route.hijack { "yes" } else { "no" };
        [
            route.router,
            route.prefix,
            route.as_path,
            route.neighbor_address,
            hijack.into(),
            route.reason,
            vrps.join(", "),
        ]
    });
    output::print_table(&["ROUTER", "PREFIX", "PATH", "NEIGHBOUR", "HIJACK", "REASON", "COVERING VRPS"], rows)
}
