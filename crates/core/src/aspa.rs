//! ASPAs, and the verification of a path against them (draft-ietf-sidrops-aspa-verification).
//!
//! A path climbs from its origin through providers, the *up-ramp*, and descends through customers,
//! the *down-ramp*. A ramp is at most as long as no ASPA denies, and at least as long as ASPAs
//! confirm. Only a route from a provider may have a down-ramp.

use std::collections::{BTreeMap, BTreeSet};

use crate::{Asn, Hop};

keywords! {
    /// The outcome of ASPA verification.
    pub enum Aspa {
        Valid = "valid",
        Unknown = "unknown",
        Invalid = "invalid",
    }
}

/// The providers of each AS that has stated them. `[AS0]` says that it has none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AspaTable(BTreeMap<Asn, Vec<Asn>>);

/// Several ASPAs for one customer count as their union.
impl<P: IntoIterator<Item = Asn>> FromIterator<(Asn, P)> for AspaTable {
    fn from_iter<I: IntoIterator<Item = (Asn, P)>>(aspas: I) -> Self {
        let mut unions = BTreeMap::<Asn, BTreeSet<Asn>>::new();
        for (customer, providers) in aspas {
            let real = providers.into_iter().filter(|provider| ![Asn::ZERO, customer].contains(provider));
            unions.entry(customer).or_default().extend(real);
        }
        let list = |set: BTreeSet<Asn>| if set.is_empty() { vec![Asn::ZERO] } else { Vec::from_iter(set) };
        AspaTable(unions.into_iter().map(|(customer, providers)| (customer, list(providers))).collect())
    }
}

/// Why a path is invalid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Leak {
    #[error("the path holds an AS_SET, which ASPA verification does not allow")]
    Set,
    #[error("the ASPA of {customer} does not list {other} as a provider")]
    NotProvider { customer: Asn, other: Asn },
}

impl AspaTable {
    /// Each customer with its sorted providers, by AS number.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Asn, &[Asn])> {
        self.0.iter().map(|(customer, providers)| (*customer, &providers[..]))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn providers(&self, customer: Asn) -> Option<&[Asn]> {
        self.0.get(&customer).map(Vec::as_slice)
    }

    /// The customers whose providers differ between the two tables. Some may come twice.
    pub fn changes<'a>(&'a self, new: &'a AspaTable) -> impl Iterator<Item = Asn> + 'a {
        self.0.keys().chain(new.0.keys()).copied().filter(|asn| self.0.get(asn) != new.0.get(asn))
    }

    /// Verifies hops, the neighbour's first. With no ASPAs at all, every path is unknown.
    pub(crate) fn verify<'a>(
        &self,
        hops: impl Iterator<Item = Hop<'a>>,
        from_provider: bool,
    ) -> Result<Aspa, Leak> {
        if self.is_empty() {
            return Ok(Aspa::Unknown);
        }
        let mut nearer: Option<(Asn, Option<&[Asn]>)> = None;
        // Whether the down-ramp may reach the link in hand, and whether it is known to.
        let (mut may_descend, mut descends) = (from_provider, from_provider);
        let mut outcome = Aspa::Valid;
        for hop in hops {
            let Hop::As(far) = hop else { return Err(Leak::Set) };
            let far_providers = self.providers(far);
            let Some((near, near_providers)) = nearer.replace((far, far_providers)) else { continue };
            let lists = |providers: Option<&[Asn]>, asn| Some(providers?.binary_search(&asn).is_ok());
            // The link on which the down-ramp ends may be the one between peers at the top.
            // Each link beyond it must climb.
            let climbs = lists(far_providers, near);
            if !may_descend && climbs == Some(false) {
                return Err(Leak::NotProvider { customer: far, other: near });
            }
            if !descends && climbs != Some(true) {
                outcome = Aspa::Unknown;
            }
            let falls = lists(near_providers, far);
            may_descend &= falls != Some(false);
            descends &= falls == Some(true);
        }
        Ok(if nearer.is_some() { outcome } else { Aspa::Unknown })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::AsPath;

    fn table(aspas: &[(u32, &[u32])]) -> AspaTable {
        aspas
            .iter()
            .map(|(customer, providers)| (Asn(*customer), providers.iter().copied().map(Asn)))
            .collect()
    }

    fn verify(table: &AspaTable, path: &AsPath, from_provider: bool) -> Aspa {
        table.verify(path.hops(), from_provider).unwrap_or(Aspa::Invalid)
    }

    #[test]
    fn as0_stays_only_where_there_is_no_provider() {
        let table = table(&[(1, &[0, 5]), (2, &[0]), (3, &[0]), (3, &[7, 6]), (4, &[])]);
        let lists: Vec<Vec<u32>> =
            table.iter().map(|(_, list)| list.iter().map(|asn| asn.0).collect()).collect();
        assert_eq!(lists, [vec![5], vec![0], vec![6, 7], vec![0]]);
    }

    #[test]
    fn sets_are_invalid_and_prepends_and_confederations_do_not_count() {
        let table = table(&[(1, &[2])]);
        for (path, expected) in [
            ("2 2 1 1", Aspa::Valid),
            ("(9) 2 1", Aspa::Valid),
            ("2 {1}", Aspa::Invalid),
            ("", Aspa::Unknown),
        ] {
            assert_eq!(verify(&table, &path.parse().unwrap(), false), expected, "{path}");
        }
        assert_eq!(verify(&AspaTable::default(), &"2 {1}".parse().unwrap(), false), Aspa::Unknown);
    }

    #[test]
    fn one_pass_agrees_with_the_four_ramp_lengths_of_the_draft() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..20_000 {
            let mut aspas = vec![(Asn(9), Vec::new())];
            for customer in 1..7 {
                let providers = (1..7).filter(|_| random.bool()).map(Asn).collect();
                aspas.extend((random.u8(..4) > 0).then_some((Asn(customer), providers)));
            }
            let table: AspaTable = aspas.into_iter().collect();
            let mut path: Vec<Asn> = (1..7).map(Asn).collect();
            random.shuffle(&mut path);
            path.truncate(random.usize(1..7));
            let ramp = |ases: &[Asn], unattested| {
                let holds =
                    |link: &&[Asn]| table.providers(link[0]).map_or(unattested, |all| all.contains(&link[1]));
                1 + ases.windows(2).take_while(holds).count()
            };
            let from_origin: Vec<Asn> = path.iter().rev().copied().collect();
            for from_provider in [false, true] {
                let reach =
                    |most| ramp(&from_origin, most) + if from_provider { ramp(&path, most) } else { 0 };
                let expected = match (reach(true) < path.len(), reach(false) < path.len()) {
                    (true, _) => Aspa::Invalid,
                    (false, true) => Aspa::Unknown,
                    (false, false) => Aspa::Valid,
                };
                assert_eq!(verify(&table, &AsPath::sequence(path.clone()), from_provider), expected);
            }
        }
    }
}
