//! `routewarden status`: asks a running sidecar for its state, or for one of its lists.

use std::time::Duration;

use anyhow::Result;
use futures_util::TryStreamExt;
use serde::Serialize;
use tonic::{Response, Status, Streaming};

use super::{
    client::{Sidecar, failed},
    output::{self, Format},
};
use crate::{alarms, api::pb};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    sidecar: Sidecar,
    /// List the overrides, with their reasons
    #[arg(long, group = "list")]
    overrides: bool,
    /// List the rejected routes, with their reasons
    #[arg(long, group = "list")]
    rejected: bool,
    /// List the downgrades that have alarms, with their causes
    #[arg(long, group = "list")]
    downgrades: bool,
    /// List the holds that changes of VRPs have started
    #[arg(long, group = "list")]
    holds: bool,
    /// List those of this router only
    #[arg(long, value_name = "NAME", requires = "list", conflicts_with_all = ["downgrades", "holds"])]
    router: Option<String>,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

pub async fn run(args: Args) -> Result<()> {
    let mut client = args.sidecar.connect().await?;
    let (router, format) = (args.router.unwrap_or_default(), args.format);
    if args.overrides {
        print_list(client.list_overrides(pb::ListOverridesRequest { router }).await, format, print_overrides)
            .await
    } else if args.rejected {
        let reply = client.list_rejected_routes(pb::ListRejectedRoutesRequest { router }).await;
        print_list(reply, format, print_rejected).await
    } else if args.downgrades {
        print_list(client.list_downgrades(pb::ListDowngradesRequest {}).await, format, print_downgrades).await
    } else if args.holds {
        print_list(client.list_holds(pb::ListHoldsRequest {}).await, format, print_holds).await
    } else {
        print_status(client.get_status(pb::GetStatusRequest {}).await.map_err(failed)?.into_inner(), format)
    }
}

async fn print_list<T: Serialize>(
    reply: Result<Response<Streaming<T>>, Status>,
    format: Format,
    print_table: fn(Vec<T>) -> Result<()>,
) -> Result<()> {
    let items: Vec<T> = reply.map_err(failed)?.into_inner().try_collect().await.map_err(failed)?;
    if format == Format::Json { output::print_json(items) } else { print_table(items) }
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

fn print_overrides(overrides: Vec<pb::Override>) -> Result<()> {
    let rows = overrides
        .into_iter()
        .map(|made| [made.router, made.prefix, made.kind, made.next_hop.unwrap_or_default(), made.reason]);
    output::print_table(&["ROUTER", "PREFIX", "KIND", "NEXT HOP", "REASON"], rows)
}

fn print_rejected(routes: Vec<pb::RejectedRoute>) -> Result<()> {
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

fn print_downgrades(downgrades: Vec<pb::Downgrade>) -> Result<()> {
    let rows = downgrades.into_iter().map(|each| {
        let lengths = format!("{}-{}", each.min_length, each.max_length);
        let origin = each.origin.map_or_else(|| "others".into(), |asn| format!("AS{asn}"));
        let routes = alarms::some_of(each.routes.iter()).unwrap_or_default();
        [each.time, each.change, each.prefix, lengths, origin, each.reason, routes]
    });
    output::print_table(&["TIME", "CHANGE", "PREFIX", "LENGTHS", "ORIGIN", "CAUSE", "ROUTES"], rows)
}

fn print_holds(holds: Vec<pb::Hold>) -> Result<()> {
    let rows = holds
        .into_iter()
        .map(|hold| [hold.prefix, hold.max_length.to_string(), format!("AS{}", hold.asn), hold.until]);
    output::print_table(&["PREFIX", "MAX LENGTH", "ORIGIN", "UNTIL"], rows)
}
