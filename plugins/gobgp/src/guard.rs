//! Keeps the sets that refuse bad routes equal to the tables.

use std::sync::Arc;

use anyhow::Result;
use routewarden_core::{Family, OnInvalid, PathEndTable, VrpTable, sorted_changes};
use routewarden_driver::Guard;

use crate::{
    api::Api,
    lengths::{self, Lengths},
    path_patterns,
    sets::{Edit, Range, SetKind},
};

/// Holds one entry while our sets are filled. A reload of gobgpd empties it along with the rest.
const FILLED: &str = "rw-filled";

/// What we last put in the sets. `None` means that the router must be asked.
#[derive(Default)]
pub struct GuardSets {
    vrps: Option<Arc<VrpTable>>,
    path_end: Option<Arc<PathEndTable>>,
    filled: bool,
}

impl GuardSets {
    /// Whether gobgpd has reset the sets since we filled them.
    pub async fn were_reset(&mut self, api: &Api) -> Result<bool> {
        let reset =
            self.filled && api.read_set(SetKind::AsPath, FILLED).await?.is_none_or(|set| set.list.is_empty());
        if reset {
            *self = GuardSets::default();
        }
        Ok(reset)
    }

    /// Comes before any other edit, so that a reload at any later moment shows.
    pub async fn mark(&mut self, api: &Api, filled: bool) -> Result<()> {
        if !(filled && self.filled) {
            let entries = if filled { vec!["filled".into()] } else { Vec::new() };
            api.fill_list(SetKind::AsPath, FILLED, &entries).await?;
            self.filled = filled;
        }
        Ok(())
    }

    pub async fn fill(&mut self, api: &Api, guard: Option<&Guard>) -> Result<()> {
        let rejecting = guard.filter(|guard| guard.policy.on_invalid == OnInvalid::Reject);
        let vrps = rejecting.map(|guard| guard.tables.guard_vrps().clone()).unwrap_or_default();
        if !self.vrps.as_ref().is_some_and(|known| Arc::ptr_eq(known, &vrps)) {
            let known = self.vrps.take();
            for family in Family::ALL {
                fill_lengths(api, family, known.as_deref(), &vrps).await?;
            }
            self.vrps = Some(vrps);
        }

        let records = guard.map(|guard| guard.tables.path_end.clone()).unwrap_or_default();
        if self.path_end.as_ref() != Some(&records) {
            api.fill_list(SetKind::AsPath, "rw-path-end-ok", &[path_patterns::allowed(&records)]).await?;
            api.fill_list(
                SetKind::AsPath,
                "rw-no-transit",
                path_patterns::through_non_transit(&records).as_slice(),
            )
            .await?;
            self.path_end = Some(records);
        }
        Ok(())
    }
}

async fn fill_lengths(api: &Api, family: Family, known: Option<&VrpTable>, vrps: &VrpTable) -> Result<()> {
    let (too_long, allowed) = match family {
        Family::Ipv4 => ("rw-too-long-v4", "rw-allowed-v4"),
        Family::Ipv6 => ("rw-too-long-v6", "rw-allowed-v6"),
    };
    let old = match known {
        Some(known) => lengths::compile(known, family),
        None => {
            Lengths { too_long: api.read_ranges(too_long).await?, allowed: api.read_ranges(allowed).await? }
        }
    };
    let new = lengths::compile(vrps, family);
    // In this order, no route is refused that both the old and the new table allow.
    for (edit, name, old, new) in [
        (Edit::Add, allowed, &old.allowed, &new.allowed),
        (Edit::Remove, too_long, &old.too_long, &new.too_long),
        (Edit::Add, too_long, &old.too_long, &new.too_long),
        (Edit::Remove, allowed, &old.allowed, &new.allowed),
    ] {
        let changes = sorted_changes(old, new).filter(|(_, added)| *added == (edit == Edit::Add));
        api.edit_ranges(edit, name, &changes.map(|(range, _)| *range).collect::<Vec<Range>>()).await?;
    }
    Ok(())
}
