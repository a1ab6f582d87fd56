//! `[rover]` in the policy file.

use std::{
    net::SocketAddr,
    num::NonZeroU32,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use routewarden_base::document::Section;
use routewarden_daemon::trust::Setup;
use routewarden_tables::input;
use serde::Deserialize;

use crate::{Anchors, Resolver};

const RATE: NonZeroU32 = NonZeroU32::new(200).expect("it is not zero");
const CONCURRENCY: usize = 16;
const MOST_CONCURRENCY: usize = 256;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    pub resolver: SocketAddr,
    pub anchor: PathBuf,
    pub rate: Option<NonZeroU32>,
    pub concurrency: Option<usize>,
    #[serde(default)]
    pub keep_signed: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub resolver: SocketAddr,
    anchors: Anchors,
    rate: NonZeroU32,
    pub concurrency: usize,
    pub keep_signed: bool,
}

pub fn configure(keys: &Section, setup: &mut Setup) -> Result<()> {
    let settings = keys.read::<Keys>()?.resolve(setup.directory).with_context(|| keys.place())?;
    setup.trust.servers.push(settings.resolver.ip());
    setup.trust.add(settings);
    Ok(())
}

impl Keys {
    /// Reads the anchor, whose path is taken from `directory`.
    pub fn resolve(&self, directory: &Path) -> Result<Settings> {
        let (path, rate) = (directory.join(&self.anchor), self.rate.unwrap_or(RATE));
        let concurrency = self.concurrency.unwrap_or(CONCURRENCY);
        ensure!(
            (1..=MOST_CONCURRENCY).contains(&concurrency),
            "`concurrency` must be from 1 to {MOST_CONCURRENCY}"
        );
        Ok(Settings {
            resolver: self.resolver,
            anchors: input::read_text(&path)?.parse().with_context(|| path.display().to_string())?,
            rate,
            // More would only wait for their turns, until they ran out of time.
            concurrency: concurrency.min(rate.get() as usize),
            keep_signed: self.keep_signed,
        })
    }
}

impl Settings {
    pub fn resolver(&self) -> Resolver {
        Resolver::new(self.resolver, self.anchors.clone(), self.rate)
    }
}
