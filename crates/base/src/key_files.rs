//! Writes a new key's files.

use std::{fs::OpenOptions, io::Write, os::unix::fs::OpenOptionsExt, path::PathBuf};

use anyhow::{Context, Result, ensure};

/// Each is a path, its text and its mode. Nothing is written if any exists.
pub fn create(files: &[(PathBuf, String, u32)]) -> Result<()> {
    for (path, ..) in files {
        ensure!(!path.exists(), "{} exists already: choose another name with --output", path.display());
    }
    for (path, text, mode) in files {
        let file = OpenOptions::new().write(true).create_new(true).mode(*mode).open(path);
        let written =
            file.and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()));
        written.with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
