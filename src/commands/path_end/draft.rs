//! `routewarden path-end draft`: proposes a record, or tries one on the routes that have been seen.
//!
//! A forgotten neighbour makes every adopter reject a working route, so whatever is in doubt is listed.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use routewarden_base::output::{self, Format};
use routewarden_core::{AsPath, Asn, Depth, Hop, PathEndRecord, PathEndTable, Prefix, Relationship};
use routewarden_daemon::policy_file::PolicyFile;
use routewarden_tables::input::{self, PathEndFile};
use serde::Serialize;

use crate::plugins::load_policy;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("evidence").args(["config", "routes"]).multiple(true).required(true))]
pub struct Args {
    /// The AS to propose a record for [default: that of the policy file]
    #[arg(long, value_name = "AS", required_unless_present_any = ["config", "record"], conflicts_with = "record")]
    asn: Option<Asn>,
    /// Take the neighbours of this policy file, and those that its routers are configured with
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Propose nothing: list what this record would reject, and exit with 1 if there is any
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// How many links of a path to test, counted from the origin
    #[arg(long, value_name = "N|all", default_value = "all", requires = "record")]
    path_end_depth: Depth,
    /// How to print the results. A proposal is a path-end file, in TOML or JSON
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    /// MRT dumps or route lists, best from collectors outside your own network
    #[arg(value_name = "ROUTES")]
    routes: Vec<PathBuf>,
}

/// The records of a file that is not signed.
pub fn read_plain(path: &Path) -> Result<Vec<PathEndRecord>> {
    match input::read_path_end(path, input::open(path)?)? {
        PathEndFile::Plain(records) => Ok(records),
        PathEndFile::Signed(_) => {
            bail!("{} is signed: give the path-end file that it was made from", path.display())
        }
    }
}

pub async fn run(args: Args) -> Result<()> {
    let policy = args.config.as_deref().map(load_policy).transpose()?;
    let local = policy.as_ref().map(|file| file.policy.asn);
    let mut configured = BTreeSet::new();
    if let Some(file) = &policy {
        ensure!(
            args.asn.is_none_or(|asn| asn == file.policy.asn),
            "the policy file is that of {}",
            file.policy.asn
        );
        configured = neighbors_of(file).await?;
    }
    match &args.record {
        Some(record) => {
            try_out(&args, PathEndTable::new(read_plain(record)?)?, local.map(|asn| (asn, configured)))
        }
        None => propose(&args, args.asn.or(local).context("name the AS with --asn")?, &configured),
    }
}

async fn neighbors_of(file: &PolicyFile) -> Result<BTreeSet<Asn>> {
    let mut ases = BTreeSet::new();
    for router in &file.routers {
        if !router.plugin.is_passive {
            let speaker = router.connect().await.with_context(|| format!("router {:?}", router.name))?;
            ases.extend(speaker.configured().iter().map(|neighbor| neighbor.asn));
        }
        ases.extend(router.neighbors.iter().filter_map(|neighbor| neighbor.asn));
        if router.neighbors.iter().any(|neighbor| neighbor.relationship == Relationship::RouteServer) {
            tracing::warn!(
                "router {:?} has a route server. Its other members stand before you on paths too: list them all",
                router.name
            );
        }
    }
    if ases.remove(&Asn::ZERO) {
        tracing::warn!("a session is down and names no AS: add its neighbour by hand");
    }
    Ok(ases)
}

fn propose(args: &Args, asn: Asn, configured: &BTreeSet<Asn>) -> Result<()> {
    // Each neighbour, with the number of routes on which it was seen.
    let mut neighbors: BTreeMap<Asn, u64> = configured.iter().map(|neighbor| (*neighbor, 0)).collect();
    let mut passed_on = 0;
    for file in &args.routes {
        input::read_routes(file, |_, path| {
            for (before, _) in path.hops().zip(path.hops().skip(1)).filter(|(_, hop)| *hop == Hop::As(asn)) {
                if let Hop::As(neighbor) = before {
                    *neighbors.entry(neighbor).or_default() += 1;
                }
            }
            passed_on += u64::from(path.origin() != Some(asn) && path.hops().any(|hop| hop == Hop::As(asn)));
            Ok(())
        })?;
    }
    ensure!(!neighbors.is_empty(), "found no neighbour of {asn}");
    if args.format == Format::Json {
        let neighbors = neighbors.into_keys().collect();
        let record = PathEndRecord { origin: asn, neighbors, transit: true, prefixes: Vec::new() };
        return output::print_json([serde_json::json!({ "path_end": [record] })]);
    }
    let mut text = format!(
        "# Add each neighbour that is missing: backup links, DDoS scrubbers, and members of route servers.\n\
         # Remove any that you do not know, since a forged route puts its sender here too.\n\
         [[path_end]]\norigin = {}\nneighbors = [\n",
        asn.0
    );
    for (neighbor, routes) in neighbors {
        let grounds = [
            configured.contains(&neighbor).then(|| "configured".to_string()),
            (routes > 0).then(|| format!("routes seen: {routes}")),
        ];
        let grounds: Vec<_> = grounds.into_iter().flatten().collect();
        text += &format!("    {:<11} # {}\n", format!("{},", neighbor.0), grounds.join("; "));
    }
    text += &match passed_on {
        0 => "]\n# Set this to false only if the AS never passes on the routes of another.\n".into(),
        count => format!("]\n# Routes of others seen to pass through it: {count}\n"),
    };
    output::print_text(&(text + "transit = true\n"))
}

#[derive(Serialize)]
struct Rejected {
    /// `None` for a configured neighbour, whatever it is sent.
    prefix: Option<Prefix>,
    as_path: AsPath,
    reason: String,
}

fn try_out(args: &Args, table: PathEndTable, local: Option<(Asn, BTreeSet<Asn>)>) -> Result<()> {
    let mut rejected = BTreeMap::new();
    if let Some((asn, configured)) = local {
        let record = table
            .get(asn)
            .with_context(|| format!("the record is not that of {asn}, whose policy this is"))?;
        for neighbor in configured.into_iter().filter(|neighbor| !record.neighbors.contains(neighbor)) {
            let reason =
                format!("the path-end record of {asn} does not list {neighbor}, a configured neighbour");
            rejected.insert((None, AsPath::sequence([neighbor, asn])), reason);
        }
    }
    let mut concerned = 0;
    for file in &args.routes {
        input::read_routes(file, |prefix, path| {
            concerned += u64::from(table.records().any(|record| path.contains(record.origin)));
            if let Some(refutation) = table.refute(prefix, &path, args.path_end_depth) {
                rejected.insert((Some(prefix), path), refutation.to_string());
            }
            Ok(())
        })?;
    }
    if concerned == 0 && !args.routes.is_empty() {
        tracing::warn!("no route in these files passes the record's AS, so they prove nothing");
    }
    let count = rejected.len();
    let rejected =
        rejected.into_iter().map(|((prefix, as_path), reason)| Rejected { prefix, as_path, reason });
    let row = |route: Rejected| {
        [
            route.prefix.map_or("any".into(), |prefix| prefix.to_string()),
            route.as_path.to_string(),
            route.reason,
        ]
    };
    match args.format {
        Format::Json => output::print_json(rejected)?,
        Format::Table if count == 0 => output::print_text("The record rejects nothing that was seen.\n")?,
        Format::Table => output::print_table(&["PREFIX", "AS PATH", "REASON"], rejected.map(row))?,
    }
    ensure!(count == 0, "the record would reject {count} of the routes");
    Ok(())
}
