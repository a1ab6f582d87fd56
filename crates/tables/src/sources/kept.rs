//! The last good contents of a source, on disk: a line of JSON, and then its VRPs in binary.
//!
//! Each VRP is followed by its expiry in four bytes, high byte first, and its trust anchor in one.

use std::{
    collections::BTreeSet,
    net::IpAddr,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result};
use bytes::{Buf, BufMut};
use routewarden_base::{
    stored::{Format, put_vrp, split_line, take_vrp},
    time::Expiry,
};
use serde::{Deserialize, Serialize};

use super::{Contents, Loaded, SourceSettings};
use crate::input::VrpEntry;

const FORMAT: Format = Format("table", 1);

#[derive(Serialize, Deserialize)]
struct Head<C> {
    source: String,
    as_of: i64,
    lifetime: Option<i64>,
    addresses: BTreeSet<IpAddr>,
    contents: C,
}

pub fn path(state: &Path, source: &SourceSettings) -> PathBuf {
    let hash = ring::digest::digest(&ring::digest::SHA256, source.name.as_bytes());
    state.join("tables").join(format!("{}-{}", source.kind, hex::encode(&hash.as_ref()[..8])))
}

pub fn write(path: &Path, source: &str, loaded: &Loaded, addresses: &BTreeSet<IpAddr>) -> Result<()> {
    FORMAT.write(path, &encode(source, loaded, addresses)?)
}

fn encode(source: &str, loaded: &Loaded, addresses: &BTreeSet<IpAddr>) -> Result<Vec<u8>> {
    let Loaded { contents, as_of, lifetime } = loaded.clone();
    let head =
        Head { source: source.into(), as_of, lifetime, addresses: addresses.clone(), contents: &*contents };
    let mut body = serde_json::to_vec(&head)?;
    body.push(b'\n');
    for VrpEntry { vrp, expires, anchor } in contents.payload().iter().flat_map(|payload| payload.entries()) {
        put_vrp(&mut body, &vrp);
        body.put_u32(expires.0);
        body.put_u8(anchor);
    }
    Ok(body)
}

pub fn read(path: &Path) -> Result<Option<(Loaded, BTreeSet<IpAddr>)>> {
    FORMAT.read(path, decode)
}

pub fn decode(body: &[u8]) -> Result<(Loaded, BTreeSet<IpAddr>)> {
    let (head, mut rest) = split_line(body);
    let Head::<Contents> { as_of, lifetime, addresses, mut contents, .. } = serde_json::from_slice(head)?;
    if let Contents::Vrps(payload) = &mut contents {
        let entries = std::iter::from_fn(|| rest.has_remaining().then(|| take_entry(&mut rest)));
        payload.set_entries(entries.collect::<Result<_>>().context("a VRP is damaged")?);
    }
    Ok((Loaded { contents: Arc::new(contents), as_of, lifetime }, addresses))
}

fn take_entry(rest: &mut &[u8]) -> Result<VrpEntry> {
    let vrp = take_vrp(rest)?;
    Ok(VrpEntry { vrp, expires: Expiry(rest.try_get_u32()?), anchor: rest.try_get_u8()? })
}

#[test]
fn stored_samples_open_whole() {
    FORMAT.samples(|body| {
        let ((loaded, addresses), (head, vrps)) = (decode(body)?, split_line(body));
        let again = encode(&serde_json::from_slice::<Head<Contents>>(head)?.source, &loaded, &addresses)?;
        routewarden_base::testing::assert_holds(split_line(&again).0, head);
        assert_eq!(split_line(&again).1, vrps);
        Ok(())
    });
}
