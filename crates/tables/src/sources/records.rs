//! Merges path-end records: the newest that each AS has signed, and over those the operator's own.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result};
use jiff::Timestamp;
use routewarden_base::stored::Format;
use routewarden_core::{Asn, PathEndTable};
use routewarden_signed::{Keys, Ledger, Refusal};

use super::{Contents, SourceState};
use crate::input::PathEndFile;

const FORMAT: Format = Format("signed-records", 1);
/// A forged signature takes as long to test as a true one, and a source need not be honest.
const MOST_FORGERIES: usize = 100;
/// A record that is dated ahead becomes good by itself.
const RETRY_SECONDS: i64 = 60;

/// The ledger of signed records, and its file.
#[derive(Clone, Default)]
pub struct StoredLedger {
    pub ledger: Ledger,
    path: Option<PathBuf>,
}

impl StoredLedger {
    pub fn open(state_dir: &Path) -> Result<Self> {
        let path = state_dir.join("signed-records");
        let ledger = FORMAT.read_json(&path);
        let ledger =
            ledger.context("restore the ledger of signed records, or move it away to forget them")?;
        Ok(StoredLedger { ledger: ledger.unwrap_or_default(), path: Some(path) })
    }

    pub fn save(&mut self) -> Result<()> {
        if let Some(path) = self.path.as_ref().filter(|_| self.ledger.changed) {
            FORMAT.write_json(path, &self.ledger)?;
            self.ledger.changed = false;
        }
        Ok(())
    }
}

#[derive(Clone, Default)]
pub struct Records {
    pub table: Arc<PathEndTable>,
    /// The ASes whose record only stale sources give.
    pub stale: Arc<BTreeSet<Asn>>,
    /// By source.
    pub refused: Vec<(String, Asn, Refusal)>,
    /// The last second in which all of this holds.
    pub good_until: Option<i64>,
}

/// With no time, nothing expires.
pub fn merge(
    sources: &[&SourceState],
    ledger: &mut Ledger,
    keys: &Keys,
    now: Option<i64>,
) -> Result<Records> {
    let time = now.and_then(|now| Timestamp::from_second(now).ok());
    let mut plain = PathEndTable::default();
    let mut refused = Vec::new();
    // For a file, the ASes that it speaks of. What a repository once gave, it cannot take back.
    let mut scopes = BTreeMap::<&str, Option<BTreeSet<Asn>>>::new();
    for source in sources {
        let name = source.settings.name.as_str();
        let scope = scopes
            .entry(name)
            .or_insert((!source.settings.is_remote() && source.loaded.is_some()).then(BTreeSet::new));
        match source.in_use() {
            Some(Contents::PathEnd(PathEndFile::Plain(records))) => {
                plain = PathEndTable::new(plain.records().chain(records).cloned())
                    .with_context(|| format!("{name} contradicts an earlier path-end file"))?;
            }
            Some(Contents::PathEnd(PathEndFile::Signed(records))) => {
                scope.iter_mut().for_each(|scope| scope.extend(records.iter().map(|signed| signed.origin())));
                let mut forgeries = 0;
                for signed in records {
                    if let Err(refusal) = ledger.offer(signed, name, keys, time) {
                        forgeries += usize::from(refusal == Refusal::Altered);
                        refused.push((name.to_string(), signed.origin(), refusal));
                    }
                    if forgeries == MOST_FORGERIES {
                        break;
                    }
                }
            }
            _ => {}
        }
    }
    ledger.retain_sources(|origin, name| {
        scopes.get(name).is_some_and(|scope| scope.as_ref().is_none_or(|scope| scope.contains(&origin)))
    });

    let (mut signed_records, mut stale) = (Vec::new(), BTreeSet::new());
    let mut good_until = now
        .filter(|_| refused.iter().any(|(.., why)| matches!(why, Refusal::Future(_))))
        .map(|now| now + RETRY_SECONDS);
    for (signed, names) in ledger.standing(keys, time) {
        let Some(record) = signed.record().filter(|record| plain.get(record.origin).is_none()) else {
            continue;
        };
        let mut givers = sources.iter().filter(|source| names.contains(&source.settings.name));
        if givers.clone().all(|source| source.stale && source.in_use().is_none()) {
            continue;
        }
        if givers.all(|source| source.stale || source.loaded.is_none()) {
            stale.insert(record.origin);
        }
        good_until = good_until.into_iter().chain(signed.expires().map(|time| time.as_second())).min();
        signed_records.push(record);
    }
    let table = Arc::new(PathEndTable::new(plain.records().chain(signed_records).cloned())?);
    Ok(Records { table, stale: Arc::new(stale), refused, good_until })
}

#[test]
fn stored_samples_open_whole() {
    FORMAT.assert_samples_open_whole::<Ledger>();
}
