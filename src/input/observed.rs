//! What each peer of a collector has carried over time, from MRT dumps and updates.

use std::path::Path;

use anyhow::{Result, ensure};
use bgpkit_parser::models::AsnLength;
use bytes::Bytes;
use routewarden_core::Asn;
use routewarden_speaker::wire::{self, Encoding, Nlri, Update};

use super::{
    mrt::{self, Item, Peer},
    source::{self, Content, fault},
};

/// A route comes with attributes in wire form, among them all that we do not know.
pub enum Observed {
    Held(Nlri, Bytes),
    Announced(Nlri, Bytes),
    Withdrawn(Nlri),
    Down,
}

/// The time of a file's first record, and whether that is an update, which follows a dump of its time.
pub fn mrt_start(path: &Path) -> Result<(i64, bool)> {
    match *source::open(path)?.head() {
        ref head @ [a, b, c, d, _, kind, ..] if mrt::is_mrt(head) => {
            Ok((u32::from_be_bytes([a, b, c, d]).into(), kind >= 16))
        }
        // A collector that heard nothing leaves an empty file.
        [] => Ok((0, true)),
        _ => Err(fault(path, "it is no MRT file")),
    }
}

/// Passes on each observation, with its time and its peer.
pub fn read_observed(path: &Path, content: Content, mut each: impl FnMut(i64, Peer, Observed)) -> Result<()> {
    let decode = |time, item, all: &mut Vec<_>| {
        match item {
            Item::Entry { prefix, peer, path_id, attributes, .. } => {
                ensure!(peer.is_some(), "the dump lacks its table of peers");
                // The collector's own routes come from nobody.
                let peer = peer.filter(|(_, asn)| *asn != Asn::ZERO);
                all.extend(peer.map(|peer| (time, peer, Observed::Held((prefix, path_id), attributes))));
            }
            Item::Message { peer: Some(peer), message, width, add_path }
                if message.get(wire::HEADER - 1) == Some(&wire::UPDATE) =>
            {
                let encoding = Encoding {
                    four_byte_as: width == AsnLength::Bits32,
                    path_ids: [add_path; 2],
                    lacks_next_hops: false,
                };
                all.extend(Update::decode(&message, encoding)?.routes().map(|(route, attributes)| {
                    let announced = attributes
                        .map(|attributes| Observed::Announced(route, attributes.other.clone().into()));
                    (time, peer, announced.unwrap_or(Observed::Withdrawn(route)))
                }));
            }
            Item::Message { .. } => {}
            Item::Down(peer) => all.push((time, peer, Observed::Down)),
        }
        Ok(())
    };
    mrt::walk(path, content.into_bytes(), decode, |(time, peer, observed)| {
        each(time, peer, observed);
        Ok(())
    })
}
