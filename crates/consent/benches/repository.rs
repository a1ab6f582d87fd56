//! Writes an ordinary repository for `integration/lab bench --only audit`.
//!
//! Takes a folder and a number of authorities. `first/` gets the whole tree, and `changed/` the
//! later files of one leaf in a hundred, and of every authority between them and the top.

use std::{fs, path::Path, time::SystemTime};

use anyhow::{Context, Result};
use routewarden_consent::{Authority, Consent, PrivateKey, Resources, Signing};
use routewarden_core::{Asn, Vrp};

/// The RPKI of 2025 has about so many ROAs for each authority.
const ROAS: u32 = 7;
const FAN: usize = 50;

fn write(folder: &Path, authority: &Authority) -> Result<()> {
    let folder = folder.join(authority.repository().trim_start_matches("rsync://"));
    fs::create_dir_all(&folder)?;
    Ok(authority.files().into_iter().try_for_each(|(name, bytes)| fs::write(folder.join(name), bytes))?)
}

fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1);
    let folder = arguments.next().context("give a folder")?;
    let (folder, count) = (Path::new(&folder), arguments.next().context("give a count")?.parse::<usize>()?);
    // Verifying costs the same whether or not keys repeat, and making one takes long.
    let keys = (0..FAN + 2).map(|_| PrivateKey::generate()).collect::<Result<Vec<_>>>()?;
    let now = SystemTime::UNIX_EPOCH.elapsed()?.as_secs() as i64;
    let signing = Signing { now, fresh_key: &|| Ok(keys[FAN + 1].clone()) };
    let child_of = |parent: &mut Authority, name: String, key: usize, held: Resources| {
        let mut child =
            Authority::new(&format!("rsync://rpki.example/repo/{name}/"), keys[key].clone(), None)?;
        child.accept(parent.issue(&child.request()?, &held, Consent::None, signing)?, signing)?;
        anyhow::Ok(child)
    };
    let mut top = Authority::new("rsync://rpki.example/repo/ta/", keys[FAN].clone(), None)?;
    fs::create_dir_all(folder)?;
    fs::write(folder.join("ta.tal"), top.become_anchor(&"2001::/16".parse()?, signing)?)?;
    for group in 0..count.div_ceil(FAN).min(FAN) {
        let mut parent =
            child_of(&mut top, format!("{group}"), group, format!("2001:{group:x}::/32").parse()?)?;
        for leaf in (0..=FAN).filter(|leaf| *leaf != group) {
            let block = format!("2001:{group:x}:{leaf:x}");
            let mut child =
                child_of(&mut parent, format!("{group}-{leaf}"), leaf, format!("{block}::/48").parse()?)?;
            for asn in 1..=ROAS {
                let vrp = |part| Ok(Vrp::exact(format!("{block}:{asn}{part}00::/56").parse()?, Asn(asn)));
                child.set_roa(Asn(asn), [0, 1].into_iter().map(vrp).collect::<Result<_>>()?, signing)?;
            }
            write(&folder.join("first"), &child)?;
            if leaf == FAN && group % 2 == 0 {
                child.publish(signing)?;
                write(&folder.join("changed"), &child)?;
            }
        }
        write(&folder.join("first"), &parent)?;
        parent.publish(signing)?;
        write(&folder.join("changed"), &parent)?;
    }
    write(&folder.join("first"), &top)
}
