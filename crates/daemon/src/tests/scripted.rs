//! A router that exists only in a test, which gives it routes, faults and delays.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::{Result, ensure};
use async_trait::async_trait;
use routewarden_base::lock;
use routewarden_core::*;
use routewarden_driver::{Change, Standing, *};
use tokio::sync::mpsc::Sender;

pub const UPSTREAM: SessionId = SessionId(0);
pub const SECOND: SessionId = SessionId(1);

#[derive(Default)]
pub struct Script {
    /// What a new connection is told.
    routes: Vec<Event>,
    feed: Option<Sender<Notice>>,
    pub injected: BTreeMap<Prefix, Injection>,
    pub guard: Option<Guard>,
    pub connections: usize,
    /// How many changes it has been given.
    pub applied: usize,
    pub is_down: bool,
    pub refuses_overrides: bool,
    pub lacks_hook: bool,
    /// Where it says that an override stands.
    pub place: Option<Place>,
    /// A check waits for this long, or keeps its thread busy, or panics.
    pub answers_after: Duration,
    pub is_stuck: bool,
    pub panics: bool,
    /// A check has got stuck.
    pub is_in_check: bool,
    /// Every lookup leaves more to look up.
    pub floods: bool,
    /// The next lookup of such a prefix names this session's route as the best. Later ones name [`UPSTREAM`]'s.
    pub best_once: BTreeMap<Prefix, SessionId>,
}

#[derive(Clone)]
pub struct Scripted(Arc<Mutex<Script>>, About);

static BY_NAME: Mutex<BTreeMap<String, Scripted>> = Mutex::new(BTreeMap::new());

impl Scripted {
    /// The router that the policy's entry of this name leads to.
    pub fn named(name: &str) -> Scripted {
        let about = About { asn: Asn(64500), refreshes_itself: true, ..About::default() };
        lock(&BY_NAME).entry(name.into()).or_insert(Scripted(Arc::default(), about)).clone()
    }

    pub fn script(&self) -> std::sync::MutexGuard<'_, Script> {
        lock(&self.0)
    }

    pub fn announce(&self, prefix: &str, path: &str) {
        self.send(route(prefix.parse().unwrap(), Some(path)));
    }

    /// A route from [`SECOND`], which has come up for it.
    pub fn announce_by_second(&self, prefix: &str, path: &str) {
        let address = [192, 0, 2, 2].into();
        self.send(Event::Session(SECOND, Session::new(address, Asn(64497), Asn(64500))));
        let attributes =
            Attributes { next_hop: Some(address), ..Attributes::with_path(path.parse().unwrap()) };
        self.send(Event::Route {
            view: View::PostPolicy,
            prefix: prefix.parse().unwrap(),
            key: RouteKey { session: SECOND, path_id: 0 },
            attributes: Some(Arc::new(attributes)),
        });
    }

    pub fn withdraw(&self, prefix: &str) {
        self.send(route(prefix.parse().unwrap(), None));
    }

    fn send(&self, event: Event) {
        let script = &mut *self.script();
        script.routes.push(event.clone());
        script.feed.iter().for_each(|feed| _ = feed.try_send(Notice::Events(vec![event.clone()])));
    }

    /// How it forwards by each of our routes.
    pub fn forwarding(&self) -> Vec<Forwarding> {
        self.script().injected.values().map(|injection| injection.forwarding).collect()
    }
}

fn route(prefix: Prefix, path: Option<&str>) -> Event {
    let attributes = path.map(|path| Arc::new(Attributes::with_path(path.parse().unwrap())));
    Event::Route {
        view: View::PostPolicy,
        prefix,
        key: RouteKey { session: UPSTREAM, path_id: 0 },
        attributes,
    }
}

pub static PLUGIN: Plugin = Plugin {
    kind: "scripted",
    keys: &[],
    configure: |_, _| Ok(Arc::new(ByName)),
    hook_advice: "",
    access_advice: "",
    oldest_version: &[],
    is_passive: false,
    only_watches: |_| false,
    table_keys: &[],
    takes_default_vrps: true,
};

#[derive(Debug, PartialEq, Eq)]
struct ByName;

#[async_trait]
impl Driver for ByName {
    fn needs_rtr(&self) -> bool {
        false
    }

    fn hook(&self, _: &RouterSettings, _: Asn, _: &str) -> Result<String> {
        Ok(String::new())
    }

    async fn connect(&self, router: &RouterSettings) -> Result<Box<dyn Speaker>> {
        let router = Scripted::named(&router.name);
        ensure!(!router.script().is_down, "it is down");
        router.script().connections += 1;
        Ok(Box::new(router))
    }
}

#[async_trait]
impl Speaker for Scripted {
    fn about(&self) -> &About {
        &self.1
    }

    fn configured(&self) -> Vec<Configured> {
        Vec::new()
    }

    async fn check(&mut self) -> Result<Health> {
        let delay = self.script().answers_after;
        tokio::time::sleep(delay).await;
        while self.script().is_stuck {
            self.script().is_in_check = true;
            std::thread::sleep(Duration::from_millis(10));
        }
        let script = self.script();
        assert!(!script.panics, "the script says so");
        ensure!(!script.is_down, "it is down");
        Ok(if script.lacks_hook { Health::HookMissing("it has no hook".into()) } else { Health::Good })
    }

    fn footing(&self) -> Footing {
        Footing::new(GuardReach::NOTHING)
    }

    async fn standing(&mut self, _: Prefix, _: bool) -> Result<Option<Standing>> {
        Ok(self.script().place.map(Standing::new))
    }

    async fn observe(&mut self, sink: &mut (dyn FnMut(Event) + Send)) -> Result<Feed> {
        let ((sender, feed), script) = (feed(), &mut *self.script());
        sink(Event::Session(UPSTREAM, Session::new([192, 0, 2, 1].into(), Asn(64496), Asn(64500))));
        script.routes.iter().cloned().for_each(sink);
        script.feed = Some(sender);
        Ok(feed)
    }

    async fn set_guard(&mut self, guard: Option<&Guard>) -> Result<()> {
        self.script().guard = guard.cloned();
        Ok(())
    }

    async fn injected(&mut self) -> Result<Vec<Prefix>> {
        Ok(self.script().injected.keys().copied().collect())
    }

    async fn apply(&mut self, changes: &[Change]) -> Result<Vec<Failure>> {
        let script = &mut *self.script();
        if script.refuses_overrides {
            return Ok(Failure::of_all(changes, "the script says so"));
        }
        script.applied += changes.len();
        for (prefix, injection) in changes.iter().cloned() {
            script.injected.remove(&prefix);
            script.injected.extend(injection.map(|injection| (prefix, injection)));
        }
        Ok(Vec::new())
    }

    async fn inspect(&mut self, prefixes: &[Prefix]) -> Result<Inspection> {
        let mut events = Vec::from_iter(prefixes.iter().map(|prefix| {
            let session = self.script().best_once.remove(prefix).unwrap_or(UPSTREAM);
            Event::Order(*prefix, vec![RouteKey { session, path_id: 0 }])
        }));
        if self.script().floods {
            tokio::time::sleep(Duration::from_millis(1)).await;
            events.extend(
                prefixes.iter().flat_map(|prefix| [route(*prefix, None), route(*prefix, Some("64496 666"))]),
            );
        }
        Ok(Inspection { events, drifted: Vec::new() })
    }
}
