//! Routes in columns under a header: `show ip bgp` of FRR, Cisco and their like, and `gobgp global rib`.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Context, Result, bail, ensure};
use routewarden_core::{Marks, Prefix};

use super::{
    Sink,
    listing::{self, Listing, Shown},
    marks_in,
};
use crate::input::source::Lines;

/// What may stand before a prefix, on any of these routers.
const STATUS: &str = " *>=#%&^|?abcdefhilmprstuxEILNPRSUV";
/// A route that has been withdrawn, and is remembered for damping or is about to be removed.
const GONE: [char; 2] = ['h', 'R'];

struct Header {
    /// Where these two columns begin.
    network: usize,
    next_hop: usize,
    is_gobgp: bool,
    /// More than one space parts the weight from the path.
    is_spacious: bool,
}

impl Header {
    fn of(line: &str) -> Option<Header> {
        let (network, next_hop) = (line.find("Network")?, line.find("Next Hop")?);
        let is_gobgp = line.contains("AS_PATH");
        let is_header = network < next_hop && line[..network].trim_start_matches([' ', 'I', 'D']).is_empty();
        (is_header && (is_gobgp || line.trim_end().ends_with(" Path"))).then(|| Header {
            network,
            next_hop,
            is_gobgp,
            is_spacious: line.trim_end().ends_with("  Path"),
        })
    }

    /// A row's status, its prefix unless it repeats the last, and the rest. `None` for any other line.
    fn split<'a>(&self, line: &'a str) -> Option<(&'a str, Option<&'a str>, &'a str)> {
        // NX-OS marks the second best with `*2`.
        let is_status = |text: &str| {
            let is_code = |c: char| STATUS.contains(c) || (self.is_gobgp && c.is_ascii_digit());
            text.strip_prefix("*2").unwrap_or(text).chars().all(is_code)
        };
        let at = |start: usize| {
            let (status, rest) = line.split_at_checked(start)?;
            let (word, rest) = rest.split_once(' ').unwrap_or((rest, ""));
            let is_whole = !status.ends_with(|c: char| c.is_ascii_digit());
            let is_address = word.split('/').next()?.parse::<IpAddr>().is_ok();
            (is_whole && is_address && is_status(status)).then_some((status, Some(word), rest))
        };
        let repeated = || {
            line.split_at_checked(self.next_hop - 1).filter(|(status, _)| is_status(status) && !self.is_gobgp)
        };
        let found = at(self.network).or_else(|| (0..self.next_hop - 1).find_map(at));
        found.or_else(|| repeated().map(|(status, rest)| (status, None, rest)))
    }

    /// The same for the second line of a row. FRR 10 begins it two places before the next hop's column.
    fn sequel<'a>(&self, line: &'a str) -> Option<(&'a str, Option<&'a str>, &'a str)> {
        let (blank, rest) = line.split_at_checked(self.next_hop.checked_sub(2)?)?;
        (blank.trim().is_empty() && !self.is_gobgp).then_some((blank, None, rest))
    }

    /// `None` if the row goes on in the next line.
    fn path_of<'a>(&self, rest: &'a str) -> Result<Option<(&'a str, Option<u32>)>> {
        if self.is_gobgp {
            let (head, attributes) =
                rest.split_once(" [{").or(rest.split_once(" []")).context("the row is cut short")?;
            let mut path = head.trim_start().split_once(' ').map_or("", |(_, path)| path).trim();
            // The age is like `01:02:03`, after `4d` if it is more than a day.
            for is_age in [|word: &str| word.contains(':'), |word: &str| word.ends_with('d')] {
                let (before, last) = path.rsplit_once(' ').unwrap_or(("", path));
                path = if is_age(last) { before.trim_end() } else { path };
            }
            let local_pref =
                attributes.split_once("LocalPref: ").and_then(|(_, it)| it.split('}').next()?.parse().ok());
            return Ok(Some((path, local_pref)));
        }
        // Arista appends what a reflector has added.
        let rest =
            [" Or-ID: ", " C-LST: "].iter().fold(rest, |rest, it| rest.split(it).next().unwrap_or(rest));
        let Some(row) = [" i", " e", " ?"].iter().find_map(|origin| rest.trim_end().strip_suffix(origin))
        else {
            ensure!(
                rest.split_whitespace().count() <= 1,
                "the row does not end in an origin code: is it cut short?"
            );
            return Ok(None);
        };
        let (before, last) =
            row.rsplit_once("  ").context("the row has lost the spaces between its columns")?;
        if self.is_spacious {
            return Ok(Some((last, None)));
        }
        let (weight, path) = last.split_once(' ').unwrap_or((last, ""));
        ensure!(weight.parse::<u16>().is_ok(), "{weight:?} is not a weight");
        // Both may be blank, so only its place tells a LOCAL_PREF from a MED. It ends seven columns before the weight.
        let is_local_pref = before.len() - before.trim_end().len() + 2 + weight.len() == 7;
        Ok(Some((
            path,
            before.split_whitespace().last().filter(|_| is_local_pref).and_then(|it| it.parse().ok()),
        )))
    }
}

