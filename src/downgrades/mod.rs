//! Compares each table with the one before, and keeps the holds and alarms that follow.
//!
//! ```text
//! old and new VRPs --> Diff --+--> Book: holds  --> Tables::holds
//!                             |        : events --> alarms
//! routers --> Census ---------'
//! ```

mod book;
mod census;
mod settings;

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use routewarden_core::{Action, Diff, Holds, Origination, Range, Resource, Tables, VrpTable};

pub use self::{
    book::{Book, Event},
    census::Census,
    settings::Settings,
};
use crate::{
    alarms::{AlarmKind, Alarms},
    input,
    sidecar::{lock, router::RouterState},
    stored::{self, Format},
    unsaved::Unsaved,
};

const BOOK: Format = Format("holds", 1);
/// How long a change that came while we were down waits for the routers to be ready.
const PATIENCE: Duration = Duration::from_secs(600);

pub type Routers = [Arc<Mutex<RouterState>>];

pub struct Downgrades {
    state_dir: PathBuf,
    book: Arc<Book>,
    census: Census,
    /// The VRPs that the next ones are compared with.
    vrps: Option<Arc<VrpTable>>,
    /// The sources' VRPs and their stale ones, each with the table that adds those kept in force.
    joined: [Option<(Arc<VrpTable>, Arc<VrpTable>)>; 2],
    /// The holds as last handed out, and the action that they were made for.
    holds: Option<(Action, Holds)>,
    /// Ranges that no router could be asked about yet, and since when.
    unmatched: Option<(Instant, Vec<Range>)>,
    unsaved: Unsaved,
    /// The second in which the book was last searched for what has run out.
    swept: i64,
}

impl Downgrades {
    pub fn open(state_dir: &Path) -> Downgrades {
        Downgrades {
            state_dir: state_dir.into(),
            book: Arc::new(stored::or_default(BOOK.read_json(&state_dir.join(BOOK.0)), "no route is held")),
            census: Census::open(state_dir),
            vrps: None,
            joined: [None, None],
            holds: None,
            unmatched: None,
            unsaved: Unsaved::default(),
            swept: 0,
        }
    }

    pub fn book(&self) -> &Arc<Book> {
        &self.book
    }

    /// Gives the VRPs of the last run, with which the first of this one are compared.
    pub fn resume(&mut self, earlier: Option<Arc<VrpTable>>) {
        self.vrps = earlier.map(|vrps| self.with_kept(0, &vrps));
    }

    fn with_kept(&mut self, slot: usize, given: &Arc<VrpTable>) -> Arc<VrpTable> {
        let kept = &self.book.in_force;
        self.joined[slot].take_if(|(from, _)| kept.is_empty() || !Arc::ptr_eq(from, given));
        if kept.is_empty() {
            return given.clone();
        }
        let join =
            || (given.clone(), Arc::new(given.as_slice().iter().chain(kept.keys()).copied().collect()));
        self.joined[slot].get_or_insert_with(join).1.clone()
    }

    /// Keeps VRPs in force until a time, once for each cause. Only those count that we have, or
    /// hold since their removal: none may come back that SLURM took out, say.
    #[cfg(feature = "consent")]
    pub fn keep_in_force(&mut self, cause: &str, vrps: &[routewarden_core::Vrp], until: i64) {
        let Some(ours) =
            self.vrps.clone().filter(|_| input::now() < until && !self.book.causes.contains_key(cause))
        else {
            return;
        };
        let known = Vec::from_iter(
            vrps.iter()
                .filter(|vrp| !vrp.is_as0() && (ours.contains(vrp) || self.book.holds.contains_key(vrp))),
        );
        let book = self.edit();
        book.causes.insert(cause.into(), until);
        book.in_force.extend(known.into_iter().map(|vrp| (*vrp, until)));
        (self.joined, self.holds) = ([None, None], None);
    }

    /// Takes in the VRPs in force, before any router has them.
    pub fn compare(&mut self, new: &Arc<VrpTable>, settings: &Settings, routers: &Routers) {
        let new = &self.with_kept(0, new);
        let old = self.vrps.replace(new.clone());
        if old.as_ref().is_some_and(|old| Arc::ptr_eq(old, new)) {
            return;
        }
        let now = input::now();
        let diff = old.map(|old| Diff::between(&old, new)).unwrap_or_default();
        let stable = self.census.stable(settings, now);
        let events = events(&diff.ranges, new, settings, routers, |route| route.imported);
        let holds = (settings.hold.seconds() > 0).then(|| self.book.holds_for(&diff, new, &stable));
        self.holds = None;
        self.edit().take_change(new, holds.unwrap_or_default(), events, now);
        if routers.iter().all(|router| lock(router).engine.is_none()) && !diff.ranges.is_empty() {
            self.unmatched.get_or_insert((Instant::now(), Vec::new())).1.extend(diff.ranges);
        }
    }

