//! DISCO in the program: its policy keys, its lists as a source, and its share of the tables.

mod vantage;

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use routewarden_core::{PrefixRecords, Rov, Vrp, VrpTable};
use routewarden_disco::{Key, List, Registrars, Standing};
use serde::Deserialize;

pub use self::vantage::{follow_bmp, read_mrt};
use crate::{
    input::{self, Content},
    tables::{Contents, Defaults, Kind, SourceSettings, SourceState, Sources, TableSettings, Written},
};

/// `[disco]` in the policy file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    repositories: Vec<Written>,
    registrars: Vec<Key>,
    threshold: Option<usize>,
}

impl Keys {
    pub fn add_to(&self, tables: &mut TableSettings, directory: &Path, defaults: Defaults) -> Result<()> {
        ensure!(!self.repositories.is_empty(), "`repositories` is empty");
        tables.registrars = Registrars::new(&self.registrars, self.threshold)?;
        self.repositories
            .iter()
            .try_for_each(|written| tables.add(written.resolve(Kind::Disco, directory, defaults)?))
    }
}

/// Reads a list, and verifies every signature in it.
pub fn read_list(name: &Path, content: Content) -> Result<List> {
    let list: List = input::parse_json(name, &input::read_text_lossy(name, content)?, 1)?;
    list.verify().with_context(|| name.display().to_string()).map(|()| list)
}

pub async fn fetch_list(source: SourceSettings) -> Result<List> {
    let sources =
        Sources::read_once(&TableSettings { sources: vec![source], ..TableSettings::default() }, None)
            .await?;
    Ok(sources.states().find_map(list_of).cloned().unwrap_or_default())
}

fn list_of(source: &SourceState) -> Option<&List> {
    if let Contents::Disco(list) = source.in_use()? { Some(list) } else { None }
}

/// What DISCO adds to the RPKI.
#[derive(Default)]
pub struct Additions {
    pub vrps: Arc<VrpTable>,
    pub records: PrefixRecords,
    /// No fresh repository gives them.
    pub stale: bool,
    /// The VRPs whose own prefix and origin the RPKI finds invalid.
    pub contradicted: Vec<Vrp>,
    pub good_until: Option<i64>,
}

impl Additions {
    pub fn to(rpki: &VrpTable, sources: &[&SourceState], registrars: &Registrars, now: Option<i64>) -> Self {
        let entries = sources.iter().filter_map(|source| list_of(source)).flat_map(|list| &list.entries);
        let standing =
            Standing::new(entries, registrars, now.and_then(|now| Timestamp::from_second(now).ok()));
        let vrps = standing.vrps();
        let validity = |vrp: &Vrp| rpki.validate(vrp.prefix(), Some(vrp.asn()));
        Additions {
            vrps: Arc::new(vrps.iter().flat_map(|vrp| rpki.uncovered_part(*vrp)).collect()),
            records: standing.path_end(rpki),
            stale: sources.iter().filter(|source| list_of(source).is_some()).all(|source| source.stale),
            contradicted: vrps
                .into_iter()
                .filter(|vrp| !vrp.is_as0() && Rov::is_invalid(validity(vrp)))
                .collect(),
            good_until: standing.good_until.map(|time| time.as_second()),
        }
    }
}
