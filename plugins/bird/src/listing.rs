//! Reads the reply to `show route`.

use routewarden_core::{AsPath, Marks, Prefix};

#[derive(Debug, PartialEq, Eq)]
pub struct Listed {
    pub prefix: Prefix,
    pub protocol: String,
    /// `None` if BIRD cut it short, as it does a very long one.
    pub path: Option<AsPath>,
    pub marks: Marks,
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
            self.routes.extend(prefix.map(|prefix| Listed {
                prefix,
                protocol,
                path: None,
                marks: Marks::NONE,
            }));
            return;
        }
        let Some(route) = self.routes.last_mut() else { return };
        let (name, value) = line.trim().split_once(':').unwrap_or(("", line));
        match name {
            "BGP.as_path" | "bgp_path" => {
                route.path = value.replace("({", "[").replace("})", "]").parse().ok()
            }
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
        let prefix = "10.0.0.0/8".parse().unwrap();
        let first = Listed {
            prefix,
            protocol: "one".into(),
            path: "(65001) 2 {7,8}".parse().ok(),
            marks: Marks::BLACKHOLE,
        };
        assert_eq!(
            listing.routes,
            [first, Listed { prefix, protocol: "two".into(), path: None, marks: Marks::PREVENTIVE }]
        );
    }
}
