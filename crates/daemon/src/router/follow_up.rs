//! Looks at each override after it is applied, and takes back one that has gone wrong.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use anyhow::Result;
use routewarden_core::{Audience, Engine, Injection, Neighbor, OverrideKind, Prefix, Scope};
use routewarden_driver::{Change, Failure, Place, Speaker, kernel::Kernel};
use tokio::time::Instant;

use super::{
    OwnEngine,
    effects::{self, Before, Fault, Probe},
};

/// The time to the first look, to the next after a fault, and to the next after none.
const FIRST_LOOK: Duration = Duration::from_millis(100);
const AFTER_FAULT: Duration = Duration::from_secs(1);
const ROUND: Duration = Duration::from_secs(30);
/// Looks take no more than this at a time, and then rest.
const TURN: Duration = Duration::from_millis(10);
const REST: Duration = Duration::from_millis(200);
/// A router that walks its table for each question rests this many times as long as it took, up to a round.
const REST_AFTER_WALKS: u32 = 10;
/// The pauses before an override that did nothing, or did harm, is tried again. Each later one is
/// twice as long. A change of the router's configuration ends them.
const RETRY_IDLE: Duration = Duration::from_secs(10);
const RETRY_HARMFUL: Duration = Duration::from_secs(3600);
const MOST_DOUBLINGS: u32 = 6;

struct Watched {
    kind: OverrideKind,
    injection: Injection,
    before: Before,
    due: Instant,
    wrong_since: Option<Instant>,
}

struct Undone {
    cause: String,
    times: u32,
    /// `None` while it is being tried again.
    until: Option<Instant>,
}

/// What a look needs.
pub struct Scene<'a> {
    pub speaker: &'a mut dyn Speaker,
    pub engine: &'a OwnEngine,
    pub neighbors: &'a [Neighbor],
    /// The router may be behind with its work.
    pub is_busy: bool,
}

impl Scene<'_> {
    fn with_engine<T>(&self, work: impl FnOnce(&mut Engine) -> Option<T>) -> Option<T> {
        self.engine.borrow_mut().as_mut().and_then(work)
    }
}

pub struct FollowUp {
    kernel: Option<Kernel>,
    watched: BTreeMap<Prefix, Watched>,
    /// Those that neighbours may hear of come first, then by the time of their next look.
    due: [BTreeSet<(Instant, Prefix)>; 2],
    rests_until: Instant,
    undone: BTreeMap<(Prefix, OverrideKind), Undone>,
    /// After a leak, no override of its kind is made, and the text says why.
    narrowed: Option<(Scope, String)>,
}

impl FollowUp {
    pub fn new(kernel: Option<Kernel>) -> Self {
        FollowUp {
            kernel,
            watched: BTreeMap::new(),
            due: Default::default(),
            rests_until: Instant::now(),
            undone: BTreeMap::new(),
            narrowed: None,
        }
    }

    pub fn scope(&self) -> Scope {
        self.narrowed.as_ref().map_or(Scope::Announcements, |(scope, _)| *scope)
    }

    /// Call this before the changes are applied, to see what each copy takes the place of.
    pub async fn expect(&mut self, changes: &[Change], scene: &mut Scene<'_>) -> Result<()> {
        let started = Instant::now();
        for (prefix, injection) in changes {
            let earlier = self.forget(*prefix);
            let kind = scene.with_engine(|engine| Some(engine.override_at(*prefix)?.kind));
            let Some((kind, injection)) = kind.zip(injection.clone()) else { continue };
            let before = match earlier {
                Some(earlier) => earlier.before,
                None if kind == OverrideKind::Copy && started.elapsed() < TURN * 10 => {
                    self.look_before(*prefix, scene).await?
                }
                None => Before::default(),
            };
            if injection.audience != Audience::Nobody {
                self.rests_until = self.rests_until.min(started + REST);
            }
            let due = Instant::now() + FIRST_LOOK;
            self.watch(*prefix, Watched { kind, injection, before, due, wrong_since: None });
        }
        Ok(())
    }

    async fn look_before(&self, prefix: Prefix, scene: &mut Scene<'_>) -> Result<Before> {
        let standing = scene.speaker.standing(prefix, true).await?;
        let in_kernel = match self.kernel.as_ref().zip(scene.with_engine(|engine| Probe::new(engine, prefix)))
        {
            Some((kernel, probe)) => probe.is_in(kernel).await?,
            None => false,
        };
        Ok(Before { in_kernel, hearers: standing.iter().flat_map(|it| it.hearers()).copied().collect() })
    }

    fn queue(&mut self, watched: &Watched) -> &mut BTreeSet<(Instant, Prefix)> {
        &mut self.due[usize::from(watched.injection.audience == Audience::Nobody)]
    }

    fn watch(&mut self, prefix: Prefix, watched: Watched) {
        self.queue(&watched).insert((watched.due, prefix));
        self.watched.insert(prefix, watched);
    }

    /// These are not in the router, or not as they were expected.
    pub fn forget_failed(&mut self, failures: &[Failure]) {
        failures.iter().for_each(|failure| drop(self.forget(failure.prefix)));
    }

    fn forget(&mut self, prefix: Prefix) -> Option<Watched> {
        let watched = self.watched.remove(&prefix)?;
        self.queue(&watched).remove(&(watched.due, prefix));
        Some(watched)
    }

