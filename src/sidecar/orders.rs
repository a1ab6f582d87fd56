//! What the API can ask the supervisor to change.

use routewarden_core::Resource;
use tokio::sync::oneshot::Sender;

use super::{Pause, Supervisor};

pub enum Order {
    /// Lets through the removals that the brake holds back, and tells how many.
    Confirm {
        anchor: Option<String>,
        reply: Sender<usize>,
    },
    /// Ends holds and their alarms, and tells how many of each.
    Release {
        resource: Resource,
        reply: Sender<(usize, usize)>,
    },
    Reload {
        reply: Sender<()>,
    },
    /// Starts or ends a pause, and tells whether there was one.
    Pause {
        pause: Option<Pause>,
        reply: Sender<bool>,
    },
    /// Starts or ends an exemption, and tells whether there was one.
    Exempt {
        resource: Resource,
        until: Option<i64>,
        reply: Sender<bool>,
    },
}

impl Supervisor {
    pub(super) async fn obey(&mut self, order: Order) -> anyhow::Result<()> {
        match order {
            Order::Confirm { anchor, reply } => {
                let count = self.sources.confirm(anchor.as_deref());
                self.reply(reply, count).await
            }
            Order::Release { resource, reply } => {
                let (holds, alarms) = self.downgrades.release(resource);
                // A VRP that was kept in force goes only now, which would start a hold of its own.
                self.reload().await?;
                self.downgrades.release(resource);
                #[cfg(feature = "rover")]
                let alarms = alarms + resource.prefix().map_or(0, |prefix| self.rover.release(prefix));
                self.reply(reply, (holds, alarms)).await
            }
            Order::Reload { reply } => {
                self.make_due();
                self.reply(reply, ()).await
            }
            Order::Pause { pause, reply } => {
                let was = std::mem::replace(&mut self.controls.pause, pause);
                self.reply(reply, was.is_some()).await
            }
            Order::Exempt { resource, until, reply } => {
                let was = self.controls.exemptions.remove(&resource);
                self.controls.exemptions.extend(until.map(|until| (resource, until)));
                self.reply(reply, was.is_some()).await
            }
        }
    }

    /// Replies once the result is published and saved.
    async fn reply<T>(&mut self, reply: Sender<T>, outcome: T) -> anyhow::Result<()> {
        self.reload().await.map(|()| _ = reply.send(outcome))
    }
}
