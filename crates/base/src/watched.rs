//! Notices that a file has changed.
//!
//! Its metadata is polled. Unlike inotify, that follows replaced files, symbolic links and
//! directories that do not exist yet, and works on network file systems.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

/// The identity, size and change time of a file, if it exists.
type Stamp = Option<(u64, u64, u64, i64, i64)>;

pub struct Watched {
    pub path: PathBuf,
    /// At the previous poll.
    seen: Stamp,
    /// When it was last read. `None` if it is due to be read whatever its stamp.
    read: Option<Stamp>,
}

fn stamp(path: &Path) -> Stamp {
    let file = fs::metadata(path).ok()?;
    Some((file.dev(), file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}

impl Watched {
    /// A file that is due to be read.
    pub fn new(path: &Path) -> Self {
        Watched { path: path.into(), seen: None, read: None }
    }

    pub fn make_due(&mut self) {
        self.read = None;
    }

    /// Whether to read the file now: it has changed, and then stayed the same for one poll.
    pub fn take_due(&mut self) -> bool {
        let now = stamp(&self.path);
        let steady = std::mem::replace(&mut self.seen, now) == now;
        let due = self.read.is_none_or(|read| read != now && steady);
        if due {
            self.read = Some(now);
        }
        due
    }
}
