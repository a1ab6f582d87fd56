//! The newest statement that each AS is known to have signed.
//!
//! An entry stays after it has expired or lost its key, so that nothing older can come back.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use routewarden_core::Asn;
use serde::{Deserialize, Serialize};

use crate::{Keys, Refusal, Signed};

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Entry {
    signed: Signed,
    /// The names of those who have offered it.
    sources: BTreeSet<String>,
}

#[derive(Debug, Default, Clone, Serialize, Deserialize)]
pub struct Ledger {
    entries: BTreeMap<Asn, Entry>,
    /// It differs from what was stored.
    #[serde(skip)]
    pub changed: bool,
}

impl Ledger {
    /// Takes a statement if it is authentic and the newest. One that has expired is refused, yet
    /// still shuts out those before it.
    pub fn offer(
        &mut self,
        signed: &Signed,
        source: &str,
        keys: &Keys,
        now: Option<Timestamp>,
    ) -> Result<(), Refusal> {
        let held = self.entries.get(&signed.origin()).map(|entry| &entry.signed);
        if held != Some(signed) {
            signed.authenticate(keys, now)?;
            match held.map(|held| (signed.compare(held), held.issued())) {
                Some((std::cmp::Ordering::Less, held)) => {
                    signed.stands(keys, now)?;
                    return Err(Refusal::Replay { offered: signed.issued(), held });
                }
                Some((std::cmp::Ordering::Equal, _)) => {}
                _ => _ = self.entries.remove(&signed.origin()),
            }
        }
        let new = || Entry { signed: signed.clone(), sources: BTreeSet::new() };
        self.changed |= self.entries.entry(signed.origin()).or_insert_with(new).sources.insert(source.into());
        signed.stands(keys, now)
    }

    /// Forgets that a source offered the statement of an AS, wherever `keep` says no.
    pub fn retain_sources(&mut self, keep: impl Fn(Asn, &str) -> bool) {
        for (origin, entry) in &mut self.entries {
            self.changed |= entry.sources.extract_if(.., |source| !keep(*origin, source)).count() > 0;
        }
    }

    /// The statements that stand, each with those who offered it.
    pub fn standing<'a>(
        &'a self,
        keys: &'a Keys,
        now: Option<Timestamp>,
    ) -> impl Iterator<Item = (&'a Signed, &'a BTreeSet<String>)> {
        let entries = self.entries.values().map(|entry| (&entry.signed, &entry.sources));
        entries.filter(move |(signed, sources)| !sources.is_empty() && signed.stands(keys, now).is_ok())
    }
}
