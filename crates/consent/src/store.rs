//! The auditor on disk, for the commands and for the sidecar.

use std::{
    fs::{DirBuilder, File},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use routewarden_base::{stored::Format, text::some_of, time::Span};
use routewarden_tables::input;

use crate::{Anchor, Auditor, Finding, repository::Trees};

const FORMAT: Format = Format("audit", 1);

/// Makes a folder that only its owner can enter, and waits until no other process works in it.
pub fn lock_folder(folder: &Path) -> Result<File> {
    let locked = DirBuilder::new().recursive(true).mode(0o700).create(folder).and_then(|()| {
        let file = File::options().append(true).create(true).open(folder.join("lock"))?;
        file.lock().map(|()| file)
    });
    locked.with_context(|| format!("cannot use {}", folder.display()))
}

pub fn read_anchors(tals: &[PathBuf]) -> Result<Vec<Anchor>> {
    let read = |path: &PathBuf| {
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        Anchor::parse(&name, &input::read_text(path)?).with_context(|| path.display().to_string())
    };
    tals.iter().map(read).collect()
}

fn load(state_dir: &Path) -> Result<Option<Auditor>> {
    FORMAT
        .read_json(&state_dir.join(FORMAT.0))
        .context("restore the auditor's store, or move it away to start afresh")
}

/// The store of an earlier audit.
pub fn open(state_dir: &Path) -> Result<Auditor> {
    load(state_dir)?
        .with_context(|| format!("{} has no audit yet: see `routewarden consent audit`", state_dir.display()))
}

pub fn save(state_dir: &Path, auditor: &Auditor) -> Result<()> {
    FORMAT.write_json(&state_dir.join(FORMAT.0), auditor)
}

/// The store is replaced in one step at the end, so an audit that is killed is simply done again.
pub fn audit(
    state_dir: &Path,
    tals: &[PathBuf],
    repositories: &[PathBuf],
    window: Span,
    now: i64,
) -> Result<Auditor> {
    let (anchors, trees) = (read_anchors(tals)?, Trees::open(repositories)?);
    let _held = lock_folder(state_dir)?;
    let mut auditor = load(state_dir)?.unwrap_or_default();
    auditor.audit(&anchors, &trees, now, window.seconds())?;
    save(state_dir, &auditor).map(|()| auditor)
}

/// A finding in one line, less its kind and its first victim.
pub fn in_words(finding: &Finding) -> String {
    let parts = [
        Some(finding.message.clone()),
        some_of(finding.victims.iter().skip(1)).map(|others| format!("under it: {others}")),
        finding.perpetrator.as_ref().map(|party| format!("by {party}")),
        some_of(finding.vrps.iter()).map(|vrps| format!("VRPs: {vrps}")),
        finding.proof.as_ref().map(|_| format!("`routewarden consent proof {}` proves it", finding.id)),
    ];
    Vec::from_iter(parts.into_iter().flatten()).join("; ")
}

#[test]
fn stored_samples_open_whole() {
    FORMAT.assert_samples_open_whole::<Auditor>();
}
