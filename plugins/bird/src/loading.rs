//! A running BIRD whose files are to be edited, and how it takes the result with no session reset.

use std::{os::unix::fs::MetadataExt, time::Duration};

use anyhow::{Result, anyhow};
use async_trait::async_trait;
use routewarden_driver::{
    RouterSettings,
    edit::{Edit, Loader},
};

use crate::{
    control::{self, Control},
    guard,
    loaded::Loaded,
    protocols::{self, Protocol},
    watched::Watched,
};

const PATIENCE: Duration = Duration::from_secs(30);

pub struct Running {
    control: Control,
    pub files: Loaded,
    pub protocols: Vec<Protocol>,
    /// The group that BIRD runs as.
    pub group: u32,
}

impl Running {
    pub async fn open(router: &RouterSettings) -> Result<Self> {
        let socket = router.socket(control::DEFAULT_SOCKET)?;
        let mut control = Control::connect(socket).await?;
        let (files, protocols) =
            (Loaded::open(&mut control, Watched::of(router)).await?, protocols::list(&mut control).await?);
        Ok(Running { control, files, protocols, group: socket.metadata()?.gid() })
    }

    pub fn is_version_2(&self) -> bool {
        self.control.version.starts_with("2.")
    }

    pub async fn will_load(mut self, edit: Edit) -> Result<Edit> {
        let effect = self.files.side_effect(&mut self.control, &self.protocols).await?;
        let obstacle = edit.obstacle.or(effect.map(|effect| {
            format!("BIRD's `configure` would also {effect}: settle that first, by `birdc configure` if it is meant, or apply the diff yourself")
        }));
        Ok(Edit { obstacle, loader: Some(Box::new(self)), ..edit })
    }

    async fn command(&mut self, command: &str) -> Result<()> {
        self.control.ask(command, |_, _| {}).await?.map_err(|refusal| anyhow!("BIRD says: {refusal}"))
    }
}

#[async_trait]
impl Loader for Running {
    async fn check(&mut self) -> Result<()> {
        self.command("configure check").await
    }

    /// A plain `configure` would send each neighbour its routes again, and reset one that cannot refresh.
    async fn load(&mut self) -> Result<()> {
        self.command("configure soft").await?;
        // Until then BIRD 3 can run the old filters, which refuse every route once their ROA tables are missing.
        if !self.control.finishes_configuring(PATIENCE).await? {
            tracing::warn!("BIRD is still loading: once it has done, reload each neighbour's routes in");
        }
        guard::reload(&mut self.control, |_| true).await
    }
}
