//! Authorities that publish into memory, and relying parties that sync from it.
#![allow(dead_code, clippy::unwrap_used)]

use std::{
    collections::BTreeMap,
    sync::{Mutex, OnceLock},
};

use bytes::Bytes;
use routewarden_consent::*;
use routewarden_core::{Asn, Vrp};

pub const START: i64 = 1_800_000_000;
pub const DAY: i64 = 86_400;
pub const WINDOW: i64 = 7 * DAY;

/// Making an RSA key is slow, so all tests share a few.
pub fn key(number: usize) -> PrivateKey {
    static KEYS: OnceLock<Mutex<BTreeMap<usize, PrivateKey>>> = OnceLock::new();
    let mut keys = KEYS.get_or_init(Mutex::default).lock().unwrap();
    keys.entry(number).or_insert_with(|| PrivateKey::generate().unwrap()).clone()
}

pub fn resources(text: &str) -> Resources {
    text.parse().unwrap()
}

pub fn vrp(prefix: &str, asn: u32) -> Vrp {
    Vrp::exact(prefix.parse().unwrap(), Asn(asn))
}

pub fn uri(name: &str) -> String {
    format!("rsync://rpki.example/repo/{name}/")
}

pub fn name_of(party: &Party) -> String {
    party.manifest.split('/').nth(4).unwrap().into()
}

#[derive(Clone, Default)]
pub struct Repository(pub BTreeMap<String, Bytes>);

impl Files for Repository {
    fn read(&self, uri: &str) -> Option<Bytes> {
        self.0.get(uri).cloned()
    }
}

impl Repository {
    pub fn fetch(&mut self, authority: &Authority) {
        self.0.retain(|uri, _| !uri.starts_with(authority.repository()));
        self.0.extend(
            authority
                .files()
                .into_iter()
                .map(|(name, bytes)| (format!("{}{name}", authority.repository()), bytes)),
        );
    }
}

#[derive(Clone)]
pub struct World {
    pub authorities: BTreeMap<String, Authority>,
    pub anchor: Anchor,
    pub now: i64,
    pub keys: usize,
    window: Option<i64>,
}

impl World {
    /// With the trust anchor "ta". Without a window, nobody publishes consent.
    pub fn new(held: &str, window: Option<i64>) -> World {
        let mut top = Authority::new(&uri("ta"), key(1), window).unwrap();
        let tal =
            top.become_anchor(&resources(held), Signing { now: START, fresh_key: &|| Ok(key(0)) }).unwrap();
        World {
            authorities: [("ta".into(), top)].into(),
            anchor: Anchor::parse("ta", &tal).unwrap(),
            now: START,
            keys: 1,
            window,
        }
    }

    pub fn act<T>(
        &mut self,
        name: &str,
        act: impl FnOnce(&mut Authority, Signing<'_>) -> anyhow::Result<T>,
    ) -> T {
        self.attempt(name, act).unwrap()
    }

    pub fn attempt<T>(
        &mut self,
        name: &str,
        act: impl FnOnce(&mut Authority, Signing<'_>) -> anyhow::Result<T>,
    ) -> Result<T, String> {
        self.now += 1;
        let mut authority = self.authorities[name].clone();
        let outcome = act(&mut authority, Signing { now: self.now, fresh_key: &|| Ok(key(0)) })
            .map_err(|error| format!("{error:#}"))?;
        self.authorities.insert(name.into(), authority);
        Ok(outcome)
    }

    pub fn fresh_key(&mut self) -> PrivateKey {
        self.keys += 1;
        key(self.keys)
    }

    pub fn found(&mut self, name: &str) {
        let authority = Authority::new(&uri(name), self.fresh_key(), self.window).unwrap();
        self.authorities.insert(name.into(), authority);
    }

    pub fn request(&self, name: &str) -> Request {
        self.authorities[name].request().unwrap()
    }

    pub fn add(&mut self, parent: &str, name: &str, held: &str) {
        self.found(name);
        self.change(parent, name, held, Consent::None);
    }

    /// The parent issues, and the child accepts.
    pub fn change(&mut self, parent: &str, name: &str, held: &str, consent: Consent<'_>) -> Option<Package> {
        let request = self.request(name);
        let grant =
            self.act(parent, |parent, signing| parent.issue(&request, &resources(held), consent, signing));
        self.act(name, |child, signing| child.accept(grant, signing))
    }

    pub fn roa(&mut self, name: &str, prefix: &str, asn: u32) {
        self.act(name, |authority, signing| authority.set_roa(Asn(asn), vec![vrp(prefix, asn)], signing));
    }

    pub fn dead(&mut self, name: &str, given: Option<&str>, children: &[Package]) -> Package {
        self.act(name, |authority, signing| {
            authority.consent(given.map(resources).as_ref(), children, signing)
        })
    }

    /// The child's publication point goes too, as it does from a validator's cache.
    pub fn revoke(&mut self, parent: &str, name: &str, consent: Consent<'_>) {
        let key = self.request(name).id();
        self.act(parent, |parent, signing| parent.revoke(key, consent, signing));
        self.authorities.remove(name);
    }

    pub fn repository(&self) -> Repository {
        let mut repository = Repository::default();
        self.authorities.values().for_each(|authority| repository.fetch(authority));
        repository
    }

    /// Each audit goes through the stored form.
    pub fn audit_of(&self, auditor: &mut Auditor, repository: &Repository) {
        auditor.audit(std::slice::from_ref(&self.anchor), repository, self.now, WINDOW).unwrap();
        *auditor = serde_json::from_slice(&serde_json::to_vec(auditor).unwrap()).unwrap();
    }

    /// Each finding as "KIND VICTIMS by PERPETRATOR, proven".
    pub fn audit(&self, auditor: &mut Auditor) -> Vec<String> {
        self.audit_of(auditor, &self.repository());
        self.summary(auditor)
    }

    pub fn summary(&self, auditor: &Auditor) -> Vec<String> {
        let line = |finding: &Finding| {
            let mut victims = Vec::from_iter(finding.victims.iter().map(name_of));
            victims[1..].sort();
            let by = finding
                .perpetrator
                .as_ref()
                .map(|party| format!(" by {}", name_of(party)))
                .unwrap_or_default();
            let proven =
                finding.proof.as_ref().map(|proof| proof.verify(std::slice::from_ref(&self.anchor)).unwrap());
            assert!(proven.as_ref().is_none_or(
                |(kind, party, _)| (*kind, Some(party)) == (finding.kind, finding.perpetrator.as_ref())
            ));
            format!(
                "{} {}{by}{}",
                finding.kind,
                victims.join("+"),
                if proven.is_some() { ", proven" } else { "" }
            )
        };
        auditor.findings().iter().map(line).collect()
    }

    /// A relying party that has synced, and found nothing.
    #[track_caller]
    pub fn auditor(&self) -> Auditor {
        let mut auditor = Auditor::default();
        assert_eq!(self.audit(&mut auditor), NOTHING);
        auditor
    }
}

pub const NOTHING: [&str; 0] = [];
