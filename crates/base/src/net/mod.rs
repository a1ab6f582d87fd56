//! TLS and HTTP, for table sources and for our own servers.

pub mod client;
pub mod server;
pub mod tls;
