//! An authority that publishes consent. Each act ends in one new manifest.
//!
//! An act that fails may leave the value half changed, so store it only after one that succeeds,
//! and before its files are published: two manifests with one number are proof of a fork.

mod issuer;
mod keys;
mod messages;
mod publish;

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use routewarden_core::{Asn, Vrp};
use rpki::{crypto::KeyIdentifier, uri::Rsync};
use serde::{Deserialize, Serialize};

use self::{issuer::Issuer, publish::Publication};
use crate::{
    Resources,
    bytes::Blob,
    extras::{self, DEAD, Dead},
};

pub use self::{
    keys::{PrivateKey, Signing},
    messages::{Consent, Grant, Package, Request},
};

#[derive(Clone, Serialize, Deserialize)]
pub struct Authority {
    repository: Rsync,
    /// A key that waits for its certificate: the first, or the next.
    pending: Option<PrivateKey>,
    issuer: Option<Issuer>,
    /// Those of its certificate, less what it has consented to lose.
    resources: Resources,
    children: BTreeMap<KeyIdentifier, Child>,
    roas: BTreeMap<Asn, Vec<Vrp>>,
    publication: Publication,
}

#[derive(Clone, Serialize, Deserialize)]
struct Child {
    request: Request,
    resources: Resources,
    grant: Grant,
}

impl Authority {
    /// It keeps `window` seconds of history. With `None` it is an ordinary authority, which adds no file.
    pub fn new(repository: &str, key: PrivateKey, window: Option<i64>) -> Result<Authority> {
        let uri = Rsync::from_string(format!("{}/", repository.trim_end_matches('/')));
        Ok(Authority {
            repository: uri.with_context(|| {
                format!("{repository:?} is not a folder such as rsync://HOST/MODULE/NAME/")
            })?,
            pending: Some(key),
            issuer: None,
            resources: Resources::default(),
            children: BTreeMap::new(),
            roas: BTreeMap::new(),
            publication: Publication::new(window),
        })
    }

    pub fn repository(&self) -> &str {
        self.repository.as_str()
    }

    /// Each file that it publishes, by name, with the manifests last.
    pub fn files(&self) -> Vec<(&str, Bytes)> {
        let mut files =
            Vec::from_iter(self.publication.files.iter().map(|(name, file)| (name.as_str(), file.0.clone())));
        files.sort_by_key(|(name, _)| name.ends_with(".mft"));
        files
    }

    /// For the key that waits for a certificate or, failing that, for the one in use.
    pub fn request(&self) -> Result<Request> {
        let key = self.pending.as_ref().map_or_else(|| self.issuer().map(|issuer| &issuer.key), Ok)?;
        Ok(Request { key: key.public.clone(), repository: self.repository.clone() })
    }

    fn issuer(&self) -> Result<&Issuer> {
        self.issuer.as_ref().context("it has no certificate yet: it must accept its parent's grant first")
    }

    /// Certifies itself, and gives its trust anchor locator.
    pub fn become_anchor(&mut self, resources: &Resources, signing: Signing<'_>) -> Result<String> {
        ensure!(!resources.is_empty(), "a certificate needs resources");
        let key =
            self.pending.clone().filter(|_| self.issuer.is_none()).context("it has a certificate already")?;
        let (name, cert) = ("anchor.cer", issuer::certify(&key, None, &self.request()?, resources, signing)?);
        let uri = self.repository.join(name.as_bytes())?;
        self.publication.files.insert(name.into(), cert.clone());
        self.publication.unlisted.insert(name.into());
        self.accept(Grant { certificates: vec![cert], uri: uri.clone(), manifest: None }, signing)?;
        Ok(format!("{uri}\n\n{}\n", BASE64_STANDARD.encode(key.public.to_info_bytes())))
    }

