//! A capped set of prefixes, shared among the neighbours that cause them.
//!
//! A neighbour that has fewer takes places from the one that has most, until they are level. If all
//! standing holes stayed, whoever floods first would hold `max_holes` for good.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use crate::{Asn, Prefix};

#[derive(Default)]
struct Share {
    standing: BTreeSet<Prefix>,
    waiting: BTreeSet<Prefix>,
}

/// Those that are in stay in, and the others wait for room. It goes to the neighbour that has least.
#[derive(Default)]
pub(super) struct Quota {
    pub cap: usize,
    standing: usize,
    shares: BTreeMap<Option<Asn>, Share>,
    /// The neighbour of each prefix, and whether the prefix has a place.
    claims: HashMap<Prefix, (Option<Asn>, bool)>,
}

impl Quota {
    /// Asks for a place on a neighbour's account or gives it up, and returns whether the prefix has one.
    pub fn claim(&mut self, prefix: Prefix, wanted: Option<Option<Asn>>) -> bool {
        if let Some((neighbor, stood)) = self.claims.remove(&prefix) {
            let share = self.shares.entry(neighbor).or_default();
            if stood { &mut share.standing } else { &mut share.waiting }.remove(&prefix);
            self.standing -= usize::from(stood);
            if share.standing.is_empty() && share.waiting.is_empty() {
                self.shares.remove(&neighbor);
            }
        }
        let Some(neighbor) = wanted else { return false };
        let (granted, share) = (self.standing < self.cap, self.shares.entry(neighbor).or_default());
        if granted { &mut share.standing } else { &mut share.waiting }.insert(prefix);
        self.standing += usize::from(granted);
        self.claims.insert(prefix, (neighbor, granted));
        granted
    }

    pub fn has(&self, prefix: Prefix) -> bool {
        self.claims.get(&prefix).is_some_and(|(_, stands)| *stands)
    }

    pub fn is_claimed(&self, prefix: Prefix) -> bool {
        self.claims.contains_key(&prefix)
    }

    pub fn waiting(&self) -> usize {
        self.claims.len() - self.standing
    }

    /// A prefix that should gain or lose its place.
    pub fn misplaced(&self) -> Option<Prefix> {
        match self.standing.cmp(&self.cap) {
            std::cmp::Ordering::Less => self.poorest()?.waiting.first().copied(),
            std::cmp::Ordering::Equal => None,
            std::cmp::Ordering::Greater => self.richest()?.standing.last().copied(),
        }
    }

    /// A prefix to claim for again, and the places to lend meanwhile. The next turn takes a borrowed
    /// place from the neighbour that has most.
    pub fn next_to_move(&self) -> Option<(Prefix, usize)> {
        self.misplaced().map(|prefix| (prefix, 0)).or_else(|| Some((self.deprived()?, 1)))
    }

    /// A prefix that waits, although another neighbour has at least two places more than its own.
    fn deprived(&self) -> Option<Prefix> {
        let poorest = self.poorest()?;
        poorest.waiting.first().copied().filter(|_| {
            self.richest().is_some_and(|richest| richest.standing.len() > poorest.standing.len() + 1)
        })
    }

    fn poorest(&self) -> Option<&Share> {
        let shares = self.shares.values().take_while(|_| self.waiting() > 0);
        shares.filter(|share| !share.waiting.is_empty()).min_by_key(|share| share.standing.len())
    }

    fn richest(&self) -> Option<&Share> {
        self.shares.values().max_by_key(|share| share.standing.len())
    }
}
