//! Goes down the tree, and brings each authority from its last checked manifest to a later one.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    rc::Rc,
};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use rpki::{crypto::KeyIdentifier, repository::cert::ResourceCert};

use super::{
    Auditor, Files, Obtained,
    point::{Certificate, Point, party_of},
};
use crate::{
    Anchor, Finding, Kind, Party, Proof,
    bytes::{Blob, Hash},
    extras::{self, CHAIN, Chain, HISTORY, History},
    objects::{self, Certificates, DEEPEST, Listing, Verified},
    proof::Charge,
};

const MOST_AUTHORITIES: usize = 1_000_000;

pub(super) type Points = BTreeMap<KeyIdentifier, Point>;

pub(super) struct Walk<'a> {
    pub auditor: &'a mut Auditor,
    files: &'a dyn Files,
    pub now: i64,
    pub verified: Verified,
    /// What the history files on the way have given.
    manifests: HashMap<Hash, Listing>,
    old_files: HashMap<Hash, Bytes>,
    unpacked: HashSet<Hash>,
    reported: HashSet<String>,
    visited: usize,
}

/// How far an authority is to be brought.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Goal {
    Manifest(Hash),
    /// As far as its parent's present state explains, which may be an old one.
    AsFarAsKnown,
    Latest,
}

impl<'a> Walk<'a> {
    pub fn new(auditor: &'a mut Auditor, files: &'a dyn Files, now: i64) -> Self {
        Walk {
            reported: auditor.findings.iter().map(|finding| finding.id.clone()).collect(),
            auditor,
            files,
            now,
            verified: Verified::default(),
            manifests: HashMap::new(),
            old_files: HashMap::new(),
            unpacked: HashSet::new(),
            visited: 0,
        }
    }

    pub fn report(&mut self, mut finding: Finding) {
        if self.reported.insert(finding.id.clone()) {
            finding.vrps.sort();
            finding.vrps.dedup();
            self.auditor.findings.push(Finding { time: self.now, ..finding });
        }
    }

    pub fn miss(&mut self, point: &Point, message: String) {
        let finding = Finding::new(Kind::MissingInformation, point.party.clone(), &[], message);
        self.report(Finding { vrps: point.vrps(), ..finding });
    }

    pub fn certificate(&mut self, hash: Hash) -> Result<Rc<ResourceCert>> {
        self.auditor.certificates.verify(hash, &mut self.verified)
    }

    pub fn anchor(&mut self, anchor: &Anchor, points: &mut Points) -> Result<()> {
        let read = self.read_anchor(anchor);
        if let Ok((party, certificate)) = read.as_ref().cloned() {
            let point =
                points.entry(anchor.key()).or_insert_with(|| Point::new(party.clone(), certificate.clone()));
            let lost = point.resources().without(&certificate.resources);
            if !lost.is_empty() {
                let message = format!("the trust anchor has dropped {lost}");
                let mut finding =
                    Finding::new(Kind::Notice, party.clone(), &certificate.hash.0, message).by(&party);
                point.shrink(&lost, &mut finding.victims, &mut finding.vrps);
                let kind = if point.publishes_consent() && finding.victims.len() > 1 {
                    Kind::UnilateralRevocation
                } else {
                    Kind::Notice
                };
                self.report(Finding { kind, ..finding });
            }
            point.recertify(party, certificate, self.now);
        }
        let Some(point) = points.get_mut(&anchor.key()) else { return read.map(drop) };
        if let Err(error) = read {
            self.miss(point, format!("{error:#}"));
        }
        self.visit(point, 0)
    }

    fn read_anchor(&mut self, anchor: &Anchor) -> Result<(Party, Certificate)> {
        let what = || format!("the certificate of the trust anchor {:?}", anchor.name());
        let der =
            Blob(self.files.anchor(anchor).with_context(|| format!("{} is not in the repository", what()))?);
        let hash = der.hash();
        let alone = Certificates([(hash, (der, None))].into());
        let cert = alone.verify(hash, &mut Verified::default()).with_context(what)?;
        ensure!(
            cert.subject_public_key_info() == anchor.0.key_info(),
            "{} has another key than its locator",
            what()
        );
        self.auditor.certificates.0.extend(alone.0);
        Ok((party_of(&cert), Certificate::of(hash, &cert)))
    }

