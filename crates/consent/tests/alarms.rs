//! The six alarms, and the paper's case studies and counterexamples.
#![allow(clippy::unwrap_used)]

mod support;

use routewarden_consent::*;
use routewarden_core::Asn;
use serde_json::{Value, json};
use support::*;

const ROUTE: &str = "10.1.1.0/24";

/// ta > a > b > c, where c has a ROA.
fn line(window: Option<i64>) -> World {
    let mut world = World::new("10.0.0.0/8, 2001:db8::/32, AS1-AS100", window);
    world.add("ta", "a", "10.0.0.0/12, AS1-AS9");
    world.add("a", "b", "10.1.0.0/16, 10.2.0.0/16");
    world.add("b", "c", "10.1.0.0/20, 10.2.0.0/20");
    world.roa("c", ROUTE, 3);
    world
}

fn vrps(auditor: &Auditor, world: &World) -> Vec<(String, bool)> {
    auditor.vrps(world.now).into_iter().map(|(vrp, stale)| (vrp.prefix().to_string(), stale)).collect()
}

#[test]
fn a_revocation_with_everyones_consent_raises_nothing() {
    let mut world = line(Some(WINDOW));
    let mut alice = world.auditor();
    let refusal = world.attempt("b", |b, signing| b.consent(None, &[], signing)).err().unwrap();
    assert!(refusal.contains("/c/ would lose"), "{refusal}");
    let of_c = world.dead("c", None, &[]);
    let of_b = world.dead("b", None, &[of_c]);
    world.revoke("a", "b", Consent::Given(&of_b));
    world.authorities.remove("c");
    world.act("a", |a, signing| a.publish(signing));
    assert_eq!(world.audit(&mut alice), NOTHING);
    assert_eq!(vrps(&alice, &world), []);
    world.auditor();
}

#[test]
fn consent_to_some_resources_covers_only_those_and_only_once() {
    let mut world = line(Some(WINDOW));
    let (mut alice, request) = (world.auditor(), world.request("b"));
    let of_c = world.dead("c", Some("10.2.0.0/16"), &[]);
    let of_b = world.dead("b", Some("10.2.0.0/16"), &[of_c]);
    let refusal = |world: &mut World, left: &str| {
        world
            .attempt("a", |a, signing| a.issue(&request, &resources(left), Consent::Given(&of_b), signing))
            .err()
            .unwrap()
    };
    assert!(refusal(&mut world, "10.1.0.0/17").contains("does not give up 10.1.128.0/17"));
    world.change("a", "b", "10.1.0.0/16", Consent::Given(&of_b));
    world.change("a", "b", "10.1.0.0/16, 10.2.0.0/16", Consent::None);
    assert!(refusal(&mut world, "10.1.0.0/16").contains("another certificate"));
    assert_eq!(world.audit(&mut alice), NOTHING);
    assert_eq!(vrps(&alice, &world), [(ROUTE.into(), false)]);
}

#[test]
fn a_unilateral_revocation_names_its_victims_its_perpetrator_and_the_vrps() {
    let mut world = line(Some(WINDOW));
    let mut alice = world.auditor();
    world.revoke("a", "b", Consent::Forced);
    assert_eq!(world.audit(&mut alice), ["unilateral-revocation b+c by a, proven"]);
    assert_eq!(alice.findings()[0].vrps, [vrp(ROUTE, 3)]);
    world.now += WINDOW + 1;
    ["ta", "a"].into_iter().for_each(|name| world.act(name, |authority, signing| authority.publish(signing)));
    assert_eq!(world.audit(&mut alice), NOTHING);
    let stored = serde_json::to_value(&alice).unwrap();
    assert_eq!(["obtained", "certificates"].map(|part| stored[part].as_object().unwrap().len()), [2, 2]);
}

#[test]
fn whoever_must_follow_a_unilateral_narrowing_is_not_blamed() {
    let mut world = line(Some(WINDOW));
    let mut alice = world.auditor();
    world.change("a", "b", "10.2.0.0/16", Consent::Forced);
    let findings = world.audit(&mut alice);
    assert_eq!(findings[0], "unilateral-revocation b+c by a, proven");
    assert!(findings[1..].iter().all(|finding| !finding.contains(" by ")), "{findings:?}");
}

