//! Conditions that an operator must hear of. Each stands until its cause goes.

use std::{collections::BTreeMap, sync::Mutex};

use routewarden_core::keywords;

use crate::{
    api::pb,
    commands::output::printable,
    input,
    monitoring::{EventKind, Events},
    sidecar::lock,
};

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
        OverrideUndone = "override-undone",
        BlindSpot = "blind-spot",
        Breaker = "breaker",
        RefreshWithheld = "refresh-withheld",
        Paused = "paused",
        WebhookFailed = "webhook-failed",
        Disagreement = "disagreement",
        RoverDown = "rover-down",
        RoverUnknown = "rover-unknown",
        RoverDelegation = "rover-delegation",
        MissingInformation = "missing-information",
        BadKeyRollover = "bad-key-rollover",
        InvalidSyntax = "invalid-syntax",
        ChildTooBroad = "child-too-broad",
        UnilateralRevocation = "unilateral-revocation",
        GlobalInconsistency = "global-inconsistency",
        AuditFailed = "audit-failed",
    }
}

impl AlarmKind {
    /// What an operator does about it.
    pub fn advice(self) -> &'static str {
        use AlarmKind::*;
        match self {
            BadTable | BadPolicy => "correct the file; it is read again by itself",
            SourceDown => "start the server, or correct its URL under [tables]",
            StaleTable => "check that your validator is running, and this host's clock",
            Brake => "if the removal was meant, run `routewarden confirm`",
            Downgrade | WatchedDowngrade => {
                "ask the prefix's holder; if it was meant, run `routewarden release`"
            }
            RecordRefused => "ask the record's AS to sign it again",
            CannotSave => "make room in the state directory, and let the sidecar write there",
            CannotListen => "free the address, or choose another in the policy",
            RouterDown => "start the router or, if it runs, put the hook in place: see `routewarden setup`",
            HookMissing => "put the hook in place: see `routewarden setup`",
            GuardRefused | InjectFailed => "remove the cause that the message gives; it is tried again",
            OverrideUndone => {
                "have the router's filters treat routewarden's routes like others; it is tried again"
            }
            BlindSpot => {
                "on BIRD, replace an older hook; on FRR, have that neighbour send one path for each prefix, not several by ADD-PATH"
            }
            Breaker => {
                "`routewarden explain` names the test that one of its routes fails; correct that record, or its relationship"
            }
            OwnRouteInvalid => "correct your ROA, or stop announcing the prefix",
            MaxHoles | MaxAnnouncements => {
                "read `routewarden dry-run`, then make a baseline or raise the cap"
            }
            Damped => "wait, or ask the neighbour why its routes flap",
            ProtectedRoute => "ask the neighbour to stop the hijack: `routewarden explain` names it",
            RefreshWithheld => "reset that neighbour's session softly, at a quiet time",
            Disagreement => "tell the prefix's holder that its records contradict each other",
            RoverDown => "start the resolver, or correct `resolver` or `anchor` under [rover]",
            RoverUnknown | RoverDelegation => {
                "check your resolver, then ask the zone's holder; if it was meant, run `routewarden release`"
            }
            MissingInformation => "check that your validator can fetch from that authority",
            BadKeyRollover | InvalidSyntax | ChildTooBroad | GlobalInconsistency => {
                "tell that RPKI authority"
            }
            UnilateralRevocation => "ask the victim; if the revocation was right, run `routewarden release`",
            AuditFailed => "remove the cause that the message gives, or correct [consent]",
            Paused => "run `routewarden resume`",
            WebhookFailed => "start the receiver, or correct `webhook` under [alarms]",
        }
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
pub struct Alarms {
    /// By kind and subject: the message, and when it was raised.
    standing: Mutex<BTreeMap<(AlarmKind, String), (String, i64)>>,
    pub events: Events,
}

impl Alarms {
    /// Raises an alarm about a file or a router or, with no message, clears it.
    pub fn set(&self, kind: AlarmKind, subject: &str, message: Option<String>) {
        let mut standing = lock(&self.standing);
        let key = (kind, subject.to_string());
        let old = standing.remove(&key);
        let event = match (&old, &message) {
            (None, Some(message)) => {
                Some(EventKind::Alarm.event(format!("alarm {kind}: {}", in_words(subject, message))))
            }
            (Some(_), None) => {
                Some(EventKind::AlarmCleared.event(format!("alarm {kind} cleared: {}", printable(subject))))
            }
            _ => None,
        };
        standing
            .extend(message.map(|message| (key, (message, old.map_or_else(input::now, |(_, since)| since)))));
        if let Some(event) = event {
            self.events.emit(pb::Event {
                detail: Some(kind.to_string()),
                subject: Some(subject.into()),
                ..event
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

    pub fn standing(&self) -> Vec<pb::Alarm> {
        let alarm = |((kind, subject), (message, since)): (&(AlarmKind, String), &(String, i64))| pb::Alarm {
            kind: kind.to_string(),
            subject: subject.clone(),
            message: message.clone(),
            since: input::show_time(*since),
        };
        lock(&self.standing).iter().map(alarm).collect()
    }
}
