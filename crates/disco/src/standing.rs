//! The relying party: which certificates stand, and what their keys have signed.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use jiff::{SignedDuration, Timestamp};
use routewarden_core::{PathEndRecord, PathEndTable, Prefix, PrefixRecords, Vrp, VrpTable};

use crate::{Claim, Entry, Key, entry::Topic};

pub(crate) const CLOCK_SKEW: SignedDuration = SignedDuration::from_mins(5);

/// The n registrars, and the k that a certificate needs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Registrars {
    keys: BTreeSet<Key>,
    threshold: usize,
}

impl Registrars {
    /// The default is the least majority. With less, two keys could be certified for one prefix.
    pub fn new(keys: &[Key], threshold: Option<usize>) -> Result<Self> {
        let distinct = BTreeSet::from_iter(keys.iter().copied());
        ensure!(!keys.is_empty(), "no registrar is listed");
        ensure!(distinct.len() == keys.len(), "a registrar is listed twice");
        let (count, majority) = (keys.len(), keys.len() / 2 + 1);
        let threshold = threshold.unwrap_or(majority);
        ensure!(
            (majority..=count).contains(&threshold),
            "a threshold of \"{threshold}\" does not fit {count} registrars: it must be from {majority} to {count}"
        );
        Ok(Registrars { keys: distinct, threshold })
    }

    pub fn has(&self, key: Key) -> bool {
        self.keys.contains(&key)
    }

    pub(crate) fn count(&self) -> usize {
        self.keys.len()
    }
}

pub struct Standing<'a> {
    /// The entries that are the newest on their topic, and have not expired.
    pub(crate) current: BTreeMap<(Prefix, Key, Topic), &'a Entry>,
    /// How many registrars approve each key for each prefix.
    pub approvals: BTreeMap<(Prefix, Key), usize>,
    pub certificates: BTreeMap<Prefix, Key>,
    /// The last moment at which all of this holds.
    pub good_until: Option<Timestamp>,
}

impl<'a> Standing<'a> {
    /// The entries must have been verified. With no time, none expires.
    pub fn new(
        entries: impl IntoIterator<Item = &'a Entry>,
        registrars: &Registrars,
        now: Option<Timestamp>,
    ) -> Self {
        let (mut current, mut changes) = (BTreeMap::<_, &Entry>::new(), Vec::new());
        for entry in entries {
            if now.is_some_and(|now| entry.issued.duration_since(now) > CLOCK_SKEW) {
                changes.extend(entry.issued.checked_sub(CLOCK_SKEW));
                continue;
            }
            let held = current.entry((entry.prefix, entry.signer, entry.claim.topic())).or_insert(entry);
            // In a tie, "void" sorts after "approval".
            if entry.issued.cmp(&held.issued).then_with(|| entry.message().cmp(&held.message())).is_gt() {
                *held = entry;
            }
        }
        current.retain(|_, entry| now.is_none_or(|now| now <= entry.expires));
        let mut approvals = BTreeMap::new();
        for entry in current.values().filter(|entry| registrars.has(entry.signer)) {
            if let Claim::Approval { owner, .. } = entry.claim {
                *approvals.entry((entry.prefix, owner)).or_default() += 1;
            }
        }
        let certified = approvals.iter().filter(|(_, count)| **count >= registrars.threshold);
        Standing {
            certificates: certified.map(|(pair, _)| *pair).collect(),
            good_until: current.values().map(|entry| entry.expires).chain(changes).min(),
            approvals,
            current,
        }
    }

    /// The key of the longest certificate that holds a prefix.
    pub fn owner_of(&self, prefix: Prefix) -> Option<Key> {
        self.certificates
            .get(&prefix)
            .or_else(|| Some(prefix.ancestors_in(&self.certificates).next()?.1))
            .copied()
    }

    fn by_owners(&self) -> impl Iterator<Item = &'a Entry> {
        self.current.values().copied().filter(|entry| self.owner_of(entry.prefix) == Some(entry.signer))
    }

    pub fn vrps(&self) -> Vec<Vrp> {
        let of = |entry: &'a Entry| {
            let Claim::Roa { origins, max_length } = &entry.claim else { return None };
            Some(
                origins
                    .iter()
                    .filter_map(|origin| Vrp::new(entry.prefix, (*max_length).into(), *origin).ok()),
            )
        };
        self.by_owners().filter_map(of).flatten().collect()
    }

    /// The path-end records. None reaches into another's certificate, or into what the RPKI covers.
    pub fn path_end(&self, rpki: &VrpTable) -> PrefixRecords {
        let mut records = BTreeMap::<Prefix, Vec<PathEndRecord>>::new();
        for entry in self.by_owners().filter(|entry| rpki.covering(entry.prefix).next().is_none()) {
            if let Claim::PathEnd { origin, neighbors: Some(neighbors) } = entry.claim.clone() {
                let record = PathEndRecord { origin, neighbors, transit: true, prefixes: Vec::new() };
                records.entry(entry.prefix).or_default().push(record);
            }
        }
        for prefix in Vec::from_iter(records.keys().copied()) {
            let owner = self.owner_of(prefix);
            let others = self.certificates.range(prefix.subtree()).filter(|(_, key)| Some(**key) != owner);
            for shielded in others.map(|(under, _)| *under).chain(rpki.under(prefix).map(Vrp::prefix)) {
                records.entry(shielded).or_default();
            }
        }
        // An origin has one record for a prefix, so they cannot contradict each other.
        PrefixRecords(
            records
                .into_iter()
                .map(|(prefix, all)| (prefix, PathEndTable::new(all).unwrap_or_default()))
                .collect(),
            "the prefix's key in DISCO",
        )
    }
}
