//! What a router may send: a query, or something that ends the session.

use super::pdu::{self, ErrorCode, LATEST_VERSION, Received};

/// Only an Error Report is longer than 12 bytes, and this leaves it plenty.
pub const MAX_PDU: usize = 4096;

pub enum Query {
    Reset,
    Serial { session: u16, serial: u32 },
}

/// Why a session cannot go on.
pub enum Fault {
    /// For us to report.
    Found(ErrorCode, &'static str),
    /// The router's own Error Report, which must not be answered with another (RFC 8210, section 5.11).
    Reported(u16, String),
}

impl Received {
    /// `agreed` is the version of the session's first query (RFC 8210, section 7).
    pub fn query(&self, agreed: Option<u8>) -> Result<Query, Fault> {
        let body = self.body();
        let found = |code, text| Err(Fault::Found(code, text));
        if self.kind == pdu::ERROR_REPORT {
            return Err(Fault::Reported(self.field, self.error_text()));
        }
        if let Some(agreed) = agreed.filter(|agreed| *agreed != self.version) {
            // Version 0 has no code for this.
            let code = match agreed {
                0 => ErrorCode::UnsupportedVersion,
                _ => ErrorCode::UnexpectedVersion,
            };
            return found(code, "the version changed within the session");
        }
        if self.version > LATEST_VERSION {
            return found(ErrorCode::UnsupportedVersion, "only versions 0 to 2 are supported");
        }
        if !self.is_whole() {
            return found(ErrorCode::CorruptData, "the length is out of bounds");
        }
        match (self.kind, body) {
            (pdu::RESET_QUERY, []) => Ok(Query::Reset),
            (pdu::SERIAL_QUERY, &[a, b, c, d]) => {
                Ok(Query::Serial { session: self.field, serial: u32::from_be_bytes([a, b, c, d]) })
            }
            (pdu::RESET_QUERY | pdu::SERIAL_QUERY, _) => {
                found(ErrorCode::CorruptData, "the length is wrong for this query")
            }
            (
                pdu::SERIAL_NOTIFY
                | pdu::CACHE_RESPONSE
                | pdu::IPV4_PREFIX
                | pdu::IPV6_PREFIX
                | pdu::END_OF_DATA
                | pdu::CACHE_RESET
                | pdu::ROUTER_KEY
                | pdu::ASPA,
                _,
            ) => found(ErrorCode::InvalidRequest, "only a cache may send this PDU"),
            _ => found(ErrorCode::UnsupportedType, "the PDU type is unknown"),
        }
    }
}
