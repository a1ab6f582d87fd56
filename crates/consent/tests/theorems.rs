//! Seeded play of honest and dishonest authorities, against relying parties that fetch each
//! publication point at a time of their own.
#![allow(clippy::unwrap_used)]

mod support;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use routewarden_consent::*;
use support::*;

const SEEDS: u64 = 60;
const STEPS: usize = 24;
const MOST_KEYS: usize = 9;

/// One bit for each of 10.0.0.0/16 to 10.7.0.0/16.
type Blocks = u8;

fn text(blocks: Blocks) -> String {
    Vec::from_iter((0..8).filter(|bit| blocks >> bit & 1 == 1).map(|bit| format!("10.{bit}.0.0/16")))
        .join(",")
}

fn blocks(held: &Resources) -> Blocks {
    (0..8).filter(|bit| held.holds(format!("10.{bit}.0.0/16").parse().unwrap())).map(|bit| 1 << bit).sum()
}

#[derive(Clone)]
struct Game {
    world: World,
    parents: BTreeMap<String, String>,
    /// What each authority has ever consented to lose.
    consented: BTreeMap<String, Blocks>,
    cheats: BTreeSet<String>,
}

impl Game {
    fn children(&self, parent: &str) -> Vec<(String, Blocks)> {
        let all = self.world.authorities[parent].children();
        all.map(|(_, uri, held)| (uri.split('/').nth(4).unwrap().into(), blocks(held))).collect()
    }

    /// Those that the trust anchor still reaches.
    fn living(&self) -> Vec<(String, Blocks)> {
        let mut all = vec![("ta".to_string(), Blocks::MAX)];
        for index in 0.. {
            let Some((name, _)) = all.get(index) else { break };
            all.extend(self.children(name));
        }
        all
    }

    fn is_above(&self, above: &str, name: &str) -> bool {
        std::iter::successors(self.parents.get(name), |name| self.parents.get(*name))
            .any(|each| each == above)
    }

    /// Everyone under `name` accepts its latest grant.
    fn pass_down(&mut self, name: &str) {
        for key in Vec::from_iter(self.world.authorities[name].children().map(|(key, ..)| key)) {
            let (grant, (_, uri, _)) = (
                self.world.authorities[name].grant(key).unwrap(),
                self.world.authorities[name].children().find(|child| child.0 == key).unwrap(),
            );
            let child = uri.split('/').nth(4).unwrap().to_string();
            self.world.act(&child, |child, signing| child.accept(grant, signing));
            self.pass_down(&child);
        }
    }

    fn gather(&mut self, name: &str, held: Blocks, lost: Blocks) -> Package {
        let hit = self.children(name).into_iter().filter(|(_, own)| own & lost != 0);
        let packages = Vec::from_iter(hit.map(|(child, own)| self.gather(&child, own, lost)));
        *self.consented.entry(name.into()).or_default() |= held & lost;
        self.world.dead(name, (held & !lost != 0).then(|| text(held & lost)).as_deref(), &packages)
    }

    fn play(&mut self, random: &mut Rng, honest: bool) {
        let living = self.living();
        let (name, held) = living[random.usize(..living.len())].clone();
        let (parent, some) = (self.parents.get(&name).cloned(), held & (random.u8(..) | random.u8(..)));
        let has_keys = self.world.keys < MOST_KEYS;
        match (random.u8(..9), parent) {
            (0..3, _) if has_keys && some != 0 => {
                let child = format!("ca{}", self.world.keys);
                self.world.add(&name, &child, &text(some));
                self.parents.insert(child, name);
            }
            (3, Some(parent)) => {
                let above = living.iter().find(|(other, _)| *other == parent).unwrap().1;
                self.world.change(&parent, &name, &text(held | above & random.u8(..)), Consent::None);
            }
            (4..7, Some(parent)) => {
                let left = if random.u8(..3) == 0 { 0 } else { some };
                let package = (honest || random.bool() || left == held)
                    .then(|| self.gather(&name, held, !left | Blocks::from(left == 0)));
                let consent = package.as_ref().map_or(Consent::Forced, Consent::Given);
                self.cheats.extend(package.is_none().then(|| parent.clone()));
                if left == 0 {
                    self.world.revoke(&parent, &name, consent);
                } else {
                    self.world.change(&parent, &name, &text(left), consent);
                    self.pass_down(&name);
                }
            }
            (7, Some(parent)) if has_keys => {
                let key = self.world.fresh_key();
                self.world.act(&name, |authority, _| authority.roll(key));
                let package = self.world.change(&parent, &name, &text(held), Consent::None).unwrap();
                self.world.act(&parent, |parent, signing| {
                    parent.revoke(package.id(), Consent::Given(&package), signing)
                });
                self.pass_down(&name);
            }
            _ => self.world.roa(&name, &format!("10.{}.0.0/16", held.trailing_zeros()), 1),
        }
    }
}

#[derive(Default)]
struct RelyingParty {
    auditor: Auditor,
    fetched: Repository,
    /// All that each authority has been seen to hold.
    seen: BTreeMap<String, Blocks>,
}

