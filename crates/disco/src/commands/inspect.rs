//! `disco list` and `disco watch`: what the public list says.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use jiff::Timestamp;
use routewarden_base::{
    output::{self, Format},
    stored,
};
use routewarden_core::{Prefix, Vrp};
use routewarden_tables::sources::{Defaults, Kind, Written};
use serde::{Deserialize, Serialize};

use super::Trusted;
use crate::{Claim, Key, List, Standing, source};

const SEEN: stored::Format = stored::Format("disco-seen", 1);

#[derive(clap::Args)]
struct Source {
    /// The authority of its TLS certificate, in place of the system's
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// How to print the results
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    /// The URL of a repository, or a file with its list
    #[arg(value_name = "REPOSITORY")]
    repository: PathBuf,
}

impl Source {
    async fn fetch(&self) -> Result<List> {
        let mut source = Written::from(self.repository.as_path()).resolve(
            Kind::Disco,
            Path::new(""),
            Defaults::default(),
        )?;
        source.tls.ca = self.tls_ca.clone();
        source::fetch_list(source).await
    }
}

#[derive(clap::Args)]
pub struct ListArgs {
    #[command(flatten)]
    trusted: Trusted,
    #[command(flatten)]
    source: Source,
}

#[derive(Serialize)]
struct Approved {
    prefix: Prefix,
    owner: Key,
    approvals: usize,
    certified: bool,
    vrps: Vec<Vrp>,
}

pub async fn list(args: ListArgs) -> Result<()> {
    let (registrars, list) = (args.trusted.registrars()?, args.source.fetch().await?);
    let standing = Standing::new(&list.entries, &registrars, Some(Timestamp::now()));
    let vrps = routewarden_core::VrpTable::from_iter(standing.vrps());
    let rows = standing.approvals.iter().map(|(&(prefix, owner), &approvals)| {
        let certified = standing.certificates.get(&prefix) == Some(&owner);
        let own =
            vrps.under(prefix).filter(|vrp| certified && standing.owner_of(vrp.prefix()) == Some(owner));
        Approved { prefix, owner, approvals, certified, vrps: own.copied().collect() }
    });
    output::print_list(
        rows.collect(),
        args.source.format,
        ["PREFIX", "OWNER", "APPROVALS", "CERTIFIED", "VRPS"],
        |row| {
            let vrps = Vec::from_iter(row.vrps.iter().map(Vrp::to_string)).join(", ");
            [
                row.prefix.to_string(),
                row.owner.to_string(),
                row.approvals.to_string(),
                if row.certified { "yes" } else { "no" }.into(),
                vrps,
            ]
        },
    )
}

#[derive(clap::Args)]
pub struct WatchArgs {
    /// A public key of yours. Repeat it for several
    #[arg(long, value_name = "KEY", required = true)]
    owner: Vec<Key>,
    /// Your prefixes
    #[arg(long, value_name = "LIST", value_delimiter = ',', required = true)]
    prefix: Vec<Prefix>,
    /// Where to note how far the list has been read. Each entry is then reported once
    #[arg(long, value_name = "FILE")]
    seen: Option<PathBuf>,
    #[command(flatten)]
    source: Source,
}

#[derive(Serialize, Deserialize)]
struct Seen {
    count: usize,
    head: Option<String>,
}

pub async fn watch(args: WatchArgs) -> Result<()> {
    let seen: Option<Seen> = args.seen.as_deref().map(|path| SEEN.read_json(path)).transpose()?.flatten();
    let (list, count) = (args.source.fetch().await?, seen.as_ref().map_or(0, |seen| seen.count));
    ensure!(
        seen.is_none_or(|seen| seen.head.is_some() && list.head(count) == seen.head),
        "the list has been rewritten: it does not begin with the {count} entries that it had"
    );
    let concerns = list.entries[count..].iter().filter(|entry| {
        let is_news = match entry.claim {
            Claim::Approval { owner, .. } => !args.owner.contains(&owner),
            Claim::Void { owner } => args.owner.contains(&owner),
            _ => false,
        };
        is_news && args.prefix.iter().any(|own| own.overlaps(entry.prefix))
    });
    let concerns: Vec<_> = concerns.collect();
    if !concerns.is_empty() {
        output::print_list(
            concerns.clone(),
            args.source.format,
            ["PREFIX", "ISSUED", "REGISTRAR", "CLAIM"],
            |entry| {
                [
                    entry.prefix.to_string(),
                    entry.issued.to_string(),
                    entry.signer.to_string(),
                    entry.claim.line(),
                ]
            },
        )?;
    }
    let count = list.entries.len();
    args.seen
        .as_deref()
        .map(|path| {
            std::path::absolute(path)
                .map_err(Into::into)
                .and_then(|path| SEEN.write_json(&path, &Seen { count, head: list.head(count) }))
        })
        .transpose()?;
    ensure!(
        concerns.is_empty(),
        "{} entries approve another key for your prefixes, or void your own",
        concerns.len()
    );
    Ok(())
}

#[test]
fn stored_samples_open_whole() {
    SEEN.assert_samples_open_whole::<Seen>();
}
