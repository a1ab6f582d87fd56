//! DISCO: certifies the key that a prefix is announced with. Experimental.
//!
//! ```text
//! vantage points --> Sightings --.
//!                                +--> Registrar --approvals--> List --> Standing --> VRPs, records
//! RPSL dumps ------> Registry ---'                 owner --ROAs--^
//! ```
//!
//! docs/disco.md specifies the formats.

pub mod commands;
mod entry;
mod key;
mod list;
mod observed;
mod refusal;
mod registrar;
mod registry;
mod sightings;
mod source;
mod standing;
mod vantage;

pub use entry::{Basis, Claim, Entry};
pub use key::{AttributeType, Key, Secret};
pub use list::List;
pub use refusal::Refusal;
pub use registrar::{Finding, Registrar};
pub use registry::Registry;
pub use sightings::{Sightings, Vantage};
pub use source::TRUST;
pub use standing::{Registrars, Standing};

/// What the fuzz target calls: it reads a file as a list, and as a vantage point's dump.
pub use {observed::read_observed, source::read_list};
