//! Decides when a part of the sidecar's state is written, and raises the alarm if it cannot be.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::alarms::{AlarmKind, Alarms};

const RETRY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Unsaved {
    changed: bool,
    not_before: Option<Instant>,
}

impl Unsaved {
    pub fn note(&mut self) {
        self.changed = true;
    }

    /// Has a change written at the next chance, even after a failure.
    pub fn hurry(&mut self) {
        self.not_before = None;
    }

    /// Calls `write` if there is a change and its turn has come. The next turn is after `rest`.
    pub fn save(
        &mut self,
        subject: &str,
        alarms: &Alarms,
        rest: Duration,
        write: impl FnOnce() -> Result<()>,
    ) {
        if self.changed && self.not_before.is_none_or(|time| time <= Instant::now()) {
            let failure = write().err().map(|error| format!("{error:#}"));
            self.changed = failure.is_some();
            self.not_before = Some(Instant::now() + if self.changed { rest.max(RETRY) } else { rest });
            alarms.set(AlarmKind::CannotSave, subject, failure);
        }
    }
}

#[test]
fn a_failed_write_stays_due_and_its_alarm_ends_with_the_next_good_one() {
    let (mut unsaved, alarms) = (Unsaved::default(), Alarms::default());
    let attempt = |unsaved: &mut Unsaved, outcome: Result<()>| {
        let mut called = false;
        unsaved.save("file", &alarms, Duration::ZERO, || {
            called = true;
            outcome
        });
        (called, alarms.standing().len())
    };
    assert_eq!(attempt(&mut unsaved, Ok(())), (false, 0));
    unsaved.note();
    assert_eq!(attempt(&mut unsaved, Err(anyhow::anyhow!("no room"))), (true, 1));
    assert_eq!(attempt(&mut unsaved, Ok(())), (false, 1));
    unsaved.hurry();
    assert_eq!(attempt(&mut unsaved, Ok(())), (true, 0));
    assert_eq!(attempt(&mut unsaved, Ok(())), (false, 0));
}