#[test]
fn missing_information_stands_while_a_file_is_missing_and_costs_no_vrp() {
    let mut world = line(Some(WINDOW));
    let mut alice = world.auditor();
    world.roa("c", "10.1.2.0/24", 4);
    for ending in ["AS4.roa", ".mft"] {
        let mut damaged = world.repository();
        damaged
            .0
            .iter_mut()
            .filter(|(at, _)| at.starts_with(&uri("c")) && at.ends_with(ending))
            .for_each(|(_, file)| file.truncate(99));
        world.audit_of(&mut alice, &damaged);
        assert_eq!(world.summary(&alice), ["missing-information c"]);
        assert_eq!(vrps(&alice, &world), [(ROUTE.into(), false)]);
    }
    assert_eq!(world.audit(&mut alice), NOTHING);
    assert_eq!(vrps(&alice, &world).len(), 2);
}

#[test]
fn a_malformed_object_is_invalid_syntax() {
    for window in [Some(WINDOW), None] {
        let mut world = line(window);
        world.act("b", |b, signing| b.set_file("broken.roa", Some("?".into()), signing));
        let mut alice = Auditor::default();
        assert_eq!(world.audit(&mut alice), ["invalid-syntax b by b, proven"]);
        assert_eq!(vrps(&alice, &world).len(), 1);
    }
}

#[test]
fn a_key_rolls_over_with_no_alarm_whenever_the_relying_party_syncs() {
    for syncs in 0..8 {
        let mut world = line(Some(WINDOW));
        let (mut alice, new_key) = (world.auditor(), world.fresh_key());
        let mut sync = |world: &World, step: u32| {
            if syncs >> step & 1 == 1 || step == 3 {
                let findings = world.audit(&mut alice);
                assert_eq!(
                    findings,
                    if step == 0 { &["missing-information b"][..] } else { &[] },
                    "{syncs} {step}"
                );
                assert_eq!(vrps(&alice, world), [(ROUTE.into(), false)]);
            }
        };
        let request = world.act("b", |b, _| b.roll(new_key));
        let grant = world.act("a", |a, signing| {
            a.issue(&request, &resources("10.1.0.0/16, 10.2.0.0/16"), Consent::None, signing)
        });
        sync(&world, 0);
        let consent = world.act("b", |b, signing| b.accept(grant, signing)).unwrap();
        sync(&world, 1);
        world.act("a", |a, signing| a.revoke(consent.id(), Consent::Given(&consent), signing));
        sync(&world, 2);
        world.roa("c", ROUTE, 3);
        sync(&world, 3);
        assert_eq!(vrps(&world.auditor(), &world).len(), 1);
    }
}

#[test]
fn a_key_that_is_replaced_without_consent_is_a_bad_rollover() {
    let mut world = line(Some(WINDOW));
    let (mut alice, old) = (world.auditor(), world.request("b").id());
    world.add("a", "b", "10.1.0.0/16, 10.2.0.0/16");
    world.act("a", |a, signing| a.revoke(old, Consent::Forced, signing));
    assert_eq!(
        world.audit(&mut alice),
        ["bad-key-rollover b by a", "unilateral-revocation b+c by a, proven"]
    );
}

#[test]
fn an_ordinary_authority_gets_notices_and_its_renewals_none() {
    let mut world = line(None);
    let (mut alice, new_key) = (world.auditor(), world.fresh_key());
    world.change("a", "b", "10.1.0.0/16, 10.2.0.0/16", Consent::None);
    world.change("a", "b", "10.0.0.0/14", Consent::None);
    world.roa("c", ROUTE, 3);
    world.act("b", |b, _| b.roll(new_key));
    let consent = world.change("a", "b", "10.0.0.0/14", Consent::None).unwrap();
    world.act("a", |a, signing| a.revoke(consent.id(), Consent::None, signing));
    assert_eq!(world.audit(&mut alice), NOTHING);
    world.change("b", "c", "10.2.0.0/20", Consent::None);
    assert_eq!(world.audit(&mut alice), ["notice c by b"]);
    assert_eq!(alice.findings()[0].vrps, [vrp(ROUTE, 3)]);
    world.revoke("ta", "a", Consent::None);
    assert_eq!(world.audit(&mut alice), ["notice c by b", "notice a+b+c by ta"]);
}

