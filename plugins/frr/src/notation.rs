//! The ways in which bgpd writes AS numbers (RFC 5396).

use routewarden_core::{AsPath, Asn};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Notation {
    #[default]
    Plain,
    /// Numbers of four bytes have a dot.
    Dot,
    /// All have.
    DotPlus,
}

impl Notation {
    /// From the words after `router bgp`.
    pub fn of(asn: &str, stated: Option<&str>) -> Self {
        match stated {
            Some("dot") => Notation::Dot,
            Some("dot+") => Notation::DotPlus,
            None if asn.starts_with("0.") => Notation::DotPlus,
            None if asn.contains('.') => Notation::Dot,
            _ => Notation::Plain,
        }
    }

    /// A regular expression for the number as it stands in a path. It ends in the number's last digits.
    pub fn pattern(self, Asn(number): Asn) -> String {
        match (self, number >> 16) {
            (Notation::Plain, _) | (Notation::Dot, 0) => number.to_string(),
            (_, high) => format!("{high}[.]{}", number & 0xffff),
        }
    }
}

/// Unlike a file's, bgpd's dotted number cannot be a spreadsheet's decimal one.
pub fn asn(text: &str) -> Option<Asn> {
    let Some((high, low)) = text.split_once('.') else { return text.parse().ok().map(Asn) };
    Some(Asn(u32::from(high.parse::<u16>().ok()?) << 16 | u32::from(low.parse::<u16>().ok()?)))
}

/// FRR 8 prints a number above 2^31 as a negative one.
pub fn asn_in_json(value: &Value) -> Option<Asn> {
    value.as_i64().map(|number| Asn(number as u32)).or_else(|| asn(value.as_str()?))
}

pub fn deserialize_asn<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Asn>, D::Error> {
    Ok(asn_in_json(&Value::deserialize(deserializer)?))
}

pub fn path(text: &str) -> Option<AsPath> {
    let is_in_number = |c: char| c.is_ascii_digit() || c == '.';
    let plain = text.replace("Local", "");
    let pieces = plain.split_inclusive(|c| !is_in_number(c)).map(|piece| {
        let (number, rest) = piece.split_at(piece.find(|c| !is_in_number(c)).unwrap_or(piece.len()));
        asn(number).map_or(piece.into(), |asn| format!("{}{rest}", asn.0))
    });
    pieces.collect::<String>().parse().ok()
}

#[test]
fn every_notation_is_read_and_written() {
    assert_eq!(path("(0.65002) 3.3392 100.1 {1,1.0}"), "(65002) 200000 6553601 {1,65536}".parse().ok());
    assert_eq!(path("Local"), Some(AsPath::default()));
    let written = |notation: Notation| [7, 200_000].map(|number| notation.pattern(Asn(number)));
    assert_eq!(written(Notation::of("1.10", Some("plain"))), ["7", "200000"]);
    assert_eq!(written(Notation::of("1.10", None)), ["7", "3[.]3392"]);
    assert_eq!(written(Notation::of("7", Some("dot+"))), ["0[.]7", "3[.]3392"]);
}
