//! The BGP inside an MRT record: the prefixes that an UPDATE announces, and the path of a route.
//!
//! Prefixes are decoded one at a time, because bgpkit-parser 0.23 takes a default route in a list
//! for the start of a path id, and returns what it has when a list is malformed.

use anyhow::{Context, Result, anyhow, ensure};
use bgpkit_parser::{
    bgp::attributes::parse_attributes,
    models::{self, Afi, AsPathSegment, AsnLength, AttributeValue},
    utils::ReadUtils,
};
use bytes::Bytes;
use routewarden_core::{AsPath, Asn, Marks, Prefix, SegmentKind};

use super::{FileRoute, Found};

pub type Routes = Vec<FileRoute>;

pub const MARKER: [u8; 16] = [0xff; 16];
const UPDATE: u8 = 2;
const EXTENDED_LENGTH: u8 = 0x10;
/// What stands for a four-byte AS number in a two-byte field (RFC 6793).
const AS_TRANS: [u8; 2] = 23456_u16.to_be_bytes();

/// Splits off the next `count` bytes, which hold `what`.
pub fn take(bytes: &mut Bytes, count: usize, what: &str) -> Result<Bytes> {
    ensure!(count <= bytes.len(), "only {} of {count} bytes are left for {what}", bytes.len());
    Ok(bytes.split_to(count))
}

/// Splits off a field that follows its own two-byte length.
pub fn take_counted(bytes: &mut Bytes, what: &str) -> Result<Bytes> {
    let count = bytes.read_u16().map_err(|_| anyhow!("the length of {what} is missing"))?;
    take(bytes, count.into(), what)
}

/// Reads an AFI and a SAFI. Gives `None` unless they are IPv4 or IPv6 unicast.
pub fn read_unicast_family(bytes: &mut Bytes) -> Result<Option<Afi>> {
    Ok(match take(bytes, 3, "the address family")?[..] {
        [0, 1, 1] => Some(Afi::Ipv4),
        [0, 2, 1] => Some(Afi::Ipv6),
        _ => None,
    })
}

pub fn read_prefix(bytes: &mut Bytes, afi: Afi, add_path: bool) -> Result<Prefix> {
    let prefix = bytes.read_nlri_prefix(&afi, add_path).context("malformed NLRI")?.prefix;
    Ok(Prefix::truncating(prefix.addr(), prefix.prefix_len().into())?)
}

/// Adds the routes of a BGP message, if it is an UPDATE that announces any.
pub fn read_announcements(
    mut message: Bytes,
    width: AsnLength,
    add_path: bool,
    routes: &mut Routes,
) -> Result<()> {
    let held = message.len();
    let mut header = take(&mut message, 19, "the BGP header")?.slice(MARKER.len()..);
    let (length, kind) = (header.read_u16()?, header.read_u8()?);
    if kind != UPDATE {
        return Ok(());
    }
    ensure!(usize::from(length) == held, "the UPDATE gives its length as {length}, but has {held} bytes");
    take_counted(&mut message, "the withdrawn routes")?;
    let attributes = Attributes::split(take_counted(&mut message, "the attributes")?)?;

    let mut prefixes = read_prefixes(message, Afi::Ipv4, add_path)?;
    if let Some(mut reach) = attributes.mp_reach.clone()
        && let Some(afi) = read_unicast_family(&mut reach)?
    {
        let next_hop = take(&mut reach, 1, "the length of the next hop")?.read_u8()?;
        take(&mut reach, usize::from(next_hop) + 1, "the next hop")?;
        prefixes.extend(read_prefixes(reach, afi, add_path)?);
    }
    if let Some(first) = prefixes.first() {
        let path =
            attributes.path(width)?.with_context(|| format!("{first} is announced with no AS_PATH"))?;
        routes.extend(prefixes.into_iter().map(|prefix| FileRoute {
            prefix,
            path: path.clone(),
            found_in: Found::Update,
        }));
    }
    Ok(())
}

