//! What the API can ask the supervisor to change.

use routewarden_core::Resource;
use tokio::sync::oneshot::Sender;

use super::Supervisor;

pub enum Order {
    /// Lets through the removals that the brake holds back, and tells how many.
    Confirm { anchor: Option<String>, reply: Sender<usize> },
    /// Ends holds and their alarms, and tells how many of each.
    Release { resource: Resource, reply: Sender<(usize, usize)> },
}

impl Supervisor {
    /// Replies once the result is published and saved.
    pub(super) async fn obey(&mut self, order: Order) -> anyhow::Result<()> {
        match order {
            Order::Confirm { anchor, reply } => {
                let count = self.sources.confirm(anchor.as_deref());
                tracing::info!("the removal of {count} VRPs is confirmed");
                self.reload().await?;
                _ = reply.send(count);
            }
            Order::Release { resource, reply } => {
                let counts = self.downgrades.release(resource);
                tracing::info!("{} holds on {resource} are released", counts.0);
                self.reload().await?;
                _ = reply.send(counts);
            }
        }
        Ok(())
    }
}
