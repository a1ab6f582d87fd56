//! What the operator is told about sources: their alarms, and where a VRP comes from.

use std::{collections::BTreeSet, time::Duration};

use routewarden_base::{
    alarms::{AlarmKind, Alarms},
    text::some_of,
    time,
};
use routewarden_core::Vrp;

use super::{Contents, OnStale, SourceState, Sources};

/// The sources that give a VRP, and the trust anchors that they name for it.
pub fn provenance(sources: &[SourceState], vrp: &Vrp) -> (Vec<String>, Vec<String>) {
    let (mut names, mut anchors) = (Vec::new(), BTreeSet::new());
    for source in sources {
        match source.in_use() {
            Some(Contents::Vrps(payload)) => {
                let mut found = std::iter::once(payload)
                    .chain(source.held_back())
                    .filter_map(|payload| Some((payload, payload.find(vrp)?)));
                let Some((payload, entry)) = found.find(|(_, entry)| !entry.expires.has_passed(time::now()))
                else {
                    continue;
                };
                anchors.extend(payload.anchors.name(entry.anchor).map(String::from));
            }
            Some(Contents::Slurm(slurm)) if slurm.vrps.contains(vrp) => {}
            Some(_) if source.derived.contains(vrp) => {}
            _ => continue,
        }
        names.push(source.settings.name.clone());
    }
    (names, anchors.into_iter().collect())
}

impl Sources {
    pub(super) fn raise_alarms(&self, alarms: &Alarms) {
        let states = || self.sources.iter().map(|source| &source.state);
        let failures = |remote| {
            states().filter(move |state| state.settings.is_remote() == remote).filter_map(|state| {
                let outcome = if state.loaded.is_some() {
                    "its last good contents stay in force"
                } else {
                    "waiting for it"
                };
                Some((state.settings.name.clone(), format!("{}; {outcome}", state.error.as_ref()?)))
            })
        };
        let conflicts = self.conflicts().map(|(subject, error)| (subject.to_string(), error.clone()));
        alarms.replace(AlarmKind::BadTable, failures(false).chain(conflicts));
        alarms.replace(AlarmKind::SourceDown, failures(true));
        let stale = states().filter(|state| state.stale).map(|state| {
            let outcome = match state.settings.stale {
                OnStale::Keep => "its records still reject routes, but cause no ROV++ override",
                OnStale::Drop => "its records are dropped",
            };
            let limit = humantime::format_duration(Duration::from_secs(state.max_age() as u64));
            (state.settings.name.clone(), format!("its data is more than {limit} old; {outcome}"))
        });
        alarms.replace(AlarmKind::StaleTable, stale);
        let brakes =
            states().flat_map(|state| state.braked.iter().map(|braked| (&state.settings.name, braked)));
        let brakes = brakes.map(|(name, braked)| {
            let (count, total) = (braked.count(), braked.total);
            let until = time::show_time(braked.since + self.brake.seconds);
            (
                braked.anchor.as_ref().map_or_else(|| name.clone(), |anchor| format!("{anchor} in {name}")),
                format!("{count} of its {total} VRPs were removed; they stay in force until {until}, or `routewarden confirm`"),
            )
        });
        alarms.replace(AlarmKind::Brake, brakes);
        let contradicted = self.rpki.as_ref().and_then(|rpki| some_of(rpki.contradicted.iter()));
        let message = contradicted.map(|vrps| format!("the RPKI contradicts {vrps}; the RPKI decides"));
        alarms.set(AlarmKind::Disagreement, "DISCO", message);
        let refused = self.records.iter().flat_map(|records| &records.refused);
        alarms.replace(
            AlarmKind::RecordRefused,
            refused.map(|(source, origin, why)| (format!("{origin} from {source}"), why.to_string())),
        );
    }
}
