//! The public list: entries in the order in which a repository took them. It only ever grows.

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use ring::digest::{Context as Hasher, SHA256};
use serde::{Deserialize, Serialize};

use crate::{Entry, Key, Registrars, Standing, entry::Topic, standing::CLOCK_SKEW};

const VERSION: u32 = 1;
/// In bytes of JSON. Clients read 64 MiB, and no one signer may use that up.
const MOST: usize = 60 << 20;
const MOST_OF_REGISTRARS: usize = 40 << 20;
const MOST_OF_AN_OWNER: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct List {
    version: u32,
    #[serde(rename = "disco")]
    pub entries: Vec<Entry>,
}

impl FromIterator<Entry> for List {
    fn from_iter<I: IntoIterator<Item = Entry>>(entries: I) -> Self {
        List { version: VERSION, entries: entries.into_iter().collect() }
    }
}

impl Default for List {
    fn default() -> Self {
        List::from_iter([])
    }
}

impl List {
    pub fn verify(&self) -> Result<()> {
        ensure!(self.version == VERSION, "version {} is unknown: we read {VERSION}", self.version);
        let place = |index: usize| format!("entry {}, for {}", index + 1, self.entries[index].prefix);
        self.entries
            .iter()
            .enumerate()
            .try_for_each(|(index, entry)| entry.verify().with_context(|| place(index)))
    }

    /// A hash of the first entries, if it has so many. A later list must give the same.
    pub fn head(&self, count: usize) -> Option<String> {
        let mut hasher = Hasher::new(&SHA256);
        self.entries.get(..count)?.iter().for_each(|entry| hasher.update(entry.message().as_bytes()));
        Some(hex::encode(hasher.finish()))
    }

    /// Appends those of some verified entries that are new, or none if any is refused. Returns how many.
    pub fn append(&mut self, offered: &[Entry], registrars: &Registrars, now: Timestamp) -> Result<usize> {
        let mut new: Vec<&Entry> = Vec::new();
        for entry in offered {
            if !self.entries.contains(entry) && !new.contains(&entry) {
                new.push(entry);
            }
        }
        let all = || self.entries.iter().chain(new.iter().copied());
        let standing = Standing::new(all(), registrars, Some(now));
        for entry in &new {
            let refused = || format!("the entry for {} is refused", entry.prefix);
            admit(entry, registrars, &standing, now).with_context(refused)?;
        }
        let mut sizes = std::collections::BTreeMap::<Key, usize>::new();
        for entry in all().take(if new.is_empty() { 0 } else { usize::MAX }) {
            *sizes.entry(entry.signer).or_default() += serde_json::to_vec(entry)?.len() + 1;
        }
        ensure!(sizes.values().sum::<usize>() <= MOST, "the list is full");
        for signer in new.iter().map(|entry| entry.signer) {
            let share = if registrars.has(signer) {
                MOST_OF_REGISTRARS / registrars.count()
            } else {
                MOST_OF_AN_OWNER
            };
            ensure!(sizes[&signer] <= share, "{signer} has used up its {} KiB of the list", share >> 10);
        }
        let (count, new) = (new.len(), Vec::from_iter(new.into_iter().cloned()));
        self.entries.extend(new);
        Ok(count)
    }
}

fn admit(entry: &Entry, registrars: &Registrars, standing: &Standing<'_>, now: Timestamp) -> Result<()> {
    ensure!(
        entry.issued.duration_since(now) <= CLOCK_SKEW,
        "it is dated {}, which is in the future",
        entry.issued
    );
    let holder = match entry.claim.topic() {
        Topic::Vote => {
            ensure!(
                registrars.has(entry.signer),
                "{} is no registrar that this repository knows",
                entry.signer
            );
            return Ok(());
        }
        Topic::Delegation => entry.prefix.parent().and_then(|above| standing.owner_of(above)),
        Topic::Roa | Topic::PathEnd(_) => standing.owner_of(entry.prefix),
    };
    ensure!(holder == Some(entry.signer), "{} has no certificate for it", entry.signer);
    Ok(())
}
