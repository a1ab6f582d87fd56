//! Reads the reply to `show route`.

use std::net::IpAddr;

use routewarden_core::{AsPath, Asn, COMMUNITY_ADMINISTRATOR, Marks, Prefix, SegmentKind};

/// BIRD cuts a long path short, but lists every community. So this filter, for `show route`, writes
/// the last hops of such a path into communities: each with its place, and then the path's length
/// and whether it ends in an AS_SET. A path of over 255 hops loses some from its middle.
pub const WHOLE_PATHS: &str = "filter { \
    int rw_count = 0; int rw_hops = 0; int rw_at = 0; int rw_last = 0; \
    if defined(bgp_path) then { \
      for int rw_as in bgp_path do { \
        if rw_as != rw_last then rw_hops = rw_hops + 1; rw_last = rw_as; rw_count = rw_count + 1; } \
      if rw_count > 30 then { \
        bgp_large_community.delete([(4200021079, 1000..4294967295, *)]); rw_last = 0; \
        for int rw_as in bgp_path do { \
          if rw_as != rw_last then { \
            if rw_hops <= 255 then bgp_large_community.add((4200021079, 1001 + rw_at, rw_as)); \
            rw_hops = rw_hops - 1; } \
          rw_last = rw_as; rw_at = rw_at + 1; } \
        rw_hops = 0; if bgp_path.last = 0 then rw_hops = 1; \
        bgp_large_community.add((4200021079, 1000, 2 * rw_count + rw_hops)); \
    } } accept; } all";
const PATH_END: u32 = 1000;
/// More than a BGP message can hold.
const LONGEST_PATH: u32 = 1 << 15;

#[derive(Debug, PartialEq, Eq)]
pub struct Listed {
    pub prefix: Prefix,
    pub protocol: String,
    /// When it came, in the format that the configuration sets.
    pub time: String,
    pub is_best: bool,
    pub next_hop: Option<IpAddr>,
    pub local_pref: Option<u32>,
    pub marks: Marks,
    /// It has not come through `rw_import()`.
    pub by_guard: bool,
    /// The path as BIRD printed it, and what [`WHOLE_PATHS`] wrote.
    printed: Option<String>,
    written: Vec<(u32, u32)>,
}

impl Listed {
    pub fn is_cut_short(&self) -> bool {
        self.printed.as_ref().is_some_and(|printed| printed.contains('.'))
    }

    /// `None` for a route that is not BGP's, and if the path was cut short and not written out.
    pub fn path(&self) -> Option<AsPath> {
        let printed = self.printed.as_ref()?.replace("({", "[").replace("})", "]");
        if !self.is_cut_short() {
            return printed.parse().ok();
        }
        let end = self.written.iter().find(|(place, _)| *place == PATH_END)?.1;
        // The last number is cut too, and so may be the segment that holds it.
        let head = printed.trim_end_matches(|c: char| c == '.' || c == '>' || c == '<' || c.is_ascii_digit());
        let head: AsPath = ["", "}", ")", "]"].iter().find_map(|end| format!("{head}{end}").parse().ok())?;
        let shown: u32 = head.segments().map(|(_, members)| members.len() as u32).sum();
        let mut starts: Vec<(u32, u32)> = (self.written.iter().filter(|(place, _)| *place > PATH_END))
            .map(|(place, asn)| (place - PATH_END - 1, *asn))
            .collect();
        starts.sort_unstable();
        let ends = starts.iter().skip(1).map(|(place, _)| *place).chain([end / 2]);
        let mut rest: Vec<Asn> = (starts.iter().zip(ends))
            .flat_map(|((start, asn), end)| (shown.max(*start)..end.min(LONGEST_PATH)).map(|_| Asn(*asn)))
            .collect();
        let set = rest.pop_if(|_| end % 2 == 1);
        let head = head.segments().map(|(kind, members)| (kind, members.to_vec()));
        let tail = [(SegmentKind::Sequence, rest), (SegmentKind::Set, Vec::from_iter(set))];
        Some(AsPath::from_segments(head.chain(tail)))
    }
}

#[derive(Default)]
pub struct Listing {
    pub routes: Vec<Listed>,
    /// The last attribute named is a list of communities, which may go on for more lines.
    in_communities: bool,
}

