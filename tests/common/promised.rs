//! Compares an interface with its record under `tests/promises/`. A record only ever grows.

use std::{collections::BTreeSet, fs};

pub const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/promises");

/// Fails if a recorded line has gone, or if a new one is not recorded. `PROMISE=1` records it.
#[track_caller]
pub fn assert_kept(name: &str, lines: impl IntoIterator<Item = String>) {
    let (path, lines) = (format!("{FOLDER}/{name}.txt"), BTreeSet::from_iter(lines));
    let promised =
        BTreeSet::from_iter(fs::read_to_string(&path).unwrap_or_default().lines().map(String::from));
    let gone = Vec::from_iter(promised.difference(&lines));
    assert!(gone.is_empty(), "users rely on these lines of {path}: {gone:#?}");
    assert!(!lines.is_empty(), "{name} is empty");
    if std::env::var_os("PROMISE").is_some() {
        fs::write(&path, String::from_iter(lines.iter().map(|line| format!("{line}\n")))).unwrap();
    } else {
        let new = Vec::from_iter(lines.difference(&promised));
        assert!(new.is_empty(), "to promise these for good, run the test with PROMISE=1: {new:#?}");
    }
}
