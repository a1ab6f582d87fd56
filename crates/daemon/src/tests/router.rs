//! One router's task and its reconciler, on a paused clock.

use std::{
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};

use routewarden_base::{
    alarms::{AlarmKind, Alarms},
    lock,
};
use routewarden_core::{
    Asn, Engine,
    Forwarding::{Discard, Underlying, Via},
    Tables, Vrp,
};
use routewarden_driver::Place;
use tokio::{
    sync::{mpsc, watch},
    time::{Instant, sleep},
};

use super::{COVER, HOLE, PLUGINS, Scripted, alarms, eventually, hijack, policy, scripted::SECOND};
use crate::{
    alerts::Outbox,
    controls::Controls,
    handle::Survey,
    incidents::History,
    policy_file::PolicyFile,
    router::Router,
    shared::{Config, Shared},
};

/// Runs `test` once a hijack is discarded, and then stops the router. Returns how long the stop took.
async fn with_a_discard(name: &str, test: impl AsyncFnOnce(&Scripted, &Shared)) -> Duration {
    let file =
        PolicyFile::parse(Path::new("policy"), "/policy".into(), &policy(&[name], ""), &PLUGINS).unwrap();
    let vrps = Arc::new([Vrp::exact(COVER.parse().unwrap(), Asn(1))].into_iter().collect());
    let config = Config {
        tables: Some(Tables { vrps, ..Tables::default() }),
        ..Config::new(&file, &Controls::default(), Vec::new())
    };
    let state_dir = tempfile::tempdir().unwrap();
    let shared = Arc::new(Shared {
        handed: Default::default(),
        state_dir: state_dir.path().into(),
        config: watch::Sender::new(Arc::new(config)),
        alarms: Alarms::default(),
        sources: Mutex::default(),
        book: Mutex::default(),
        routers: Mutex::default(),
        hub: Arc::default(),
        history: History::new(state_dir.path()).0,
        outbox: Outbox::open(state_dir.path()),
        orders: mpsc::channel(1).0,
    });
    let (scripted, (stop, stopped)) = (Scripted::named(name), watch::channel(false));
    let (router, questions) = Router::new(file.routers[0].clone(), shared.clone(), stopped, false);
    let script = async {
        hijack(&scripted);
        eventually("a discard", || scripted.forwarding() == [Discard] && shared.is_ready()).await;
        test(&scripted, &shared).await;
        stop.send_replace(true);
        Instant::now()
    };
    let (clean, stopped_at) = tokio::join!(router.run(questions), script);
    assert!(clean && scripted.forwarding().is_empty() && scripted.script().guard.is_none());
    stopped_at.elapsed()
}

#[tokio::test(start_paused = true)]
async fn an_override_is_applied_once_and_goes_with_its_cause() {
    with_a_discard("once", async |router, _| {
        sleep(Duration::from_secs(600)).await;
        assert_eq!(router.script().applied, 1);
        router.withdraw(HOLE);
        eventually("no override", || router.forwarding().is_empty()).await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn an_answer_from_the_middle_of_a_flap_is_asked_for_again() {
    with_a_discard("flap", async |router, _| {
        router.script().best_once.insert(COVER.parse().unwrap(), SECOND);
        router.announce_by_second(COVER, "64497 2 1");
        eventually("a detour", || router.forwarding() == [Via([192, 0, 2, 2].into())]).await;
        assert!(router.script().best_once.is_empty());
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_refused_change_raises_an_alarm_and_is_tried_again() {
    with_a_discard("refusing", async |router, shared| {
        router.script().refuses_overrides = true;
        router.announce("10.0.6.0/24", "64496 666");
        eventually("the alarm", || alarms(shared) == [AlarmKind::Discard, AlarmKind::InjectFailed]).await;
        router.script().refuses_overrides = false;
        eventually("both", || router.forwarding() == [Discard; 2] && alarms(shared) == [AlarmKind::Discard])
            .await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn what_lost_its_cause_during_an_outage_is_withdrawn_after_it() {
    with_a_discard("outage", async |router, shared| {
        router.script().is_down = true;
        eventually("the alarm", || alarms(shared) == [AlarmKind::RouterDown] && !shared.is_ready()).await;
        router.withdraw(HOLE);
        router.script().is_down = false;
        eventually("no override", || router.forwarding().is_empty() && alarms(shared).is_empty()).await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn overrides_go_with_the_hook_and_come_back_with_it() {
    with_a_discard("unhooked", async |router, shared| {
        router.script().lacks_hook = true;
        eventually("none", || router.forwarding().is_empty() && alarms(shared) == [AlarmKind::HookMissing])
            .await;
        router.script().lacks_hook = false;
        eventually("the discard", || router.forwarding() == [Discard] && shared.is_ready()).await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn an_override_that_does_nothing_is_taken_back_and_tried_again_later() {
    with_a_discard("beaten", async |router, shared| {
        router.script().place = Some(Place::Beaten);
        eventually("a mask", || router.forwarding() == [Underlying]).await;
        eventually("the alarm", || alarms(shared) == [AlarmKind::OverrideUndone]).await;
        router.script().place = Some(Place::Best);
        eventually("the discard", || {
            router.forwarding() == [Discard] && alarms(shared) == [AlarmKind::Discard]
        })
        .await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_router_that_does_not_answer_holds_up_neither_questions_nor_a_stop() {
    let stopping = with_a_discard("silent", async |router, shared| {
        router.script().answers_after = Duration::from_secs(3600);
        sleep(Duration::from_secs(10)).await;
        let mut survey = Survey::of(lock(&shared.routers).values(), Engine::route_count);
        sleep(Duration::from_millis(1)).await;
        assert!(survey.gather(Duration::ZERO) && survey.answers == [2]);
    })
    .await;
    assert!(stopping < Duration::from_secs(10), "{stopping:?}");
}

#[tokio::test(start_paused = true)]
async fn a_stop_is_heard_during_a_flood() {
    let stopping = with_a_discard("flooded", async |router, _| {
        router.script().floods = true;
        router.announce("10.0.6.0/24", "64496 666");
        sleep(Duration::from_secs(2)).await;
        assert_eq!(router.forwarding().len(), 1, "the lookups have come to an end");
    })
    .await;
    assert!(stopping < Duration::from_millis(10), "{stopping:?}");
}
