//! The overrides that make an unmodified router behave as one with native validation.

use std::sync::Arc;

use super::{Destination, Route, Rules, destination::installed};
use crate::{
    Action, Asn, Aspa, Audience, Forwarding, Injection, Learned, Marks, Override, OverrideKind, Rule,
};

impl Rules<'_> {
    /// The mask or copy that `at` needs, ROV++ apart.
    pub(crate) fn plain(&self, at: &Destination) -> Option<Override> {
        let chosen = installed(at.held(), self.multipath);
        let rejected = chosen.iter().find(|route| route.is_rejected());
        let best = at.best();
        if let Some(rejected) = rejected {
            let neighbor = rejected.source.neighbor;
            return best
                .and_then(|best| self.copy(at, best, Marks::NONE, Rule::ChoiceRejected, neighbor))
                .or(Some(Override {
                    kind: OverrideKind::Mask,
                    injection: silent(at, Forwarding::Underlying),
                    rule: Rule::NothingAccepted,
                    cover: None,
                    neighbor,
                }));
        }
        let best = best?;
        if let Some(lowered) = chosen.iter().find(|route| route.action() == Action::Depref)
            && best.action() != Action::Depref
        {
            return self.copy(at, best, Marks::NONE, Rule::ChoiceInvalid, lowered.source.neighbor);
        }
        let missing = self.marks_due(at, best).without(best.imported.as_ref()?.marks());
        let rule = if best.is_customer_blackhole() { Rule::CustomerBlackhole } else { Rule::KeptInvalid };
        (missing != Marks::NONE)
            .then(|| self.copy(at, best, Marks::NONE, rule, best.source.neighbor))
            .flatten()
    }

    /// The marks that an accepted route must carry.
    fn marks_due(&self, at: &Destination, route: &Route) -> Marks {
        let (kept, rov) = (route.action() != Action::Accept, route.verdict.rov);
        let fails_rover = || self.tables.fails_rover(rov, at.prefix, self.policy.origin_of(&route.path));
        Marks::INVALID.when(kept && (rov.is_invalid() || fails_rover()))
            | Marks::ASPA_INVALID.when(kept && route.verdict.aspa == Aspa::Invalid)
            | Marks::NO_EXPORT.when(route.is_customer_blackhole())
    }

    /// A copy of `route` with `marks` added. There is none of a learned route that has no next hop.
    pub(super) fn copy(
        &self,
        at: &Destination,
        route: &Route,
        marks: Marks,
        rule: Rule,
        neighbor: Option<Asn>,
    ) -> Option<Override> {
        let forwarding = match route.next_hop() {
            Some(next_hop) => Forwarding::Via(next_hop),
            None if route.source.learned == Learned::Own => Forwarding::Underlying,
            None => return None,
        };
        let audience = match route.is_customer_blackhole() {
            true => Audience::Internal,
            false => Audience::Like(route.source.relationship),
        };
        let displaces = at.held().next().is_some_and(|choice| choice.key != route.key);
        let attributes = Some(Arc::new(route.imported.as_ref()?.marked(marks | self.marks_due(at, route))));
        let injection = Injection {
            forwarding,
            audience,
            attributes,
            source: Some(route.key),
            outrank: at.outrank(),
            displaces,
        };
        Some(Override { kind: OverrideKind::Copy, injection, rule, cover: None, neighbor })
    }
}

/// An injection that nobody hears of.
pub(super) fn silent(at: &Destination, forwarding: Forwarding) -> Injection {
    Injection {
        forwarding,
        audience: Audience::Nobody,
        attributes: None,
        source: None,
        outrank: at.outrank(),
        displaces: false,
    }
}
