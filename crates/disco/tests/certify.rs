//! From what vantage points see to what a relying party believes.

use std::ops::Range;

use jiff::{SignedDuration, Timestamp};
use routewarden_core::{Asn, Family, PathEnd, Prefix, Vrp, VrpTable};
use routewarden_disco::{
    Basis, Claim, Entry, Key, List, Refusal, Registrar, Registrars, Registry, Secret, Sightings, Standing,
    Vantage,
};

const DAY: i64 = 86_400;
const NOW: i64 = 1000 * DAY;
const OWNER: Key = Key([1; 32]);
const THIEF: Key = Key([6; 32]);
const COVER: &str = "10.0.0.0/16";
const UNDER: &str = "10.0.3.0/24";

fn p(text: &str) -> Prefix {
    text.parse().expect("a prefix")
}

fn at(time: i64) -> Timestamp {
    Timestamp::from_second(time).expect("a time")
}

fn secret() -> Secret {
    Secret::generate().expect("a key")
}

fn vantage(number: u8) -> Vantage {
    ([192, 0, 2, number].into(), Asn(number.into()))
}

fn registry(keys: &[Key]) -> Registry {
    let remarks: String = keys.iter().map(|key| format!("address: disco-key={key}\n")).collect();
    let dump = format!(
        "inetnum: 10.0.0.0 - 10.2.255.255\norg: ORG-A\nsource: RIPE\n\norganisation: org-a\n{remarks}source: RIPE"
    );
    let mut registry = Registry::default();
    assert_eq!(registry.read(dump.as_bytes()).expect("RPSL"), 2);
    registry
}

struct World {
    sightings: Sightings,
    registry: Registry,
    registrar: Registrar,
    published: Vec<Entry>,
    now: i64,
}

impl World {
    /// Forty vantage points have carried the cover for a year, and the owner's key for eight days.
    fn new() -> Self {
        let registrar = Registrar {
            secret: secret(),
            least_vantage_points: 10,
            announced_for: 90 * DAY,
            valid_for: SignedDuration::from_hours(90 * 24),
        };
        let mut world = World {
            sightings: Sightings::new(7 * DAY, 400 * DAY),
            registry: registry(&[]),
            registrar,
            published: Vec::new(),
            now: NOW,
        };
        world.see(0..40, COVER, None, 365 * DAY);
        world.see(0..40, COVER, Some(OWNER), 8 * DAY);
        world
    }

    fn see(&mut self, vantages: Range<u8>, prefix: &str, key: Option<Key>, ago: i64) {
        vantages.for_each(|number| self.sightings.announce(vantage(number), (p(prefix), 0), key, NOW - ago));
    }

    fn review(&mut self, prefix: &str, owner: Key) -> Result<Basis, Refusal> {
        self.now += 1;
        let findings = self
            .registrar
            .review(&self.sightings, &self.registry, &self.published, at(self.now))
            .expect("findings");
        self.published.extend(findings.iter().filter_map(|finding| finding.entry.clone()));
        findings
            .into_iter()
            .find(|finding| (finding.prefix, finding.owner) == (p(prefix), owner))
            .expect("a finding")
            .outcome
    }

    fn approved(&self) -> Vec<Prefix> {
        let alone = Registrars::new(&[self.registrar.secret.public()], None).expect("one registrar");
        Standing::new(&self.published, &alone, Some(at(self.now))).certificates.into_keys().collect()
    }
}

#[test]
fn more_than_95_percent_must_agree_and_a_route_without_a_key_counts_against() {
    for (dissenters, key, expected) in [
        (1, Some(THIEF), Ok(Basis::Routes)),
        (2, Some(THIEF), Err(Refusal::NoConsensus)),
        (2, None, Err(Refusal::NoConsensus)),
    ] {
        let mut world = World::new();
        world.see(0..dissenters, COVER, key, 8 * DAY);
        assert_eq!(world.review(COVER, OWNER), expected);
    }
}

#[test]
fn the_key_must_last_the_whole_period_though_a_session_may_flap() {
    for (key, absent, expected) in [(Some(OWNER), 60, true), (Some(OWNER), DAY, false), (None, 60, false)] {
        let mut world = World::new();
        (0..5)
            .for_each(|number| world.sightings.clear(vantage(number), Family::Ipv4, NOW - 2 * DAY - absent));
        world.see(0..5, COVER, key, 2 * DAY);
        world.see(0..5, COVER, Some(OWNER), 2 * DAY - 1);
        assert_eq!(world.review(COVER, OWNER).is_ok(), expected, "{key:?} after {absent} s");
    }
}

#[test]
fn data_with_a_hole_in_it_or_out_of_date_proves_nothing() {
    for (days_ago, expected) in [(&[8, 6, 4, 2, 0][..], true), (&[8, 0], false), (&[12, 10, 8, 6, 4], false)]
    {
        let mut world = World {
            sightings: Sightings::new(7 * DAY, 3 * DAY),
            registry: registry(&[OWNER]),
            ..World::new()
        };
        days_ago.iter().for_each(|days| world.see(0..40, COVER, Some(OWNER), days * DAY));
        assert_eq!(world.review(COVER, OWNER).is_ok(), expected, "{days_ago:?}");
    }
}

