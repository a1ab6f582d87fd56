//! DISCO as a source of trust: its policy keys, its lists as a source, and its share of the tables.

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use routewarden_base::{document::Section, dynamic::Dynamic};
use routewarden_core::{Rov, Vrp, VrpTable};
use routewarden_daemon::trust::{Setup, TrustSource};
use routewarden_tables::{
    input::{self, Content},
    sources::{Additions, Kind, SignedList, SourceSettings, Sources, Supplement, TableSettings, Written},
};
use serde::Deserialize;

use crate::{Entry, Key, List, Registrars, Standing};

pub static TRUST: TrustSource = TrustSource { name: "disco", configure, follower: |_| None };

/// `[disco]` in the policy file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    repositories: Vec<Written>,
    registrars: Vec<Key>,
    threshold: Option<usize>,
}

fn configure(section: &Section, Setup { directory, defaults, tables, .. }: &mut Setup) -> Result<()> {
    let keys: Keys = section.read()?;
    let mut add = || {
        ensure!(!keys.repositories.is_empty(), "`repositories` is empty");
        let registrars = Registrars::new(&keys.registrars, keys.threshold)?;
        keys.repositories.iter().try_for_each(|it| {
            tables.add(read_by(it.resolve(Kind::Disco, directory, *defaults)?, &registrars))
        })
    };
    add().with_context(|| section.place())
}

fn read_by(source: SourceSettings, registrars: &Registrars) -> SourceSettings {
    SourceSettings { supplement: Some(Dynamic(Arc::new(registrars.clone()))), ..source }
}

/// Reads a list, and verifies every signature in it.
pub fn read_list(name: &Path, content: Content) -> Result<List> {
    let list: List = input::parse_json(name, &input::read_text_lossy(name, content)?, 1)?;
    list.verify().with_context(|| name.display().to_string()).map(|()| list)
}

pub async fn fetch_list(source: SourceSettings) -> Result<List> {
    let settings =
        TableSettings { sources: vec![read_by(source, &Registrars::default())], ..TableSettings::default() };
    let sources = Sources::read_once(&settings, None).await?;
    Ok(sources.states().filter_map(|source| source.in_use()?.list()).flat_map(entries).collect())
}

fn entries(list: &SignedList) -> impl Iterator<Item = Entry> {
    list.entries.iter().filter_map(|entry| Entry::deserialize(entry).ok())
}

impl Supplement for Registrars {
    fn read(&self, name: &Path, content: Content) -> Result<SignedList> {
        Ok(serde_json::from_value(serde_json::to_value(read_list(name, content)?)?)?)
    }

    fn additions(&self, rpki: &VrpTable, lists: &[&SignedList], now: Option<i64>) -> Additions {
        let entries = Vec::from_iter(lists.iter().copied().flat_map(entries));
        let standing = Standing::new(&entries, self, now.and_then(|now| Timestamp::from_second(now).ok()));
        let vrps = standing.vrps();
        let validity = |vrp: &Vrp| rpki.validate(vrp.prefix(), Some(vrp.asn()));
        Additions {
            vrps: Arc::new(vrps.iter().flat_map(|vrp| rpki.uncovered_part(*vrp)).collect()),
            records: standing.path_end(rpki),
            contradicted: vrps
                .into_iter()
                .filter(|vrp| !vrp.is_as0() && Rov::is_invalid(validity(vrp)))
                .collect(),
            good_until: standing.good_until.map(|time| time.as_second()),
        }
    }
}
