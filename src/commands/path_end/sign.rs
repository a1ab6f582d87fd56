//! The commands that need a private key: `keygen`, `sign` and `withdraw`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result, ensure};
use jiff::Timestamp;
use routewarden_base::{
    key_files, output,
    time::{self, Span},
};
use routewarden_core::Asn;
use routewarden_signed::{Document, SigningKey, Statement};
use routewarden_tables::{input, repository::Repositories};

use super::draft::read_plain;

#[derive(clap::Args)]
pub struct KeygenArgs {
    /// The AS that the key will sign for
    #[arg(long, value_name = "AS")]
    asn: Asn,
    /// Writes NAME.key, NAME.pub and NAME.csr [default: asN]
    #[arg(long, value_name = "NAME")]
    output: Option<PathBuf>,
}

#[derive(clap::Args)]
struct Signer {
    /// The private key
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The time to date it with (RFC 3339, or Unix seconds) [default: now]
    #[arg(long, value_name = "TIME", value_parser = time::parse_time)]
    at: Option<i64>,
}

#[derive(clap::Args)]
pub struct SignArgs {
    #[command(flatten)]
    signer: Signer,
    /// How long the record counts. Sign it again before then
    #[arg(long, value_name = "SPAN", default_value = "90d")]
    valid_for: Span,
    /// A path-end file with one record
    #[arg(value_name = "RECORD")]
    record: PathBuf,
}

#[derive(clap::Args)]
pub struct WithdrawArgs {
    /// The AS whose record is withdrawn
    #[arg(long, value_name = "AS")]
    asn: Asn,
    #[command(flatten)]
    signer: Signer,
    #[command(flatten)]
    repositories: Repositories,
}

pub fn keygen(args: KeygenArgs) -> Result<()> {
    let key = SigningKey::generate()?;
    let stem = args.output.unwrap_or_else(|| format!("as{}", args.asn.0).into());
    let files = [
        (stem.with_added_extension("key"), key.to_pem(), 0o600),
        (stem.with_added_extension("pub"), key.public_pem(), 0o644),
        (stem.with_added_extension("csr"), key.certificate_request(args.asn)?, 0o644),
    ];
    key_files::create(&files)?;
    let [private, _, request] = files.map(|(path, ..)| path.display().to_string());
    eprintln!(
        "Keep {private} secret. Give {request} to your RPKI CA, or have others pin the key in their policy:"
    );
    output::print_text(&format!(
        "[[path_end.pin]]\nasn = {}\npublic_key = \"{}\"\n",
        args.asn.0,
        key.public()
    ))
}

pub fn sign(args: SignArgs) -> Result<()> {
    let records = read_plain(&args.record)?;
    let count = records.len();
    let Ok([record]) = <[_; 1]>::try_from(records) else {
        anyhow::bail!("{} has {count} records: a key signs the one of its own AS", args.record.display());
    };
    ensure!(args.valid_for.seconds() > 0, "--valid-for must be at least 1s");
    if record.neighbors.is_empty() {
        tracing::warn!(
            "the record lists no neighbour, so only routes heard straight from {} will pass",
            record.origin
        );
    }
    let issued = args.signer.time()?;
    let statement =
        Statement::record(record, issued, issued.checked_add(args.valid_for.0)?).map_err(Error::msg)?;
    print(&args.signer.sign(statement)?)
}

pub fn withdraw(args: WithdrawArgs) -> Result<()> {
    let document = args.signer.sign(Statement::withdrawal(args.asn, args.signer.time()?))?;
    if args.repositories.to.is_empty() { print(&document) } else { args.repositories.send(&document) }
}

fn print(document: &Document) -> Result<()> {
    output::print_text(&(serde_json::to_string_pretty(document)? + "\n"))
}

impl Signer {
    fn time(&self) -> Result<Timestamp> {
        Ok(self.at.map_or_else(|| Ok(Timestamp::now()), Timestamp::from_second)?)
    }

    fn sign(&self, statement: Statement) -> Result<Document> {
        Ok([statement.sign(&read_key(&self.key)?)?].into_iter().collect())
    }
}

fn read_key(path: &Path) -> Result<SigningKey> {
    SigningKey::from_pem(&input::read_text(path)?).with_context(|| path.display().to_string())
}
