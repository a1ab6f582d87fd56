//! Brings BIRD's guard to what is wanted, and changes nothing else in BIRD.
//!
//! `configure` would undo every `disable` and `enable` of the operator's, confirm a pending
//! `configure timeout`, and load a half-made edit. While any of these stands, the new guard waits
//! on disk for the operator's own next `configure`, and the parts that are out of date are shut.
//!
//! Ours is a `configure soft`, since the plain one sends every neighbour all its routes again. The
//! test of origins is on only while BIRD has a whole table of VRPs: half of one refuses valid routes.
//!
//! The guard is turned off by `disable`. Each part tests a one-entry ROA table, which empties in one step,
//! as a table of VRPs does not.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use routewarden_driver::Refused;
use tokio::{
    task::block_in_place,
    time::{Instant, sleep},
};

use crate::{
    control::Control,
    files::Generated,
    generate::{self, ORIGINS, PARTS, PATH_END, Parts, RTR},
    loaded::Loaded,
    pace::POLL,
    protocols::{self, Protocol},
    watched::SESSIONS,
};

const RTR_PATIENCE: Duration = Duration::from_secs(30);
/// A table that takes longer is looked for at each check, so that overrides do not wait for it.
const SMALL_TABLE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Guarding {
    wanted: Option<Parts>,
    /// What BIRD has loaded, and which of that is not shut.
    loaded: Parts,
    pub in_force: Parts,
    /// What `configure` would do, if that is why the guard waits.
    pub waiting: Option<String>,
    /// Since when BIRD has been fetching its first VRPs.
    pub fetching: Option<Instant>,
    /// A guard that BIRD would not take.
    pub refused: Option<Refused<Parts>>,
    /// BIRD has not finished our `configure`. Until then its protocols may have their old filters.
    pub is_configuring: bool,
    /// Whose routes must be filtered again when it has.
    owes_neighbors: bool,
    owes_sessions: bool,
}

impl Guarding {
    /// Asks BIRD what it has. Returns whether that is all that was wanted.
    pub async fn look(&mut self, control: &mut Control) -> Result<bool> {
        let mut loaded = None;
        _ = control.ask(&format!("eval {PARTS}"), |_, line| loaded = loaded.or(Parts::parse(line))).await?;
        self.loaded = loaded.unwrap_or_default();
        self.in_force = self.loaded;
        for (name, part) in [(ORIGINS, &mut self.in_force.origin), (PATH_END, &mut self.in_force.path_end)] {
            if *part != 0 && state(control, name).await?.contains(" down ") {
                *part = 0;
            }
        }
        if self.in_force.origin != 0 && Vrps::of(control).await?.serial.is_none() {
            self.in_force.origin = 0;
        }
        Ok(self.wanted == Some(self.in_force) && !self.is_configuring)
    }

    /// Which of the parts in force are the wanted ones.
    pub fn has(&self, part: fn(&Parts) -> u64) -> bool {
        self.wanted.is_some_and(|wanted| part(&wanted) == part(&self.in_force) && part(&wanted) != 0)
    }

    /// For a table whose guard another entry installs.
    pub fn expect(&mut self, parts: Parts) {
        self.wanted = Some(parts);
    }

    pub async fn install(
        &mut self,
        control: &mut Control,
        files: &mut Loaded,
        (new, parts): (Generated, Parts),
    ) -> Result<()> {
        (self.wanted, self.waiting) = (Some(parts), None);
        if !self.is_configuring && self.refused.as_ref().is_some_and(|refused| refused.holds_back(&parts)) {
            return Ok(());
        }
        // New VRPs change no part. BIRD is then busy filtering, and overrides must not wait for its answers.
        let is_in_force = self.in_force == parts && self.loaded == parts && self.refused.is_none();
        if is_in_force && !self.is_configuring && self.load(control, files, &new, parts).await?.is_ok() {
            return Ok(());
        }
        self.look(control).await?;
        let before = self.loaded;
        self.refused = match self.load(control, files, &new, parts).await? {
            Ok(()) => None,
            Err(error) => Some(Refused::new(parts, format!("{error:#}"))),
        };
        let has_configured = before != parts && self.refused.is_none() && self.waiting.is_none();
        if has_configured || self.is_configuring {
            let patience = if has_configured { SMALL_TABLE } else { Duration::ZERO };
            self.is_configuring = !control.finishes_configuring(patience).await?;
        }
        self.look(control).await?;
        let (had_origins, Parts { origin, path_end, .. }) = (self.in_force.origin != 0, self.loaded);
        if self.refused.is_none() {
            self.switch_origins(control, origin != 0 && origin == parts.origin).await?;
            switch(control, PATH_END, path_end != 0 && path_end == parts.path_end).await?;
            self.look(control).await?;
        }
        // Turning a switch has BIRD filter again by itself.
        let Parts { origin, path_end, links, .. } = if has_configured { parts } else { self.loaded };
        self.owes_neighbors |=
            path_end != before.path_end || (origin != before.origin && (had_origins || origin == 0));
        self.owes_sessions |= links != before.links;
        if !self.is_configuring && std::mem::take(&mut self.owes_neighbors) {
            reload(control, |it| !files.review.without_table.contains(&it.name)).await?;
        }
        if !self.is_configuring && std::mem::take(&mut self.owes_sessions) {
            _ = control.reload_in(&format!("\"{}*\"", SESSIONS[0])).await?;
        }
        Ok(())
    }

