//! Hands each event to the log, to watchers and, if it is an alarm, to the webhook.

use std::{
    collections::BTreeMap,
    sync::Mutex,
    time::{Duration, Instant},
};

use routewarden_core::keywords;
use tokio::sync::broadcast::{Receiver, Sender};

use crate::{api::pb, commands::output::printable, sidecar::lock};

/// So many events of one kind are logged in a window, and the rest only counted.
const LINES: u64 = 50;
const WINDOW: Duration = Duration::from_secs(5);
/// How far a watcher or the webhook may fall behind before it loses the oldest.
const BACKLOG: usize = 4096;

keywords! {
    pub enum EventKind {
        Hijack = "hijack",
        HijackEnded = "hijack-ended",
        Override = "override",
        OverrideWithdrawn = "override-withdrawn",
        Alarm = "alarm",
        AlarmCleared = "alarm-cleared",
        Change = "change",
        Lost = "lost",
    }
}

impl EventKind {
    /// An event of now, with no particulars.
    pub fn event(self, message: String) -> pb::Event {
        let time = format!("{:.3}", jiff::Timestamp::now());
        pb::Event { time, kind: self.to_string(), message, ..pb::Event::default() }
    }
}

#[derive(Default)]
struct Tally {
    total: u64,
    /// When the window opened, and the events since.
    window: Option<(Instant, u64)>,
}

pub struct Events {
    all: Sender<pb::Event>,
    /// Apart, so that a storm of hijacks pushes out no alarm.
    alarms: Sender<pb::Event>,
    tallies: Mutex<BTreeMap<EventKind, Tally>>,
}

impl Default for Events {
    fn default() -> Self {
        Events { all: Sender::new(BACKLOG), alarms: Sender::new(BACKLOG), tallies: Mutex::default() }
    }
}

impl Events {
    pub fn emit(&self, event: pb::Event) {
        let Ok(kind) = event.kind.parse() else { return };
        self.summarise(false);
        let in_window = {
            let mut tallies = lock(&self.tallies);
            let tally = tallies.entry(kind).or_default();
            let (_, count) = tally.window.get_or_insert_with(|| (Instant::now(), 0));
            (tally.total, *count) = (tally.total + 1, *count + 1);
            *count
        };
        // Who changed what must always be on record.
        if in_window <= LINES || kind == EventKind::Change {
            log(kind, &event);
        }
        if matches!(kind, EventKind::Alarm | EventKind::AlarmCleared) {
            _ = self.alarms.send(event.clone());
        }
        _ = self.all.send(event);
    }

    /// Logs how many events were left out of each window that has ended or, with `all`, of every one.
    pub fn summarise(&self, all: bool) {
        for (kind, tally) in lock(&self.tallies).iter_mut() {
            let ended = tally.window.take_if(|(opened, _)| all || opened.elapsed() > WINDOW);
            if let Some((_, seen)) = ended.filter(|(_, seen)| *seen > LINES && *kind != EventKind::Change) {
                let count = seen - LINES;
                tracing::warn!(
                    event = "summary",
                    detail = kind.as_str(),
                    count,
                    "{count} more {kind} events were not logged one by one"
                );
            }
        }
    }

    pub fn watch(&self) -> Receiver<pb::Event> {
        self.all.subscribe()
    }

    pub fn watch_alarms(&self) -> Receiver<pb::Event> {
        self.alarms.subscribe()
    }

    pub fn total(&self, kind: EventKind) -> u64 {
        lock(&self.tallies).get(&kind).map_or(0, |tally| tally.total)
    }
}

fn log(kind: EventKind, event: &pb::Event) {
    let [router, prefix, detail, subject] =
        [&event.router, &event.prefix, &event.detail, &event.subject].map(Option::as_deref);
    let (neighbor, message) = (event.neighbor, printable(&event.message));
    match kind {
        EventKind::Hijack | EventKind::Alarm => {
            tracing::warn!(event = kind.as_str(), router, prefix, neighbor, detail, subject, "{message}")
        }
        _ => tracing::info!(event = kind.as_str(), router, prefix, neighbor, detail, subject, "{message}"),
    }
}
