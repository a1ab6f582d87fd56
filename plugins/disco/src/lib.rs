//! DISCO: certifies the key that a prefix is announced with. Experimental. No I/O and no clock.
//!
//! ```text
//! vantage points --> Sightings --.
//!                                +--> Registrar --approvals--> List --> Standing --> VRPs, records
//! RPSL dumps ------> Registry ---'                 owner --ROAs--^
//! ```
//!
//! docs/disco.md specifies the formats.

mod entry;
mod key;
mod list;
mod registrar;
mod registry;
mod sightings;
mod standing;

pub use entry::{Basis, Claim, Entry};
pub use key::{AttributeType, Key, Secret};
pub use list::List;
pub use registrar::{Finding, Refusal, Registrar};
pub use registry::Registry;
pub use sightings::{Sightings, Vantage};
pub use standing::{Registrars, Standing};
