//! What a registrar approves, and what it takes back.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};
use routewarden_core::Prefix;

use crate::{
    Basis, Claim, Entry, Key, Refusal, Registrars, Registry, Secret, Sightings, Standing, entry::Topic,
};

/// More than this share of the vantage points must agree.
const PERCENT: usize = 95;

/// A key that was seen with a prefix, or that we have approved for it.
pub struct Finding {
    pub prefix: Prefix,
    pub owner: Key,
    pub agreeing: usize,
    pub carrying: usize,
    pub outcome: Result<Basis, Refusal>,
    /// The approval, renewal or void that is due.
    pub entry: Option<Entry>,
}

pub struct Registrar {
    pub secret: Secret,
    pub least_vantage_points: usize,
    /// A prefix that has been carried for so many seconds is no unannounced space.
    pub announced_for: i64,
    pub valid_for: SignedDuration,
}

/// One review. It goes from shorter prefixes to longer ones, which depend on them.
struct Review<'a> {
    registrar: &'a Registrar,
    sightings: &'a Sightings,
    registry: &'a Registry,
    standing: Standing<'a>,
    /// Our approvals, with those of this review so far.
    approved: BTreeMap<Prefix, Key>,
    /// Whoever once needed the registry always does. Or else a thief could outlast its holder's veto.
    bound: BTreeSet<(Prefix, Key)>,
    now: i64,
}

impl Registrar {
    /// `published` is what the repositories hold, from which we know our own past approvals.
    pub fn review(
        &self,
        sightings: &Sightings,
        registry: &Registry,
        published: &[Entry],
        now: Timestamp,
    ) -> Result<Vec<Finding>> {
        let us = self.secret.public();
        let standing = Standing::new(published, &Registrars::new(&[us], None)?, Some(now));
        let bound = published.iter().filter_map(|entry| match entry.claim {
            Claim::Approval { owner, basis: Basis::Registry } if entry.signer == us => {
                Some((entry.prefix, owner))
            }
            _ => None,
        });
        let (approved, bound) = (standing.certificates.clone(), bound.collect());
        let mut review =
            Review { registrar: self, sightings, registry, standing, approved, bound, now: now.as_second() };
        let mut findings = Vec::new();
        for prefix in
            sightings.keyed_prefixes().chain(review.approved.keys().copied()).collect::<BTreeSet<_>>()
        {
            let mut found = review.examine(prefix);
            if let Some((owner, claim)) = review.due(prefix, &mut found, now) {
                match claim {
                    Claim::Approval { .. } => review.approved.insert(prefix, owner),
                    _ => review.approved.remove(&prefix),
                };
                let entry = Entry::sign(&self.secret, prefix, claim, now, now.checked_add(self.valid_for)?)?;
                found
                    .iter_mut()
                    .filter(|finding| finding.owner == owner)
                    .for_each(|finding| finding.entry = Some(entry.clone()));
            }
            findings.extend(found);
        }
        Ok(findings)
    }
}

impl Review<'_> {
    fn examine(&self, prefix: Prefix) -> Vec<Finding> {
        let mut support = self.sightings.support(prefix, self.now);
        self.approved.get(&prefix).inspect(|owner| _ = support.agreeing.entry(**owner).or_default());
        let (carrying, least) = (support.carrying, self.registrar.least_vantage_points);
        let lasting = self.sightings.carrying_since(prefix, self.now - self.registrar.announced_for);
        let findings = support.agreeing.into_iter().map(|(owner, ases)| {
            let outcome = if carrying < least {
                Err(Refusal::TooFew)
            } else if 100 * ases.len() <= PERCENT * carrying {
                Err(Refusal::NoConsensus)
            } else {
                let is_carried = |above: &Prefix| {
                    self.approved.contains_key(above) || self.sightings.support(*above, self.now).carrying > 0
                };
                let cover = std::iter::successors(prefix.parent(), |above| above.parent())
                    .filter(|above| !above.is_default())
                    .find(is_carried);
                self.basis(prefix, owner, cover, ases.intersection(&lasting).count() >= least)
            };
            Finding { prefix, owner, agreeing: ases.len(), carrying, outcome, entry: None }
        });
        findings.collect()
    }

    fn basis(
        &self,
        prefix: Prefix,
        owner: Key,
        cover: Option<Prefix>,
        was_announced: bool,
    ) -> Result<Basis, Refusal> {
        let listed = self.registry.keys_for(prefix)?;
        let cover_agrees = cover.and_then(|cover| self.approved.get(&cover)).is_some_and(|key| {
            let delegation = self.standing.current.get(&(prefix, *key, Topic::Delegation));
            *key == owner || delegation.is_some_and(|entry| entry.claim == Claim::Delegation { owner })
        });
        let is_bound = self.bound.contains(&(prefix, owner));
        let is_plain = cover.is_none() && was_announced;
        match (listed.contains(&owner), cover) {
            (false, _) if is_bound => Err(Refusal::NotListed),
            _ if cover_agrees && !is_bound => Ok(Basis::Cover),
            (true, _) => Ok(if is_plain && !is_bound { Basis::Routes } else { Basis::Registry }),
            (false, Some(cover)) => Err(Refusal::Covered(cover)),
            (false, None) if !was_announced => Err(Refusal::Unannounced),
            (false, None) if !listed.is_empty() => Err(Refusal::NotListed),
            (false, None) => Ok(Basis::Routes),
        }
    }

    /// What we must sign, and about whom. Routes alone never void an approval, or any hijack would.
    fn due(&self, prefix: Prefix, found: &mut [Finding], now: Timestamp) -> Option<(Key, Claim)> {
        let ours = self.standing.current.get(&(prefix, self.registrar.secret.public(), Topic::Vote));
        if let Some((owner, basis)) =
            found.iter().find_map(|finding| Some((finding.owner, *finding.outcome.as_ref().ok()?)))
        {
            let claim = Claim::Approval { owner, basis };
            let lasts = |entry: &&Entry| {
                entry.claim == claim && entry.expires.duration_since(now) > self.registrar.valid_for / 2
            };
            return (!ours.is_some_and(lasts)).then_some((owner, claim));
        }
        let Claim::Approval { owner, basis } = ours?.claim else { return None };
        let cover = prefix
            .ancestors_in(&self.approved)
            .next()
            .map(|(cover, _)| cover)
            .filter(|_| basis == Basis::Cover);
        let refusal = self.basis(prefix, owner, cover, basis == Basis::Routes).err()?;
        found.iter_mut().find(|finding| finding.owner == owner)?.outcome = Err(refusal);
        Some((owner, Claim::Void { owner }))
    }
}
