//! Keeps the RTR server listening where the policy says.

use std::net::SocketAddr;

use anyhow::Result;
use routewarden_wire::rtr::Rtr;

use crate::policy_file::PolicyFile;

#[derive(Default)]
pub struct RtrListener {
    /// The server, and the address that it was asked to take.
    open: Option<(SocketAddr, Rtr)>,
    /// Whether `open` has changed since [`Self::take_change`].
    changed: bool,
}

impl RtrListener {
    pub fn server(&self) -> Option<Rtr> {
        self.open.as_ref().map(|(_, server)| server.clone())
    }

    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// Whether [`Self::follow`] would have to give up the port before it could try the new address.
    /// That ends the routers' connections, so it is not to be tried over and over.
    pub fn is_in_the_way(&self, file: &PolicyFile) -> bool {
        self.open.as_ref().zip(file.rtr_address()).is_some_and(|((old, _), new)| {
            *old != new
                && old.port() == new.port()
                && (old.ip().is_unspecified() || new.ip().is_unspecified())
        })
    }

    /// Opens, moves or closes the server. After an error it listens where it did before.
    pub async fn follow(&mut self, file: &PolicyFile) -> Result<()> {
        let (old, new) = (self.open.as_ref().map(|(address, _)| *address), file.rtr_address());
        if old == new {
            return Ok(());
        }
        if !self.is_in_the_way(file) {
            return self.move_to(new).await;
        }
        self.move_to(None).await?;
        let moved = self.move_to(new).await;
        if moved.is_err() {
            self.move_to(old).await?;
        }
        moved
    }

    async fn move_to(&mut self, address: Option<SocketAddr>) -> Result<()> {
        let mut new = None;
        if let Some(address) = address {
            new = Some((address, Rtr::bind(address).await?));
            tracing::info!("serving RTR on {address}");
        }
        if let Some((_, old)) = std::mem::replace(&mut self.open, new) {
            old.close().await;
        }
        self.changed = true;
        Ok(())
    }
}
