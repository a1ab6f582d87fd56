//! A made-up graph with the Internet's shape, for a study with no download.

use std::collections::BTreeSet;

use anyhow::Result;
use fastrand::Rng;
use routewarden_core::{
    Asn,
    Relationship::{Customer, Peer},
};

use crate::simulator::Graph;

/// AS1 to AS10 peer with each other and have no provider. Those up to AS300 may give transit.
const CLIQUE: u32 = 10;
const TRANSIT: u32 = 300;
const ASES: u32 = 2000;
const PEERINGS: usize = 6000;

pub fn graph() -> Result<Graph> {
    let mut rng = Rng::with_seed(1);
    let (mut links, mut linked) = (Vec::new(), BTreeSet::new());
    let mut link = |left: u32, right: u32, relationship| {
        if left != right && linked.insert((left.min(right), left.max(right))) {
            links.push((Asn(left), Asn(right), relationship));
        }
    };
    (1..=CLIQUE).for_each(|left| (1..left).for_each(|right| link(left, right, Peer)));
    // An AS is in here once more for each customer, so that the large grow larger.
    let mut sellers: Vec<u32> = (1..=CLIQUE).collect();
    for asn in CLIQUE + 1..=ASES {
        for _ in 0..[1, 1, 2, 2, 2, 3][rng.usize(..6)] {
            let provider = sellers[rng.u32(..sellers.len() as u32) as usize];
            link(provider, asn, Customer);
            sellers.push(provider);
        }
        if asn <= TRANSIT {
            sellers.extend([asn; 2]);
        }
    }
    for _ in 0..PEERINGS {
        let among = if rng.bool() { TRANSIT } else { ASES };
        link(rng.u32(CLIQUE + 1..=TRANSIT), rng.u32(CLIQUE + 1..=among), Peer);
    }
    Graph::new(links)
}
