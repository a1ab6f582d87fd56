//! Applies the caps and the damping of ROV++ to decisions, and keeps the overrides that result.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
};

use super::{Allowed, Noted, Settings, damping::Damping, quota::Quota};
use crate::{Asn, Attributes, Decision, Override, OverrideKind, Prefix, Relationship, Rule};

#[derive(Default)]
pub(super) struct Ledger {
    decisions: BTreeMap<Prefix, Box<Decision>>,
    holes: Quota,
    announcements: Quota,
    damps: bool,
    allowed: Allowed,
    /// Overrides that did not do in the router what they should.
    barred: BTreeSet<(Prefix, OverrideKind)>,
    pub flapping_prefixes: Damping<Prefix>,
    /// A neighbour that moves from prefix to prefix flaps no single one.
    flapping_neighbors: Damping<Option<Asn>>,
    /// The prefixes whose announcement is damped.
    pub muted: BTreeSet<Prefix>,
    pub withheld: BTreeSet<Prefix>,
    /// The prefixes whose override may have changed.
    pub changed: Noted,
    /// Those that have been looked at, and not yet put in the router.
    pub drafts: Noted,
    /// The same, until the engine has looked at what follows from that.
    pub placed: Vec<Prefix>,
}

/// Whether neighbours that have heard of `old` would get an UPDATE for `new`.
fn flaps(old: &Override, new: Option<&Override>) -> bool {
    // A router's feed and its lookups can differ in these two for one route.
    let told = |made: &Override| {
        let plain = |it: &Attributes| Attributes {
            local_pref: Some(it.effective_local_pref()),
            next_hop: None,
            ..it.clone()
        };
        (made.injection.audience.clone(), made.injection.attributes.as_deref().map(plain))
    };
    new.is_none_or(|new| told(new) != told(old))
}

impl Ledger {
    pub fn record(&mut self, prefix: Prefix, decision: Decision) {
        if self.decisions.get(&prefix).map_or(&Decision::default(), |known| known) == &decision {
            return;
        }
        self.charge_flap(prefix, &decision);
        match decision.withheld {
            true => self.withheld.insert(prefix),
            false => self.withheld.remove(&prefix),
        };
        match decision == Decision::default() {
            true => self.decisions.remove(&prefix),
            false => self.decisions.insert(prefix, Box::new(decision)),
        };
        self.place(prefix);
    }

    fn charge_flap(&mut self, prefix: Prefix, new: &Decision) {
        // Nobody has heard of a decision that has yet to be taken from `changed`.
        let counts = self.damps && !self.changed.contains(&prefix) && !self.drafts.contains(&prefix);
        let Some(old) = self.decisions.get(&prefix).filter(|_| counts) else { return };
        let announced = old.announcement.as_ref().filter(|old| flaps(old, new.announcement.as_ref()));
        // A copy's other attributes follow its source, whatever the hijacks do.
        let path = |made: &Override| made.injection.attributes.as_ref().map(|copy| copy.path.clone());
        let copied = old
            .protection
            .as_ref()
            .filter(|made| made.kind == OverrideKind::Copy)
            .and_then(path)
            .is_some_and(|old| Some(old) != new.protection.as_ref().and_then(path));
        let pre_policy = announced.filter(|_| self.announcements.has(prefix));
        if copied || pre_policy.is_some() || (announced.is_some() && self.muted.contains(&prefix)) {
            self.flapping_prefixes.charge(prefix, 1.0);
        }
        if let Some(pre_policy) = pre_policy {
            // Withdrawing as many as may stand, as a session's reset does, counts as one flap.
            self.flapping_neighbors.charge(pre_policy.neighbor, 1.0 / self.announcements.cap.max(1) as f32);
        }
    }

    /// Lets the penalties fall to `factor` of what they were. Returns the prefixes that are released.
    pub fn decay(&mut self, factor: f32) -> Vec<Prefix> {
        let (prefixes, neighbors) =
            (self.flapping_prefixes.decay(factor), self.flapping_neighbors.decay(factor));
        if !prefixes.is_empty() || !neighbors.is_empty() {
            self.muted.clone().into_iter().for_each(|prefix| self.place(prefix));
        }
        prefixes
    }