    /// Takes a certificate. If it is for a new key, this rolls over, and gives the old key's consent.
    pub fn accept(&mut self, grant: Grant, signing: Signing<'_>) -> Result<Option<Package>> {
        let (_, cert) = grant.verify()?;
        let (id, resources) = (cert.subject_key_identifier(), Resources::of(&cert));
        let mut consent = None;
        match (self.pending.take_if(|key| key.id() == id), self.issuer.clone()) {
            (Some(key), old) => {
                if let Some(old) = old {
                    let lacking = Resources::of(&old.grant.verify()?.1).without(&resources);
                    ensure!(lacking.is_empty(), "the new key's certificate lacks {lacking}");
                    self.publication.hand_over(&old, id, grant.manifest, signing)?;
                    consent = Some(self.sign_dead(None, signing)?);
                }
                self.issuer = Some(Issuer { key, repository: self.repository.clone(), grant });
            }
            (None, Some(old)) if old.key.id() == id => self.issuer = Some(Issuer { grant, ..old }),
            _ => bail!("the grant is for the key {id}, which is not ours"),
        }
        self.keep_only(resources, consent.is_some(), signing)?;
        self.publish(signing).map(|()| consent)
    }

    /// Cuts children and ROAs down to some resources. With `all`, those that lose nothing are signed anew too.
    fn keep_only(&mut self, resources: Resources, all: bool, signing: Signing<'_>) -> Result<()> {
        for child in
            self.children.clone().into_values().filter(|child| all || !resources.contains(&child.resources))
        {
            self.certify(&child.request, &child.resources.within(&resources), signing)?;
        }
        for (asn, vrps) in self.roas.clone() {
            let kept = Vec::from_iter(vrps.iter().copied().filter(|vrp| resources.holds(vrp.prefix())));
            if all || kept != vrps {
                self.sign_roa(asn, kept, signing)?;
            }
        }
        self.resources = resources;
        Ok(())
    }

    /// Issues a child's certificate, or changes it.
    pub fn issue(
        &mut self,
        request: &Request,
        resources: &Resources,
        consent: Consent<'_>,
        signing: Signing<'_>,
    ) -> Result<Grant> {
        let beyond = resources.without(&self.resources);
        ensure!(beyond.is_empty() || self.issuer().is_err(), "it does not hold {beyond}");
        self.issue_unchecked(request, resources, consent, signing)
    }

    /// As [`Authority::issue`], even with resources that it lacks. That is for showing what an auditor does.
    pub fn issue_unchecked(
        &mut self,
        request: &Request,
        resources: &Resources,
        consent: Consent<'_>,
        signing: Signing<'_>,
    ) -> Result<Grant> {
        ensure!(!resources.is_empty(), "a certificate needs resources");
        ensure!(request.id() != self.issuer()?.key.id(), "the request is its own");
        self.take_consent(request.id(), resources, consent)?;
        self.certify(request, resources, signing)?;
        self.publish(signing)?;
        self.grant(request.id())
    }

    pub fn revoke(&mut self, key: KeyIdentifier, consent: Consent<'_>, signing: Signing<'_>) -> Result<()> {
        let request = self.child(key)?.request.clone();
        self.take_consent(key, &Resources::default(), consent)?;
        self.certify(&request, &Resources::default(), signing)?;
        self.publish(signing)
    }

    pub fn grant(&self, key: KeyIdentifier) -> Result<Grant> {
        Ok(Grant { manifest: self.publication.last, ..self.child(key)?.grant.clone() })
    }

    fn child(&self, key: KeyIdentifier) -> Result<&Child> {
        self.children.get(&key).with_context(|| format!("it has no child with the key {key}"))
    }

    /// Each child's key, folder and resources.
    pub fn children(&self) -> impl Iterator<Item = (KeyIdentifier, &str, &Resources)> {
        self.children.iter().map(|(key, child)| (*key, child.request.repository.as_str(), &child.resources))
    }

    fn take_consent(&mut self, key: KeyIdentifier, left: &Resources, consent: Consent<'_>) -> Result<()> {
        let Some((child, lost)) = self.children.get(&key).map(|child| (child, child.resources.without(left)))
        else {
            return Ok(());
        };
        match consent {
            _ if lost.is_empty() || self.publication.window.is_none() => {}
            Consent::None => {
                bail!("{} would lose {lost}, and its consent is needed", child.request.repository)
            }
            Consent::Forced => {}
            Consent::Given(package) => {
                package
                    .verify(&child.grant, &lost)
                    .with_context(|| format!("the consent of {} is refused", child.request.repository))?;
                self.publication.carry(format!("{key}.{DEAD}"), package.clone());
            }
        }
        Ok(())
    }

