//! Routes from MRT dumps (RFC 6396, RFC 8050): RIB entries and announcements, for IPv4 and IPv6 unicast.
//!
//! bgpkit-parser frames the records and decodes prefixes and paths. The records are walked here,
//! because its own walk (0.23) drops the rest of a damaged record without an error.

use std::{io::Read, net::IpAddr, path::Path};

use anyhow::{Result, bail, ensure};
use bgpkit_parser::{
    ParserError, RawMrtRecord, chunk_mrt_record,
    models::{Afi, AsnLength, EntryType},
    utils::ReadUtils,
};
use bytes::Bytes;
use routewarden_core::{Asn, Marks, Prefix};

use super::{
    FileRoute, Found,
    bgp::{self, Attributes, Routes, take, take_counted},
    source::{fault, read_failure, unmarked_utf16},
};

/// What a RIB dump tells of a route, beside its prefix and path.
#[derive(Clone)]
pub struct RibEntry {
    /// `None` if the dump lacks its table of peers.
    pub peer: Option<Peer>,
    pub path_id: u32,
    pub local_pref: Option<u32>,
    pub marks: Marks,
}

type Peer = (IpAddr, Asn);

fn rib_route(
    prefix: Prefix,
    peer: Option<Peer>,
    path_id: u32,
    attributes: Bytes,
    width: AsnLength,
) -> Result<FileRoute> {
    let attributes = Attributes::split(attributes)?;
    let entry = RibEntry { peer, path_id, local_pref: attributes.local_pref(), marks: attributes.marks() };
    // BIRD dumps its own routes with no attributes.
    Ok(FileRoute { prefix, path: attributes.path(width)?.unwrap_or_default(), found_in: Found::Rib(entry) })
}

/// Whether a file opens with the header of a record about BGP.
pub fn is_mrt(head: &[u8]) -> bool {
    matches!(head, [_, _, _, _, 0, 5 | 12 | 13 | 16 | 17, ..]) && unmarked_utf16(head).is_none()
}

pub fn read(path: &Path, mut bytes: impl Read, mut each: impl FnMut(FileRoute) -> Result<()>) -> Result<()> {
    let (mut number, mut offset) = (1_u64, 0_u64);
    let (mut routes, mut peers) = (Routes::new(), Vec::new());
    loop {
        let fault =
            |cause: String| fault(path, format_args!("MRT record {number} at offset {offset}: {cause}"));
        let record = match chunk_mrt_record(&mut bytes).map_err(|error| error.error) {
            Ok(record) => record,
            // The library also says this when a compressed stream breaks off between two records.
            Err(ParserError::EofExpected) => {
                return bytes.read(&mut [0]).map(drop).map_err(|error| fault(read_failure(&error)));
            }
            Err(ParserError::IoError(error) | ParserError::EofError(error)) => {
                return Err(fault(read_failure(&error)));
            }
            Err(error) => return Err(fault(error.to_string())),
        };
        let length = record.total_bytes_len() as u64;
        read_record(record, &mut peers, &mut routes).map_err(|error| fault(format!("{error:#}")))?;
        routes.drain(..).try_for_each(&mut each)?;
        (number, offset) = (number + 1, offset + length);
    }
}

fn read_record(record: RawMrtRecord, peers: &mut Vec<Peer>, routes: &mut Routes) -> Result<()> {
    use AsnLength::{Bits16, Bits32};
    use EntryType::{BGP4MP, BGP4MP_ET, TABLE_DUMP, TABLE_DUMP_V2};

    let body = record.message_bytes;
    match (record.common_header.entry_type, record.common_header.entry_subtype) {
        (TABLE_DUMP, 1) => read_table_dump(body, Afi::Ipv4, routes),
        (TABLE_DUMP, 2) => read_table_dump(body, Afi::Ipv6, routes),
        (TABLE_DUMP_V2, subtype @ (2 | 8)) => read_rib(body, Afi::Ipv4, subtype == 8, peers, routes),
        (TABLE_DUMP_V2, subtype @ (4 | 10)) => read_rib(body, Afi::Ipv6, subtype == 10, peers, routes),
        (TABLE_DUMP_V2, subtype @ (6 | 12)) => read_generic_rib(body, subtype == 12, peers, routes),
        (BGP4MP | BGP4MP_ET, subtype @ (1 | 6 | 8 | 10)) => read_message(body, Bits16, subtype >= 8, routes),
        (BGP4MP | BGP4MP_ET, subtype @ (4 | 7 | 9 | 11)) => read_message(body, Bits32, subtype >= 8, routes),
        (TABLE_DUMP_V2, 1) => read_peers(body).map(|read| *peers = read),
        // Multicast RIBs and changes of state.
        (TABLE_DUMP_V2, 3 | 5 | 7 | 9 | 11) | (BGP4MP | BGP4MP_ET, 0 | 5) => Ok(()),
        (kind, subtype) => {
            bail!(
                "type {} subtype {subtype} is not supported: use a TABLE_DUMP_V2 or BGP4MP dump",
                kind as u16
            )
        }
    }
}

