//! ROVER: route origins from the reverse DNS, validated by DNSSEC. Experimental.
//!
//! A [`Resolver`] answers for one prefix. The [`Book`] says which prefix to ask about next, keeps the
//! answers, and notices what has gone missing. docs/rover.md specifies the encoding.

mod anchor;
mod book;
pub mod commands;
mod follower;
mod memory;
mod record;
mod resolver;
mod settings;
mod transport;
mod upstream;

/// What the fuzz target calls.
#[cfg(fuzzing)]
pub fn fuzz(data: &[u8]) {
    let text = String::from_utf8_lossy(data);
    _ = (
        text.parse::<Anchors>(),
        text.parse::<Zone>(),
        record::Sro::decode(data),
        transport::decode(data.to_vec()),
    );
}

pub use anchor::Anchors;
pub use book::Book;
pub use follower::TRUST;
pub use memory::{Concern, Memory};
pub use record::{Zone, lock_line, name_of, origin_line};
pub use resolver::{Answer, Resolver};
