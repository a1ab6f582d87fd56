//! Readiness and the watchdog, if systemd has asked for them.

use std::time::{Duration, Instant};

use routewarden_base::{alarms::AlarmKind, lock};
use sd_notify::NotifyState;

use crate::{handle::Survey, shared::Shared};

const INTERVAL: Duration = Duration::from_millis(500);
/// A full table can take minutes, and systemd must not restart us meanwhile.
const LONGEST_START: Duration = Duration::from_secs(60);

pub struct Systemd {
    started: Instant,
    /// `None` if nobody listens.
    due: Option<Instant>,
    announced: bool,
    /// A question to each router's task, which shows that none hangs.
    ping: Survey<()>,
}

impl Systemd {
    pub fn new() -> Self {
        let started = Instant::now();
        let due = std::env::var_os("NOTIFY_SOCKET").map(|_| started);
        Systemd { started, due, announced: false, ping: Survey::default() }
    }

    /// An engine that hangs starves the watchdog, since its overrides would otherwise stand for good.
    pub fn tell(&mut self, shared: &Shared) {
        if self.due.is_none_or(|due| Instant::now() < due) {
            return;
        }
        self.due = Some(Instant::now() + INTERVAL);
        let (ready, alarms) = (shared.is_ready(), shared.alarms.standing());
        // A restart mends none of these, and the sidecar goes on by itself once they end.
        let awaited =
            [AlarmKind::RouterDown, AlarmKind::HookMissing, AlarmKind::SourceDown, AlarmKind::BadTable];
        let is_waiting = alarms.iter().any(|alarm| awaited.contains(&alarm.kind));
        let mode = shared.config.borrow().file.mode;
        let status = format!(
            "{}, in {mode} mode, with {} alarms",
            if ready { "ready" } else { "not ready" },
            alarms.len()
        );
        let mut states = vec![NotifyState::Status(&status)];
        if self.ping.gather(Duration::ZERO) {
            states.push(NotifyState::Watchdog);
            self.ping = Survey::of(lock(&shared.routers).values(), |_| ());
        }
        if !self.announced && (ready || is_waiting || self.started.elapsed() > LONGEST_START) {
            self.announced = true;
            states.push(NotifyState::Ready);
        }
        _ = sd_notify::notify(false, &states);
    }
}
