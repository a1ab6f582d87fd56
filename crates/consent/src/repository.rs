//! The trees of RPKI objects that validators leave on disk.

use std::{
    collections::HashMap,
    fs,
    io::Read,
    path::{Component, Path, PathBuf},
};

use anyhow::{Context, Result};
use bytes::Bytes;

use crate::{Anchor, Files};

const LARGEST: u64 = 64 << 20;

pub struct Trees {
    roots: Vec<PathBuf>,
    /// By host, the folders that have its files.
    hosts: HashMap<String, Vec<PathBuf>>,
}

fn folders_in(folder: &Path) -> std::io::Result<Vec<(String, PathBuf)>> {
    let entries = fs::read_dir(folder)?.filter_map(Result::ok).filter(|entry| entry.path().is_dir());
    let mut found = Vec::from_iter(
        entries.map(|entry| (entry.file_name().to_string_lossy().to_lowercase(), entry.path())),
    );
    found.sort();
    Ok(found)
}

impl Trees {
    /// rpki-client has a folder for each host. Routinator has those under `rsync/` and, in a dump,
    /// under `store/REPOSITORY/rsync/`.
    pub fn open(roots: &[PathBuf]) -> Result<Trees> {
        let mut hosts = HashMap::<_, Vec<_>>::new();
        for root in roots {
            let plain =
                folders_in(root).with_context(|| format!("cannot read the repository {}", root.display()))?;
            let stores =
                folders_in(&root.join("store")).unwrap_or_default().into_iter().map(|(_, store)| store);
            let nested = stores
                .chain([root.clone()])
                .flat_map(|above| folders_in(&above.join("rsync")).unwrap_or_default());
            plain
                .into_iter()
                .chain(nested)
                .for_each(|(host, folder)| hosts.entry(host).or_default().push(folder));
        }
        Ok(Trees { roots: roots.into(), hosts })
    }
}

/// `path` comes from a stranger's certificate.
fn read_under(folder: &Path, path: &str) -> Option<Bytes> {
    let is_plain = Path::new(path).components().all(|part| matches!(part, Component::Normal(_)));
    let path = Some(folder.join(path)).filter(|_| is_plain)?;
    let size = fs::metadata(&path).ok().filter(|file| file.is_file() && file.len() <= LARGEST)?.len();
    let mut bytes = Vec::with_capacity(size as usize);
    fs::File::open(path).ok()?.take(LARGEST).read_to_end(&mut bytes).ok().map(|_| bytes.into())
}

impl Files for Trees {
    fn read(&self, uri: &str) -> Option<Bytes> {
        let (host, path) = uri.split_once("://")?.1.split_once('/')?;
        self.hosts.get(&host.to_lowercase())?.iter().find_map(|folder| read_under(folder, path))
    }

    fn anchor(&self, anchor: &Anchor) -> Option<Bytes> {
        let apart = |uri: &str| {
            let paths = [
                format!("ta/{}/{}", anchor.name(), uri.rsplit('/').next()?),
                format!("store/ta/{}", uri.replacen("://", "/", 1)),
            ];
            self.roots.iter().find_map(|root| paths.iter().find_map(|path| read_under(root, path)))
        };
        anchor.uris().find_map(|uri| apart(uri).or_else(|| self.read(uri)))
    }
}
