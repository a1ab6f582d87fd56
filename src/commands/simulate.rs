//! `routewarden simulate`: where each AS's packets end in each scenario of a file.

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Context, Result};
use routewarden_core::Asn;
use serde::Serialize;

use super::output::{self, Format};
use crate::simulator::{self, Outcome, scenario};

#[derive(clap::Args)]
pub struct Args {
    /// Scenarios, one JSON object a line
    file: PathBuf,
    /// Print only the number of ASes with each outcome
    #[arg(long)]
    summary: bool,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

#[derive(Serialize)]
struct Outcomes {
    name: String,
    outcomes: BTreeMap<Asn, Outcome>,
}

#[derive(Serialize)]
struct Summary<'a> {
    name: &'a str,
    victim: usize,
    attacker: usize,
    dropped: usize,
}

impl Outcomes {
    fn ases(&self, wanted: Outcome) -> Vec<String> {
        self.outcomes
            .iter()
            .filter(|(_, outcome)| **outcome == wanted)
            .map(|(asn, _)| asn.0.to_string())
            .collect()
    }

    fn summary(&self) -> Summary<'_> {
        let count = |outcome| self.ases(outcome).len();
        Summary {
            name: &self.name,
            victim: count(Outcome::Victim),
            attacker: count(Outcome::Attacker),
            dropped: count(Outcome::Dropped),
        }
    }
}

pub fn run(args: Args) -> Result<()> {
    let mut results = Vec::new();
    for (place, scenario) in scenario::read(&args.file)? {
        let outcomes = simulator::simulate(&scenario)
            .with_context(|| format!("{place}: scenario {:?}", scenario.name))?;
        results.push(Outcomes { name: scenario.name, outcomes });
    }
    match (args.format, args.summary) {
        (Format::Json, false) => output::print_json(&results),
        (Format::Json, true) => output::print_json(results.iter().map(Outcomes::summary)),
        (Format::Table, summary) => {
            let cell = |ases: Vec<String>| if summary { ases.len().to_string() } else { ases.join(" ") };
            let row = |result: &Outcomes| {
                [result.name.clone()]
                    .into_iter()
                    .chain(Outcome::ALL.iter().map(|outcome| cell(result.ases(*outcome))))
                    .collect::<Vec<_>>()
            };
            output::print_table(&["SCENARIO", "VICTIM", "ATTACKER", "DROPPED"], results.iter().map(row))
        }
    }
}