/// RFC 6396, 4.2. The earliest dumps put several entries in one record.
fn read_table_dump(mut body: Bytes, afi: Afi, routes: &mut Routes) -> Result<()> {
    take(&mut body, 4, "the view and sequence numbers")?;
    while !body.is_empty() {
        let prefix = Prefix::truncating(body.read_address(&afi)?, body.read_u8()?.into())?;
        let mut peer =
            take(&mut body, 1 + 4 + address_bytes(afi) + 2, "the status, time and peer")?.slice(5..);
        let peer = (peer.read_address(&afi)?, Asn(peer.read_u16()?.into()));
        routes.push(rib_route(
            prefix,
            Some(peer),
            0,
            take_counted(&mut body, "the attributes")?,
            AsnLength::Bits16,
        )?);
    }
    Ok(())
}

/// RFC 6396, 4.3.1.
fn read_peers(mut body: Bytes) -> Result<Vec<Peer>> {
    take(&mut body, 4, "the collector's id")?;
    take_counted(&mut body, "the view's name")?;
    let count = body.read_u16()?;
    let peer = |_| {
        let kind = take(&mut body, 5, "a peer's type and id")?[0];
        let address = body.read_address(if kind & 1 == 0 { &Afi::Ipv4 } else { &Afi::Ipv6 })?;
        Ok((address, Asn(if kind & 2 == 0 { body.read_u16()?.into() } else { body.read_u32()? })))
    };
    (0..count).map(peer).collect()
}

/// RFC 6396, 4.3.2.
fn read_rib(mut body: Bytes, afi: Afi, add_path: bool, peers: &[Peer], routes: &mut Routes) -> Result<()> {
    take(&mut body, 4, "the sequence number")?;
    let prefix = bgp::read_prefix(&mut body, afi, false)?;
    read_rib_entries(body, prefix, add_path, peers, routes)
}

/// RFC 6396, 4.3.3. Here a path id stands with the prefix, not with each entry (RFC 8050, 4.2).
fn read_generic_rib(mut body: Bytes, add_path: bool, peers: &[Peer], routes: &mut Routes) -> Result<()> {
    take(&mut body, 4, "the sequence number")?;
    let Some(afi) = bgp::read_unicast_family(&mut body)? else { return Ok(()) };
    let prefix = bgp::read_prefix(&mut body, afi, add_path)?;
    read_rib_entries(body, prefix, false, peers, routes)
}

fn read_rib_entries(
    mut body: Bytes,
    prefix: Prefix,
    add_path: bool,
    peers: &[Peer],
    routes: &mut Routes,
) -> Result<()> {
    for _ in 0..body.read_u16()? {
        let mut entry = take(&mut body, if add_path { 10 } else { 6 }, "a RIB entry")?;
        let peer = peers.get(usize::from(entry.read_u16()?)).copied();
        let path_id = entry.slice(4..).read_u32().unwrap_or(0);
        routes.push(rib_route(
            prefix,
            peer,
            path_id,
            take_counted(&mut body, "the attributes")?,
            AsnLength::Bits32,
        )?);
    }
    ensure!(body.is_empty(), "{} bytes follow the last RIB entry of {prefix}", body.len());
    Ok(())
}

/// RFC 6396, 4.4.2.
fn read_message(mut body: Bytes, width: AsnLength, add_path: bool, routes: &mut Routes) -> Result<()> {
    take(&mut body, 2 * width.bytes(), "the AS numbers of the session")?;
    // Old Zebra leaves the addresses out of an OPEN's record.
    if !body.starts_with(&bgp::MARKER) {
        take(&mut body, 2, "the interface index")?;
        let afi = body.read_afi()?;
        take(&mut body, 2 * address_bytes(afi), "the addresses of the session")?;
    }
    bgp::read_announcements(body, width, add_path, routes)
}

fn address_bytes(afi: Afi) -> usize {
    if afi == Afi::Ipv4 { 4 } else { 16 }
}