    async fn switch_origins(&mut self, control: &mut Control, on: bool) -> Result<()> {
        if !on || Vrps::of(control).await?.serial.is_none() {
            switch(control, ORIGINS, false).await?;
        }
        switch(control, RTR, on).await?;
        if on {
            let since = *self.fetching.get_or_insert_with(Instant::now);
            while let Vrps { serial: None, are_coming } = Vrps::of(control).await? {
                ensure!(
                    are_coming || since.elapsed() < RTR_PATIENCE,
                    "BIRD does not fetch the VRPs from our RTR server"
                );
                if since.elapsed() > SMALL_TABLE {
                    return Ok(());
                }
                sleep(POLL / 5).await;
            }
            switch(control, ORIGINS, true).await?;
        }
        self.fetching = None;
        Ok(())
    }

    /// Whether a route that BIRD filters now meets the VRPs with this serial.
    pub async fn is_current(&self, control: &mut Control, serial: Option<u32>) -> Result<bool> {
        Ok(self.fetching.is_none()
            && !self.is_configuring
            && (self.in_force.origin == 0 || Vrps::of(control).await?.serial == serial))
    }

    /// If BIRD will not take the new files, they go back to what they were.
    async fn load(
        &mut self,
        control: &mut Control,
        files: &mut Loaded,
        new: &Generated,
        parts: Parts,
    ) -> Result<Result<()>> {
        let Some(directory) = files.config.generated_in.clone() else {
            return Ok(Err(anyhow!("the hook is not in BIRD's files")));
        };
        let old = block_in_place(|| Generated::read(&directory));
        let mut outcome = Ok(());
        if old != *new {
            outcome = block_in_place(|| new.write(&directory, &files.path));
            if outcome.is_ok() && self.loaded != parts {
                outcome = command(control, "configure check").await?;
            }
        }
        if outcome.is_ok() && self.loaded != parts {
            let running = protocols::list(control).await?;
            self.waiting = files.side_effect(control, &running).await?;
            if self.waiting.is_none() {
                files.expect_ours();
                // Only what BIRD loads now has the switch off. Your next `configure` must leave it on.
                let has_vrps = Vrps::of(control).await?.serial.is_some();
                let first = if has_vrps { new.clone() } else { generate::with_origins_off(new) };
                block_in_place(|| first.write(&directory, &files.path))?;
                outcome = command(control, "configure soft").await?;
                block_in_place(|| new.write(&directory, &files.path))?;
            }
        }
        if outcome.is_err() && Generated::read(&directory) != old {
            block_in_place(|| old.write(&directory, &files.path))?;
        }
        Ok(outcome)
    }

    /// Removes the files, and shuts what BIRD has of them until it is next configured.
    pub async fn remove(&mut self, control: &mut Control, files: &mut Loaded) -> Result<()> {
        *self = Guarding::default();
        let Some(directory) = files.config.generated_in.clone() else { return Ok(()) };
        let old = block_in_place(|| Generated::read(&directory));
        block_in_place(|| Generated::default().write(&directory, &files.path))?;
        for protocol in [ORIGINS, PATH_END, RTR] {
            switch(control, protocol, false).await?;
        }
        if !old.import.is_empty() {
            let has_refused = |it: &Protocol| it.channels.iter().any(|channel| channel.filtered > 0);
            reload(control, |it| files.review.without_table.contains(&it.name) && has_refused(it)).await?;
        }
        // A guard from before these switches cannot be shut.
        if !old.import.is_empty() && !old.tables.contains(PARTS) {
            let running = protocols::list(control).await?;
            match files.side_effect(control, &running).await? {
                None => command(control, "configure").await??,
                Some(effect) => tracing::warn!("run `birdc configure` to unload the guard; it will {effect}"),
            }
        }
        Ok(())
    }
}

/// What BIRD has from our RTR server.
struct Vrps {
    /// `None` until it has had a whole table.
    serial: Option<u32>,
    are_coming: bool,
}

impl Vrps {
    async fn of(control: &mut Control) -> Result<Vrps> {
        let mut vrps = Vrps { serial: None, are_coming: false };
        let read = |_, line: &str| match line.split_once(':').map(|(key, value)| (key.trim(), value.trim())) {
            Some(("Serial number", serial)) => vrps.serial = serial.parse().ok(),
            Some(("Status", status)) => vrps.are_coming = status == "Sync-Running",
            _ => {}
        };
        _ = control.ask(&format!("show protocols all {RTR}"), read).await?;
        Ok(vrps)
    }
}

/// Has BIRD filter some neighbours' routes again. It passes over one that it cannot.
pub async fn reload(control: &mut Control, is_wanted: impl Fn(&Protocol) -> bool) -> Result<()> {
    let running = protocols::list(control).await?;
    let wanted = protocols::neighbors(&running).filter(|it| it.established && is_wanted(it));
    for name in Vec::from_iter(wanted.map(|protocol| format!("'{}'", protocol.name))) {
        _ = control.reload_in(&name).await?;
    }
    Ok(())
}

async fn command(control: &mut Control, command: &str) -> Result<Result<()>> {
    Ok(control.ask(command, |_, _| {}).await?.map_err(|refusal| anyhow!("BIRD refuses the guard: {refusal}")))
}

/// The line that BIRD prints for a protocol, if it has one of that name.
async fn state(control: &mut Control, protocol: &str) -> Result<String> {
    let mut text = String::new();
    _ = control.ask(&format!("show protocols {protocol}"), |_, line| text += line).await?;
    Ok(text)
}

/// BIRD refuses the command if it has no such protocol.
async fn switch(control: &mut Control, protocol: &str, on: bool) -> Result<()> {
    let verb = if on { "enable" } else { "disable" };
    control.ask(&format!("{verb} {protocol}"), |_, _| {}).await.map(drop)
}
