//! Conditions that an operator must hear of. Each stands until its cause goes.

use std::{collections::BTreeMap, sync::Mutex};

use routewarden_core::keywords;

use crate::{commands::output::printable, sidecar::lock};

/// The most alarms of one kind that [`Alarms::replace`] raises one by one.
const MOST_OF_A_KIND: usize = 100;

keywords! {
    pub enum AlarmKind {
        BadTable = "bad-table",
        SourceDown = "source-down",
        StaleTable = "stale-table",
        Brake = "brake",
        Downgrade = "downgrade",
        WatchedDowngrade = "watched-downgrade",
        RecordRefused = "record-refused",
        CannotSave = "cannot-save",
        BadPolicy = "bad-policy",
        CannotListen = "cannot-listen",
        RouterDown = "router-down",
        HookMissing = "hook-missing",
        GuardRefused = "guard-refused",
        OwnRouteInvalid = "own-route-invalid",
        MaxHoles = "max-holes",
        MaxAnnouncements = "max-announcements",
        Damped = "damped",
        ProtectedRoute = "protected-route",
        InjectFailed = "inject-failed",
        RefreshWithheld = "refresh-withheld",
    }
}

/// An alarm in one line. A message about a file often names it already.
pub fn in_words(subject: &str, message: &str) -> String {
    let cause = message.strip_prefix(subject).and_then(|rest| rest.strip_prefix(": ")).unwrap_or(message);
    format!("{}: {}", printable(subject), printable(cause))
}

/// The first few of a list, and how many more there are. `None` if it is empty.
pub fn some_of(items: impl ExactSizeIterator<Item = impl ToString>) -> Option<String> {
    let count = items.len();
    let named: Vec<_> = items.take(5).map(|item| item.to_string()).collect();
    let more = if count > named.len() { format!(" and {} more", count - named.len()) } else { String::new() };
    (count > 0).then(|| named.join(", ") + &more)
}

#[derive(Default)]
pub struct Alarms(Mutex<BTreeMap<(AlarmKind, String), String>>);

impl Alarms {
    /// Raises an alarm about a file or a router or, with no message, clears it.
    pub fn set(&self, kind: AlarmKind, subject: &str, message: Option<String>) {
        let mut standing = lock(&self.0);
        let key = (kind, subject.to_string());
        match message {
            Some(message) => {
                if !standing.contains_key(&key) {
                    tracing::warn!("alarm {kind}: {}", in_words(subject, &message));
                }
                standing.insert(key, message);
            }
            None => {
                if standing.remove(&key).is_some() {
                    tracing::info!("alarm {kind} cleared: {}", printable(subject));
                }
            }
        }
    }

    /// Makes these, by subject, the only alarms of their kind.
    pub fn replace(&self, kind: AlarmKind, mut alarms: impl Iterator<Item = (String, String)>) {
        let mut wanted: BTreeMap<_, _> = alarms.by_ref().take(MOST_OF_A_KIND).collect();
        if alarms.next().is_some() {
            wanted
                .insert("others".into(), format!("there are more than {MOST_OF_A_KIND} alarms of this kind"));
        }
        let subjects = |(other, subject): &(AlarmKind, String)| (*other == kind).then(|| subject.clone());
        let standing: Vec<String> = lock(&self.0).keys().filter_map(subjects).collect();
        for subject in standing.into_iter().filter(|subject| !wanted.contains_key(subject)) {
            self.set(kind, &subject, None);
        }
        wanted.into_iter().for_each(|(subject, message)| self.set(kind, &subject, Some(message)));
    }

    /// Clears the alarms about something that is no longer in the policy.
    pub fn forget(&self, subject: &str) {
        lock(&self.0).retain(|(_, about), _| about != subject);
    }

    pub fn standing(&self) -> Vec<(AlarmKind, String, String)> {
        lock(&self.0)
            .iter()
            .map(|((kind, subject), message)| (*kind, subject.clone(), message.clone()))
            .collect()
    }
}
