//! Audits in the background, raises the alarms, and keeps in force what was removed without consent.

use std::{
    path::{Path, PathBuf},
    thread::JoinHandle,
    time::Instant,
};

use anyhow::{Result, anyhow, ensure};
use routewarden_consent::{Finding, Kind};
use serde::Deserialize;

use crate::{
    alarms::{AlarmKind, Alarms},
    downgrades::Downgrades,
    input::{self, Span},
};

/// An audit that a change of VRPs calls for waits this many times as long as the last one took.
const SPACING: u32 = 3;

/// `[consent]` in the policy file.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    tals: Vec<PathBuf>,
    repositories: Vec<PathBuf>,
    every: Span,
    window: Span,
    hold: Span,
}

impl Default for Settings {
    fn default() -> Self {
        let [every, window, hold] = [600, 7 * 86_400, 86_400].map(Span::from_secs);
        Settings { tals: Vec::new(), repositories: Vec::new(), every, window, hold }
    }
}

impl Settings {
    /// Its paths are taken from `directory`.
    pub fn resolve(&self, directory: &Path) -> Result<Settings> {
        ensure!(
            !self.tals.is_empty() && !self.repositories.is_empty(),
            "[consent] needs `tals` and `repositories`"
        );
        ensure!(self.every.min(self.window).seconds() > 0, "`every` and `window` must be at least \"1s\"");
        let joined = |paths: &[PathBuf]| Vec::from_iter(paths.iter().map(|path| directory.join(path)));
        let settings =
            Settings { tals: joined(&self.tals), repositories: joined(&self.repositories), ..*self };
        super::read_anchors(&settings.tals).map(|_| settings)
    }
}

pub struct Follower {
    state_dir: PathBuf,
    running: Option<(Instant, JoinHandle<Result<Vec<Finding>>>)>,
    /// When the next audit is due, and the earliest that it may start.
    due: Instant,
    earliest: Instant,
    reported: bool,
}

fn alarm_kind(kind: Kind) -> Option<AlarmKind> {
    kind.as_str().parse().ok()
}

impl Follower {
    pub fn new(state_dir: &Path) -> Self {
        Follower {
            state_dir: state_dir.join("consent"),
            running: None,
            due: Instant::now(),
            earliest: Instant::now(),
            reported: false,
        }
    }

    /// The validator has run, or the policy has changed.
    pub fn make_due(&mut self) {
        self.due = Instant::now();
    }

    pub fn poll(&mut self, settings: Option<&Settings>, downgrades: &mut Downgrades, alarms: &Alarms) {
        let Some(settings) = settings else {
            if std::mem::take(&mut self.reported) {
                raise(&[], alarms);
                alarms.set(AlarmKind::AuditFailed, "consent", None);
            }
            return;
        };
        if let Some((started, thread)) = self.running.take_if(|(_, thread)| thread.is_finished()) {
            let outcome = thread.join().unwrap_or_else(|_| Err(anyhow!("the audit panicked")));
            (self.earliest, self.reported) = (Instant::now() + started.elapsed() * SPACING, true);
            alarms.set(
                AlarmKind::AuditFailed,
                "consent",
                outcome.as_ref().err().map(|error| format!("{error:#}")),
            );
            if let Ok(findings) = outcome {
                for finding in findings.iter().filter(|finding| finding.kind == Kind::UnilateralRevocation) {
                    downgrades.keep_in_force(
                        &finding.id,
                        &finding.vrps,
                        finding.time + settings.hold.seconds(),
                    );
                }
                raise(&findings, alarms);
            }
        }
        if self.running.is_none() && self.due.max(self.earliest) <= Instant::now() {
            let (Settings { tals, repositories, window, every, .. }, state_dir) =
                (settings.clone(), self.state_dir.clone());
            self.due = Instant::now() + every.0;
            let audit = move || {
                let now = input::now();
                let findings =
                    super::audit(&state_dir, &tals, &repositories, window, now)?.findings().to_vec();
                for notice in findings
                    .iter()
                    .filter(|finding| finding.kind == Kind::Notice && finding.time == now)
                    .take(100)
                {
                    tracing::info!(
                        "notice: {}",
                        crate::alarms::in_words(&notice.victims[0].to_string(), &super::in_words(notice))
                    );
                }
                Ok(findings)
            };
            self.running =
                std::thread::Builder::new().spawn(audit).ok().map(|thread| (Instant::now(), thread));
        }
    }
}

fn raise(findings: &[Finding], alarms: &Alarms) {
    for (kind, alarm) in Kind::ALL.iter().filter_map(|kind| Some((*kind, alarm_kind(*kind)?))) {
        let newest_first = findings.iter().rev().filter(|finding| finding.kind == kind);
        alarms.replace(
            alarm,
            newest_first.map(|finding| {
                (format!("{} ({})", finding.victims[0], finding.id), super::in_words(finding))
            }),
        );
    }
}
