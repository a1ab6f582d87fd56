//! What an AS signs, the bytes that the signature covers, and the JSON that carries both.

use std::cmp::Ordering;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::{SignedDuration, Timestamp};
use routewarden_core::{Asn, PathEndRecord, PrefixNeighbors};
use serde::{Deserialize, Serialize};

use crate::{KeyError, KeyId, Keys, Refusal, SigningKey, decode_base64};

const VERSION: u32 = 1;
/// Without a limit, a key that was stolen once could sign a record that nothing ever replaces.
const CLOCK_SKEW: SignedDuration = SignedDuration::from_mins(5);

/// What an AS says of itself at one time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Statement {
    origin: Asn,
    issued: Timestamp,
    /// The record and its expiry. A withdrawal has none, and never expires.
    record: Option<(PathEndRecord, Timestamp)>,
}

/// Signatures cover milliseconds, so nothing finer may decide which record is newer.
fn in_milliseconds(time: Timestamp) -> Timestamp {
    Timestamp::from_millisecond(time.as_millisecond()).unwrap_or(time)
}

impl Statement {
    pub fn record(mut record: PathEndRecord, issued: Timestamp, expires: Timestamp) -> Result<Self, String> {
        record.normalize().map_err(|error| error.to_string())?;
        Ok(Statement {
            origin: record.origin,
            issued: in_milliseconds(issued),
            record: Some((record, in_milliseconds(expires))),
        })
    }

    pub fn withdrawal(origin: Asn, issued: Timestamp) -> Self {
        Statement { origin, issued: in_milliseconds(issued), record: None }
    }

    pub fn sign(self, key: &SigningKey) -> Result<Signed, KeyError> {
        let mut signed = Signed { statement: self, key: key.public().id(), signature: Vec::new() };
        signed.signature = key.sign(signed.message().as_bytes())?;
        Ok(signed)
    }
}

/// A statement with a signature, which has yet to be verified.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Fields", into = "Fields")]
pub struct Signed {
    statement: Statement,
    key: KeyId,
    signature: Vec<u8>,
}

impl Signed {
    pub fn origin(&self) -> Asn {
        self.statement.origin
    }

    pub fn issued(&self) -> Timestamp {
        self.statement.issued
    }

    /// `None` for a withdrawal.
    pub fn record(&self) -> Option<&PathEndRecord> {
        self.statement.record.as_ref().map(|(record, _)| record)
    }

    pub fn expires(&self) -> Option<Timestamp> {
        self.statement.record.as_ref().map(|(_, expires)| *expires)
    }

    /// The text that the signature covers.
    pub fn message(&self) -> String {
        let numbers = |ases: &[Asn]| ases.iter().map(|asn| format!(" {}", asn.0)).collect::<String>();
        let mut lines = vec![
            format!("routewarden path-end {VERSION}"),
            format!("origin {}", self.origin().0),
            format!("issued {}", self.issued().as_millisecond()),
            format!("key {}", self.key),
        ];
        match &self.statement.record {
            None => lines.push("withdrawn".into()),
            Some((record, expires)) => {
                lines.push(format!("expires {}", expires.as_millisecond()));
                lines.push(format!("transit {}", record.transit));
                lines.push(format!("neighbors{}", numbers(&record.neighbors)));
                let list =
                    |list: &PrefixNeighbors| format!("prefix {}{}", list.prefix, numbers(&list.neighbors));
                lines.extend(record.prefixes.iter().map(list));
            }
        }
        lines.join("\n") + "\n"
    }

    /// Tests that the origin has signed it, and not for a time to come. With no time, any will do.
    pub(crate) fn authenticate(&self, keys: &Keys, now: Option<Timestamp>) -> Result<(), Refusal> {
        if !keys.find(self.key, self.origin())?.has_signed(self.message().as_bytes(), &self.signature) {
            return Err(Refusal::Altered);
        }
        match now.is_some_and(|now| self.issued().duration_since(now) > CLOCK_SKEW) {
            true => Err(Refusal::Future(self.issued())),
            false => Ok(()),
        }
    }

    /// Tests what can cease to hold: that the key is the origin's, and that it has not expired.
    pub(crate) fn stands(&self, keys: &Keys, now: Option<Timestamp>) -> Result<(), Refusal> {
        keys.find(self.key, self.origin())?;
        match self.expires().zip(now) {
            Some((expires, now)) if expires < now => Err(Refusal::Expired(expires)),
            _ => Ok(()),
        }
    }

    pub fn verify(&self, keys: &Keys, now: Option<Timestamp>) -> Result<(), Refusal> {
        self.authenticate(keys, now).and_then(|()| self.stands(keys, now))
    }

    /// Greater is newer. Of one age, a withdrawal wins, and then the greater message, so that
    /// everyone settles on the same.
    pub(crate) fn compare(&self, other: &Signed) -> Ordering {
        let age = |signed: &Signed| (signed.issued(), signed.record().is_none());
        age(self).cmp(&age(other)).then_with(|| self.message().cmp(&other.message()))
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    origin: Asn,
    issued: Timestamp,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    withdrawn: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    transit: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    neighbors: Option<Vec<Asn>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    prefixes: Vec<PrefixNeighbors>,
    key: KeyId,
    signature: String,
}

impl TryFrom<Fields> for Signed {
    type Error = String;

    fn try_from(fields: Fields) -> Result<Self, String> {
        let Fields { origin, issued, withdrawn, expires, transit, neighbors, prefixes, key, signature } =
            fields;
        let statement = match (withdrawn, expires, transit, neighbors) {
            (true, None, None, None) if prefixes.is_empty() => Statement::withdrawal(origin, issued),
            (false, Some(expires), Some(transit), Some(neighbors)) => {
                Statement::record(PathEndRecord { origin, neighbors, transit, prefixes }, issued, expires)?
            }
            _ => {
                return Err(format!(
                    "the entry for {origin} needs \"expires\", \"transit\" and \"neighbors\", or else \"withdrawn\" alone"
                ));
            }
        };
        let signature =
            decode_base64(&signature).ok_or(format!("the signature for {origin} is not base64"))?;
        Ok(Signed { statement, key, signature })
    }
}

impl From<Signed> for Fields {
    fn from(Signed { statement, key, signature }: Signed) -> Self {
        let (record, expires) = statement.record.unzip();
        Fields {
            origin: statement.origin,
            issued: statement.issued,
            withdrawn: record.is_none(),
            expires,
            transit: record.as_ref().map(|record| record.transit),
            neighbors: record.as_ref().map(|record| record.neighbors.clone()),
            prefixes: record.map(|record| record.prefixes).unwrap_or_default(),
            key,
            signature: BASE64_STANDARD.encode(signature),
        }
    }
}

/// A file of signed records, and the body of a repository's requests and replies.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Document {
    version: Version,
    pub signed_path_end: Vec<Signed>,
}

impl FromIterator<Signed> for Document {
    fn from_iter<I: IntoIterator<Item = Signed>>(records: I) -> Self {
        Document { version: Version, signed_path_end: records.into_iter().collect() }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
struct Version;

impl TryFrom<u32> for Version {
    type Error = String;

    fn try_from(found: u32) -> Result<Self, String> {
        (found == VERSION).then_some(Version).ok_or(format!("version {found} is unknown: we read {VERSION}"))
    }
}

impl From<Version> for u32 {
    fn from(_: Version) -> u32 {
        VERSION
    }
}
