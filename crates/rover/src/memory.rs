//! The signed answers and the zones that we have seen, by which we tell what has gone missing.
//!
//! It outlives a restart and every TTL, since an attacker can wait for either.

use std::collections::BTreeMap;

use routewarden_core::{OriginLists, Prefix};
use serde::{Deserialize, Serialize};

use crate::{Answer, Zone};

/// How explanations name us.
pub const SOURCE: &str = "the reverse DNS";

/// What has not been seen for so many seconds is forgotten, with its alarm.
const REMEMBERED: i64 = 7 * 86_400;

#[derive(Default, Serialize, Deserialize)]
pub struct Memory {
    signed: BTreeMap<Prefix, Signed>,
    zones: BTreeMap<Zone, Delegation>,
    /// Whether a signed answer stays in force after a failure, until its signature expires.
    #[serde(skip)]
    pub(crate) keeps_signed: bool,
}

#[derive(Serialize, Deserialize)]
struct Signed {
    answer: Answer,
    seen: i64,
    loss: Option<Loss>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Loss {
    Failure(String),
    /// A good answer says that it takes part no more.
    Left,
}

#[derive(Serialize, Deserialize)]
struct Delegation {
    seen: i64,
    /// The ancestor that now answers in its place.
    taken_by: Option<Zone>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Concern<'a> {
    /// A prefix that had a signed answer has none.
    Unknown {
        prefix: Prefix,
        cause: &'a str,
        kept_until: Option<i64>,
    },
    DelegationGone {
        zone: &'a Zone,
        taken_by: &'a Zone,
    },
}

impl Memory {
    /// Call it after a start. What was stored may have outlived its TTL.
    pub fn resume(&mut self, keeps_signed: bool) {
        self.keeps_signed = keeps_signed;
        for signed in self.signed.values_mut().filter(|_| !keeps_signed) {
            signed.answer.expires = signed.answer.expires.min(signed.answer.due);
        }
    }

    /// Takes an answer, or the cause of a failure.
    pub(crate) fn note(&mut self, prefix: Prefix, outcome: Result<Answer, String>, now: i64) {
        let loss = match outcome.and_then(|answer| self.check_zone(prefix, answer, now)) {
            Ok(answer) if answer.origins.is_some() => {
                self.signed.insert(prefix, Signed { answer, seen: now, loss: None });
                return;
            }
            Ok(_) => Loss::Left,
            Err(cause) => Loss::Failure(cause),
        };
        if let Some(signed) = self.signed.get_mut(&prefix) {
            // What its zone has taken back must not return with a later failure.
            if matches!(loss, Loss::Left) {
                signed.answer.expires = 0;
            }
            signed.loss = Some(loss);
        }
    }

    /// Refuses an ancestor's answer for a name that it had delegated.
    fn check_zone(&mut self, prefix: Prefix, answer: Answer, now: i64) -> Result<Answer, String> {
        let Some(zone) = &answer.zone else { return Ok(answer) };
        self.zones.insert(zone.clone(), Delegation { seen: now, taken_by: None });
        for child in Zone::above(prefix).take_while(|above| above != zone) {
            if let Some(delegation) = self.zones.get_mut(&child) {
                delegation.taken_by = Some(zone.clone());
                return Err(format!("{zone} answers in place of {child}"));
            }
        }
        Ok(answer)
    }

    pub(crate) fn knows(&self, prefix: Prefix) -> bool {
        self.signed.contains_key(&prefix)
    }

    fn is_in_force(&self, signed: &Signed, now: i64) -> bool {
        now <= signed.answer.expires && (signed.loss.is_none() || self.keeps_signed)
    }

    pub fn table(&self, now: i64) -> OriginLists {
        let standing = self.signed.iter().filter(|(_, signed)| self.is_in_force(signed, now));
        OriginLists(
            standing.filter_map(|(prefix, signed)| Some((*prefix, signed.answer.origins.clone()?))).collect(),
            SOURCE,
        )
    }

    pub fn concerns(&self, now: i64) -> impl Iterator<Item = Concern<'_>> {
        let gone = self.zones.iter();
        let gone = gone.filter_map(|(zone, known)| {
            Some(Concern::DelegationGone { zone, taken_by: known.taken_by.as_ref()? })
        });
        gone.chain(self.signed.iter().filter_map(move |(prefix, signed)| {
            let cause = match signed.loss.as_ref()? {
                Loss::Failure(cause) => cause,
                Loss::Left => "its zone has withdrawn its records, or is signed no more",
            };
            let kept_until = self.is_in_force(signed, now).then_some(signed.answer.expires);
            Some(Concern::Unknown { prefix: *prefix, cause, kept_until })
        }))
    }

    /// Accepts what has gone missing within a prefix. Returns how many concerns that ends.
    pub(crate) fn release(&mut self, within: Prefix) -> usize {
        let is_within = |zone: &Zone| zone.prefix().is_some_and(|own| own.overlaps(within));
        self.zones.extract_if(.., |zone, known| known.taken_by.is_some() && is_within(zone)).count()
            + self.signed.extract_if(within.subtree(), |_, signed| signed.loss.is_some()).count()
    }

    pub(crate) fn forget_old(&mut self, now: i64) {
        self.signed.retain(|_, signed| now - signed.seen < REMEMBERED);
        self.zones.retain(|_, known| now - known.seen < REMEMBERED);
    }

    /// A prefix that no router has is not asked about, so its answer would go out of date.
    pub(crate) fn set_aside(&mut self, prefix: Prefix) {
        if let Some(signed) = self.signed.get_mut(&prefix).filter(|_| !self.keeps_signed) {
            signed.answer.expires = signed.answer.expires.min(signed.answer.due);
        }
    }
}
