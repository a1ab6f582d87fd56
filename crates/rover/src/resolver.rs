//! Asks the DNS about one prefix, and validates what it says.

use std::{
    collections::{BTreeMap, HashMap},
    net::SocketAddr,
    num::NonZeroU32,
    sync::{Arc, PoisonError},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use hickory_net::{
    DnsError, DnsHandle, NetError,
    dnssec::DnssecDnsHandle,
    proto::{
        dnssec::{
            Proof, TrustAnchors,
            rdata::{NSEC3, RRSIG},
        },
        op::{DnsRequestOptions, Query},
        rr::{Name, RData, Record, RecordData, RecordType},
    },
    xfer::FirstAnswer,
};
use routewarden_core::{Asn, Prefix};
use serde::{Deserialize, Serialize};
use tokio::{sync::Mutex, time::timeout};

use crate::{
    Anchors, Zone, name_of,
    record::{RLOCK, SRO, Sro},
    upstream::Upstream,
};

/// For all the queries of one answer, with their waits for a turn.
const PATIENCE: Duration = Duration::from_secs(120);
/// In seconds: the bounds on a TTL, and how soon an anchor's keys are fetched again.
const TTLS: (u32, u32) = (1, 86_400);
const KEYS_TTL: u32 = 60;
const KEYS_RETRY: i64 = 2;
const MOST_UNSIGNED: usize = 100_000;

/// What the DNS provably says of a prefix. Times are Unix seconds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answer {
    /// The zone that is authoritative for it, if that is known.
    pub zone: Option<Zone>,
    /// Who may originate it. `None` if its zone takes no part.
    pub origins: Option<Vec<Asn>>,
    /// When its TTL ends.
    pub due: i64,
    /// When the first of its signatures ends.
    pub expires: i64,
}

type Validator = DnssecDnsHandle<Upstream>;
/// A validator with the keys of one anchor, or why there is none.
type Primed = Result<Validator, String>;

pub struct Resolver {
    upstream: Upstream,
    anchors: Anchors,
    /// By anchor, and until when.
    validators: Mutex<HashMap<Name, (Primed, i64)>>,
    /// Nothing under an unsigned zone can be signed, which spares most queries.
    unsigned: std::sync::Mutex<HashMap<Zone, i64>>,
    /// By anchor: why its keys could not be had.
    faults: std::sync::Mutex<BTreeMap<Name, String>>,
}

/// The outcome of one query.
enum Lookup {
    /// No data means a proof that there is none.
    Signed {
        zone: Name,
        data: Vec<Vec<u8>>,
        due: i64,
        expires: i64,
    },
    Unsigned {
        zone: Option<Name>,
        due: i64,
    },
}

fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

impl Resolver {
    /// `rate` is in queries a second.
    pub fn new(address: SocketAddr, anchors: Anchors, rate: NonZeroU32) -> Self {
        Resolver {
            upstream: Upstream::new(address, rate),
            anchors,
            validators: Mutex::default(),
            unsigned: Default::default(),
            faults: Default::default(),
        }
    }

    pub async fn ask(&self, prefix: Prefix) -> Result<Answer> {
        timeout(PATIENCE, self.answer(prefix)).await.context("the answer took too long")?
    }

    /// Why nothing under some anchor can be validated: the resolver is down, or the anchor is wrong.
    pub fn fault(&self) -> Option<String> {
        self.faults.lock().unwrap_or_else(PoisonError::into_inner).values().next().cloned()
    }