    pub fn set_barred(&mut self, prefix: Prefix, kind: OverrideKind, barred: bool) {
        _ = if barred { self.barred.insert((prefix, kind)) } else { self.barred.remove(&(prefix, kind)) };
        self.changed.insert(prefix);
        self.placed.push(prefix);
    }

    pub fn follow(&mut self, Settings { policy, allowed, .. }: &Settings) {
        if std::mem::replace(&mut self.allowed, *allowed) != *allowed {
            self.changed.extend(self.decisions.keys());
        }
        self.holes.cap = policy.rovpp.max_holes as usize;
        self.announcements.cap = policy.rovpp.max_announcements as usize;
        self.damps = !policy.half_life.is_zero();
    }

    /// Gives free places to those that wait, takes away any beyond a lowered cap, and shares out the
    /// holes. An announcement is never displaced, since customers would see that.
    pub fn balance(&mut self) {
        loop {
            if let Some(prefix) = self.announcements.misplaced() {
                self.place(prefix);
            } else if let Some((prefix, borrowed)) = self.holes.next_to_move() {
                self.holes.cap += borrowed;
                self.place(prefix);
                self.holes.cap -= borrowed;
            } else {
                return;
            }
        }
    }

    fn place(&mut self, prefix: Prefix) {
        let decision = self.decisions.get(&prefix);
        let wanted = decision.and_then(|decision| decision.announcement.as_ref()).map(|made| made.neighbor);
        let muted = wanted.is_some_and(|neighbor| {
            self.flapping_prefixes.is_damped(prefix)
                || (self.flapping_neighbors.is_damped(neighbor) && !self.announcements.has(prefix))
        });
        _ = if muted { self.muted.insert(prefix) } else { self.muted.remove(&prefix) };
        let announces = wanted.filter(|_| !muted);
        if let Some(protection) = decision.and_then(|decision| decision.protection.as_ref()) {
            let protected = self.holes.claim(prefix, Some(protection.neighbor));
            self.announcements.claim(prefix, announces.filter(|_| protected));
        } else {
            // An announcement that must wait takes no place from a discard.
            let announced = self.announcements.claim(prefix, announces);
            self.holes.claim(prefix, announces.filter(|_| announced));
        }
        self.changed.insert(prefix);
        self.placed.push(prefix);
    }

    /// The overrides for a prefix that the caps have room for, the fullest first.
    pub fn candidates(&self, prefix: Prefix) -> impl Iterator<Item = &Override> {
        self.decisions.get(&prefix).into_iter().flat_map(move |decision| {
            let protected = self.holes.has(prefix);
            let announced = protected && self.announcements.has(prefix);
            [(&decision.announcement, announced), (&decision.protection, protected), (&decision.plain, true)]
                .into_iter()
                .filter_map(|(made, has_room)| made.as_ref().filter(|_| has_room))
        })
    }

    pub fn get(&self, prefix: Prefix) -> Option<&Override> {
        self.candidates(prefix)
            .find(|made| self.allowed.admits(made) && !self.barred.contains(&(prefix, made.kind)))
    }

    pub fn need(&self, prefix: Prefix) -> Option<Relationship> {
        self.decisions.get(&prefix)?.need
    }

    /// The override that takes a hole's traffic out by an exit of this router's, if one stands.
    pub fn way_round(&self, prefix: Prefix) -> Option<&Override> {
        let detour = self.decisions.get(&prefix)?.protection.as_ref()?;
        let stands = |made: &&Override| {
            matches!(made.kind, OverrideKind::Detour | OverrideKind::PreventiveAnnouncement)
        };
        self.get(prefix)
            .filter(stands)
            .filter(|_| detour.kind == OverrideKind::Detour && detour.rule != Rule::Trial)
    }

    pub fn iter(&self, start: Bound<Prefix>) -> impl Iterator<Item = (Prefix, &Override)> {
        self.decisions
            .range((start, Bound::Unbounded))
            .filter_map(|(prefix, _)| Some((*prefix, self.get(*prefix)?)))
    }

    pub fn waits(&self, prefix: Prefix) -> bool {
        self.holes.is_claimed(prefix) && !self.holes.has(prefix)
    }

    pub fn heap_size(&self) -> usize {
        self.decisions.len() * size_of::<(Prefix, Decision)>()
    }

    /// How many holes and how many announcements wait for room.
    pub fn waiting(&self) -> (usize, usize) {
        (self.holes.waiting(), self.announcements.waiting())
    }
}