#[test]
fn the_sessions_and_paths_of_one_as_count_once() {
    let mut world = World { registry: registry(&[THIEF]), ..World::new() };
    for number in 0..50 {
        world.sightings.announce(
            ([198, 51, 100, number].into(), Asn(666)),
            (p("10.1.0.0/16"), number.into()),
            Some(THIEF),
            NOW - 9 * DAY,
        );
    }
    assert_eq!(world.review("10.1.0.0/16", THIEF), Err(Refusal::TooFew));
}

#[test]
fn a_sub_prefix_needs_the_covers_key_its_delegation_or_the_registry() {
    let (mut world, holder) = (World::new(), secret());
    world.see(0..40, COVER, Some(holder.public()), 8 * DAY);
    world.see(0..40, UNDER, Some(THIEF), 8 * DAY);
    world.see(0..40, "10.0.4.0/24", Some(holder.public()), 8 * DAY);
    assert_eq!(world.review(UNDER, THIEF), Err(Refusal::Covered(p(COVER))));
    assert_eq!(world.review("10.0.4.0/24", holder.public()), Ok(Basis::Cover));
    let delegation =
        Entry::sign(&holder, p(UNDER), Claim::Delegation { owner: THIEF }, at(NOW), at(NOW + DAY));
    world.published.push(delegation.unwrap());
    assert_eq!(world.review(UNDER, THIEF), Ok(Basis::Cover));
    // The registry's veto of the cover takes all that rests on it.
    world.registry = registry(&[OWNER]);
    assert_eq!(world.review(COVER, holder.public()), Err(Refusal::NotListed));
    assert_eq!(world.approved(), []);
    world.registry = registry(&[THIEF]);
    assert_eq!(world.review(UNDER, THIEF), Ok(Basis::Registry));
}

#[test]
fn unannounced_space_needs_the_registry_for_good() {
    let (mut world, spare) = (World::new(), "10.1.0.0/16");
    world.see(0..40, spare, Some(OWNER), 8 * DAY);
    world.see(0..40, "10.3.0.0/16", Some(OWNER), 8 * DAY);
    assert_eq!(world.review(spare, OWNER), Err(Refusal::Unannounced));
    world.registry = registry(&[OWNER]);
    assert_eq!(world.review("10.3.0.0/16", OWNER), Err(Refusal::Unallocated));
    assert_eq!(world.approved(), [p(COVER), p(spare)]);
    world.now += 100 * DAY;
    assert_eq!(world.review(spare, OWNER), Ok(Basis::Registry));
    world.registry = registry(&[]);
    assert_eq!(world.review(spare, OWNER), Err(Refusal::NotListed));
    assert_eq!(world.approved(), [p(COVER)]);
}

#[test]
fn an_approval_is_renewed_at_half_its_life_and_outlives_a_hijack() {
    let mut world = World::new();
    for (days, entries) in [(0, 1), (44, 1), (2, 2)] {
        world.now += days * DAY;
        assert_eq!(world.review(COVER, OWNER), Ok(Basis::Routes));
        assert_eq!(world.published.len(), entries);
    }
    world.see(0..30, COVER, Some(THIEF), -46 * DAY);
    assert_eq!(world.review(COVER, OWNER), Err(Refusal::NoConsensus));
    assert_eq!(world.approved(), [p(COVER)]);
}

#[test]
fn only_the_smallest_block_of_an_authoritative_registry_counts() {
    let mut registry = registry(&[OWNER]);
    let more = format!(
        "% a comment\r\n\r\ninetnum: 10.0.3/24\r\norg: ORG-B\r\nsource: LACNIC # Filtered\r\n\r\n\
         organisation: ORG-B\r\nremarks: ours is\r\n+ DISCO-KEY: {THIEF}\r\nsource: LACNIC\r\n\r\n\
         inetnum: 10.0.0.0/16\norg: ORG-B\nsource: RADB\n\n\
         inetnum: 0.0.0.0 - 255.255.255.255\norg: ORG-IANA\nsource: RIPE\n\n\
         organisation: ORG-IANA\norg-type: IANA\nsource: RIPE\n\n\
         inet6num: 2001:db8::/32\norg: ORG-B\nsource: RIPE\n"
    );
    registry.read(more.as_bytes()).unwrap();
    let keys = |prefix| registry.keys_for(p(prefix)).map(|keys| Vec::from_iter(keys.iter().copied()));
    assert_eq!([COVER, UNDER, "10.2.0.0/16"].map(keys), [Ok(vec![OWNER]), Ok(vec![THIEF]), Ok(vec![OWNER])]);
    assert_eq!(
        ["10.2.0.0/15", "11.0.0.0/8"].map(keys),
        [Err(Refusal::Unallocated), Err(Refusal::Unallocated)]
    );
    assert_eq!(keys("2001:db8::/48"), Err(Refusal::UnknownHolder("ORG-B".into())));
    let error = registry.read(&b"\ninetnum: 10.0.0.9 - 10.0.0.1\norg: X\nsource: RIPE\n"[..]).unwrap_err();
    assert!(format!("{error:#}").starts_with("line 2: \"10.0.0.9 - 10.0.0.1\""), "{error:#}");
}

