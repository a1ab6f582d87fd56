//! Runs BGP on a graph of ASes to its stable state, with the sidecar's own rules in each adopter,
//! and follows a packet from each AS.

mod choice;
mod graph;
mod network;
mod packets;
pub mod scenario;

pub use choice::Defence;
pub use graph::{Graph, Node, RELATIONSHIPS};
pub use network::{Network, Origin, Reach, Setup};
pub use packets::Fate;
