//! What the repositories of path-end records and of DISCO share: GET lists what one holds, and POST offers it more.

mod client;
mod server;

use hyper::StatusCode;

pub use self::{
    client::Repositories,
    server::{Refused, Server, Store},
};

const PUBLISHED: StatusCode = StatusCode::NO_CONTENT;
/// In one request. Each costs a test of a signature.
pub const MOST_OFFERED: usize = 100;
