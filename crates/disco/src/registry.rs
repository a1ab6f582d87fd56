//! Who holds each block, and the keys in that holder's organisation object, from RPSL dumps.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{BufRead, Read},
    net::Ipv4Addr,
};

use anyhow::{Context, Result, ensure};
use routewarden_core::{Family, Prefix};

use crate::{Key, Refusal};

/// The regional and national registries. Anyone can write to a routing registry, RIPE-NONAUTH included.
const AUTHORITIES: [&str; 13] = [
    "AFRINIC", "APNIC", "ARIN", "LACNIC", "RIPE", "CNNIC", "IDNIC", "IRINN", "JPNIC", "KRNIC", "NICBR",
    "TWNIC", "VNNIC",
];
const MARK: &str = "disco-key";
const LONGEST_OBJECT: u64 = 16 << 20;

/// A registry, and the handle of an organisation in it.
type Organisation = (&'static str, String);

#[derive(Default)]
pub struct Registry {
    /// Each block as the prefixes that make it up, with its whole size.
    blocks: BTreeMap<Prefix, BTreeSet<(u128, Organisation)>>,
    /// `None` for IANA and the registries themselves, whose blocks are allocated to nobody.
    keys: BTreeMap<Organisation, Option<BTreeSet<Key>>>,
}

impl Registry {
    /// Adds a dump. Returns the number of blocks and organisations in it that count.
    pub fn read(&mut self, mut dump: impl BufRead) -> Result<usize> {
        let (mut object, mut bytes) = (Vec::<(String, String)>::new(), Vec::new());
        let (mut count, mut number, mut start, mut size) = (0, 0_u64, 0, 0);
        loop {
            bytes.clear();
            number += 1;
            size += dump.by_ref().take(LONGEST_OBJECT).read_until(b'\n', &mut bytes)? as u64;
            ensure!(size < LONGEST_OBJECT, "line {number}: an object is larger than 16 MiB");
            let line = String::from_utf8_lossy(&bytes);
            let value = |text: &str| text.split('#').next().unwrap_or_default().trim().to_string();
            if line.trim().is_empty() {
                count += usize::from(self.take(&object).with_context(|| format!("line {start}"))?);
                if bytes.is_empty() {
                    return Ok(count);
                }
                (object, size) = (Vec::new(), 0);
            } else if let (Some(more), Some((_, last))) =
                (line.strip_prefix([' ', '\t', '+']), object.last_mut())
            {
                last.push(' ');
                last.push_str(&value(more));
            } else if let Some((name, text)) = line.split_once(':').filter(|_| !line.starts_with(['%', '#']))
            {
                start = if object.is_empty() { number } else { start };
                object.push((name.trim().to_ascii_lowercase(), value(text)));
            }
        }
    }

    fn take(&mut self, object: &[(String, String)]) -> Result<bool> {
        let get = |wanted: &str| {
            object.iter().find(|(name, _)| name == wanted).map(|(_, text)| text.to_ascii_uppercase())
        };
        let source = get("source").and_then(|source| AUTHORITIES.into_iter().find(|known| *known == source));
        let (Some((class, name)), Some(source)) = (object.first(), source) else { return Ok(false) };
        match (class.as_str(), get("org")) {
            ("organisation", _) => {
                let is_registry = get("org-type").is_some_and(|kind| kind == "IANA" || kind == "RIR");
                let keys = object.iter().flat_map(|(_, text)| keys_in(text)).collect();
                self.keys.insert((source, name.to_ascii_uppercase()), (!is_registry).then_some(keys));
            }
            // That status marks what a registry has yet to hand out, or leaves to another.
            ("inetnum" | "inet6num", Some(holder))
                if get("status").is_none_or(|status| status != "ALLOCATED UNSPECIFIED") =>
            {
                let pieces = pieces(name).with_context(|| format!("{name:?} is not a block of addresses"))?;
                let size = pieces.iter().fold(0_u128, |sum, piece| {
                    sum.saturating_add(
                        2_u128.saturating_pow((piece.family().width() - piece.length()).into()),
                    )
                });
                for piece in pieces {
                    self.blocks.entry(piece).or_default().insert((size, (source, holder.clone())));
                }
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// The keys of whoever holds the smallest block around a prefix.
    pub fn keys_for(&self, prefix: Prefix) -> Result<&BTreeSet<Key>, Refusal> {
        let around = self
            .blocks
            .get(&prefix)
            .into_iter()
            .chain(prefix.ancestors_in(&self.blocks).map(|(_, blocks)| blocks));
        let blocks: BTreeSet<_> = around.flatten().collect();
        let mut smallest_first = blocks.into_iter();
        let (size, holder) = smallest_first.next().ok_or(Refusal::Unallocated)?;
        if smallest_first.next().is_some_and(|(other, _)| other == size) {
            return Err(Refusal::TwoHolders);
        }
        let keys = self.keys.get(holder).ok_or_else(|| Refusal::UnknownHolder(holder.1.clone()))?;
        keys.as_ref().ok_or(Refusal::Unallocated)
    }
}

fn keys_in(text: &str) -> Vec<Key> {
    let text = text.to_ascii_lowercase();
    let after_marks = text.split(MARK).skip(1).map(|rest| rest.trim_start_matches(['=', ':', ' ']));
    after_marks.filter_map(|rest| rest.split(|c: char| !c.is_ascii_hexdigit()).next()?.parse().ok()).collect()
}

/// The fewest prefixes that make up a block: a prefix, or a range of IPv4 addresses.
fn pieces(text: &str) -> Option<Vec<Prefix>> {
    let Some((first, last)) = text.split_once('-') else {
        // LACNIC leaves out the zeros at the end, as in 200.3.12/22.
        let (address, length) = text.split_once('/')?;
        let zeros =
            if address.contains(':') { 0 } else { 3_usize.saturating_sub(address.matches('.').count()) };
        return Some(vec![format!("{address}{}/{length}", ".0".repeat(zeros)).parse().ok()?]);
    };
    let host = |text: &str| text.trim().parse::<Ipv4Addr>().ok().map(|address| Prefix::host(address.into()));
    let (first, last) = host(first).zip(host(last)).filter(|(first, last)| first <= last)?;
    let (mut found, mut open) = (Vec::new(), vec![Prefix::whole(Family::Ipv4)]);
    while let Some(prefix) = open.pop() {
        let (low, high) = (prefix.bits(), prefix.subtree().end().bits());
        if first.bits() <= low && high <= last.bits() {
            found.push(prefix);
        } else if low <= last.bits() && first.bits() <= high {
            open.extend(prefix.children().into_iter().flatten());
        }
    }
    Some(found)
}