    /// Does what is due with time. Returns whether the holds changed.
    pub fn tick(&mut self, settings: &Settings, routers: &Routers) -> bool {
        let now = input::now();
        if std::mem::replace(&mut self.swept, now) != now {
            self.sweep(settings, routers, now);
        }
        self.holds.is_none()
    }

    fn sweep(&mut self, settings: &Settings, routers: &Routers, now: i64) {
        self.census.take_if_due(settings, routers, now);
        let ready = || routers.iter().all(|router| lock(router).ready);
        if let Some(vrps) = self.vrps.clone()
            && let Some((_, ranges)) =
                self.unmatched.take_if(|(since, _)| ready() || since.elapsed() > PATIENCE)
        {
            // The new guard may have refused them by now.
            let found = events(&ranges, &vrps, settings, routers, |_| true);
            self.edit().record(&vrps, found.into_iter().filter(|event| !event.routes.is_empty()).collect());
        }
        if self.book.has_run_out(settings, now) {
            let before = (self.book.holds.len(), self.book.in_force.len());
            self.edit().expire(settings, now);
            if before != (self.book.holds.len(), self.book.in_force.len()) {
                (self.joined, self.holds) = ([None, None], None);
            }
        }
    }

    /// Ends the holds and the alarms that concern a prefix or an origin. Returns the number of each.
    pub fn release(&mut self, resource: Resource) -> (usize, usize) {
        (self.joined, self.holds) = ([None, None], None);
        self.edit().release(resource)
    }

    /// Adds the holds to the tables that were last compared. What is kept in force proves no hijack.
    pub fn apply_to(&mut self, mut tables: Tables, action: Action) -> Tables {
        tables.vrps = self.vrps.clone().unwrap_or(tables.vrps);
        tables.stale.vrps = self.with_kept(1, &tables.stale.vrps);
        Tables { holds: self.holds(action), ..tables }
    }

    fn holds(&mut self, action: Action) -> Holds {
        self.holds.take_if(|(made_for, _)| *made_for != action);
        let make = || {
            let held = Arc::new(self.book.holds.keys().copied().collect());
            (action, Holds::new(held, &self.vrps.clone().unwrap_or_default(), action))
        };
        self.holds.get_or_insert_with(make).1.clone()
    }

    /// Brings the alarms and the files up to date.
    pub fn report_and_save(&mut self, alarms: &Alarms) {
        let write = || BOOK.write_json(&self.state_dir.join(BOOK.0), &self.book);
        self.unsaved.save("holds", alarms, Duration::ZERO, write);
        self.census.save(&self.state_dir, alarms);
        for (kind, watched) in [(AlarmKind::Downgrade, false), (AlarmKind::WatchedDowngrade, true)] {
            let events = self.book.events.iter().filter(|event| event.watched == watched);
            alarms.replace(kind, events.map(|event| (event.range.to_string(), event.in_words())));
        }
    }

    fn edit(&mut self) -> &mut Book {
        self.unsaved.note();
        Arc::make_mut(&mut self.book)
    }
}

/// The ranges that are watched, or in which a router has a route that `counts`.
fn events(
    ranges: &[Range],
    vrps: &VrpTable,
    settings: &Settings,
    routers: &Routers,
    counts: impl Fn(&Origination) -> bool,
) -> Vec<Event> {
    let mut found = vec![Vec::new(); ranges.len()];
    for router in routers {
        let Some(engine) = &lock(router).engine else { continue };
        for (range, routes) in ranges.iter().zip(&mut found) {
            let hit = |route: &Origination| counts(route) && range.holds(vrps, route.prefix, route.origin);
            routes.extend(
                engine.originations(range.prefix).filter(hit).map(|route| (route.prefix, route.origin)),
            );
        }
    }
    let (now, mut events) = (input::now(), Vec::new());
    for (range, mut routes) in ranges.iter().zip(found) {
        for part in range.parts_in(&settings.watch) {
            let within = routes.extract_if(.., |(prefix, _)| part.prefix.contains(*prefix)).collect();
            events.push(Event::new(now, part, true, within));
        }
        if !routes.is_empty() {
            events.push(Event::new(now, range.clone(), false, routes));
        }
    }
    events
}

#[test]
fn stored_samples_open_whole() {
    BOOK.assert_samples_open_whole::<Book>();
}
