//! BIRD's control socket.
//!
//! Each line of a reply begins with a code and a dash, or with a space to go on under the same
//! code. The last has a code and a space. Codes from 8000 up are errors.

use std::{os::fd::AsFd, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::UnixStream,
    time::{Instant, sleep, timeout},
};

pub const DEFAULT_SOCKET: &str = "/run/bird/bird.ctl";
/// BIRD takes a full read buffer for the end of the connection, and drops it.
pub const LONGEST_COMMAND: usize = 1022;
const PATIENCE: Duration = Duration::from_secs(120);
/// How often to ask whether a `configure` has ended.
const STATUS_POLL: Duration = Duration::from_millis(5);

pub struct Control {
    socket: BufReader<UnixStream>,
    pub version: String,
}

/// BIRD's reason for refusing a command.
pub type Refusal = String;

impl Control {
    pub async fn connect(path: &Path) -> Result<Self> {
        let socket = UnixStream::connect(path)
            .await
            .with_context(|| format!("cannot connect to BIRD at {}", path.display()))?;
        let mut control =
            Control { socket: BufReader::with_capacity(1 << 16, socket), version: String::new() };
        let mut greeting = String::new();
        _ = control.reply(|_, line| greeting = line.into()).await?;
        let version = greeting.strip_prefix("BIRD ").and_then(|rest| rest.split(' ').next());
        control.version =
            version.with_context(|| format!("{} is not BIRD's control socket", path.display()))?.into();
        Ok(control)
    }

    /// BIRD 3 finds a prefix by walking the whole table, which takes 50 ms for a million.
    pub fn walks_tables(&self) -> bool {
        !self.version.starts_with("2.")
    }

    /// Sends a command, and gives `each` the code and the text of every line of the reply.
    pub async fn ask(&mut self, command: &str, each: impl FnMut(u16, &str)) -> Result<Result<(), Refusal>> {
        if command.len() > LONGEST_COMMAND {
            return Ok(Err("Command too long".into()));
        }
        self.socket
            .write_all(format!("{command}\n").as_bytes())
            .await
            .context("BIRD has closed its control socket")?;
        self.reply(each).await
    }

    /// Has BIRD run a protocol's import filters again, on its import table or after a route refresh.
    /// `protocols` is a quoted name or pattern.
    pub async fn reload_in(&mut self, protocols: &str) -> Result<Result<(), Refusal>> {
        let verb = if self.version.starts_with("2.") { "reload" } else { "reload filters" };
        self.ask(&format!("{verb} in {protocols}"), |_, _| {}).await
    }

    /// Waits for the end of a `configure`, and returns whether it came. BIRD queues one behind another,
    /// and BIRD 3 goes through its protocols in stages: it ignores a `reload` of one that it has not reached.
    pub async fn finishes_configuring(&mut self, patience: Duration) -> Result<bool> {
        let started = Instant::now();
        while self.text("show status").await?.contains("Reconfiguration in progress") {
            if started.elapsed() >= patience {
                return Ok(false);
            }
            sleep(STATUS_POLL).await;
        }
        Ok(true)
    }

    /// The text of a reply, which must not be an error.
    pub async fn text(&mut self, command: &str) -> Result<String> {
        let mut text = String::new();
        let outcome = self.ask(command, |_, line| text.extend([line, "\n"])).await?;
        outcome.map(|()| text).map_err(|refusal| anyhow::anyhow!("BIRD refused `{command}`: {refusal}"))
    }

    /// Waits for the next line of the log, after the command `echo`.
    pub async fn echoed(&mut self) -> Result<String> {
        let mut bytes = Vec::new();
        ensure!(self.socket.read_until(b'\n', &mut bytes).await? > 0, "BIRD has closed its control socket");
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    async fn reply(&mut self, mut each: impl FnMut(u16, &str)) -> Result<Result<(), Refusal>> {
        let read = async {
            let (mut bytes, mut code, mut refusal) = (Vec::new(), 0, None);
            loop {
                bytes.clear();
                ensure!(
                    self.socket.read_until(b'\n', &mut bytes).await? > 0,
                    "BIRD has closed its control socket"
                );
                let line = String::from_utf8_lossy(&bytes);
                let (text, is_last) = split_line(line.trim_end_matches('\n'), &mut code);
                if code >= 8000 {
                    refusal.get_or_insert(text.to_string());
                }
                each(code, text);
                if is_last {
                    return Ok(refusal.map_or(Ok(()), Err));
                }
            }
        };
        timeout(PATIENCE, read).await.context("BIRD does not answer")?
    }
}

/// BIRD 3.1 can use freed memory if a client leaves during a command. So the connection stays open,
/// and is read, until BIRD has had nothing to say for a second.
impl Drop for Control {
    fn drop(&mut self) {
        let copy = self.socket.get_ref().as_fd().try_clone_to_owned();
        let (Ok(copy), Ok(runtime)) = (copy, tokio::runtime::Handle::try_current()) else { return };
        runtime.spawn(async move {
            let (Ok(mut socket), mut rest) = (UnixStream::from_std(copy.into()), vec![0; 1 << 12]) else {
                return;
            };
            let drain = async {
                while let Ok(Ok(1..)) = timeout(Duration::from_secs(1), socket.read(&mut rest)).await {}
            };
            _ = timeout(PATIENCE, drain).await;
        });
    }
}

/// Splits `items` into runs of at most `room` bytes, by the `size` of each. One that is larger goes alone.
pub fn runs_within<T>(mut items: &[T], room: usize, size: impl Fn(&T) -> usize) -> Vec<&[T]> {
    let mut runs = Vec::new();
    while !items.is_empty() {
        let totals = items.iter().scan(0, |total, item| {
            *total += size(item);
            Some(*total)
        });
        let (run, rest) = items.split_at(totals.take_while(|total| *total <= room).count().max(1));
        runs.push(run);
        items = rest;
    }
    runs
}

/// The text of a line, and whether it ends the reply. `code` is set if the line has one.
pub fn split_line<'a>(line: &'a str, code: &mut u16) -> (&'a str, bool) {
    let coded = line.get(..4).filter(|head| !head.starts_with([' ', '+'])).and_then(|head| head.parse().ok());
    *code = coded.unwrap_or(*code);
    (
        line.get(if coded.is_some() { 5 } else { 1 }..).unwrap_or_default(),
        coded.is_some() && !line[4..].starts_with('-'),
    )
}

#[test]
fn runs_fill_their_room_and_lose_nothing() {
    assert_eq!(
        runs_within(&[2, 3, 1, 9, 4, 1, 1], 5, |size| *size),
        [&[2, 3][..], &[1], &[9], &[4, 1], &[1]]
    );
}