    fn visit(&mut self, point: &mut Point, depth: usize) -> Result<()> {
        self.visited += 1;
        ensure!(self.visited <= MOST_AUTHORITIES, "there are more than {MOST_AUTHORITIES} authorities");
        let is_retired = point.last.as_ref().is_some_and(|last| last.successor.is_some());
        let lack = if let Err(error) = self.advance(point, Goal::Latest, depth) {
            Some(format!("{error:#}"))
        } else if !is_retired && point.last.as_ref().is_some_and(|last| last.next_update < self.now) {
            Some("its manifest has expired, so its objects are stale".into())
        } else {
            (point.certificate.expires < self.now)
                .then(|| "its certificate has expired, so its objects are stale".into())
        };
        self.hand_over(&mut point.children, depth + 1);
        point.children.values_mut().try_for_each(|child| self.visit(child, depth + 1))?;
        // Only now are the VRPs under it known.
        lack.into_iter().for_each(|message| self.miss(point, message));
        Ok(())
    }

    /// Passes the state of each key that has named a successor on to that key's point.
    pub fn hand_over(&mut self, siblings: &mut Points, depth: usize) {
        let chained: Vec<_> = siblings
            .iter()
            .filter(|(_, point)| point.publishes_consent() || point.last.is_none())
            .map(|(key, _)| *key)
            .collect();
        let mut folders = HashMap::<String, usize>::new();
        chained.iter().for_each(|key| *folders.entry(siblings[key].party.to_string()).or_default() += 1);
        for key in chained {
            let Some(mut old) = siblings.remove(&key) else { continue };
            if old.publishes_consent() || folders[&old.party.to_string()] > 1 {
                _ = self.advance(&mut old, Goal::AsFarAsKnown, depth);
            }
            self.pass_on(&mut old, siblings);
            siblings.insert(key, old);
        }
    }

    pub fn pass_on(&mut self, old: &mut Point, siblings: &mut Points) {
        let Some((last, (successor, listed_on))) =
            old.last.as_ref().and_then(|last| Some((last.clone(), last.successor?)))
        else {
            return;
        };
        let heir = siblings.get_mut(&successor).filter(|heir| heir.resources().contains(old.resources()));
        match heir {
            Some(heir) if heir.last.is_none() => {
                (heir.children, heir.roas) =
                    (std::mem::take(&mut old.children), std::mem::take(&mut old.roas));
                heir.last = Some(super::point::Last { successor: None, ..last });
            }
            _ if old.children.is_empty() && old.roas.is_empty() => {}
            None if listed_on.is_some_and(|parent| !self.auditor.obtained.contains_key(&parent)) => {
                self.miss(old, "its parent's manifest that certifies its new key is missing".into());
            }
            _ => {
                let message = format!(
                    "it hands over to the key {successor}, which is no fresh key with all its resources"
                );
                let finding =
                    Finding::new(Kind::BadKeyRollover, old.party.clone(), &last.id.0, message).by(&old.party);
                self.report(Finding { vrps: old.vrps(), ..finding });
            }
        }
    }

    /// An error says what is missing. The point is then as far as it could be brought.
    pub fn advance(&mut self, point: &mut Point, goal: Goal, depth: usize) -> Result<()> {
        ensure!(depth < DEEPEST, "it lies more than {DEEPEST} certificates deep");
        let target = match goal {
            Goal::Manifest(id)
                if self.auditor.obtained.get(&id).is_some_and(|known| self.is_behind(known, point)) =>
            {
                return Ok(());
            }
            Goal::Manifest(id) => match self.manifests.get(&id).cloned() {
                Some(listing) => listing,
                None => {
                    return self.advance(point, Goal::AsFarAsKnown, depth).and_then(|()| {
                        ensure!(
                            self.auditor.obtained.contains_key(&id),
                            "the manifest that its consent names is missing"
                        );
                        Ok(())
                    });
                }
            },
            Goal::AsFarAsKnown | Goal::Latest => {
                let der = self.files.read(&point.party.manifest).context("its manifest is missing")?;
                if !point.is_due && point.last.as_ref().is_some_and(|last| last.file == Hash::of(&der)) {
                    return Ok(());
                }
                let listing = Listing::decode(der).context("its manifest cannot be read")?;
                listing
                    .verify(&*self.certificate(point.certificate.hash)?)
                    .context("its manifest does not verify")?;
                listing
            }
        };
        ensure!(target.key == point.party.key, "the manifest is another key's");
        if let Some(last) = point
            .last
            .clone()
            .filter(|last| last.id != target.id && last.named.is_some() && last.successor.is_some())
        {
            bail!("it has handed over, and yet has a manifest after number {}", last.number);
        }
        if let Some(last) = point
            .last
            .as_ref()
            .filter(|last| last.id != target.id && target.manifest.manifest_number() <= last.number)
        {
            let number = last.number;
            self.note_fork(point, &target);
            bail!("its manifest has gone back from number {number} to {}", target.manifest.manifest_number());
        }
        self.replay(point, target, goal, depth)
    }

    fn is_behind(&self, known: &Obtained, point: &Point) -> bool {
        known.key == point.party.key && point.last.as_ref().is_some_and(|last| known.number <= last.number)
    }