/// IOS leaves out the length that the address's class implies.
fn prefix(word: &str) -> Result<Prefix> {
    let length = word.parse::<Ipv4Addr>().ok().map(|address| match address.octets() {
        [0, 0, 0, 0] => 0,
        [..128, ..] => 8,
        [128..192, ..] => 16,
        _ => 24,
    });
    Ok(length.map_or_else(|| word.parse(), |length| format!("{word}/{length}").parse())?)
}

pub fn begins_with(line: &str) -> bool {
    Header::of(line).is_some()
}

pub fn read(mut lines: Lines<'_>, each: Sink) -> Result<()> {
    let (mut listing, mut header, mut is_unicast) = (Listing::new(each), None, true);
    // The last prefix; and of a row that has not ended, whether it has gone, and its next hop.
    let (mut last, mut open) = (None, None::<(bool, Option<IpAddr>)>);
    while let Some(line) = lines.next()? {
        let text = &*listing::as_seen(line.text);
        if let Some(new) = Header::of(text) {
            (header, last) = (Some(new), None);
        } else if let Some(family) = text.strip_prefix("For address family:") {
            is_unicast = matches!(&*family.trim().to_lowercase(), "ipv4 unicast" | "ipv6 unicast");
        } else if let Some(header) = header.as_ref().filter(|_| is_unicast) {
            let mut read = || {
                ensure!(
                    !text.starts_with("Route Distinguisher"),
                    "these are VPN routes: list one table of unicast routes"
                );
                let sequel = header.sequel(text).filter(|_| open.is_some());
                let Some((status, word, rest)) = sequel.or_else(|| header.split(text)) else {
                    let has_prefix = text.split([' ', '\t']).any(|word| word.parse::<Prefix>().is_ok());
                    ensure!(
                        !has_prefix && !text.contains("--More--") && !text.trim_start().starts_with('*'),
                        "{text:?} is not a row of this table"
                    );
                    return Ok(None);
                };
                if word.is_some() && open.is_some() {
                    bail!("the row before this one is cut short");
                }
                last = word.map(prefix).transpose()?.or(last);
                let (has_gone, from) = open.take().unwrap_or((status.contains(GONE), None));
                let from = from.or(rest.split_whitespace().next().and_then(listing::address));
                let Some((path, local_pref)) = header.path_of(rest)? else {
                    open = Some((has_gone, from));
                    return Ok(None);
                };
                let (prefix, path) = (last.context("the row has no prefix")?, listing::path(path)?);
                let marks = if header.is_gobgp { marks_in(rest.split([' ', ',', '}'])) } else { Marks::NONE };
                Ok((!has_gone).then_some(Shown { prefix, path, from, local_pref, marks }))
            };
            read()
                .map_err(|error| line.fault(format_args!("{error:#}")))?
                .map(|it| listing.add(it))
                .transpose()?;
        }
    }
    open.map_or(Ok(()), |_| Err(lines.fault("the last row is cut short")))
}
