//! `routewarden path-end serve`: a repository of signed records.

use std::sync::{Arc, Mutex};

use anyhow::Result;
use hyper::StatusCode;
use jiff::Timestamp;
use routewarden_base::{alarms::Alarms, lock, runtime::stop_signal};
use routewarden_daemon::state_dir::StateDir;
use routewarden_signed::{Document, Keys};
use routewarden_tables::{
    repository::{MOST_OFFERED, Refused, Server, Store},
    sources::{Sources, StoredLedger},
};
use tokio::{
    signal::unix::{SignalKind, signal},
    task::block_in_place,
};

use crate::commands::trust::Trust;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    trust: Trust,
    #[command(flatten)]
    server: Server,
}

struct Records {
    records: Mutex<StoredLedger>,
    /// `None` until the sources of keys have loaded.
    keys: Mutex<Option<Arc<Keys>>>,
}

pub async fn run(args: Args) -> Result<()> {
    let (mut hangup, mut stop) = (signal(SignalKind::hangup())?, std::pin::pin!(stop_signal()?));
    let (settings, state_dir) = (args.trust.needing_keys()?, &args.server.state_dir);
    let _held = StateDir::at(state_dir).lock()?;
    let alarms = Alarms::default();
    let mut sources = Sources::open(&settings, &state_dir.join("keys"))?;
    sources.start(&alarms)?;
    let store =
        Records { records: Mutex::new(StoredLedger::open(state_dir)?), keys: Mutex::new(sources.keys()) };
    let served = args.server.start(store).await?;
    loop {
        tokio::select! {
            () = &mut stop => break,
            _ = hangup.recv() => sources.make_due(),
            () = sources.news() => {}
        }
        block_in_place(|| {
            sources.poll(&alarms);
            sources.save(false, &alarms);
            if std::mem::replace(&mut *lock(&served.store.keys), sources.keys()) != sources.keys() {
                served.list_again();
            }
        });
    }
    sources.save(true, &alarms);
    Ok(())
}

impl Records {
    fn keys(&self) -> Result<Arc<Keys>, Refused> {
        lock(&self.keys)
            .clone()
            .ok_or(Refused(StatusCode::SERVICE_UNAVAILABLE, "the keys have yet to load".into()))
    }
}

impl Store for Records {
    fn list(&self) -> Result<(Vec<u8>, Option<Timestamp>)> {
        let (keys, records) = (self.keys()?, lock(&self.records));
        let document: Document = records
            .ledger
            .standing(&keys, Some(Timestamp::now()))
            .map(|(signed, _)| signed.clone())
            .collect();
        Ok((
            serde_json::to_vec(&document)?,
            document.signed_path_end.iter().filter_map(|signed| signed.expires()).min(),
        ))
    }

    fn offer(&self, body: &[u8]) -> Result<bool> {
        let (keys, now) = (self.keys()?, Some(Timestamp::now()));
        let document = serde_json::from_slice::<Document>(body);
        let offered = document
            .map_err(|error| Refused(StatusCode::BAD_REQUEST, format!("not signed records: {error}")))?
            .signed_path_end;
        if offered.len() > MOST_OFFERED {
            return Err(
                Refused(StatusCode::PAYLOAD_TOO_LARGE, format!("at most {MOST_OFFERED} records")).into()
            );
        }
        let refuse = |origin, why| {
            Refused(StatusCode::UNPROCESSABLE_ENTITY, format!("the record of {origin} is refused: {why}"))
        };
        // Strangers get no further than this, which needs no lock.
        offered
            .iter()
            .try_for_each(|signed| signed.verify(&keys, now).map_err(|why| refuse(signed.origin(), why)))?;
        let mut records = lock(&self.records);
        let mut draft = records.clone();
        for signed in &offered {
            draft
                .ledger
                .offer(signed, "published", &keys, now)
                .map_err(|why| refuse(signed.origin(), why))?;
        }
        let changed = draft.ledger.changed;
        if changed {
            draft.save()?;
            *records = draft;
            offered.iter().for_each(|signed| {
                tracing::info!("{} has published, as of {}", signed.origin(), signed.issued())
            });
        }
        Ok(changed)
    }
}
