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

pub type Peer = (IpAddr, Asn);

/// A part of a record, with its attributes still encoded.
#[cfg_attr(not(feature = "disco"), expect(dead_code, reason = "only a registrar asks who sent an update"))]
pub enum Item {
    Entry {
        prefix: Prefix,
        peer: Option<Peer>,
        path_id: u32,
        attributes: Bytes,
        width: AsnLength,
    },
    /// A BGP message. One that the collector itself sent has no peer.
    Message {
        peer: Option<Peer>,
        message: Bytes,
        width: AsnLength,
        add_path: bool,
    },
    /// A session has left the state Established.
    Down(Peer),
}

/// Whether a file opens with the header of a record about BGP.
pub fn is_mrt(head: &[u8]) -> bool {
    matches!(head, [_, _, _, _, 0, 5 | 12 | 13 | 16 | 17, ..]) && unmarked_utf16(head).is_none()
}

pub fn read(path: &Path, bytes: impl Read, each: impl FnMut(FileRoute) -> Result<()>) -> Result<()> {
    let decode = |_, item, routes: &mut Routes| match item {
        Item::Entry { prefix, peer, path_id, attributes, width } => {
            let attributes = Attributes::split(attributes)?;
            let entry =
                RibEntry { peer, path_id, local_pref: attributes.local_pref(), marks: attributes.marks() };
            // BIRD dumps its own routes with no attributes.
            routes.push(FileRoute {
                prefix,
                path: attributes.path(width)?.unwrap_or_default(),
                found_in: Found::Rib(entry),
            });
            Ok(())
        }
        Item::Message { message, width, add_path, .. } => {
            bgp::read_announcements(message, width, add_path, routes)
        }
        Item::Down(_) => Ok(()),
    };
    walk(path, bytes, decode, each)
}

/// Has `decode` read each item, with its time. Once a whole record is read, `each` gets the results.
pub fn walk<T>(
    path: &Path,
    mut bytes: impl Read,
    decode: impl Fn(i64, Item, &mut Vec<T>) -> Result<()>,
    mut each: impl FnMut(T) -> Result<()>,
) -> Result<()> {
    let (mut number, mut offset) = (1_u64, 0_u64);
    let (mut items, mut results, mut peers) = (Vec::new(), Vec::new(), Vec::new());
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
        let (length, time) = (record.total_bytes_len() as u64, record.common_header.timestamp.into());
        read_record(record, &mut peers, &mut items)
            .and_then(|()| items.drain(..).try_for_each(|item| decode(time, item, &mut results)))
            .map_err(|error| fault(format!("{error:#}")))?;
        results.drain(..).try_for_each(&mut each)?;
        (number, offset) = (number + 1, offset + length);
    }
}

fn read_record(record: RawMrtRecord, peers: &mut Vec<Peer>, items: &mut Vec<Item>) -> Result<()> {
    use AsnLength::{Bits16, Bits32};
    use EntryType::{BGP4MP, BGP4MP_ET, TABLE_DUMP, TABLE_DUMP_V2};

    let body = record.message_bytes;
    match (record.common_header.entry_type, record.common_header.entry_subtype) {
        (TABLE_DUMP, 1) => read_table_dump(body, Afi::Ipv4, items),
        (TABLE_DUMP, 2) => read_table_dump(body, Afi::Ipv6, items),
        (TABLE_DUMP_V2, subtype @ (2 | 8)) => read_rib(body, Afi::Ipv4, subtype == 8, peers, items),
        (TABLE_DUMP_V2, subtype @ (4 | 10)) => read_rib(body, Afi::Ipv6, subtype == 10, peers, items),
        (TABLE_DUMP_V2, subtype @ (6 | 12)) => read_generic_rib(body, subtype == 12, peers, items),
        (BGP4MP | BGP4MP_ET, subtype @ (1 | 6 | 8 | 10)) => read_message(body, Bits16, subtype, items),
        (BGP4MP | BGP4MP_ET, subtype @ (4 | 7 | 9 | 11)) => read_message(body, Bits32, subtype, items),
        (TABLE_DUMP_V2, 1) => read_peers(body).map(|read| *peers = read),
        (BGP4MP | BGP4MP_ET, subtype @ (0 | 5)) => {
            items.extend(read_ending(body, if subtype == 0 { Bits16 } else { Bits32 }));
            Ok(())
        }
        // Multicast RIBs.
        (TABLE_DUMP_V2, 3 | 5 | 7 | 9 | 11) => Ok(()),
        (kind, subtype) => {
            bail!(
                "type {} subtype {subtype} is not supported: use a TABLE_DUMP_V2 or BGP4MP dump",
                kind as u16
            )
        }
    }
}

