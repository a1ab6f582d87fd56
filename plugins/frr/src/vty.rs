//! bgpd's vty socket. A command ends in a zero byte, and its reply in three and a status.

use std::{
    os::unix::fs::MetadataExt,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use routewarden_driver::Table;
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
    /// Shared with each [`Vty::another`], as a lookup on any of them can crash bgpd.
    starts_rpki: Arc<AtomicBool>,
    /// The instance that `show bgp` and `clear bgp` are about.
    pub table: Table,
}

/// FRR's reason for refusing a command.
pub type Refusal = String;

impl Vty {
    pub async fn connect(path: &Path, table: &Table) -> Result<Self> {
        let socket = UnixStream::connect(path)
            .await
            .with_context(|| format!("cannot connect to bgpd at {}", path.display()))?;
        let mut vty = Vty {
            socket,
            owner: std::fs::metadata(path)?.uid(),
            starts_rpki: Arc::default(),
            table: table.clone(),
        };
        vty.text("enable").await?;
        Ok(vty)
    }

    /// A second connection to the same bgpd.
    pub async fn another(&self, path: &Path) -> Result<Self> {
        Ok(Vty { starts_rpki: self.starts_rpki.clone(), ..Vty::connect(path, &self.table).await? })
    }

    /// Whether to enter `rpki start` in one step with each lookup of a route or a VRP.
    /// See [`crate::rpki::keeps_freed_table`].
    pub fn start_rpki_before_lookups(&self, on: bool) {
        self.starts_rpki.store(on, Ordering::Relaxed);
    }

    pub async fn ask(&mut self, command: &str) -> Result<Result<String, Refusal>> {
        let is_lookup = ["show bgp ip", "show rpki prefix"].iter().any(|start| command.starts_with(start));
        let command = match command.split_once(" bgp ") {
            Some((verb @ ("show" | "clear"), rest)) => {
                &format!("{verb} bgp{} {rest}", crate::instance::suffix(&self.table))
            }
            _ => command,
        };
        let first = (is_lookup && self.starts_rpki.load(Ordering::Relaxed)).then_some("rpki start");
        self.ask_after(first, command).await
    }

    /// bgpd does nothing else between the two commands. The reply to the first is dropped.
    pub async fn ask_after(
        &mut self,
        mut first: Option<&str>,
        command: &str,
    ) -> Result<Result<String, Refusal>> {
        let both =
            String::from_iter(first.into_iter().chain([command]).map(|command| format!("{command}\0")));
        let exchange = async {
            self.socket.write_all(both.as_bytes()).await.context("bgpd has closed its vty socket")?;
            let mut reply = Vec::new();
            loop {
                reply.reserve(1 << 12);
                ensure!(self.socket.read_buf(&mut reply).await? > 0, "bgpd has closed its vty socket");
                if let Some(end) = first.and_then(|_| reply.windows(4).position(|it| it[..3] == [0; 3])) {
                    (reply, first) = (reply.split_off(end + 4), None);
                }
                if let (None, Some((text, [0, 0, 0, status]))) = (first, reply.split_last_chunk::<4>()) {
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
