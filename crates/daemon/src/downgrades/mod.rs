//! Compares each table with the one before, and keeps the holds and alarms that follow.
//!
//! ```text
//! old and new VRPs --> Diff --+--> Book: holds  --> Tables::holds
//!                             |        : events --> alarms
//! routers --> RouteAges ------'
//! ```

mod book;
mod inquiry;
mod route_ages;
mod settings;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use routewarden_base::{
    alarms::{AlarmKind, Alarms},
    stored::{self, Format},
    time,
    unsaved::Unsaved,
};
use routewarden_core::{Action, Diff, Holds, Range, Resource, Tables, Vrp, VrpTable};

use self::inquiry::Inquiry;
use crate::handle::Routers;

pub use self::{
    book::{Book, Event},
    route_ages::RouteAges,
    settings::Settings,
};

const BOOK: Format = Format("holds", 1);
/// How long a change that came while we were down waits for the routers to be ready.
const PATIENCE: Duration = Duration::from_secs(600);
/// How long the supervisor waits for routers to tell what a change has hit. Later answers count too.
const MOMENT: Duration = Duration::from_millis(100);

pub struct Downgrades {
    state_dir: PathBuf,
    book: Arc<Book>,
    ages: RouteAges,
    /// The VRPs that the next ones are compared with.
    vrps: Option<Arc<VrpTable>>,
    /// The sources' VRPs and their stale ones, each with the table that adds those kept in force.
    joined: [Option<(Arc<VrpTable>, Arc<VrpTable>)>; 2],
    /// The holds as last handed out, and the action that they were made for.
    holds: Option<(Action, Holds)>,
    /// Ranges that no router could be asked about yet, and since when.
    unmatched: Option<(Instant, Vec<Range>)>,
    inquiries: Vec<Inquiry>,
    unsaved: Unsaved,
    /// The second in which the book was last searched for what has run out.
    swept: i64,
}

impl Downgrades {
    pub fn open(state_dir: &Path) -> Downgrades {
        Downgrades {
            state_dir: state_dir.into(),
            book: Arc::new(stored::or_default(BOOK.read_json(&state_dir.join(BOOK.0)), "no route is held")),
            ages: RouteAges::open(state_dir),
            vrps: None,
            joined: [None, None],
            holds: None,
            unmatched: None,
            inquiries: Vec::new(),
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
    pub fn keep_in_force(&mut self, cause: &str, vrps: &[Vrp], until: i64) {
        let Some(ours) =
            self.vrps.clone().filter(|_| time::now() < until && !self.book.causes.contains_key(cause))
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

    /// Takes in the VRPs in force, before any router has them, and asks the routers what they hit.
    pub fn compare(&mut self, new: &Arc<VrpTable>, settings: &Settings, routers: &Routers) {
        let new = &self.with_kept(0, new);
        let old = self.vrps.replace(new.clone());
        if old.as_ref().is_some_and(|old| Arc::ptr_eq(old, new)) {
            return;
        }
        let now = time::now();
        let diff = old.map(|old| Diff::between(&old, new)).unwrap_or_default();
        let stable = self.ages.stable(settings, now);
        let holds = (settings.hold.seconds() > 0).then(|| self.book.holds_for(&diff, new, &stable));
        self.holds = None;
        self.edit().take_change(new, holds.unwrap_or_default(), now);
        if !diff.ranges.is_empty() {
            self.inquiries.push(Inquiry::new(diff.ranges.into(), new, routers, true));
        }
    }

    /// Records the downgrades that the routers have told of by now.
    pub fn gather(&mut self, settings: &Settings) {
        let Some(vrps) = self.vrps.clone() else { return };
        for mut inquiry in std::mem::take(&mut self.inquiries) {
            let (answered, is_new) = (inquiry.survey.answers.len(), std::mem::take(&mut inquiry.is_new));
            let is_over = inquiry.survey.gather(if is_new { MOMENT } else { Duration::ZERO });
            if is_new || inquiry.survey.answers.len() > answered {
                let events =
                    inquiry.events(settings).into_iter().filter(|event| is_new || !event.routes.is_empty());
                self.edit().record(&vrps, events.collect());
            }
            if !is_over {
                self.inquiries.push(inquiry);
            } else if is_new && inquiry.survey.answers.is_empty() {
                self.unmatched
                    .get_or_insert((Instant::now(), Vec::new()))
                    .1
                    .extend_from_slice(&inquiry.ranges);
            }
        }
    }

    /// Does what is due with time. Returns whether the holds changed.
    pub fn tick(&mut self, settings: &Settings, routers: &Routers) -> bool {
        let now = time::now();
        if std::mem::replace(&mut self.swept, now) != now {
            self.sweep(settings, routers, now);
        }
        self.holds.is_none()
    }

    fn sweep(&mut self, settings: &Settings, routers: &Routers, now: i64) {
        self.ages.take_if_due(settings, routers, now);
        let ready = || routers.values().all(|router| router.snapshot().ready);
        if let Some(vrps) = self.vrps.clone()
            && let Some((_, ranges)) =
                self.unmatched.take_if(|(since, _)| ready() || since.elapsed() > PATIENCE)
        {
            self.inquiries.push(Inquiry::new(ranges.into(), &vrps, routers, false));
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
        self.ages.save(&self.state_dir, alarms);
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

#[test]
fn stored_samples_open_whole() {
    BOOK.assert_samples_open_whole::<Book>();
}
