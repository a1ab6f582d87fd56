//! The last good contents of a source, on disk: a line of JSON, and then its VRPs in binary.
//!
//! A VRP is its address width in bytes, address, length, maximum length, AS, expiry and trust
//! anchor. The AS and the expiry take four bytes each, high byte first, and the rest one.

use std::{
    collections::BTreeSet,
    net::IpAddr,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, bail};
use bytes::{Buf, BufMut};
use routewarden_core::{Asn, Prefix, Vrp};
use serde::{Deserialize, Serialize};

use super::{Contents, Loaded, SourceSettings};
use crate::{
    input::{Expiry, VrpEntry},
    stored::{Format, split_line},
};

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
    let Loaded { contents, as_of, lifetime } = loaded.clone();
    let head =
        Head { source: source.into(), as_of, lifetime, addresses: addresses.clone(), contents: &*contents };
    let mut body = serde_json::to_vec(&head)?;
    body.push(b'\n');
    for VrpEntry { vrp, expires, anchor } in contents.payload().iter().flat_map(|payload| payload.entries()) {
        let mut put = |address: &[u8]| {
            body.put_u8(address.len() as u8);
            body.put_slice(address);
        };
        match vrp.prefix().address() {
            IpAddr::V4(address) => put(&address.octets()),
            IpAddr::V6(address) => put(&address.octets()),
        }
        body.put_slice(&[vrp.prefix().length(), vrp.max_length()]);
        body.put_u32(vrp.asn().0);
        body.put_u32(expires.0);
        body.put_u8(anchor);
    }
    FORMAT.write(path, &body)
}

pub fn read(path: &Path) -> Result<Option<(Loaded, BTreeSet<IpAddr>)>> {
    FORMAT.read(path, |body| {
        let (head, mut rest) = split_line(body);
        let Head::<Contents> { as_of, lifetime, addresses, mut contents, .. } = serde_json::from_slice(head)?;
        if let Contents::Vrps(payload) = &mut contents {
            let entries = std::iter::from_fn(|| rest.has_remaining().then(|| take_entry(&mut rest)));
            payload.set_entries(entries.collect::<Result<_>>().context("a VRP is damaged")?);
        }
        Ok((Loaded { contents: Arc::new(contents), as_of, lifetime }, addresses))
    })
}

fn take_entry(rest: &mut &[u8]) -> Result<VrpEntry> {
    let address = match rest.try_get_u8()? {
        4 => IpAddr::V4(rest.try_get_u32()?.into()),
        16 => IpAddr::V6(rest.try_get_u128()?.into()),
        width => bail!("no address has {width} bytes"),
    };
    let prefix = Prefix::truncating(address, rest.try_get_u8()?.into())?;
    let vrp = Vrp::new(prefix, rest.try_get_u8()?.into(), Asn(rest.try_get_u32()?))?;
    Ok(VrpEntry { vrp, expires: Expiry(rest.try_get_u32()?), anchor: rest.try_get_u8()? })
}
