//! An owner's key, and what it signs.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use jiff::Timestamp;
use routewarden_base::{key_files, output, time::Span};
use routewarden_core::{Asn, Prefix};
use routewarden_tables::{input, repository::Repositories};

use crate::{Claim, Entry, Key, List, Secret, source};

#[derive(clap::Args)]
pub struct KeygenArgs {
    /// Writes NAME.key and NAME.pub
    #[arg(long, value_name = "NAME", default_value = "disco")]
    output: PathBuf,
}

#[derive(clap::Args)]
struct Signer {
    /// The private key
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// How long the entry counts. Sign it again before then
    #[arg(long, value_name = "SPAN", default_value = "90d")]
    valid_for: Span,
    /// Without a repository, the entry is printed
    #[command(flatten)]
    repositories: Repositories,
    prefix: Prefix,
}

#[derive(clap::Args)]
pub struct RoaArgs {
    #[command(flatten)]
    signer: Signer,
    /// The ASes that may originate it. This replaces the prefix's last ROA
    #[arg(long, value_name = "LIST", value_delimiter = ',', required_unless_present = "withdraw")]
    origin: Vec<Asn>,
    /// [default: the prefix's own length]
    #[arg(long, value_name = "N")]
    max_length: Option<u8>,
    /// Withdraw the prefix's ROA
    #[arg(long, conflicts_with_all = ["origin", "max_length"])]
    withdraw: bool,
}

#[derive(clap::Args)]
pub struct PathEndArgs {
    #[command(flatten)]
    signer: Signer,
    /// The AS that originates it
    #[arg(long, value_name = "AS")]
    origin: Asn,
    /// The ASes that may stand before the origin on a path
    #[arg(long, value_name = "LIST", value_delimiter = ',', required_unless_present = "withdraw")]
    neighbors: Vec<Asn>,
    /// Withdraw the record
    #[arg(long, conflicts_with = "neighbors")]
    withdraw: bool,
}

#[derive(clap::Args)]
pub struct DelegateArgs {
    #[command(flatten)]
    signer: Signer,
    /// The public key that the prefix is announced with
    #[arg(long, value_name = "KEY")]
    owner: Key,
}

#[derive(clap::Args)]
#[command(mut_arg("to", |to| to.required(true)))]
pub struct PublishArgs {
    #[command(flatten)]
    repositories: Repositories,
    /// Files of signed entries
    #[arg(value_name = "SIGNED", required = true)]
    files: Vec<PathBuf>,
}

pub fn keygen(args: KeygenArgs) -> Result<()> {
    let secret = Secret::generate()?;
    let (private, public) = (args.output.with_added_extension("key"), format!("{}\n", secret.public()));
    key_files::create(&[
        (private.clone(), secret.to_pem(), 0o600),
        (args.output.with_added_extension("pub"), public.clone(), 0o644),
    ])?;
    eprintln!("Keep {} secret. Its public key is:", private.display());
    output::print_text(&public)
}

pub fn roa(args: RoaArgs) -> Result<()> {
    let max_length = args.max_length.unwrap_or(args.signer.prefix.length());
    args.signer.issue(Claim::Roa { origins: args.origin, max_length })
}

pub fn path_end(args: PathEndArgs) -> Result<()> {
    args.signer
        .issue(Claim::PathEnd { origin: args.origin, neighbors: (!args.withdraw).then_some(args.neighbors) })
}

pub fn delegate(args: DelegateArgs) -> Result<()> {
    args.signer.issue(Claim::Delegation { owner: args.owner })
}

pub fn publish(args: PublishArgs) -> Result<()> {
    let lists = args
        .files
        .iter()
        .map(|path| source::read_list(path, input::open(path)?))
        .collect::<Result<Vec<_>>>()?;
    args.repositories.send(&List::from_iter(lists.into_iter().flat_map(|list| list.entries)))
}

impl Signer {
    fn issue(&self, claim: Claim) -> Result<()> {
        ensure!(self.valid_for.seconds() > 0, "--valid-for must be at least 1s");
        let (secret, now) = (super::read_secret(&self.key)?, Timestamp::now());
        let list = List::from_iter([Entry::sign(
            &secret,
            self.prefix,
            claim,
            now,
            now.checked_add(self.valid_for.0)?,
        )?]);
        match self.repositories.to.is_empty() {
            true => output::print_text(&(serde_json::to_string_pretty(&list)? + "\n")),
            false => self.repositories.send(&list),
        }
    }
}
