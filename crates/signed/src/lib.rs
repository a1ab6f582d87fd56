//! Signed path-end records: keys, signatures, and the rule that the newest wins. No I/O and no clock.
//!
//! docs/signed-records.md specifies the format.

mod key;
mod ledger;
mod record;

pub use key::{KeyError, KeyId, Keys, PublicKey, Refusal, SigningKey, decode_base64};
pub use ledger::Ledger;
pub use record::{Document, Signed, Statement};
