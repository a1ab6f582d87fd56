//! What is done about one prefix under a cover: a detour, a discard, an announcement or nothing.

use std::sync::Arc;

use super::{Destination, Hole, Route, Rules, Selection, hole::NonRouted, plain::silent};
use crate::{
    Attributes, Audience, Decision, Family, Forwarding, Injection, Marks, Override, OverrideKind, Prefix,
    Reroute, Rule, Version,
};

impl Rules<'_> {
    /// The part of a prefix's decision that comes from its being a hole or non-routed.
    pub(crate) fn treat(
        &self,
        cover: Option<&Destination>,
        hole: Option<(&Hole, &Selection)>,
        at: &Destination,
    ) -> Decision {
        let cover_prefix = cover.map(|cover| cover.prefix);
        let mut decision = match (self.non_routed(cover, at), cover, hole) {
            (Some(NonRouted::Announced(hijack)), ..) => self.discard(at, Rule::NonRouted, Some(hijack)),
            (Some(NonRouted::UnderCover), ..) => self.discard(at, Rule::NonRoutedUnderCover, None),
            (None, Some(cover), Some((hole, selection))) => self.treat_hole(cover, selection, hole, at),
            (None, ..) => return Decision::default(),
        };
        for made in decision.protection.iter_mut().chain(&mut decision.announcement) {
            made.cover = cover_prefix;
        }
        match decision.uncapped() {
            Some(made)
                if made.injection.forwarding != Forwarding::Underlying
                    && self.underlay.depends_on(at.prefix, cover_prefix) =>
            {
                // An AS0 VRP for our own peering LAN is nothing to raise an alarm about.
                Decision { withheld: made.rule != Rule::NonRoutedUnderCover, ..Decision::default() }
            }
            _ => decision,
        }
    }

    fn treat_hole(
        &self,
        cover: &Destination,
        selection: &Selection,
        hole: &Hole,
        at: &Destination,
    ) -> Decision {
        // The detour of an enclosing hole must not carry this one's traffic to a hijacker.
        let detouring = self.policy.rovpp.reroute == Reroute::Hole;
        let exposed =
            selection.routes(cover).find(|route| hole.is_in(route) || (detouring && hole.endangers(route)));
        let Some(exposed) = exposed else {
            let announcement =
                selection.routes(cover).next().and_then(|safe| self.preventive(cover, selection, safe, at));
            return Decision { announcement, ..Decision::default() };
        };
        let neighbor = exposed.source.neighbor;
        let Some((safe, way)) =
            self.detour(cover, hole).and_then(|safe| Some((safe, self.forwarding(safe)?)))
        else {
            let from_exposed =
                self.hijacks(Some(cover.prefix), at).filter(|hijack| hijack.source.neighbor == neighbor);
            let hijack =
                from_exposed.min_by_key(|hijack| (!hijack.importable, hijack.path.length(), hijack.key));
            let mut decision = self.discard(at, Rule::Hole, hijack);
            decision.protection.iter_mut().for_each(|discard| discard.neighbor = neighbor);
            return decision;
        };
        let injection = Injection { source: Some(safe.key), ..silent(at, way) };
        Decision {
            protection: Some(Override {
                kind: OverrideKind::Detour,
                injection,
                rule: Rule::Hole,
                cover: None,
                neighbor,
            }),
            announcement: self.preventive(cover, selection, safe, at),
            ..Decision::default()
        }
    }

    fn discard(&self, at: &Destination, rule: Rule, hijack: Option<&Route>) -> Decision {
        let neighbor = hijack.and_then(|hijack| hijack.source.neighbor);
        let discard = Override {
            kind: OverrideKind::Discard,
            injection: silent(at, Forwarding::Discard),
            rule,
            cover: None,
            neighbor,
        };
        let announcement = hijack.filter(|hijack| may_announce(at.prefix, hijack)).and_then(|hijack| {
            let audience = match (self.policy.rovpp.version, hijack.source.is_customer()) {
                (Version::Off | Version::V1, _) => return None,
                (_, false) => Audience::Customers { except: Vec::new() },
                (Version::V2a, true) if rule == Rule::NonRouted => Audience::External,
                (_, true) => return None,
            };
            let injection =
                Injection { audience, attributes: Some(passed_on(hijack)), ..discard.injection.clone() };
            Some(Override { kind: OverrideKind::BlackholeAnnouncement, injection, ..discard.clone() })
        });
        Decision { protection: Some(discard), announcement, ..Decision::default() }
    }

    fn preventive(
        &self,
        cover: &Destination,
        selection: &Selection,
        safe: &Route,
        at: &Destination,
    ) -> Option<Override> {
        let ours = safe.source.neighbor.is_none();
        let unfit = Marks::TAINTED | Marks::NO_EXPORT | Marks::NO_ADVERTISE | Marks::BLACKHOLE;
        if self.policy.rovpp.version != Version::V3
            || selection.holed
            || safe.all_marks().has(unfit)
            || (safe.source.is_customer() && !ours)
        {
            return None;
        }
        let hijack = self
            .hijacks(Some(cover.prefix), at)
            .filter(|hijack| {
                !hijack.source.is_customer()
                    && !hijack.marks.has(Marks::PREVENTIVE)
                    && may_announce(at.prefix, hijack)
            })
            .min_by_key(|hijack| hijack.key)?;
        // A customer that sent us the cover may route it through us, or we through it.
        let senders = cover.routes.iter().filter(|route| route.source.is_customer());
        let mut except: Vec<_> = senders.filter_map(|route| route.source.neighbor).collect();
        except.sort();
        except.dedup();
        let injection = Injection {
            forwarding: if ours { Forwarding::Underlying } else { self.forwarding(safe)? },
            audience: Audience::Customers { except },
            attributes: Some(Arc::new(safe.imported.as_ref()?.marked(Marks::PREVENTIVE | Marks::TAINTED))),
            source: Some(safe.key),
            outrank: at.outrank(),
            displaces: false,
        };
        let neighbor = hijack.source.neighbor;
        Some(Override {
            kind: OverrideKind::PreventiveAnnouncement,
            injection,
            rule: Rule::Hijack,
            cover: None,
            neighbor,
        })
    }
}

/// Whether the hijack would have travelled on as an ordinary route.
fn may_announce(prefix: Prefix, hijack: &Route) -> bool {
    let longest = match prefix.family() {
        Family::Ipv4 => 24,
        Family::Ipv6 => 48,
    };
    prefix.length() <= longest
        && hijack.importable
        && !hijack.all_marks().has(Marks::NO_EXPORT | Marks::NO_ADVERTISE)
}

/// The attributes of a blackhole announcement. Communities go along only if the operator's import
/// policy has vetted them, and never those that would make a receiver trust or widen the discard.
fn passed_on(hijack: &Route) -> Arc<Attributes> {
    Arc::new(match &hijack.imported {
        Some(imported) => imported.unmarked(Marks::BLACKHOLE | Marks::PREVENTIVE),
        None => Attributes::with_path(hijack.path.clone()),
    })
}
