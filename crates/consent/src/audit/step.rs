//! The local check: from one manifest of an authority to its next.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result};
use bcder::{Mode, encode::Values};
use bytes::Bytes;
use rpki::crypto::KeyIdentifier;

use super::{
    Obtained,
    point::{Certificate, Last, Point, party_of},
    walk::{Goal, Points, Walk},
};
use crate::{
    Finding, Kind, Party, Resources,
    bytes::{Blob, Hash},
    extras::{CHAIN, Chain, DEAD, Dead},
    objects::{self, Listing, Object, Origins},
    proof::Charge,
};

/// What one manifest validly lists.
#[derive(Default)]
struct Contents {
    /// A child whose certificate is as it was has `None`.
    children: BTreeMap<KeyIdentifier, Option<(Party, Certificate)>>,
    roas: Vec<Origins>,
    roas_from: Option<Hash>,
    deads: Vec<Bytes>,
}

/// The manifest that is being checked.
struct Issuer<'a> {
    party: Party,
    listing: &'a Listing,
    under: Hash,
    /// Those of the certificate that it was issued under.
    resources: Resources,
    publishes_consent: bool,
    previous: Option<Blob>,
    depth: usize,
}

impl Walk<'_> {
    /// Changes nothing of the point if a file is missing.
    pub(super) fn step(
        &mut self,
        point: &mut Point,
        listing: &Listing,
        chain: Option<Chain>,
        under: Hash,
        depth: usize,
    ) -> Result<()> {
        let issuer = Issuer {
            party: point.party.clone(),
            listing,
            under,
            resources: Resources::of(&*self.certificate(under)?),
            publishes_consent: chain.is_some() || point.publishes_consent(),
            previous: point
                .last
                .as_ref()
                .and_then(|last| self.auditor.obtained.get(&last.id))
                .map(|known| known.manifest.clone()),
            depth,
        };
        let successor = chain.as_ref().and_then(|chain| Some((chain.successor?, chain.parent)));
        // A manifest that hands over lists nothing, and its objects live on under the new key.
        if successor.is_none() {
            let mut contents = self.contents(point, &issuer)?;
            self.follow_children(&mut point.children, &mut contents, &issuer);
            (point.roas, point.roas_from) = (contents.roas, contents.roas_from);
        }
        if chain.is_none() && (issuer.publishes_consent || listing.of_type(CHAIN).next().is_some()) {
            let message = "its manifest lacks a chain file that can be read".into();
            self.report(
                Finding::new(Kind::InvalidSyntax, point.party.clone(), &listing.id.0, message)
                    .by(&point.party),
            );
        }
        let (id, number) = (listing.id, listing.manifest.manifest_number());
        if issuer.publishes_consent {
            self.auditor.obtained.insert(
                id,
                Obtained { key: listing.key, number, current: self.now, manifest: listing.der.clone() },
            );
        }
        // Whoever has published consent once is held to it.
        let named = chain.map(|chain| chain.certificate).or(issuer.publishes_consent.then_some(under));
        let next_update = listing.manifest.next_update().timestamp();
        (point.last, point.is_due) = (
            Some(Last { id, file: listing.der.hash(), number, next_update, under, named, successor }),
            false,
        );
        Ok(())
    }

    fn contents(&mut self, point: &Point, issuer: &Issuer<'_>) -> Result<Contents> {
        let (listing, cert, party) = (issuer.listing, self.certificate(issuer.under)?, &issuer.party);
        let file = listing.of_type("crl").next().context("its manifest lists no CRL")?;
        let crl = objects::verify_crl(self.read(party, file)?, &cert).context("its CRL does not verify")?;
        let is_as_before =
            !point.is_due && point.last.as_ref().is_some_and(|last| last.under == issuer.under);
        let standing =
            point.children.values().filter(|child| is_as_before && !crl.contains(child.certificate.serial));
        let standing: HashMap<Hash, _> =
            standing.map(|child| (child.certificate.hash, child.party.key)).collect();
        let (mut contents, mut new) = (Contents::default(), Vec::new());
        let revoked = crl.revoked_certs().encode_ref().to_captured(Mode::Der);
        let files = Hash::of(&Vec::from_iter(listing.of_type("roa").flat_map(|(_, hash)| hash.0)));
        contents.roas_from = Some(Hash::of(&[&files.0, revoked.as_slice()].concat()));
        let mut types = vec!["cer", DEAD];
        match is_as_before && point.roas_from == contents.roas_from {
            true => contents.roas = point.roas.clone(),
            false => types.push("roa"),
        }
        for file in listing.files.iter().filter(|(name, _)| types.contains(&objects::extension(name))) {
            match standing.get(&file.1) {
                Some(key) => drop(contents.children.insert(*key, None)),
                None => new.push((file, self.read(party, file)?)),
            }
        }
        for ((name, hash), bytes) in new {
            if objects::extension(name) == DEAD {
                contents.deads.push(bytes);
                continue;
            }
            // What it may rightly have issued before it learned of a loss is invalid too, but no fault.
            let outgrown = |victim: Party| {
                Finding::new(
                    Kind::ChildTooBroad,
                    victim,
                    &hash.0,
                    format!("{name} has resources that its issuer has lost"),
                )
            };
            let (kind, victim, vrps, cause) = match objects::examine(name, bytes.clone(), &cert, Some(&crl)) {
                Object::Authority(child) => {
                    let (certificate, key) = (Certificate::of(*hash, &child), child.subject_key_identifier());
                    if !point.resources().contains(&certificate.resources) {
                        self.report_unless_told(outgrown(party_of(&child)));
                    } else if key != party.key {
                        self.auditor.certificates.0.insert(*hash, (Blob(bytes), Some(issuer.under)));
                        self.verified.0.remove(hash);
                        contents.children.entry(key).or_insert(Some((party_of(&child), certificate)));
                    }
                    continue;
                }
                Object::Roa(roa) => {
                    contents.roas.extend(
                        Some(roa)
                            .filter(|roa| roa.vrps.iter().all(|vrp| point.resources().holds(vrp.prefix()))),
                    );
                    continue;
                }
                Object::Nothing => continue,
                Object::TooBroad(child, vrps) => (
                    Kind::ChildTooBroad,
                    child.map(|child| party_of(&child)),
                    vrps,
                    "has resources that its issuer lacks".into(),
                ),
                Object::Malformed(cause) => {
                    (Kind::InvalidSyntax, None, Vec::new(), format!("is malformed: {cause}"))
                }
            };
            let finding = Finding::new(
                kind,
                victim.unwrap_or_else(|| party.clone()),
                &hash.0,
                format!("{name} {cause}"),
            );
            let proof =
                self.prove(party, listing, issuer.under, Charge::BadFile { name: name.clone() }, |other| {
                    other == name
                });
            // Without a chain file, we cannot tell whether its parent has narrowed it since.
            let is_to_blame = proof.is_some() || kind == Kind::InvalidSyntax;
            self.report(Finding { vrps, proof, perpetrator: is_to_blame.then(|| party.clone()), ..finding });
        }
        Ok(contents)
    }

    fn report_unless_told(&mut self, finding: Finding) {
        let is_told = |earlier: &Finding| {
            earlier.kind == Kind::UnilateralRevocation && earlier.victims.contains(&finding.victims[0])
        };
        if !self.auditor.findings.iter().any(is_told) {
            self.report(finding);
        }
    }

    fn follow_children(&mut self, children: &mut Points, contents: &mut Contents, issuer: &Issuer<'_>) {
        // New keys come first, since one of them may take over from a key that goes.
        for (key, (party, certificate)) in
            contents.children.iter().filter_map(|(key, new)| Some((key, new.clone()?)))
        {
            children.entry(*key).or_insert_with(|| Point::new(party, certificate));
        }
        let changed: Vec<_> = children
            .keys()
            .filter(|key| !matches!(contents.children.get(key), Some(None)))
            .copied()
            .collect();
        for key in changed {
            let (new, Some(mut child)) = (contents.children.remove(&key).flatten(), children.remove(&key))
            else {
                continue;
            };
            let lost = new.as_ref().map_or(child.resources().clone(), |(_, certificate)| {
                child.resources().without(&certificate.resources)
            });
            if !lost.is_empty() {
                self.take_away(&mut child, &lost, new.is_none(), children, &contents.deads, issuer);
            }
            if let Some((party, certificate)) = new {
                child.recertify(party, certificate, self.now);
                children.insert(key, child);
            }
        }
    }

    fn take_away(
        &mut self,
        child: &mut Point,
        lost: &Resources,
        is_whole: bool,
        siblings: &mut Points,
        deads: &[Bytes],
        issuer: &Issuer<'_>,
    ) {
        let (hash, depth) = (child.certificate.hash, issuer.depth + 1);
        // What the issuer no longer has itself, it must take away, and its own parent answers for that.
        let taken = lost.within(&issuer.resources);
        let cert = self.certificate(hash).ok().filter(|_| !deads.is_empty());
        let dead = cert.and_then(|cert| {
            deads.iter().find_map(|bytes| Dead::verify(bytes.clone(), hash, &cert, &taken).ok())
        });
        let mut reached = Ok(());
        if issuer.publishes_consent {
            self.unpack_history(&issuer.party, issuer.listing);
            reached = self.advance(
                child,
                dead.as_ref().map_or(Goal::AsFarAsKnown, |dead| Goal::Manifest(dead.manifest)),
                depth,
            );
            self.pass_on(child, siblings);
        }
        let heir =
            siblings.values().find(|other| is_whole && other.party.to_string() == child.party.to_string());
        let (is_renewed, is_replaced) =
            (heir.is_some_and(|heir| heir.resources().contains(lost)), heir.is_some());
        let how = if is_whole { "its certificate was removed".into() } else { format!("it has lost {lost}") };
        let mut finding =
            Finding::new(Kind::UnilateralRevocation, child.party.clone(), &issuer.listing.id.0, how.clone())
                .by(&issuer.party);
        if is_whole {
            (finding.victims, finding.vrps) =
                (child.tree().map(|point| point.party.clone()).collect(), child.vrps());
        } else {
            child.shrink(lost, &mut finding.victims, &mut finding.vrps);
        }
        if !issuer.publishes_consent {
            // A new key for the same folder and resources is a rollover, as in RFC 6489.
            if !is_renewed {
                self.report(Finding {
                    kind: Kind::Notice,
                    perpetrator: finding.perpetrator.clone().filter(|_| !taken.is_empty()),
                    ..finding
                });
            }
        } else if dead.is_some() {
            finding.victims.remove(0);
            if !finding.victims.is_empty() {
                let (message, perpetrator) = match reached {
                    Ok(()) => (
                        format!("{} has given up their resources without their consent", child.party),
                        Some(child.party.clone()),
                    ),
                    Err(error) => {
                        (format!("their consent cannot be seen, as for {} {error:#}", child.party), None)
                    }
                };
                self.report(Finding { message, perpetrator, ..finding });
            }
        } else {
            if is_replaced {
                let message = "its key was replaced without its consent".into();
                let rollover =
                    Finding::new(Kind::BadKeyRollover, child.party.clone(), &issuer.listing.id.0, message);
                self.report(Finding { vrps: finding.vrps.clone(), ..rollover.by(&issuer.party) });
            }
            let charge = issuer.previous.clone().map(|previous| Charge::Removal { previous, victim: hash });
            let wanted = |name: &str| ["cer", DEAD].contains(&objects::extension(name));
            let proof = charge
                .and_then(|charge| self.prove(&issuer.party, issuer.listing, issuer.under, charge, wanted));
            let perpetrator = finding.perpetrator.clone().filter(|_| !taken.is_empty());
            self.report(Finding {
                message: format!("{how}, with no consent"),
                proof,
                perpetrator,
                ..finding
            });
        }
    }
}
