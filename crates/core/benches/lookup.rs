//! Prints the nanoseconds of one origin validation, in shuffled order, and the number of invalid
//! routes. `make bench` runs it beside RTRlib, on the same two files.
#![allow(clippy::unwrap_used)]

use std::{fs, time::Instant};

use routewarden_core::{Asn, Prefix, Vrp, VrpTable};

fn main() {
    let files: Vec<String> =
        std::env::args().skip(1).filter_map(|path| fs::read_to_string(path).ok()).collect();
    let [vrps, routes] = &files[..] else { return eprintln!("usage: lookup VRPS.csv ROUTES") };
    let vrp = |row: &str| {
        let cells: Vec<&str> = row.split(',').collect();
        Vrp::new(cells[1].parse().unwrap(), cells[2].parse().unwrap(), cells[0].parse().unwrap()).unwrap()
    };
    let table: VrpTable = vrps.lines().skip(1).map(vrp).collect();
    let rows = routes.lines().filter_map(|row| row.split_once(' '));
    let mut routes: Vec<(Prefix, Asn)> =
        rows.map(|(prefix, origin)| (prefix.parse().unwrap(), origin.parse().unwrap())).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut routes);
    let run = |_| {
        let started = Instant::now();
        let invalid =
            routes.iter().filter(|(prefix, origin)| table.validate(*prefix, Some(*origin)).is_invalid());
        let count = invalid.count();
        (started.elapsed(), count)
    };
    let (least, invalid) = (0..3).map(run).min().unwrap();
    println!("{} {invalid}", least.as_nanos() / routes.len() as u128);
}
