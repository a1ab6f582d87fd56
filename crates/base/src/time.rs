//! Points and spans of time, as validators and people write them.

use std::{str::FromStr, time::Duration};

use jiff::{Timestamp, civil::DateTime, tz::Offset};
use serde::{Deserialize, Serialize};

/// The time, in Unix seconds.
pub fn now() -> i64 {
    Timestamp::now().as_second()
}

/// A time in RFC 3339.
pub fn show_time(seconds: i64) -> String {
    Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX).to_string()
}

/// The last second in which a record counts. It takes four bytes, because every VRP has one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Expiry(pub u32);

impl Expiry {
    pub const NEVER: Expiry = Expiry(u32::MAX);

    pub fn has_passed(self, now: i64) -> bool {
        self != Self::NEVER && i64::from(self.0) < now
    }
}

impl From<Option<i64>> for Expiry {
    fn from(time: Option<i64>) -> Self {
        time.and_then(|time| time.max(0).try_into().ok()).map_or(Self::NEVER, Expiry)
    }
}

/// A length of time: `90s`, `10m`, `24h`, `7d` or `never`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub struct Span(pub Duration);

impl Span {
    /// A thousand years, which no sum of times can overflow on.
    pub const NEVER: Span = Span::from_secs(1000 * 365 * 86_400);

    pub const fn from_secs(seconds: u64) -> Self {
        Span(Duration::from_secs(seconds))
    }

    pub fn seconds(self) -> i64 {
        self.0.as_secs() as i64
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Any case, or else "10M" would be ten months.
        match text.trim().to_lowercase().as_str() {
            "never" => Ok(Self::NEVER),
            lower => humantime::parse_duration(lower).map(|span| Span(span).min(Self::NEVER)).map_err(|_| {
                format!("{text:?} is not a length of time: write it like \"90s\", \"10m\", \"24h\" or \"7d\"")
            }),
        }
    }
}

impl TryFrom<String> for Span {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// Reads Unix seconds or RFC 3339, and gives Unix seconds. A time with no offset is in UTC, as in
/// the CSV files of Routinator and the RIPE NCC.
pub fn parse_time(text: &str) -> Result<i64, String> {
    let time = match text.parse() {
        // The range check refuses milliseconds, which would make an expired VRP last for ever.
        Ok(seconds) => Timestamp::from_second(seconds),
        Err(_) => text.parse().or_else(|_| Offset::UTC.to_timestamp(text.parse::<DateTime>()?)),
    };
    time.map(|time| time.as_second()).map_err(|_| {
        format!("{text:?} is not a time: write it like 2025-07-20T10:00:00Z, or as Unix seconds")
    })
}
