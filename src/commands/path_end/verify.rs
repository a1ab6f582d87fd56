//! `routewarden path-end verify`: tests signed records, as a sidecar or a repository would.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use jiff::Timestamp;
use routewarden_base::{
    output::{self, Format},
    time,
};
use routewarden_core::Asn;
use routewarden_tables::sources::Sources;
use serde::Serialize;

use super::publish::read_signed;
use crate::commands::trust::Trust;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    trust: Trust,
    /// Verify as of this time (RFC 3339, or Unix seconds) [default: now]
    #[arg(long, value_name = "TIME", value_parser = time::parse_time)]
    at: Option<i64>,
    /// How to print the results
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    /// Files of signed records or withdrawals
    #[arg(value_name = "SIGNED", required = true)]
    files: Vec<PathBuf>,
}

#[derive(Serialize)]
struct Verified {
    origin: Asn,
    withdrawn: bool,
    issued: Timestamp,
    expires: Option<Timestamp>,
    valid: bool,
    reason: Option<String>,
}

pub async fn run(args: Args) -> Result<()> {
    let now = args.at.unwrap_or_else(time::now);
    let keys = Sources::read_once(&args.trust.needing_keys()?, Some(now)).await?.keys().unwrap_or_default();
    let mut results = Vec::new();
    for path in &args.files {
        for signed in read_signed(path)? {
            let reason =
                signed.verify(&keys, Some(Timestamp::from_second(now)?)).err().map(|why| why.to_string());
            results.push(Verified {
                origin: signed.origin(),
                withdrawn: signed.record().is_none(),
                issued: signed.issued(),
                expires: signed.expires(),
                valid: reason.is_none(),
                reason,
            });
        }
    }
    let row = |result: &Verified| {
        [
            result.origin.to_string(),
            if result.withdrawn { "withdrawal" } else { "record" }.into(),
            result.issued.to_string(),
            result.expires.map(|time| time.to_string()).unwrap_or_default(),
            result.reason.as_ref().map_or("valid".into(), |reason| format!("refused: {reason}")),
        ]
    };
    match args.format {
        Format::Json => output::print_json(&results)?,
        Format::Table => {
            output::print_table(&["ORIGIN", "KIND", "ISSUED", "EXPIRES", "RESULT"], results.iter().map(row))?
        }
    }
    let refused = results.iter().filter(|result| !result.valid).count();
    ensure!(refused == 0, "{refused} of {} do not verify", results.len());
    Ok(())
}