/// A ROA is entitled to consent only under a certificate of its own.
#[test]
fn case_study_2_a_deleted_roa() {
    let mut world = World::new("79.0.0.0/8", Some(WINDOW));
    world.add("ta", "isp", "79.139.96.0/19");
    world.roa("isp", "79.139.96.0/19", 43782);
    world.roa("isp", "79.139.97.0/24", 51813);
    world.add("isp", "customer", "79.139.96.0/24");
    world.roa("customer", "79.139.96.0/24", 51813);
    let mut alice = world.auditor();
    world.act("isp", |isp, signing| isp.set_roa(Asn(51813), Vec::new(), signing));
    assert_eq!(world.audit(&mut alice), NOTHING);
    world.revoke("isp", "customer", Consent::Forced);
    assert_eq!(world.audit(&mut alice), ["unilateral-revocation customer by isp, proven"]);
    assert_eq!(alice.findings()[0].vrps, [vrp("79.139.96.0/24", 51813)]);
}

#[test]
fn case_study_3_an_overwritten_certificate() {
    for (window, expected) in
        [(Some(WINDOW), "unilateral-revocation backbone by ta, proven"), (None, "notice backbone by ta")]
    {
        let mut world = World::new("196.0.0.0/8, 2c00::/12", window);
        world.add("ta", "backbone", "196.6.174.0/23");
        world.roa("backbone", "196.6.174.0/23", 37688);
        let (mut alice, request) = (world.auditor(), world.request("backbone"));
        world.act("ta", |ta, signing| {
            ta.issue(&request, &resources("2c0f:f668::/32"), Consent::Forced, signing)
        });
        assert_eq!(world.audit(&mut alice)[0], expected);
        assert_eq!(alice.findings()[0].vrps, [vrp("196.6.174.0/23", 37688)]);
        assert!(alice.findings()[1..].iter().all(|finding| finding.perpetrator.is_none()));
        assert_eq!(vrps(&alice, &world), []);
    }
}

#[test]
fn case_study_4_an_expired_manifest_makes_objects_stale() {
    let mut world = line(None);
    world.now += 2 * DAY;
    ["ta", "b", "c"]
        .into_iter()
        .for_each(|name| world.act(name, |authority, signing| authority.publish(signing)));
    let mut alice = Auditor::default();
    assert_eq!(world.audit(&mut alice), ["missing-information a"]);
    assert_eq!(alice.findings()[0].vrps, [vrp(ROUTE, 3)]);
    assert_eq!(vrps(&alice, &world), [(ROUTE.into(), true)]);
}

#[test]
fn counterexample_1_a_state_between_two_syncs_is_checked() {
    let mut world = line(Some(WINDOW));
    let mut alice = world.auditor();
    world.change("b", "c", "10.1.0.0/19, 10.2.0.0/20", Consent::None);
    world.change("b", "c", "10.1.0.0/20, 10.2.0.0/20", Consent::Forced);
    assert_eq!(world.audit(&mut alice), ["unilateral-revocation c by b, proven"]);
}

#[test]
fn counterexample_2_a_child_too_broad_is_found_even_once_its_parent_has_grown() {
    let mut world = line(Some(WINDOW));
    let (mut alice, mut bob) = (world.auditor(), world.auditor());
    world.found("y");
    let request = world.request("y");
    world.act("b", |b, signing| {
        b.issue_unchecked(&request, &resources("10.3.0.0/16"), Consent::None, signing)
    });
    assert_eq!(world.audit(&mut alice), ["child-too-broad y by b, proven"]);
    world.change("a", "b", "10.0.0.0/14", Consent::None);
    assert_eq!(world.audit(&mut bob)[0], "child-too-broad y by b, proven");
}

#[test]
fn a_mirror_world_fails_the_global_check_and_a_lagging_party_does_not() {
    let mut world = line(Some(WINDOW));
    let (mut alice, mut bob) = (world.auditor(), world.auditor());
    let mut mirror = world.clone();
    world.add("a", "d", "10.9.0.0/16");
    world.audit(&mut alice);
    assert_eq!(alice.compare(&bob.export(world.now), world.now, WINDOW).unwrap(), 0);
    mirror.roa("a", "10.9.0.0/16", 6);
    assert_eq!(mirror.audit(&mut bob), NOTHING);
    assert_eq!(alice.compare(&bob.export(world.now), world.now, WINDOW).unwrap(), 1);
    assert_eq!(world.summary(&alice), ["global-inconsistency a by a, proven"]);
    assert!(alice.compare(&bob.export(world.now), world.now + 2 * WINDOW, WINDOW).is_err());
    // One party that is shown both worlds needs no other.
    world.roa("a", "10.8.0.0/16", 1);
    assert!(world.audit(&mut bob).contains(&"global-inconsistency a by a, proven".into()));
}

