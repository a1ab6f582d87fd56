//! Answers API calls from the sidecar's state.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use routewarden_core::{AsPath, Engine, Marks, OverrideKind, Prefix, Source};
use tokio::{sync::oneshot, task::block_in_place};
use tonic::{Request, Response, Status};

use super::{
    limits::{Items, Lists},
    messages::{downgrade, hold, rejected, source_status, standing, vrp},
    pb,
};
use crate::sidecar::{Order, Shared, lock, router::RouterState};

#[derive(Clone)]
pub struct Service(pub Arc<Shared>, pub Lists);

type Reply<T> = Result<Response<T>, Status>;

impl Service {
    pub fn is_ready(&self) -> bool {
        let (loaded, expected) = {
            let config = self.0.config.borrow();
            (config.tables.is_some(), config.file.routers.len())
        };
        let routers = self.routers();
        loaded && routers.len() == expected && routers.values().all(|state| lock(state).ready)
    }

    fn routers(&self) -> BTreeMap<String, Arc<Mutex<RouterState>>> {
        lock(&self.0.routers).clone()
    }

    /// Streams what `list` gives for the named router or for all. The items are gathered first, so
    /// that a slow client holds no lock.
    fn list<T: Send + 'static>(
        &self,
        router: &str,
        list: impl Fn(&str, &Engine) -> Vec<T>,
    ) -> Reply<Items<T>> {
        let routers = self.routers();
        if !router.is_empty() && !routers.contains_key(router) {
            return Err(Status::not_found(format!(
                "there is no router {router:?}: there are {:?}",
                routers.keys()
            )));
        }
        let chosen = routers.iter().filter(|(name, _)| router.is_empty() || *name == router);
        let items = self.1.stream(|| {
            chosen
                .flat_map(|(name, state)| {
                    lock(state).engine.as_ref().map(|engine| list(name, engine)).unwrap_or_default()
                })
                .collect()
        });
        items.map(Response::new)
    }

    async fn order<T>(&self, make: impl FnOnce(oneshot::Sender<T>) -> Order) -> Result<T, Status> {
        let (reply, outcome) = oneshot::channel();
        _ = self.0.orders.send(make(reply)).await;
        outcome.await.map_err(|_| Status::unavailable("the sidecar is stopping"))
    }

    fn status(&self) -> pb::Status {
        let config = self.0.config.borrow().clone();
        let states = self.routers();
        let routers = config.file.routers.iter().filter_map(|router| {
            let state = lock(states.get(&router.name)?);
            let mut overrides: BTreeMap<_, _> = OverrideKind::ALL.iter().map(|kind| (*kind, 0)).collect();
            state
                .engine
                .iter()
                .flat_map(Engine::overrides)
                .for_each(|(_, made)| *overrides.entry(made.kind).or_default() += 1);
            Some(pb::RouterStatus {
                name: router.name.clone(),
                kind: router.kind.clone(),
                version: state.version.clone().unwrap_or_default(),
                connected: state.version.is_some(),
                ready: state.ready,
                routes: state.engine.as_ref().map_or(0, Engine::route_count) as u64,
                rejected: state.engine.as_ref().map_or(0, Engine::rejected_count) as u64,
                overrides: overrides.into_iter().map(|(kind, count)| (kind.to_string(), count)).collect(),
            })
        });
        let alarms = self.0.alarms.standing().into_iter();
        pb::Status {
            ready: self.is_ready(),
            mode: config.file.mode.to_string(),
            vrps: config.tables.as_ref().map_or(0, |tables| tables.vrps.as_slice().len()) as u64,
            path_end_records: config.tables.as_ref().map_or(0, |tables| tables.path_end.records().len())
                as u64,
            aspas: config.tables.as_ref().map_or(0, |tables| tables.aspas.iter().len()) as u64,
            sources: lock(&self.0.sources).iter().map(source_status).collect(),
            routers: routers.collect(),
            alarms: alarms
                .map(|(kind, subject, message)| pb::Alarm { kind: kind.to_string(), subject, message })
                .collect(),
        }
    }
}

#[tonic::async_trait]
impl pb::routewarden_server::Routewarden for Service {
    type ListRejectedRoutesStream = Items<pb::RejectedRoute>;
    type ListOverridesStream = Items<pb::Override>;
    type ListDowngradesStream = Items<pb::Downgrade>;
    type ListHoldsStream = Items<pb::Hold>;

