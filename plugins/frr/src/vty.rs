//! bgpd's vty socket. A command ends in a zero byte, and its reply in three and a status.

use std::{os::unix::fs::MetadataExt, path::Path, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use serde::de::DeserializeOwned;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::UnixStream,
    time::timeout,
};

pub const DEFAULT_SOCKET: &str = "/run/frr/bgpd.vty";
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Vty {
    socket: UnixStream,
    /// The user that bgpd runs as.
    pub owner: u32,
}

/// FRR's reason for refusing a command.
pub type Refusal = String;

impl Vty {
    pub async fn connect(path: &Path) -> Result<Self> {
        let socket = UnixStream::connect(path)
            .await
            .with_context(|| format!("cannot connect to bgpd at {}", path.display()))?;
        let mut vty = Vty { socket, owner: std::fs::metadata(path)?.uid() };
        vty.text("enable").await?;
        Ok(vty)
    }

    pub async fn ask(&mut self, command: &str) -> Result<Result<String, Refusal>> {
        let exchange = async {
            self.socket
                .write_all(format!("{command}\0").as_bytes())
                .await
                .context("bgpd has closed its vty socket")?;
            let mut reply = Vec::new();
            loop {
                reply.reserve(1 << 12);
                ensure!(self.socket.read_buf(&mut reply).await? > 0, "bgpd has closed its vty socket");
                if let Some((text, [0, 0, 0, status])) = reply.split_last_chunk::<4>() {
                    let text = String::from_utf8_lossy(text).into_owned();
                    let shown = |line: &str| String::from_iter(line.chars().take(120));
                    return Ok(if *status == 0 {
                        Ok(text)
                    } else {
                        Err(format!(
                            "bgpd refuses `{}`: {}",
                            shown(command),
                            shown(text.lines().next().unwrap_or_default())
                        ))
                    });
                }
            }
        };
        timeout(PATIENCE, exchange).await.context("bgpd does not answer")?
    }

    /// The reply to a command that must succeed.
    pub async fn text(&mut self, command: &str) -> Result<String> {
        self.ask(command).await?.map_err(|refusal| anyhow!(refusal))
    }

    pub async fn json<T: DeserializeOwned>(&mut self, command: &str) -> Result<T> {
        serde_json::from_str(&self.text(&format!("{command} json")).await?)
            .with_context(|| format!("cannot read the reply to `{command}`"))
    }

    /// Enters lines of configuration, and stops at the first that is refused.
    pub async fn configure(&mut self, lines: &[String]) -> Result<Result<(), Refusal>> {
        if lines.is_empty() {
            return Ok(Ok(()));
        }
        let mut outcome = Ok(());
        for line in ["configure terminal"].into_iter().chain(lines.iter().map(|line| line.trim())) {
            if outcome.is_ok() {
                outcome = self.ask(line).await?.map(drop);
            }
        }
        _ = self.ask("end").await?;
        Ok(outcome)
    }
}
