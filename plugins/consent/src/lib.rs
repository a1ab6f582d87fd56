//! Holds RPKI authorities to account, after section 5 of "From the Consent of the Routed".
//! Experimental. No I/O and no clock: times are Unix seconds.
//!
//! An [`Authority`] publishes ordinary objects, with three more kinds of file on its manifests. An
//! [`Auditor`] follows each authority from manifest to manifest, and a [`Proof`] convinces others
//! of what it found. docs/consent.md specifies the files.

mod audit;
mod authority;
mod bytes;
mod extras;
mod finding;
mod objects;
mod proof;
mod resources;

pub use audit::{Auditor, Export, Files, Held};
pub use authority::{Authority, Consent, Grant, Package, PrivateKey, Request, Signing};
pub use finding::{Finding, Kind, Party};
pub use objects::{Anchor, decode};
pub use proof::Proof;
pub use resources::Resources;
pub use rpki::crypto::KeyIdentifier;