struct Party {
    secrets: [Secret; 3],
    registrars: Registrars,
    list: List,
}

impl Party {
    fn new() -> Self {
        let secrets = [secret(), secret(), secret()];
        let registrars =
            Registrars::new(&secrets.each_ref().map(Secret::public), None).expect("three registrars");
        Party { secrets, registrars, list: List::default() }
    }

    fn offer(&mut self, signer: Result<&Secret, usize>, prefix: &str, claim: Claim) -> Result<usize, String> {
        let time = NOW + self.list.entries.len() as i64;
        let entry = Entry::sign(
            signer.unwrap_or_else(|number| &self.secrets[number]),
            p(prefix),
            claim,
            at(time),
            at(NOW + DAY),
        );
        self.list
            .append(&[entry.expect("an entry")], &self.registrars, at(NOW))
            .map_err(|error| format!("{error:#}"))
    }

    fn approve(&mut self, registrar: usize, prefix: &str, owner: &Secret) {
        assert_eq!(
            self.offer(
                Err(registrar),
                prefix,
                Claim::Approval { owner: owner.public(), basis: Basis::Routes }
            ),
            Ok(1)
        );
    }

    fn standing(&self, now: i64) -> Standing<'_> {
        Standing::new(&self.list.entries, &self.registrars, Some(at(now)))
    }
}

#[test]
fn a_roa_needs_a_certificate_from_two_of_three_and_may_name_several_origins() {
    let (mut party, owner) = (Party::new(), secret());
    let roa = Claim::Roa { origins: vec![Asn(1), Asn(2)], max_length: 16 };
    party.approve(0, COVER, &owner);
    party.approve(0, COVER, &owner);
    let own_approval = Claim::Approval { owner: owner.public(), basis: Basis::Routes };
    assert!(party.offer(Ok(&owner), COVER, own_approval).unwrap_err().contains("no registrar"));
    assert!(party.offer(Ok(&owner), COVER, roa.clone()).unwrap_err().contains("no certificate"));
    party.approve(1, COVER, &owner);
    party.offer(Ok(&owner), COVER, roa).unwrap();
    assert_eq!(party.standing(NOW).vrps(), [1, 2].map(|asn| Vrp::exact(p(COVER), Asn(asn))));
    assert_eq!(party.standing(NOW + DAY + 1).vrps(), []);
    party.offer(Err(1), COVER, Claim::Void { owner: owner.public() }).unwrap();
    // The order of the list is nothing to a relying party, so a replay gains nothing.
    party.list.entries.reverse();
    assert_eq!(party.standing(NOW).vrps(), []);
    assert!(Registrars::new(&[OWNER, THIEF], Some(1)).is_err());
}

#[test]
fn an_altered_entry_is_found() {
    let mut party = Party::new();
    party.approve(0, COVER, &secret());
    let (json, head) = (serde_json::to_string(&party.list).unwrap(), party.list.head(1));
    assert!(serde_json::from_str::<List>(&json).unwrap().verify().is_ok());
    for (from, to) in [("/16", "/15"), ("routes", "cover"), ("1972-09-28", "1982-09-28")] {
        let altered: List = serde_json::from_str(&json.replace(from, to)).unwrap();
        assert!(altered.verify().is_err() && altered.head(1) != head, "{from}");
    }
}

#[test]
fn a_path_end_record_binds_only_its_own_prefix() {
    let (mut party, owner, other) = (Party::new(), secret(), secret());
    for registrar in 0..2 {
        party.approve(registrar, COVER, &owner);
        party.approve(registrar, UNDER, &other);
    }
    party.offer(Ok(&owner), COVER, Claim::PathEnd { origin: Asn(1), neighbors: Some(vec![Asn(2)]) }).unwrap();
    let rpki = VrpTable::from_iter([Vrp::exact(p("10.0.8.0/22"), Asn(1))]);
    let records = party.standing(NOW).path_end(&rpki);
    let is_refuted = |prefix| {
        let outcome = records
            .binding(p(prefix))
            .map(|table| table.validate(p(prefix), &"666 1".parse().unwrap(), Default::default()));
        outcome == Some(PathEnd::Invalid)
    };
    assert_eq!(
        [COVER, "10.0.1.0/24", UNDER, "10.0.9.0/24", "10.1.0.0/16"].map(is_refuted),
        [true, true, false, false, false]
    );
}
