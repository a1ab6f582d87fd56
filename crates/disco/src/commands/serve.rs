//! `routewarden disco serve`: keeps the public list.

use std::{path::PathBuf, sync::Mutex};

use anyhow::{Context, Result};
use hyper::StatusCode;
use jiff::Timestamp;
use routewarden_base::{lock, runtime::stop_signal, stored::Format};
use routewarden_daemon::state_dir::StateDir;
use routewarden_tables::repository::{MOST_OFFERED, Refused, Server, Store};

use super::Trusted;
use crate::{List, Registrars};

const FORMAT: Format = Format("disco-list", 1);

#[derive(clap::Args)]
#[command(mut_arg("listen", |listen| listen.default_value("127.0.0.1:8325")))]
pub struct Args {
    #[command(flatten)]
    trusted: Trusted,
    #[command(flatten)]
    server: Server,
}

struct Public {
    registrars: Registrars,
    path: PathBuf,
    list: Mutex<List>,
}

pub async fn run(args: Args) -> Result<()> {
    let (stop, registrars) = (stop_signal()?, args.trusted.registrars()?);
    let _held = StateDir::at(&args.server.state_dir).lock()?;
    let path = args.server.state_dir.join(FORMAT.0);
    let list =
        FORMAT.read_json(&path).context("restore the list: clients refuse one that has lost entries")?;
    args.server.start(Public { registrars, path, list: Mutex::new(list.unwrap_or_default()) }).await?;
    stop.await;
    Ok(())
}

impl Store for Public {
    fn list(&self) -> Result<(Vec<u8>, Option<Timestamp>)> {
        Ok((serde_json::to_vec(&*lock(&self.list))?, None))
    }

    fn offer(&self, body: &[u8]) -> Result<bool> {
        let offered = serde_json::from_slice::<List>(body);
        let offered = offered
            .map_err(|error| Refused(StatusCode::BAD_REQUEST, format!("not a DISCO list: {error}")))?;
        if offered.entries.len() > MOST_OFFERED {
            return Err(
                Refused(StatusCode::PAYLOAD_TOO_LARGE, format!("at most {MOST_OFFERED} entries")).into()
            );
        }
        let refuse = |error: anyhow::Error| Refused(StatusCode::UNPROCESSABLE_ENTITY, format!("{error:#}"));
        offered.verify().map_err(refuse)?;
        let mut list = lock(&self.list);
        let known = list.entries.len();
        if list.append(&offered.entries, &self.registrars, Timestamp::now()).map_err(refuse)? == 0 {
            return Ok(false);
        }
        FORMAT.write_json(&self.path, &*list).inspect_err(|_| list.entries.truncate(known))?;
        for entry in &list.entries[known..] {
            tracing::info!("{} has signed for {}: {:.200}", entry.signer, entry.prefix, entry.claim.line());
        }
        Ok(true)
    }
}

#[test]
fn stored_samples_open_whole_and_still_verify() {
    FORMAT.assert_samples_open_whole::<List>();
    FORMAT.samples(|body| serde_json::from_slice::<List>(body)?.verify());
}