fn read_prefixes(mut nlri: Bytes, afi: Afi, add_path: bool) -> Result<Vec<Prefix>> {
    const UNDECLARED: &str = "does the dump carry ADD-PATH ids that its record type does not declare?";
    let mut prefixes = Vec::new();
    while !nlri.is_empty() {
        let prefix = read_prefix(&mut nlri, afi, add_path);
        prefixes
            .push(prefix.map_err(|error| if add_path { error } else { anyhow!("{error:#}; {UNDECLARED}") })?);
    }
    // The zero bytes of a small path id read as default routes, and what follows them can happen to parse.
    let defaults = prefixes.iter().filter(|prefix| prefix.is_default()).count();
    ensure!(
        add_path || defaults < 2,
        "malformed NLRI: it holds the default route {defaults} times; {UNDECLARED}"
    );
    Ok(prefixes)
}

/// The attributes that bear on a route's verdict and preference, still encoded.
#[derive(Default)]
pub struct Attributes {
    /// These two keep their headers, which the library's decoder expects.
    as_path: Option<Bytes>,
    as4_path: Option<Bytes>,
    aggregator: Option<Bytes>,
    as4_aggregator: Option<Bytes>,
    mp_reach: Option<Bytes>,
    local_pref: Option<Bytes>,
    communities: Option<Bytes>,
}

impl Attributes {
    pub fn split(mut bytes: Bytes) -> Result<Self> {
        let mut attributes = Attributes::default();
        while !bytes.is_empty() {
            let (code, header, length) = match bytes[..] {
                [flags, code, length, ..] if flags & EXTENDED_LENGTH == 0 => (code, 3, u16::from(length)),
                [_, code, high, low, ..] => (code, 4, u16::from_be_bytes([high, low])),
                _ => return Err(anyhow!("the header of the last attribute is cut short")),
            };
            let whole = take(&mut bytes, header + usize::from(length), "an attribute")?;
            let (slot, skipped) = match code {
                2 => (&mut attributes.as_path, 0),
                5 => (&mut attributes.local_pref, header),
                8 => (&mut attributes.communities, header),
                7 => (&mut attributes.aggregator, header),
                14 => (&mut attributes.mp_reach, header),
                17 => (&mut attributes.as4_path, 0),
                18 => (&mut attributes.as4_aggregator, header),
                _ => continue,
            };
            // Of a repeated attribute the first counts (RFC 7606, section 3).
            slot.get_or_insert_with(|| whole.slice(skipped..));
        }
        Ok(attributes)
    }

    pub fn local_pref(&self) -> Option<u32> {
        Some(u32::from_be_bytes(self.local_pref.as_deref()?.try_into().ok()?))
    }

    pub fn marks(&self) -> Marks {
        let communities = self.communities.as_deref().unwrap_or_default().as_chunks().0.iter();
        communities
            .fold(Marks::NONE, |marks, community| marks | Marks::of(&[u32::from_be_bytes(*community)], &[]))
    }

    /// The path, with the AS4_PATH of a two-byte session merged in (RFC 6793, 4.2.3).
    pub fn path(&self, width: AsnLength) -> Result<Option<AsPath>> {
        let Some(encoded) = &self.as_path else { return Ok(None) };
        let mut path =
            decode_path(encoded, width).with_context(|| format!("malformed AS_PATH {encoded:02x}"))?;
        let aggregated_by_old_speaker = self.as4_aggregator.is_some()
            && self.aggregator.as_ref().is_some_and(|by| !by.starts_with(&AS_TRANS));
        // A malformed AS4_PATH is discarded (RFC 6793, section 6).
        if width == AsnLength::Bits16
            && !aggregated_by_old_speaker
            && let Some(wide) =
                self.as4_path.as_ref().and_then(|encoded| decode_path(encoded, AsnLength::Bits32))
        {
            path = models::AsPath::merge_aspath_as4path(&path, &wide);
        }
        Ok(Some(AsPath::from_segments(path.segments.iter().map(|segment| {
            let (kind, members) = match segment {
                AsPathSegment::AsSequence(members) => (SegmentKind::Sequence, members),
                AsPathSegment::AsSet(members) => (SegmentKind::Set, members),
                AsPathSegment::ConfedSequence(members) => (SegmentKind::ConfedSequence, members),
                AsPathSegment::ConfedSet(members) => (SegmentKind::ConfedSet, members),
            };
            (kind, members.iter().map(|asn| Asn(asn.into())))
        }))))
    }
}

fn decode_path(attribute: &Bytes, width: AsnLength) -> Option<models::AsPath> {
    match parse_attributes(attribute.clone(), &width, false, None, None, None).ok()?.into_iter().next()? {
        AttributeValue::AsPath(path) | AttributeValue::As4Path(path) => Some(path),
        _ => None,
    }
}
