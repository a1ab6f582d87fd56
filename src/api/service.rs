//! Answers API calls from the sidecar's state.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use futures_util::stream::{self, BoxStream};
use routewarden_core::{
    AsPath, Engine, Forwarding, Marks, Override, OverrideKind, Prefix, Rejection, Source, Vrp,
};
use tokio::task::block_in_place;
use tonic::{Request, Response, Status};

use super::pb;
use crate::{
    input,
    sidecar::{Shared, lock, router::RouterState},
    tables::{SourceState, provenance},
};

#[derive(Clone)]
pub struct Service(pub Arc<Shared>);

type Reply<T> = Result<Response<T>, Status>;
type Items<T> = BoxStream<'static, Result<T, Status>>;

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
        let items: Vec<T> = block_in_place(|| {
            chosen
                .flat_map(|(name, state)| {
                    lock(state).engine.as_ref().map(|engine| list(name, engine)).unwrap_or_default()
                })
                .collect()
        });
        Ok(Response::new(Box::pin(stream::iter(items.into_iter().map(Ok)))))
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
}

fn source_status(source: &SourceState) -> pb::SourceStatus {
    let state = match (&source.loaded, source.stale) {
        (None, _) => "loading",
        (_, false) => "fresh",
        (_, true) => "stale",
    };
    pb::SourceStatus {
        name: source.settings.name.clone(),
        kind: source.settings.kind.to_string(),
        state: state.into(),
        records: source.loaded.as_ref().map_or(0, |loaded| loaded.contents.count()) as u64,
        age: source.loaded.as_ref().map(|loaded| input::now().saturating_sub(loaded.as_of).max(0) as u64),
        error: source.error.clone(),
    }
}

fn vrp(sources: &[SourceState], vrp: &Vrp) -> pb::Vrp {
    let (sources, trust_anchors) = provenance(sources, vrp);
    pb::Vrp {
        prefix: vrp.prefix().to_string(),
        max_length: vrp.max_length().into(),
        asn: vrp.asn().0,
        sources,
        trust_anchors,
    }
}

fn rejected(
    router: &str,
    sources: &[SourceState],
    Rejection { prefix, route, session, hijack, reason, vrps }: Rejection,
) -> pb::RejectedRoute {
    pb::RejectedRoute {
        router: router.into(),
        prefix: prefix.to_string(),
        as_path: route.path.to_string(),
        neighbor: route.source.neighbor.map(|asn| asn.0),
        neighbor_address: session.map(|session| session.address.to_string()).unwrap_or_default(),
        rov: route.verdict.rov.to_string(),
        path_end: route.verdict.path_end.to_string(),
        aspa: route.verdict.aspa.to_string(),
        hijack,
        reason,
        vrps: vrps.iter().map(|each| vrp(sources, each)).collect(),
    }
}

fn standing(router: &str, prefix: Prefix, made: &Override) -> pb::Override {
    pb::Override {
        router: router.into(),
        prefix: prefix.to_string(),
        kind: made.kind.to_string(),
        cover: made.cover.map(|cover| cover.to_string()),
        neighbor: made.neighbor.map(|asn| asn.0),
        next_hop: if let Forwarding::Via(next_hop) = made.injection.forwarding {
            Some(next_hop.to_string())
        } else {
            None
        },
        reason: made.reason().to_string(),
    }
}
