//! ROVER's answers and DISCO's records, beside the RPKI.

mod support;

use std::sync::Arc;

use routewarden_core::*;
use support::*;

fn kind_at(router: &mut Router, text: &str) -> Option<OverrideKind> {
    router.0.settle();
    router.0.override_at(prefix(text)).map(|made| made.kind)
}

fn answers(locked: &[&str]) -> Tables {
    let rover =
        OriginLists(locked.iter().map(|text| (prefix(text), vec![Asn(1)])).collect(), "the reverse DNS");
    Tables { origin_lists: Arc::new(rover), ..tables(&[("10.0.0.0/16", 24, 2)], &[]) }
}

#[test]
fn rover_rejects_when_its_answer_comes_but_never_discards_or_overrules_a_vrp() {
    let mut router = Router::new(|settings| settings.policy.rovpp.holes = Holes::All);
    router.learn(30, "8.0.0.0/8", "30 1");
    router.learn(30, "8.0.0.0/9", "30 666");
    router.learn(30, "10.0.0.0/16", "30 2");
    router.0.set_tables(answers(&[]));
    assert_eq!(kind_at(&mut router, "8.0.0.0/9"), None);
    router.0.set_tables(answers(&["8.0.0.0/8", "8.0.0.0/9", "10.0.0.0/16"]));
    let kinds = ["8.0.0.0/8", "8.0.0.0/9", "10.0.0.0/16"].map(|text| kind_at(&mut router, text));
    assert_eq!(kinds, [None, Some(OverrideKind::Mask), None]);
    assert!(router.0.take_stale_sessions().is_empty());
    router.0.set_tables(answers(&[]));
    assert_eq!(kind_at(&mut router, "8.0.0.0/9"), None);
}

#[test]
fn rover_tags_like_rov_and_lets_a_customer_ask_for_a_discard() {
    let mut router = Router::new(|settings| settings.policy.on_invalid = OnInvalid::Tag);
    router.0.set_tables(answers(&["8.0.0.0/9", "8.0.0.1/32"]));
    router.learn(30, "8.0.0.0/9", "30 666");
    router.learn_marked(10, "8.0.0.1/32", "10", Marks::BLACKHOLE);
    router.0.settle();
    let marks = |text| Some(router.0.override_at(prefix(text))?.injection.attributes.as_ref()?.marks());
    assert_eq!(marks("8.0.0.0/9"), Some(Marks::INVALID));
    assert_eq!(marks("8.0.0.1/32"), Some(Marks::BLACKHOLE | Marks::NO_EXPORT));
}

#[test]
fn a_prefixs_record_needs_no_guard_and_yields_to_the_record_of_the_as() {
    let bound = Arc::into_inner(tables(&[], &[(1, &[7])]).path_end).expect("the only owner");
    let prefix_records = Arc::new(PrefixRecords([(prefix("8.0.0.0/8"), bound)].into(), ""));
    let mut router = Router::new(|_| {});
    router.learn(30, "8.0.0.0/8", "30 666 1");
    router.learn(30, "9.0.0.0/8", "30 666 1");
    router.0.set_tables(Tables { prefix_records: prefix_records.clone(), ..Tables::default() });
    assert_eq!(
        ["8.0.0.0/8", "9.0.0.0/8"].map(|text| kind_at(&mut router, text)),
        [Some(OverrideKind::Mask), None]
    );
    assert!(router.0.take_stale_sessions().is_empty());
    router.0.set_tables(Tables { prefix_records, ..tables(&[], &[(1, &[666])]) });
    assert_eq!(kind_at(&mut router, "8.0.0.0/8"), None);
}

#[test]
fn the_uncovered_part_of_a_vrp_changes_no_verdict_of_the_rpki() {
    let mut random = fastrand::Rng::with_seed(1);
    let whole = prefix("10.0.0.0/27");
    let mut all = vec![whole];
    for index in 0..31 {
        all.extend(all[index].children().into_iter().flatten());
    }
    for _ in 0..2000 {
        let mut any = || {
            let prefix = all[random.usize(..all.len()) >> random.u8(..4)];
            Vrp::new(prefix, random.u32(prefix.length().into()..=32), Asn(random.u32(1..3))).expect("a VRP")
        };
        let (rpki, other) = (VrpTable::from_iter([any(), any()]), any());
        let merged: VrpTable =
            rpki.uncovered_part(other).into_iter().chain(rpki.as_slice().iter().copied()).collect();
        for (route, origin) in all.iter().flat_map(|route| [1, 2].map(|asn| (*route, Some(Asn(asn))))) {
            let expected = match rpki.validate(route, origin) {
                Rov::NotFound => VrpTable::from_iter([other]).validate(route, origin),
                decided => decided,
            };
            let class = |rov: Rov| (rov == Rov::Valid, rov.is_invalid());
            assert_eq!(
                class(merged.validate(route, origin)),
                class(expected),
                "{route} under {other} and {rpki:?}"
            );
        }
    }
}