    pub fn forget_all(&mut self) {
        (self.watched, self.due) = Default::default();
    }

    pub fn next_look(&self) -> Option<Instant> {
        self.due.iter().filter_map(|queue| Some(queue.first()?.0)).min().map(|due| due.max(self.rests_until))
    }

    /// Looks at those that are due, for a moment.
    pub async fn look(&mut self, scene: &mut Scene<'_>) -> Result<()> {
        let (started, mut has_sample) = (Instant::now(), false);
        let mut factor = scene.speaker.about().prefixes_per_walk.map_or(0, |_| REST_AFTER_WALKS);
        while started.elapsed() < TURN
            && let Some(&(_, prefix)) =
                self.due.iter().filter_map(BTreeSet::first).find(|(due, _)| *due <= started)
            && let Some(mut watched) = self.forget(prefix)
        {
            // Silent routes all leak alike, and asking about each neighbour is slow.
            let with_hearers =
                watched.injection.audience != Audience::Nobody || !std::mem::replace(&mut has_sample, true);
            let (fault, lags) = self.fault(prefix, &watched, with_hearers, scene).await?;
            let now = Instant::now();
            let Some(fault) = fault else {
                self.undone.remove(&(prefix, watched.kind));
                self.watch(prefix, Watched { due: now + ROUND, wrong_since: None, ..watched });
                continue;
            };
            factor = 0;
            let (since, patience) = (*watched.wrong_since.get_or_insert(now), fault.patience(lags));
            if patience.is_zero() || (now - since >= patience && !scene.is_busy) {
                self.take_back(prefix, &watched, &fault, scene);
            } else {
                let wrong_since = watched.wrong_since.filter(|_| !scene.is_busy);
                self.watch(prefix, Watched { due: now + AFTER_FAULT, wrong_since, ..watched });
            }
        }
        self.rests_until = Instant::now() + (started.elapsed() * factor).clamp(REST, ROUND);
        Ok(())
    }

    async fn fault(
        &self,
        prefix: Prefix,
        Watched { kind, injection, before, .. }: &Watched,
        with_hearers: bool,
        scene: &mut Scene<'_>,
    ) -> Result<(Option<Fault>, bool)> {
        let standing = scene.speaker.standing(prefix, with_hearers).await?;
        let source = scene.with_engine(|engine| engine.session(injection.source?.session).copied());
        let lags = standing.as_ref().is_some_and(|standing| standing.lags);
        let in_router = standing
            .as_ref()
            .and_then(|it| effects::in_router(injection, source.as_ref(), it, before, scene.neighbors));
        if in_router.is_some() || standing.is_some_and(|standing| standing.place == Place::Yielded) {
            return Ok((in_router, lags));
        }
        Ok(match self.kernel.as_ref().zip(scene.with_engine(|engine| Probe::new(engine, prefix))) {
            Some((kernel, probe)) => {
                (probe.fault(kernel, injection, *kind == OverrideKind::Copy, before).await?, lags)
            }
            None => (None, lags),
        })
    }

    fn take_back(&mut self, prefix: Prefix, watched: &Watched, fault: &Fault, scene: &Scene<'_>) {
        let kind = watched.kind;
        let cause = format!("the {kind} for {prefix} is taken back, as {}", fault.in_words());
        tracing::warn!("{cause}");
        if matches!(fault, Fault::Leak(_)) && kind != OverrideKind::Copy {
            let (scope, rest) = match watched.injection.audience {
                Audience::Nobody => (Scope::Nothing, "override"),
                Audience::Internal => (Scope::Silent, "route that neighbours may hear of"),
                _ => (Scope::Copies, "announcement"),
            };
            self.narrowed = Some((scope.min(self.scope()), format!("{cause}, and so is every other {rest}")));
            return;
        }
        let times = self.undone.get(&(prefix, kind)).map_or(0, |undone| undone.times);
        let pause = if let Fault::Idle(_) = fault { RETRY_IDLE } else { RETRY_HARMFUL };
        let until = Some(Instant::now() + pause * (1 << times.min(MOST_DOUBLINGS)));
        self.undone.insert((prefix, kind), Undone { cause, times: times + 1, until });
        scene.engine.borrow_mut().iter_mut().for_each(|engine| engine.bar(prefix, kind));
    }

    /// Lets back those whose pause is over or, with `all`, every one. Forgets those that have lost their cause.
    pub fn retry(&mut self, engine: &mut Engine, all: bool) {
        let now = Instant::now();
        self.narrowed.take_if(|_| all);
        self.undone.retain(|&(prefix, kind), undone| {
            let is_wanted = engine.wants(prefix, kind);
            if undone.until.take_if(|until| all || !is_wanted || *until <= now).is_some() {
                engine.unbar(prefix, kind);
            }
            is_wanted
        });
    }

    pub fn alarm(&self) -> Option<String> {
        let first = self
            .narrowed
            .iter()
            .map(|(_, cause)| cause)
            .chain(self.undone.values().map(|it| &it.cause))
            .next()?;
        let more = self.undone.len() - usize::from(self.narrowed.is_none());
        Some(if more == 0 { first.clone() } else { format!("{first}; {more} more are taken back too") })
    }
}
