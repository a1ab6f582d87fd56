//! Trust anchors: DS records, and the keys that they vouch for.

use std::{collections::BTreeMap, str::FromStr};

use anyhow::{Context, Error, Result, bail, ensure};
use hickory_net::proto::{
    dnssec::{
        Algorithm, DigestType, Verifier,
        rdata::{DNSKEY, DS, RRSIG},
    },
    rr::{DNSClass, Name, Record, RecordData, RecordType, SerialNumber},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Anchors(BTreeMap<Name, Vec<DS>>);

/// Reads DS records in zone file form.
impl FromStr for Anchors {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (mut anchors, mut entry) = (BTreeMap::<Name, Vec<DS>>::new(), String::new());
        for (index, line) in text.lines().enumerate() {
            entry = entry + " " + line.split([';', '#']).next().unwrap_or_default();
            if entry.contains('(') && !entry.contains(')') {
                continue;
            }
            let whole = std::mem::take(&mut entry).replace(['(', ')'], " ");
            let words: Vec<&str> = whole.split_whitespace().collect();
            if !words.is_empty() && !words[0].eq_ignore_ascii_case("$TTL") {
                let (zone, record) = parse(&words).with_context(|| format!("line {}", index + 1))?;
                anchors.entry(zone).or_default().push(record);
            }
        }
        ensure!(entry.is_empty(), "a bracket is never closed");
        ensure!(!anchors.is_empty(), "it has no DS record");
        for (zone, records) in &anchors {
            let usable = |ds: &DS| ds.algorithm().is_supported() && ds.digest_type().is_supported();
            ensure!(
                records.iter().any(usable),
                "no DS record of {zone} has an algorithm and a digest that we know"
            );
        }
        Ok(Anchors(anchors))
    }
}

fn parse(words: &[&str]) -> Result<(Name, DS)> {
    let kind = words.iter().take(4).position(|word| word.eq_ignore_ascii_case("DS")).filter(|at| *at > 0);
    let Some([tag, algorithm, digest_type, digest @ ..]) = kind.map(|at| &words[at + 1..]) else {
        bail!(
            "{:?} is not a DS record: write NAME IN DS TAG ALGORITHM TYPE DIGEST",
            words[..words.len().min(5)].join(" ")
        );
    };
    let mut zone = Name::from_ascii(words[0]).with_context(|| format!("{:?} is not a name", words[0]))?;
    zone.set_fqdn(true);
    let number =
        |word: &str| word.parse::<u8>().with_context(|| format!("{word:?} is not a number up to 255"));
    let tag = tag.parse().with_context(|| format!("{tag:?} is not a key tag"))?;
    let (digest_type, digest) =
        (number(digest_type)?, hex::decode(digest.concat()).context("the digest is not hexadecimal")?);
    let size =
        [(1, 20), (2, 32), (4, 48)].into_iter().find(|(known, _)| *known == digest_type).map(|pair| pair.1);
    ensure!(
        size.is_none_or(|size| size == digest.len()),
        "a digest of type {digest_type} cannot have {} bytes",
        digest.len()
    );
    Ok((zone, DS::new(tag, Algorithm::from_u8(number(algorithm)?), DigestType::from(digest_type), digest)))
}

impl Anchors {
    /// The nearest anchor above a name.
    pub(crate) fn above(&self, name: &Name) -> Option<&Name> {
        self.0.keys().filter(|zone| zone.zone_of(name)).max_by_key(|zone| zone.num_labels())
    }

    /// The keys of an anchor's zone, if one that a DS record names has signed them all. Hickory
    /// takes only keys as anchors, and below the root it needs every one.
    pub(crate) fn keys<'a>(&self, zone: &Name, answers: &'a [Record], now: i64) -> Result<Vec<&'a DNSKEY>> {
        let at_apex =
            || answers.iter().filter(|record| record.name == *zone && record.dns_class == DNSClass::IN);
        let keys: Vec<&DNSKEY> = at_apex().filter_map(|record| DNSKEY::try_borrow(&record.data)).collect();
        let names = |key: &DNSKEY| self.0[zone].iter().any(|ds| ds.covers(zone, key).unwrap_or(false));
        let named: Vec<_> = keys.iter().filter(|key| key.zone_key() && !key.revoke() && names(key)).collect();
        ensure!(!named.is_empty(), "no key of {zone} matches the trust anchor");
        let now = SerialNumber::new(now as u32);
        let is_good = |signature: &RRSIG| {
            let input = signature.input();
            let signed = || at_apex().filter(|record| record.record_type() == RecordType::DNSKEY);
            (input.type_covered, &input.signer_name) == (RecordType::DNSKEY, zone)
                && input.sig_inception <= now
                && now <= input.sig_expiration
                && named.iter().any(|key| key.verify_rrsig(zone, DNSClass::IN, signature, signed()).is_ok())
        };
        let signatures = at_apex().filter_map(|record| RRSIG::try_borrow(&record.data));
        ensure!(
            signatures.take(8).any(is_good),
            "the keys of {zone} have no current signature by the trust anchor"
        );
        Ok(keys)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ds_records_are_read_as_tools_print_them() {
        let half = "AB".repeat(16);
        let plain: Anchors = format!("in-addr.arpa. IN DS 7 13 2 {half}{half}").parse().unwrap();
        let spread =
            format!("; anchor\r\n$TTL 60\nIN-ADDR.ARPA\t3600\tin\tds 7 13 2 (\n {half} ; more\n {half} )\n");
        assert_eq!(spread.parse::<Anchors>().unwrap(), plain);
        for (bad, cause) in [
            ("; none".to_string(), "no DS record"),
            (format!("\n. DS 7 13 2 {half}"), "line 2: a digest of type 2"),
            (". IN DNSKEY 257 3 13 abcd".into(), "not a DS record"),
            (format!(". DS 7 200 2 {half}{half}"), "that we know"),
            (". DS 7 13 2 (".into(), "never closed"),
        ] {
            let error = format!("{:#}", bad.parse::<Anchors>().unwrap_err());
            assert!(error.contains(cause), "{error}");
        }
    }
}
