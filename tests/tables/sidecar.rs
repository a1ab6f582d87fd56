//! A running sidecar with no router.

use std::{
    fmt::Debug,
    net::TcpListener,
    time::{Duration, Instant, SystemTime},
};

use serde_json::{Value, json};

use crate::common::*;

pub use crate::common::daemon::Daemon;

/// Waits until `observe` gives `expected`.
#[track_caller]
pub fn eventually<T: PartialEq<E> + Debug, E: Debug>(mut observe: impl FnMut() -> T, expected: E) {
    let deadline = Instant::now() + Duration::from_secs(30);
    loop {
        let seen = observe();
        if seen == expected {
            return;
        }
        assert!(Instant::now() < deadline, "saw {seen:?}, and expected {expected:?}");
        std::thread::sleep(Duration::from_millis(40));
    }
}

pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

pub fn listener() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

/// A validator's JSON with that many VRPs, the first for 10.0.0.0/24.
pub fn vrps(count: u32) -> Value {
    let vrp = |n| json!({"asn": 1, "prefix": format!("10.{}.{}.0/24", n / 256, n % 256), "ta": "ripe"});
    json!({"roas": (0..count).map(vrp).collect::<Vec<_>>()})
}

pub struct Sidecar {
    daemon: Option<Daemon>,
    pub scratch: Scratch,
}

impl Sidecar {
    pub fn new() -> Sidecar {
        Sidecar { daemon: None, scratch: Scratch::new() }
    }

    /// `keys` follow the line `[tables]`.
    pub fn configure(&self, keys: &str) -> String {
        self.scratch.file("policy.toml", format!("asn = 64500\nstate_dir = \"state\"\n[tables]\n{keys}\n"))
    }

    /// Kills any earlier process, and starts another.
    pub fn start(&mut self, keys: &str) {
        self.kill();
        self.daemon =
            Some(Daemon::start(&["run", "--config", &self.configure(keys)], self.scratch.path("log")));
        eventually(|| self.status().is_object(), true);
    }

    pub fn kill(&mut self) {
        self.daemon = None;
    }

    pub fn daemon(&self) -> &Daemon {
        self.daemon.as_ref().unwrap()
    }

    pub fn status(&self) -> Value {
        let outcome =
            run(&["status", "--socket", &self.scratch.path("state/api.sock"), "--format", "json"], "");
        serde_json::from_str(&outcome.stdout).unwrap_or_default()
    }

    #[track_caller]
    pub fn expect(&self, key: &str, value: u64) {
        eventually(|| (self.status()["ready"] == true, self.status()[key].as_u64()), (true, Some(value)));
    }

    pub fn command(&self, words: &[&str]) -> Outcome {
        run(&[words, &["--config", &self.scratch.path("policy.toml")]].concat(), "")
    }

    /// The subjects and messages of the alarms of one kind.
    pub fn alarms(&self, kind: &str) -> String {
        let status = self.status();
        let alarms = status["alarms"].as_array().unwrap().iter().filter(|alarm| alarm["kind"] == kind);
        let text = |alarm: &Value, key: &str| alarm[key].as_str().unwrap().to_string();
        alarms.map(|alarm| format!("{}: {}\n", text(alarm, "subject"), text(alarm, "message"))).collect()
    }

    #[track_caller]
    pub fn expect_alarm(&self, kind: &str, part: &str) {
        eventually(|| Some(self.alarms(kind)).filter(|alarms| !alarms.contains(part)), None);
    }

    #[track_caller]
    pub fn expect_no_alarm(&self) {
        eventually(|| self.status()["alarms"].clone(), json!([]));
    }

    /// Returns once the sidecar has saved what it has loaded: it saves after each look at its
    /// files, and a broken policy is noticed only at the second look.
    pub fn wait_until_saved(&self) {
        let policy = std::fs::read(self.scratch.path("policy.toml")).unwrap();
        self.scratch.file("policy.toml", "?");
        self.expect_alarm("bad-policy", "line 1");
        self.scratch.file("policy.toml", policy);
        eventually(|| self.alarms("bad-policy"), "");
    }
}