    async fn get_status(&self, _: Request<pb::GetStatusRequest>) -> Reply<pb::Status> {
        Ok(Response::new(block_in_place(|| self.status())))
    }

    async fn validate_routes(
        &self,
        request: Request<pb::ValidateRoutesRequest>,
    ) -> Reply<pb::ValidateRoutesResponse> {
        let config = self.0.config.borrow().clone();
        let tables = config
            .tables
            .as_ref()
            .ok_or_else(|| Status::failed_precondition("the tables have not loaded yet"))?;
        let policy = &config.file.policy;
        let source = Source::with_entry(None, None, policy);
        let sources = lock(&self.0.sources).clone();
        let judge = |(index, route): (usize, &pb::Route)| {
            let refuse = |cause: String| Status::invalid_argument(format!("route {}: {cause}", index + 1));
            let prefix = route.prefix.parse::<Prefix>().map_err(|error| refuse(error.to_string()))?;
            let path = route.as_path.parse::<AsPath>().map_err(|error| refuse(error.to_string()))?;
            let verdict = tables.judge(policy, &source, prefix, &path, Marks::NONE);
            Ok(pb::Verdict {
                rov: verdict.rov.to_string(),
                path_end: verdict.path_end.to_string(),
                aspa: verdict.aspa.to_string(),
                held: verdict.held,
                action: verdict.action.to_string(),
                reason: tables.explain(policy, &source, prefix, &path, &verdict),
                vrps: tables.vrps.covering(prefix).map(|each| vrp(&sources, each)).collect(),
            })
        };
        let verdicts = block_in_place(|| {
            request.get_ref().routes.iter().enumerate().map(judge).collect::<Result<_, Status>>()
        })?;
        Ok(Response::new(pb::ValidateRoutesResponse { verdicts }))
    }

    async fn list_rejected_routes(
        &self,
        request: Request<pb::ListRejectedRoutesRequest>,
    ) -> Reply<Items<pb::RejectedRoute>> {
        let sources = lock(&self.0.sources).clone();
        self.list(&request.get_ref().router, |name, engine| {
            engine.rejections().into_iter().map(|rejection| rejected(name, &sources, rejection)).collect()
        })
    }

    async fn list_overrides(&self, request: Request<pb::ListOverridesRequest>) -> Reply<Items<pb::Override>> {
        self.list(&request.get_ref().router, |name, engine| {
            engine.overrides().map(|(prefix, made)| standing(name, prefix, made)).collect()
        })
    }

    async fn list_downgrades(&self, _: Request<pb::ListDowngradesRequest>) -> Reply<Items<pb::Downgrade>> {
        let book = lock(&self.0.book).clone();
        self.1.stream(|| book.events.iter().map(downgrade).collect()).map(Response::new)
    }

    async fn list_holds(&self, _: Request<pb::ListHoldsRequest>) -> Reply<Items<pb::Hold>> {
        let (book, lasts) =
            (lock(&self.0.book).clone(), self.0.config.borrow().file.downgrades.hold.seconds());
        self.1
            .stream(|| book.holds.iter().map(|(vrp, since)| hold(vrp, since + lasts)).collect())
            .map(Response::new)
    }

    async fn release_holds(
        &self,
        request: Request<pb::ReleaseHoldsRequest>,
    ) -> Reply<pb::ReleaseHoldsResponse> {
        let resource = request.get_ref().resource.parse().map_err(Status::invalid_argument)?;
        match self.order(|reply| Order::Release { resource, reply }).await? {
            (0, 0) => Err(Status::not_found(format!("there is no hold or downgrade within {resource}"))),
            (holds, downgrades) => Ok(Response::new(pb::ReleaseHoldsResponse {
                holds: holds as u64,
                downgrades: downgrades as u64,
            })),
        }
    }

    async fn confirm_removals(
        &self,
        request: Request<pb::ConfirmRemovalsRequest>,
    ) -> Reply<pb::ConfirmRemovalsResponse> {
        let anchor = request.into_inner().trust_anchor;
        let under = anchor.as_ref().map(|name| format!(" under {name:?}")).unwrap_or_default();
        match self.order(|reply| Order::Confirm { anchor, reply }).await? {
            0 => Err(Status::not_found(format!("the brake holds nothing back{under}"))),
            vrps => Ok(Response::new(pb::ConfirmRemovalsResponse { vrps: vrps as u64 })),
        }
    }
}