impl RelyingParty {
    fn sync(&mut self, game: &Game, mut fetches: impl FnMut() -> bool) {
        for (name, authority) in &game.world.authorities {
            if fetches() || (name == "ta" && self.seen.is_empty()) {
                self.fetched.fetch(authority);
            }
        }
        game.world.audit_of(&mut self.auditor, &self.fetched);
        self.holdings().into_iter().for_each(|(name, held)| *self.seen.entry(name).or_default() |= held);
    }

    /// A successor keeps its authority's name.
    fn holdings(&self) -> BTreeMap<String, Blocks> {
        let mut all = BTreeMap::new();
        self.auditor
            .authorities()
            .for_each(|held| *all.entry(name_of(held.party)).or_default() |= blocks(held.resources));
        all
    }

    /// Whether one of theorem 5.1's four conditions holds.
    fn accounts_for(&self, game: &Game, name: &str, held: Blocks) -> bool {
        let kept =
            self.holdings().get(name).copied().unwrap_or(0) | game.consented.get(name).copied().unwrap_or(0);
        held & !kept == 0
            || self.alarms_about(name).any(|finding| {
                finding.kind == Kind::UnilateralRevocation
                    && finding.perpetrator.as_ref().is_some_and(|party| game.is_above(&name_of(party), name))
            })
    }

    fn alarms_about(&self, name: &str) -> impl Iterator<Item = &Finding> {
        self.auditor
            .findings()
            .iter()
            .filter(move |finding| finding.victims.iter().any(|victim| name_of(victim) == name))
    }
}

/// Returns how many alarms were proven, and how many of Bob's certificates theorem 5.2 spoke of.
fn run(seed: u64, honest: bool) -> (usize, usize) {
    let mut random = Rng::with_seed(seed);
    let world = World::new(&text(Blocks::MAX), Some(WINDOW));
    let mut games =
        vec![Game { world, parents: BTreeMap::new(), consented: BTreeMap::new(), cheats: BTreeSet::new() }];
    let (mut parties, mut compared) = ([RelyingParty::default(), RelyingParty::default()], 0);
    for step in 0..STEPS {
        // Near the end, the dishonest may show Bob a world of his own.
        if !honest && step == STEPS - 4 && random.u8(..3) == 0 {
            games.push(games[0].clone());
            games[1].world.keys += 1;
        }
        games.iter_mut().for_each(|game| game.play(&mut random, honest));
        let syncs = [random.bool(), random.bool()];
        for (index, party) in parties.iter_mut().enumerate().filter(|(index, _)| syncs[*index]) {
            let game = &games[index % games.len()];
            party.sync(game, || random.u8(..3) > 0);
            for (name, held) in &party.seen {
                assert!(
                    party.accounts_for(game, name, *held),
                    "5.1, seed {seed}, step {step}: {name}: {:?}",
                    game.world.summary(&party.auditor)
                );
            }
        }
    }
    let ([alice, bob], game) = (&mut parties, &games[0]);
    alice.sync(game, || true);
    if honest {
        assert_eq!(game.world.summary(&alice.auditor), NOTHING, "seed {seed}");
    }
    let failures =
        alice.auditor.compare(&bob.auditor.export(game.world.now), game.world.now, WINDOW).unwrap();
    assert!(!honest || failures == 0, "seed {seed}: {:?}", game.world.summary(&alice.auditor));
    for held in bob.auditor.authorities() {
        let (name, Some(parent)) = (name_of(held.party), held.parent) else { continue };
        if !alice.alarms_about(&name_of(parent)).any(|finding| finding.kind == Kind::GlobalInconsistency) {
            let is_told = alice.alarms_about(&name).next().is_some();
            assert!(
                is_told || alice.accounts_for(game, &name, blocks(held.resources)),
                "5.2, seed {seed}: {name}"
            );
            compared += 1;
        }
    }
    let mut proven = 0;
    for finding in
        parties.iter().flat_map(|party| party.auditor.findings()).filter(|finding| finding.proof.is_some())
    {
        let (_, accused, _) =
            finding.proof.as_ref().unwrap().verify(std::slice::from_ref(&game.world.anchor)).unwrap();
        let has_forked = games.len() > 1 && finding.kind == Kind::GlobalInconsistency;
        assert!(
            has_forked || games.iter().any(|game| game.cheats.contains(&name_of(&accused))),
            "seed {seed}: {}",
            finding.message
        );
        proven += 1;
    }
    (proven, compared)
}

#[test]
fn honest_play_raises_no_accountable_alarm_and_none_at_all_once_synced() {
    let (proven, compared): (Vec<_>, Vec<_>) = (0..SEEDS).map(|seed| run(seed, true)).unzip();
    assert!(proven.iter().all(|count| *count == 0) && compared.iter().sum::<usize>() > SEEDS as usize);
}

#[test]
fn under_dishonest_play_the_theorems_hold_and_only_cheats_are_convicted() {
    let (proven, compared): (Vec<_>, Vec<_>) = (0..SEEDS).map(|seed| run(seed, false)).unzip();
    assert!(proven.iter().sum::<usize>() > SEEDS as usize && compared.iter().sum::<usize>() > SEEDS as usize);
}