    /// Checks each state between the last one and the target, as far back as they can be rebuilt.
    fn replay(&mut self, point: &mut Point, target: Listing, goal: Goal, depth: usize) -> Result<()> {
        let last = point.last.as_ref().map(|last| last.id);
        let mut states = vec![(self.chain_of(&point.party, &target)?, target)];
        let mut is_unbroken = true;
        while let Some((Some(chain), listing)) = states.last().filter(|(_, listing)| Some(listing.id) != last)
        {
            if chain.previous == last {
                break;
            }
            let previous = chain.previous.filter(|_| chain.predecessor.is_none());
            self.unpack_history(&point.party, &listing.clone());
            let earlier = previous
                .and_then(|id| self.manifests.get(&id))
                .filter(|earlier| earlier.key == point.party.key)
                .cloned();
            match earlier.and_then(|earlier| Some((self.chain_of(&point.party, &earlier).ok()?, earlier))) {
                Some(state)
                    if point
                        .last
                        .as_ref()
                        .is_none_or(|last| last.number < state.1.manifest.manifest_number()) =>
                {
                    states.push(state)
                }
                found => {
                    found.inspect(|(_, earlier)| self.note_fork(point, earlier));
                    is_unbroken = last.is_none() || !point.publishes_consent();
                    break;
                }
            }
        }
        if !is_unbroken {
            self.miss(point, "the states since its last checked manifest cannot all be rebuilt".into());
        }
        while let Some((chain, listing)) = states.pop() {
            let named = chain.as_ref().map(|chain| chain.certificate);
            let under = match (named, &point.last) {
                (Some(named), _) if point.has_had(named) => named,
                (None, _) => point.certificate.hash,
                (_, Some(last)) if last.named == named => point.certificate.hash,
                // At first sight, the certificate that it names may be older than its parent's history.
                (_, None) if !states.is_empty() => continue,
                (_, None) if goal == Goal::Latest => point.certificate.hash,
                _ => bail!("its parent's manifest with the certificate that it names is missing"),
            };
            let is_early = goal == Goal::AsFarAsKnown
                && point.last.is_none()
                && chain.as_ref().is_some_and(|chain| chain.predecessor.is_some());
            ensure!(!is_early, "the key that it takes over from comes first");
            self.step(point, &listing, chain, under, depth)?;
        }
        Ok(())
    }

    /// Raises an alarm if we have obtained another manifest with this one's number.
    fn note_fork(&mut self, point: &Point, listing: &Listing) {
        if let Some(finding) = self.auditor.fork(&point.party, point.certificate.hash, listing) {
            self.report(Finding { vrps: point.vrps(), ..finding });
        }
    }

    /// `None` if there is no chain file, or a malformed one.
    fn chain_of(&mut self, party: &Party, listing: &Listing) -> Result<Option<Chain>> {
        let file = listing.of_type(CHAIN).next().map(|file| self.read(party, file)).transpose()?;
        Ok(file.and_then(|bytes| extras::decode(&bytes).ok()))
    }

    pub fn unpack_history(&mut self, party: &Party, listing: &Listing) {
        for file in listing.of_type(HISTORY) {
            let bytes = self.unpacked.insert(file.1).then(|| self.read(party, file).ok()).flatten();
            let History { manifests, files } =
                bytes.and_then(|bytes| extras::decode(&bytes).ok()).unwrap_or_default();
            self.old_files.extend(files.into_iter().map(|file| (file.hash(), file.0)));
            self.manifests.extend(
                manifests
                    .into_iter()
                    .filter_map(|der| Listing::decode(der.0).ok())
                    .map(|listing| (listing.id, listing)),
            );
        }
    }

    pub fn read(&self, party: &Party, (name, hash): &(String, Hash)) -> Result<Bytes> {
        let published =
            || self.files.read(&format!("{party}{name}")).filter(|bytes| Hash::of(bytes) == *hash);
        let found = self.old_files.get(hash).cloned().or_else(published);
        found.with_context(|| format!("{name} is missing, or is not the file that its manifest lists"))
    }

    /// With the manifest's files of those types, as far as we have them.
    pub fn prove(
        &self,
        party: &Party,
        listing: &Listing,
        under: Hash,
        charge: Charge,
        wanted: impl Fn(&str) -> bool,
    ) -> Option<Proof> {
        let files = listing
            .files
            .iter()
            .filter(|(name, _)| wanted(name) || [CHAIN, "crl"].contains(&objects::extension(name)));
        let files = files.filter_map(|file| self.read(party, file).ok()).map(Blob).collect();
        Proof::new(&self.auditor.certificates, under, listing.der.clone(), charge, files)
    }
}