    async fn answer(&self, prefix: Prefix) -> Result<Answer> {
        let no_part = |zone, due| Answer { zone, origins: None, due, expires: due };
        let name = Name::from_ascii(name_of(prefix))?;
        let Some(anchor) = self.anchors.above(&name) else {
            return Ok(no_part(None, now() + i64::from(TTLS.1)));
        };
        if let Some((zone, due)) = self.known_unsigned(prefix, &Zone::of(anchor)) {
            return Ok(no_part(Some(zone), due));
        }
        let validator = self.validator(anchor).await?;
        let (zone, data, mut due, mut expires) = match look_up(&validator, name, SRO).await? {
            Lookup::Signed { zone, data, due, expires } => (zone, data, due, expires),
            Lookup::Unsigned { zone, due } => {
                let zone = zone.as_ref().map(Zone::of);
                self.note_unsigned(zone.clone(), due);
                return Ok(no_part(zone, due));
            }
        };
        let records = data.iter().map(|data| Sro::decode(data)).collect::<Result<Vec<_>>>()?;
        let (active, pending): (Vec<Sro>, _) =
            records.into_iter().filter(|sro| sro.reaches(prefix)).partition(|sro| sro.activation <= now());
        let mut origins: Vec<Asn> = active.iter().map(|sro| sro.origin).collect();
        origins.sort();
        let mut takes_part = !origins.is_empty();
        if !takes_part {
            // Only the zone that denied the SRO can lock it, and so never an ancestor.
            match look_up(&validator, zone.clone(), RLOCK).await? {
                Lookup::Signed { zone: signer, data, due: lock_due, expires: lock_expires }
                    if signer == zone =>
                {
                    ensure!(data.iter().all(Vec::is_empty), "the RLOCK of {zone} is not empty");
                    (takes_part, due, expires) =
                        (!data.is_empty(), due.min(lock_due), expires.min(lock_expires));
                }
                Lookup::Signed { .. } => bail!("another zone answers for the RLOCK of {zone}"),
                Lookup::Unsigned { .. } => {}
            }
        }
        // An answer that was right before an SRO became active must not be kept past then.
        let expires = pending.iter().map(|sro| sro.activation).fold(expires, i64::min);
        Ok(Answer {
            zone: Some(Zone::of(&zone)),
            origins: takes_part.then_some(origins),
            due: due.min(expires),
            expires,
        })
    }

    fn known_unsigned(&self, prefix: Prefix, anchor: &Zone) -> Option<(Zone, i64)> {
        let unsigned = self.unsigned.lock().unwrap_or_else(PoisonError::into_inner);
        let mut zones = Zone::above(prefix).take_while(|zone| zone != anchor);
        zones.find_map(|zone| unsigned.get(&zone).filter(|due| now() < **due).map(|due| (zone, *due)))
    }

    fn note_unsigned(&self, zone: Option<Zone>, due: i64) {
        let mut unsigned = self.unsigned.lock().unwrap_or_else(PoisonError::into_inner);
        if unsigned.len() >= MOST_UNSIGNED {
            unsigned.clear();
        }
        unsigned.extend(zone.map(|zone| (zone, due)));
    }

    /// While the resolver is down, this fails at once for all but one caller.
    async fn validator(&self, anchor: &Name) -> Result<Validator> {
        let mut validators = self.validators.lock().await;
        if validators.get(anchor).is_none_or(|(_, until)| *until <= now()) {
            let made = match self.fetch_keys(anchor).await {
                Ok((validator, ttl)) => (Ok(validator), now() + i64::from(ttl)),
                Err(error) => (Err(format!("{error:#}")), now() + KEYS_RETRY),
            };
            let mut faults = self.faults.lock().unwrap_or_else(PoisonError::into_inner);
            faults.remove(anchor);
            faults.extend(made.0.as_ref().err().map(|cause| (anchor.clone(), cause.clone())));
            validators.insert(anchor.clone(), made);
        }
        validators[anchor].0.clone().map_err(|cause| anyhow!(cause))
    }