    /// With no resources, it removes the child.
    fn certify(&mut self, request: &Request, resources: &Resources, signing: Signing<'_>) -> Result<()> {
        let (issuer, name) = (self.issuer()?.clone(), format!("{}.cer", request.id()));
        let cert = (!resources.is_empty())
            .then(|| issuer::certify(&issuer.key, Some(&issuer), request, resources, signing))
            .transpose()?;
        self.children.remove(&request.id());
        if let Some(cert) = cert.clone() {
            let grant = Grant {
                certificates: [issuer.grant.certificates.clone(), vec![cert]].concat(),
                uri: issuer.uri(&name)?,
                manifest: None,
            };
            self.children.insert(
                request.id(),
                Child { request: request.clone(), resources: resources.clone(), grant },
            );
        }
        self.publication.replace(name, cert, signing.now);
        Ok(())
    }

    /// Replaces the ROA of an AS. With no VRP, it removes it.
    pub fn set_roa(&mut self, asn: Asn, mut vrps: Vec<Vrp>, signing: Signing<'_>) -> Result<()> {
        self.issuer()?;
        if let Some(vrp) = vrps.iter().find(|vrp| !self.resources.holds(vrp.prefix())) {
            bail!("it does not hold {}", vrp.prefix());
        }
        vrps.sort();
        vrps.dedup();
        self.sign_roa(asn, vrps, signing)?;
        self.publish(signing)
    }

    fn sign_roa(&mut self, asn: Asn, vrps: Vec<Vrp>, signing: Signing<'_>) -> Result<()> {
        let name = format!("{asn}.roa");
        let roa = (!vrps.is_empty()).then(|| self.issuer()?.roa(&name, asn, &vrps, signing)).transpose()?;
        self.roas.remove(&asn);
        self.roas.extend(roa.is_some().then_some((asn, vrps)));
        self.publication.replace(name, roa, signing.now);
        Ok(())
    }

    /// Consents to losing some resources, or with `None` its certificate. Each child that has any of
    /// them must have consented in one of `packages`, and loses them now.
    pub fn consent(
        &mut self,
        resources: Option<&Resources>,
        packages: &[Package],
        signing: Signing<'_>,
    ) -> Result<Package> {
        let left = resources.map(|given| self.resources.without(given)).unwrap_or_default();
        for child in self.children.clone().into_values().filter(|child| !left.contains(&child.resources)) {
            let (key, kept) = (child.request.id(), child.resources.within(&left));
            self.take_consent(
                key,
                &kept,
                packages.iter().find(|package| package.key == key).map_or(Consent::None, Consent::Given),
            )?;
            self.certify(&child.request, &kept, signing)?;
        }
        // Its own ROAs may stand until the certificate goes, but not beside one that is too narrow.
        match resources {
            Some(_) => self.keep_only(left, false, signing)?,
            None => self.resources = left,
        }
        self.publish(signing)?;
        let given_up = resources
            .map(|_| anyhow::Ok(Resources::of(&self.issuer()?.grant.verify()?.1).without(&self.resources)));
        self.sign_dead(given_up.transpose()?, signing)
    }

    fn sign_dead(&self, resources: Option<Resources>, signing: Signing<'_>) -> Result<Package> {
        let (issuer, manifest) = (self.issuer()?, self.publication.last.context("it has no manifest")?);
        let statement = extras::encode(&Dead { certificate: issuer.grant.verify()?.0, manifest, resources })?;
        Ok(Package {
            key: issuer.key.id(),
            dead: issuer.dead(statement, signing)?,
            history: self.publication.whole_history(),
        })
    }

    /// Begins a rollover. The parent certifies the new key beside the old, and [`Authority::accept`] goes on.
    pub fn roll(&mut self, key: PrivateKey) -> Result<Request> {
        ensure!(
            self.issuer()?.grant.certificates.len() > 1,
            "a trust anchor's key is in its locator, and cannot be rolled"
        );
        self.pending.get_or_insert(key);
        self.request()
    }

    /// Lists a file of any content, or with `None` drops it.
    pub fn set_file(&mut self, name: &str, bytes: Option<Bytes>, signing: Signing<'_>) -> Result<()> {
        self.publication.replace(name.into(), bytes.map(Blob), signing.now);
        self.publish(signing)
    }

    /// Issues a new manifest, which is due before the last is a day old.
    pub fn publish(&mut self, signing: Signing<'_>) -> Result<()> {
        let issuer = self.issuer()?.clone();
        self.publication.publish(&issuer, signing)
    }
}