impl Listing {
    pub fn read(&mut self, line: &str) {
        if !line.starts_with('\t') {
            // Further routes for a prefix leave it blank.
            let Some((head, tail)) = line.split_once('[') else { return };
            let prefix = head
                .split(' ')
                .next()
                .and_then(|word| word.parse().ok())
                .or(self.routes.last().map(|last| last.prefix));
            let protocol = tail.split(' ').next().unwrap_or_default().into();
            let time = tail.split(']').next().and_then(|inner| inner.split(" from ").next()?.split_once(' '));
            self.routes.extend(prefix.map(|prefix| Listed {
                prefix,
                protocol,
                time: time.map_or("", |(_, time)| time.trim()).into(),
                is_best:
                    tail.split_once(']').is_some_and(|(_, rest)| rest.trim_start().starts_with(['*', '!'])),
                next_hop: None,
                local_pref: None,
                marks: Marks::NONE,
                by_guard: false,
                printed: None,
                written: Vec::new(),
            }));
            return;
        }
        let Some(route) = self.routes.last_mut() else { return };
        let (name, value) = line.trim().split_once(':').unwrap_or(("", line));
        match name {
            "BGP.as_path" | "bgp_path" => (route.printed, self.in_communities) = (Some(value.into()), false),
            "BGP.next_hop" | "bgp_next_hop" => {
                let addresses = value.split(' ').filter_map(|word| word.parse::<IpAddr>().ok());
                route.next_hop = addresses.into_iter().find(|address| !address.is_unspecified());
            }
            "BGP.local_pref" | "bgp_local_pref" => {
                (route.local_pref, self.in_communities) = (value.trim().parse().ok(), false)
            }
            "rw_neighbor" => (route.by_guard, self.in_communities) = (value.trim() == "0", false),
            "" => {}
            _ => {
                self.in_communities = matches!(
                    name,
                    "BGP.community" | "bgp_community" | "BGP.large_community" | "bgp_large_community"
                )
            }
        }
        for group in value.split('(').skip(1).filter(|_| self.in_communities) {
            let numbers: Vec<u32> =
                group.split([',', ')', ' ']).filter_map(|number| number.parse().ok()).collect();
            if let [COMMUNITY_ADMINISTRATOR, place @ (PATH_END..), value] = numbers[..] {
                route.written.push((place, value));
            }
            route.marks = route.marks
                | match numbers[..] {
                    [high, low] => Marks::of(&[high << 16 | low], &[]),
                    [administrator, first, second] => Marks::of(&[], &[[administrator, first, second]]),
                    _ => Marks::NONE,
                };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listing_of_either_version_gives_paths_and_marks() {
        let mut listing = Listing::default();
        let lines = [
            "Table master4:",
            "10.0.0.0/8           unicast [one 15:48:53.281 from 192.0.2.1] * (100) [AS7i]",
            "\tvia 192.0.2.1 on eth0",
            "\tBGP.as_path: (65001) 2 {7 8}",
            "\tBGP.community: (1,2)",
            "\t\t(65535,666)",
            "                     unicast [two 2026-01-01] (100) [i]",
            "\tbgp_path: 3 3 ...",
            "\tbgp_large_community: (4200021079, 1, 2)",
        ];
        lines.into_iter().for_each(|line| listing.read(line));
        let read = |route: &Listed| (route.protocol.clone(), route.is_best, route.path(), route.marks);
        assert_eq!(
            Vec::from_iter(listing.routes.iter().map(read)),
            [
                ("one".into(), true, "(65001) 2 {7,8}".parse().ok(), Marks::BLACKHOLE),
                ("two".into(), false, None, Marks::PREVENTIVE)
            ]
        );
    }

    #[test]
    fn a_path_that_is_cut_short_is_completed_from_the_communities() {
        for (printed, end, whole) in [
            ("(9) 3 3 3...", 14, "(9) 3 3 3 3 4 5"),
            ("(9) 3 3 ...", 15, "(9) 3 3 3 3 4 {5}"),
            ("(9 ...", 14, "(9) 3 3 3 3 4 5"),
        ] {
            let mut listing = Listing::default();
            listing.read("10.0.0.0/8           unicast [one 2026-01-01] (100) [i]");
            listing.read(&format!("\tbgp_path: {printed}"));
            listing.read("\tbgp_large_community: (4200021079, 1001, 9) (4200021079, 1002, 3)");
            listing
                .read(&format!("\t\t(4200021079, 1006, 4) (4200021079, 1007, 5) (4200021079, 1000, {end})"));
            assert_eq!(listing.routes[0].path(), whole.parse().ok());
        }
    }
}