    async fn fetch_keys(&self, anchor: &Name) -> Result<(Validator, u32)> {
        let query = Query::query(anchor.clone(), RecordType::DNSKEY);
        let reply = self.upstream.lookup(query, DnsRequestOptions::default()).first_answer().await;
        let reply = reply.map_err(|error| anyhow!("cannot fetch the keys of {anchor}: {error}"))?;
        let mut keys = TrustAnchors::empty();
        for key in self.anchors.keys(anchor, &reply.answers, now())? {
            keys.insert_with_name(key.public_key(), anchor.into());
        }
        let ttl = reply.answers.iter().map(|record| record.ttl).fold(KEYS_TTL, u32::min).max(TTLS.0);
        Ok((
            DnssecDnsHandle::with_trust_anchor(self.upstream.clone(), Arc::new(keys))
                .validation_cache_size(10_000),
            ttl,
        ))
    }
}

async fn look_up(validator: &Validator, name: Name, kind: RecordType) -> Result<Lookup> {
    let query = Query::query(name.clone(), kind);
    let due = |records: &[&Record]| {
        now() + i64::from(records.iter().map(|each| each.ttl).min().unwrap_or(0).clamp(TTLS.0, TTLS.1))
    };
    let reply = match validator.lookup(query, DnsRequestOptions::default()).first_answer().await {
        Ok(reply) => reply,
        Err(NetError::Dns(DnsError::Nsec { proof: Proof::Insecure, response, .. })) => {
            return Ok(Lookup::Unsigned { zone: None, due: due(&Vec::from_iter(&response.authorities)) });
        }
        Err(NetError::Dns(DnsError::Nsec { .. })) => bail!("the answer for {name} fails DNSSEC validation"),
        Err(error) => bail!("no answer for {name}: {error}"),
    };
    let is_denial = reply.answers.is_empty();
    let section = if is_denial { &reply.authorities } else { &reply.answers };
    let (signatures, records): (Vec<&Record>, Vec<&Record>) =
        section.iter().partition(|record| record.record_type().is_rrsig());
    let due = due(&records);
    if records.iter().all(|record| record.proof.is_insecure()) {
        let apex = reply
            .authorities
            .iter()
            .find(|record| record.record_type() == RecordType::SOA && record.proof.is_insecure());
        return Ok(Lookup::Unsigned {
            zone: apex.map(|soa| soa.name.clone()).filter(|zone| zone.zone_of(&name)),
            due,
        });
    }
    ensure!(
        records.iter().all(|record| record.proof.is_secure()),
        "the answer for {name} fails DNSSEC validation"
    );
    // Opt-out may hide an unsigned child, so it proves no absence (RFC 5155, section 9.2).
    if is_denial
        && records
            .iter()
            .any(|record| record.try_borrow::<NSEC3>().is_some_and(|chain| chain.data().opt_out()))
    {
        return Ok(Lookup::Unsigned { zone: None, due });
    }
    let verified = signatures.iter().filter(|record| record.proof.is_secure());
    let signatures: Vec<_> =
        verified.filter_map(|record| Some(RRSIG::try_borrow(&record.data)?.input())).collect();
    let zone =
        &signatures.first().with_context(|| format!("the answer for {name} has no signature"))?.signer_name;
    // Or else a child's denial could be joined to its parent's SOA, and so to the parent's RLOCK.
    ensure!(
        zone.zone_of(&name) && signatures.iter().all(|each| each.signer_name == *zone),
        "the answer for {name} is pieced together from several zones"
    );
    let data = |record: &&Record| match &record.data {
        RData::Unknown { rdata, .. } if (&record.name, record.record_type()) == (&name, kind) => {
            Ok(rdata.anything.clone())
        }
        RData::Update0(found) if (&record.name, *found) == (&name, kind) => Ok(Vec::new()),
        _ => bail!("{name} is an alias, which ROVER does not follow"),
    };
    Ok(Lookup::Signed {
        zone: zone.clone(),
        data: records.iter().filter(|_| !is_denial).map(data).collect::<Result<_>>()?,
        due,
        expires: signatures.iter().map(|each| each.sig_expiration.get().into()).min().unwrap_or(due),
    })
}
