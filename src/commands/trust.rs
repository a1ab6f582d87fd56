//! The flags that give a command its RPKI data and its pinned keys.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use routewarden_core::Asn;
use routewarden_tables::{
    input,
    sources::{Kind, TableSettings},
};

#[derive(clap::Args)]
pub struct Trust {
    /// VRPs, ASPAs and router keys: a validator's JSON or CSV, or an rtr:// or https:// URL. Repeat it to merge
    #[arg(long, value_name = "FILE")]
    vrps: Vec<PathBuf>,

    /// Local exceptions to those (RFC 8416). Repeat it for several files
    #[arg(long, value_name = "FILE")]
    slurm: Vec<PathBuf>,

    /// Let the public key in FILE sign the path-end record of an AS. Repeat it for several
    #[arg(long, value_name = "AS=FILE", value_parser = parse_pin)]
    pin: Vec<(Asn, PathBuf)>,
}

fn parse_pin(text: &str) -> Result<(Asn, PathBuf)> {
    let (asn, file) = text.split_once('=').context("write it like 64501=as64501.pub")?;
    Ok((asn.parse()?, file.into()))
}

impl Trust {
    pub fn settings(&self) -> Result<TableSettings> {
        let mut settings = TableSettings::default();
        settings.add_named(Kind::Vrps, &self.vrps)?;
        settings.add_named(Kind::Slurm, &self.slurm)?;
        for (asn, path) in &self.pin {
            settings
                .pins
                .push((*asn, input::read_text(path)?.parse().with_context(|| path.display().to_string())?));
        }
        Ok(settings)
    }

    /// For a command that can do nothing without a key.
    pub fn needing_keys(&self) -> Result<TableSettings> {
        let settings = self.settings()?;
        ensure!(
            settings != TableSettings::default(),
            "there are no keys to verify with: give --vrps or --pin"
        );
        Ok(settings)
    }
}
