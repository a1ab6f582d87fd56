//! How a running sidecar tells of itself: events, logs, metrics, a webhook, and notices to systemd.

mod events;
pub mod http;
pub mod log;
pub mod metrics;
mod systemd;
mod webhook;

pub use events::{EventKind, Events};
pub use systemd::Systemd;
pub use webhook::Webhook;
