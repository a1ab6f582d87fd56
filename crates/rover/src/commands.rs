//! `routewarden rover zone`, and the DNS side of `check --rover`.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    num::NonZeroU32,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, stream};
use routewarden_base::{output, runtime::block_on, text::some_of};
use routewarden_core::{AsPath, Asn, OriginLists, Policy, Prefix, Tables, Vrp};
use routewarden_tables::input;

use crate::{Zone, follower::disagree, lock_line, memory::SOURCE, origin_line, settings::Keys};

/// The routes that are read before the DNS is asked about them.
const BATCH: usize = 20_000;
/// Each further bit of a VRP's maximum length doubles its names.
const MOST_EXTRA_BITS: u8 = 16;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the lines of a zone file that name the origins of prefixes
    Zone(ZoneArgs),
}

#[derive(clap::Args)]
pub struct ZoneArgs {
    /// VRPs, as a validator's JSON or CSV. Each prefix up to the maximum length gets a line
    #[arg(long, value_name = "FILE")]
    vrps: Vec<PathBuf>,
    /// The origin of a prefix that is listed without one
    #[arg(long, value_name = "AS")]
    origin: Option<Asn>,
    /// Print only the names under this apex, such as 2.0.192.in-addr.arpa
    #[arg(long, value_name = "NAME")]
    zone: Option<Zone>,
    /// Add the RLOCK, which makes every other route in the zone invalid
    #[arg(long, requires = "zone")]
    lock: bool,
    /// Text with one "PREFIX [AS]" per line, or an MRT dump; - is standard input
    #[arg(value_name = "ROUTES", required_unless_present = "vrps")]
    routes: Vec<PathBuf>,
}

impl Command {
    pub fn run(self) -> Result<()> {
        let Command::Zone(args) = self;
        let mut vrps = BTreeSet::new();
        for file in &args.vrps {
            vrps.extend(
                input::read_vrps(file, input::open(file)?)?.entries.into_iter().map(|entry| entry.vrp),
            );
        }
        for file in &args.routes {
            input::read_routes(file, |prefix, path| {
                let origin = if path.is_local() { args.origin } else { path.origin() };
                let hint =
                    || format!("{}: {prefix} has no origin: add one, or give --origin", file.display());
                vrps.insert(Vrp::exact(prefix, origin.with_context(hint)?));
                Ok(())
            })?;
        }
        let is_wanted = |prefix| args.zone.as_ref().is_none_or(|zone| zone.holds(prefix));
        let apex = args.zone.as_ref().and_then(Zone::prefix);
        let mut open: Vec<Vrp> =
            vrps.iter().filter_map(|vrp| apex.map_or(Some(*vrp), |apex| vrp.narrowed(apex))).collect();
        let mut records = BTreeSet::new();
        while let Some(vrp) = open.pop() {
            ensure!(
                vrp.max_length() - vrp.prefix().length() <= MOST_EXTRA_BITS && records.len() < 10_000_000,
                "{vrp} would need too many names: list the prefixes that are announced, or narrow it with --zone"
            );
            records.extend(is_wanted(vrp.prefix()).then_some((vrp.prefix(), vrp.asn())));
            open.extend(vrp.prefix().children().into_iter().flatten().filter_map(|half| vrp.narrowed(half)));
        }
        ensure!(
            !records.is_empty(),
            "no prefix is listed{}",
            args.zone.map(|zone| format!(" under {zone}")).unwrap_or_default()
        );
        let lock = args.zone.as_ref().filter(|_| args.lock).map(lock_line);
        output::print_lines(
            lock.into_iter().chain(records.into_iter().map(|(prefix, asn)| origin_line(prefix, asn))),
        )
    }
}

#[derive(clap::Args)]
pub struct Flags {
    /// Experimental: ask this DNS resolver for each prefix's origins
    #[arg(long, value_name = "ADDRESS:PORT", requires = "rover_anchor")]
    rover: Option<SocketAddr>,
    /// The DS records to validate its answers from, in zone file form
    #[arg(long, value_name = "FILE", requires = "rover")]
    rover_anchor: Option<PathBuf>,
    /// The most queries a second [default: 200]
    #[arg(long, value_name = "N", requires = "rover")]
    rover_rate: Option<NonZeroU32>,
}

impl Flags {
    pub fn are_given(&self) -> bool {
        self.rover.is_some()
    }

    /// Passes each route to `each`, in order, with tables that hold the answer for its prefix.
    pub fn with_answers(
        &self,
        files: &[PathBuf],
        tables: &Tables,
        policy: &Policy,
        mut each: impl FnMut(&Tables, Prefix, AsPath) -> Result<()>,
    ) -> Result<()> {
        let (resolver, anchor) =
            self.rover.zip(self.rover_anchor.clone()).context("--rover needs --rover-anchor")?;
        let keys = Keys { resolver, anchor, rate: self.rover_rate, concurrency: None, keep_signed: false };
        let settings = keys.resolve(Path::new(""))?;
        let resolver = &settings.resolver();
        let (mut tables, mut asked) = (tables.clone(), BTreeSet::new());
        let (mut failures, mut disagreements) = (BTreeMap::new(), BTreeSet::new());
        let mut judge = |routes: Vec<(Prefix, AsPath)>| {
            let new = routes.iter().map(|route| route.0).filter(|prefix| asked.insert(*prefix));
            let answers = stream::iter(new).map(|prefix| async move { (prefix, resolver.ask(prefix).await) });
            let answers: Vec<_> =
                block_on(async { Ok(answers.buffer_unordered(settings.concurrency).collect().await) })?;
            let OriginLists(table, source) = Arc::make_mut(&mut tables.origin_lists);
            *source = SOURCE;
            for (prefix, answer) in answers {
                match answer {
                    Ok(answer) => table.extend(answer.origins.map(|origins| (prefix, origins))),
                    Err(error) => _ = failures.insert(prefix, format!("{error:#}")),
                }
            }
            routes.into_iter().try_for_each(|(prefix, path)| {
                let origin = policy.origin_of(&path);
                if disagree(
                    tables.vrps.validate(prefix, origin),
                    tables.origin_lists.validate(prefix, origin),
                ) {
                    disagreements.insert(prefix);
                }
                each(&tables, prefix, path)
            })
        };
        let mut batch = Vec::new();
        for file in files {
            input::read_routes(file, |prefix, path| {
                batch.push((prefix, path));
                if batch.len() < BATCH { Ok(()) } else { judge(std::mem::take(&mut batch)) }
            })?;
        }
        judge(batch)?;
        if let Some((prefixes, cause)) = some_of(failures.keys()).zip(failures.values().next()) {
            tracing::warn!("ROVER failed for {prefixes}, so their routes are unknown: {cause}");
        }
        if let Some(prefixes) = some_of(disagreements.iter()) {
            tracing::warn!("the reverse DNS contradicts the VRPs on {prefixes}; the VRPs decide");
        }
        Ok(())
    }
}
