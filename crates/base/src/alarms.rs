//! Conditions that an operator must hear of. Each stands until its cause goes.

use std::{collections::BTreeMap, sync::Mutex};

use crate::{
    events::{Event, EventKind, Events},
    lock,
    text::printable,
    time,
};

pub use crate::alarm_kinds::AlarmKind;

/// The most alarms of one kind that [`Alarms::replace`] raises one by one.
const MOST_OF_A_KIND: usize = 100;

/// An alarm in one line. A message about a file often names it already.
pub fn in_words(subject: &str, message: &str) -> String {
    let cause = message.strip_prefix(subject).and_then(|rest| rest.strip_prefix(": ")).unwrap_or(message);
    format!("{}: {}", printable(subject), printable(cause))
}

#[derive(Clone)]
pub struct Alarm {
    pub kind: AlarmKind,
    pub subject: String,
    pub message: String,
    pub since: i64,
}

#[derive(Default)]
pub struct Alarms {
    standing: Mutex<BTreeMap<(AlarmKind, String), Alarm>>,
    pub events: Events,
}

impl Alarms {
    /// Raises an alarm about a file or a router or, with no message, clears it.
    pub fn set(&self, kind: AlarmKind, subject: &str, message: Option<String>) {
        let (mut standing, key) = (lock(&self.standing), (kind, subject.to_string()));
        let old = standing.remove(&key);
        let news = match (&old, &message) {
            (None, Some(message)) => {
                Some((EventKind::Alarm, format!("alarm {kind}: {}", in_words(subject, message))))
            }
            (Some(_), None) => {
                Some((EventKind::AlarmCleared, format!("alarm {kind} cleared: {}", printable(subject))))
            }
            _ => None,
        };
        let since = old.map_or_else(time::now, |old| old.since);
        standing
            .extend(message.map(|message| (key, Alarm { kind, subject: subject.into(), message, since })));
        if let Some((event, words)) = news {
            self.events.emit(Event {
                alarm: Some(kind),
                subject: Some(subject.into()),
                ..event.event(words)
            });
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
        let standing: Vec<String> = lock(&self.standing).keys().filter_map(subjects).collect();
        for subject in standing.into_iter().filter(|subject| !wanted.contains_key(subject)) {
            self.set(kind, &subject, None);
        }
        wanted.into_iter().for_each(|(subject, message)| self.set(kind, &subject, Some(message)));
    }

    /// Clears the alarms about something that is no longer in the policy.
    pub fn forget(&self, subject: &str) {
        AlarmKind::ALL.iter().for_each(|kind| self.set(*kind, subject, None));
    }

    pub fn standing(&self) -> Vec<Alarm> {
        lock(&self.standing).values().cloned().collect()
    }
}