#[test]
fn a_bundle_that_accuses_an_honest_authority_does_not_verify() {
    use base64::prelude::{BASE64_STANDARD, Engine};
    let mut honest = line(Some(WINDOW));
    let of_c = honest.dead("c", None, &[]);
    let (mut alice, mut rogue) = (honest.auditor(), honest.clone());
    rogue.revoke("b", "c", Consent::Forced);
    honest.revoke("b", "c", Consent::Given(&of_c));
    rogue.audit(&mut alice);
    let true_bundle = serde_json::to_value(alice.findings()[0].proof.as_ref().unwrap()).unwrap();
    let refusal = |bundle: &Value, anchor: &Anchor| {
        let proof: Proof = serde_json::from_value(bundle.clone()).unwrap();
        proof.verify(std::slice::from_ref(anchor)).err().map(|error| format!("{error:#}")).unwrap_or_default()
    };
    let framed = |world: &World, left_out: &str| {
        let files = world.authorities["b"].files();
        let encoded = files
            .iter()
            .filter(|(name, _)| !name.ends_with(left_out))
            .map(|(_, bytes)| BASE64_STANDARD.encode(bytes));
        let (mut bundle, all) = (true_bundle.clone(), Vec::from_iter(encoded));
        (bundle["manifest"], bundle["files"]) = (json!(all.last()), json!(all));
        bundle
    };
    assert_eq!(refusal(&framed(&rogue, "-"), &honest.anchor), "");
    assert!(refusal(&framed(&honest, "-"), &honest.anchor).contains("has consented"));
    assert!(refusal(&framed(&honest, ".ded"), &honest.anchor).contains(".ded is missing"));
    let mut fork = framed(&honest, "-");
    fork["charge"] = json!({"fork": {"other": true_bundle["charge"]["removal"]["previous"]}});
    assert!(refusal(&fork, &honest.anchor).contains("do not conflict"));
    honest.act("b", |b, signing| b.publish(signing));
    assert!(refusal(&framed(&honest, "-"), &honest.anchor).contains("not consecutive"));
    let mut other = Authority::new(&uri("ta"), key(2), None).unwrap();
    let tal =
        other.become_anchor(&resources("AS1"), Signing { now: START, fresh_key: &|| Ok(key(0)) }).unwrap();
    assert!(refusal(&true_bundle, &Anchor::parse("other", &tal).unwrap()).contains("trust anchor"));
}

#[test]
fn a_renewed_manifest_keeps_its_roas_and_a_changed_one_does_not() {
    let mut world = line(Some(WINDOW));
    let mut alice = world.auditor();
    world.act("c", |c, signing| c.publish(signing));
    assert_eq!((world.audit(&mut alice).len(), vrps(&alice, &world)), (0, vec![(ROUTE.into(), false)]));
    world.roa("c", "10.1.2.0/24", 3);
    assert_eq!(
        (world.audit(&mut alice).len(), vrps(&alice, &world)),
        (0, vec![("10.1.2.0/24".into(), false)])
    );
}

#[test]
fn a_roa_that_is_revoked_and_still_listed_gives_no_vrp() {
    let mut world = line(None);
    let mut alice = world.auditor();
    assert_eq!(vrps(&alice, &world), [(ROUTE.to_string(), false)]);
    let stored = |world: &World| serde_json::to_value(&world.authorities["c"]).unwrap();
    let roa = stored(&world)["publication"]["files"]["AS3.roa"].take();
    world.act("c", |c, signing| c.set_roa(Asn(3), Vec::new(), signing));
    let mut careless = stored(&world);
    careless["publication"]["files"]["AS3.roa"] = roa;
    world.authorities.insert("c".into(), serde_json::from_value(careless).unwrap());
    world.act("c", |c, signing| c.publish(signing));
    assert!(world.repository().read(&format!("{}AS3.roa", uri("c"))).is_some());
    assert_eq!(world.audit(&mut alice), NOTHING);
    assert_eq!(vrps(&alice, &world), []);
}