/// RFC 6396, 4.2. The earliest dumps put several entries in one record.
fn read_table_dump(mut body: Bytes, afi: Afi, items: &mut Vec<Item>) -> Result<()> {
    take(&mut body, 4, "the view and sequence numbers")?;
    while !body.is_empty() {
        let prefix = Prefix::truncating(body.read_address(&afi)?, body.read_u8()?.into())?;
        let mut peer =
            take(&mut body, 1 + 4 + address_bytes(afi) + 2, "the status, time and peer")?.slice(5..);
        let peer = (peer.read_address(&afi)?, Asn(peer.read_u16()?.into()));
        let attributes = take_counted(&mut body, "the attributes")?;
        items.push(Item::Entry {
            prefix,
            peer: Some(peer),
            path_id: 0,
            attributes,
            width: AsnLength::Bits16,
        });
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
fn read_rib(mut body: Bytes, afi: Afi, add_path: bool, peers: &[Peer], items: &mut Vec<Item>) -> Result<()> {
    take(&mut body, 4, "the sequence number")?;
    let prefix = bgp::read_prefix(&mut body, afi, false)?;
    read_rib_entries(body, prefix, add_path, peers, items)
}

/// RFC 6396, 4.3.3. Here a path id stands with the prefix, not with each entry (RFC 8050, 4.2).
fn read_generic_rib(mut body: Bytes, add_path: bool, peers: &[Peer], items: &mut Vec<Item>) -> Result<()> {
    take(&mut body, 4, "the sequence number")?;
    let Some(afi) = bgp::read_unicast_family(&mut body)? else { return Ok(()) };
    let prefix = bgp::read_prefix(&mut body, afi, add_path)?;
    read_rib_entries(body, prefix, false, peers, items)
}

fn read_rib_entries(
    mut body: Bytes,
    prefix: Prefix,
    add_path: bool,
    peers: &[Peer],
    items: &mut Vec<Item>,
) -> Result<()> {
    for _ in 0..body.read_u16()? {
        let mut entry = take(&mut body, if add_path { 10 } else { 6 }, "a RIB entry")?;
        let peer = peers.get(usize::from(entry.read_u16()?)).copied();
        let path_id = entry.slice(4..).read_u32().unwrap_or(0);
        let attributes = take_counted(&mut body, "the attributes")?;
        items.push(Item::Entry { prefix, peer, path_id, attributes, width: AsnLength::Bits32 });
    }
    ensure!(body.is_empty(), "{} bytes follow the last RIB entry of {prefix}", body.len());
    Ok(())
}

/// RFC 6396, 4.4.1. Old Zebra cuts these records short, and they then tell nothing.
fn read_ending(mut body: Bytes, width: AsnLength) -> Option<Item> {
    const ESTABLISHED: u16 = 6;
    let peer = read_session(&mut body, width).ok()??;
    (body.read_u16().ok()? == ESTABLISHED).then_some(Item::Down(peer))
}

/// RFC 6396, 4.4.2.
fn read_message(mut body: Bytes, width: AsnLength, subtype: u16, items: &mut Vec<Item>) -> Result<()> {
    let peer = read_session(&mut body, width)?.filter(|_| !matches!(subtype, 6 | 7 | 10 | 11));
    items.push(Item::Message { peer, message: body, width, add_path: subtype >= 8 });
    Ok(())
}

fn read_session(body: &mut Bytes, width: AsnLength) -> Result<Option<Peer>> {
    let ases = take(body, 2 * width.bytes(), "the AS numbers of the session")?;
    // Old Zebra leaves the addresses out of an OPEN's record.
    if body.starts_with(&bgp::MARKER) {
        return Ok(None);
    }
    take(body, 2, "the interface index")?;
    let afi = body.read_afi()?;
    let address = take(body, 2 * address_bytes(afi), "the addresses of the session")?.read_address(&afi)?;
    Ok(Some((address, Asn(ases[..width.bytes()].iter().fold(0, |asn, byte| asn << 8 | u32::from(*byte))))))
}

fn address_bytes(afi: Afi) -> usize {
    if afi == Afi::Ipv4 { 4 } else { 16 }
}
