//! The tables that routes are judged against: the files that hold them, the sources that are
//! followed for them, and the repositories that serve signed ones.

pub mod input;
pub mod repository;
pub mod sources;
