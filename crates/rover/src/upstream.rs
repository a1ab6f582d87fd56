//! The way to the recursive resolver, which we do not trust. Every query passes here, at a bounded rate.

use std::{
    collections::HashMap,
    net::SocketAddr,
    num::NonZeroU32,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use hickory_net::{
    DnsHandle, NetError,
    proto::{
        op::{DnsRequest, DnsResponse, Edns, Query, ResponseCode},
        rr::RecordType,
    },
    runtime::TokioRuntimeProvider,
};
use tokio::time::{Instant, sleep_until, timeout};

use crate::{record::SRO, transport};

const TIMEOUT: Duration = Duration::from_secs(2);
const ATTEMPTS: usize = 2;
/// Replies are kept before they are validated, so a forged one must not stay long.
const LONGEST_KEPT: u32 = 30;
const MOST_KEPT: usize = 2000;

#[derive(Clone)]
pub(crate) struct Upstream {
    address: SocketAddr,
    spacing: Duration,
    state: Arc<Mutex<State>>,
}

struct State {
    next_turn: Instant,
    /// Replies about zones. The validator asks for the same ones for every prefix.
    kept: HashMap<Query, (DnsResponse, Instant)>,
}

impl Upstream {
    pub fn new(address: SocketAddr, rate: NonZeroU32) -> Self {
        let state = State { next_turn: Instant::now(), kept: HashMap::new() };
        Upstream { address, spacing: Duration::from_secs(1) / rate.get(), state: Arc::new(Mutex::new(state)) }
    }

    fn with_state<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        work(&mut self.state.lock().unwrap_or_else(PoisonError::into_inner))
    }

    async fn wait_for_turn(&self) {
        let turn = self.with_state(|state| {
            let turn = state.next_turn.max(Instant::now());
            state.next_turn = turn + self.spacing;
            turn
        });
        sleep_until(turn).await;
    }

    async fn ask(self, mut request: DnsRequest) -> Result<DnsResponse, NetError> {
        let about_zone = request.queries.first().filter(|query| query.query_type != SRO).cloned();
        let kept =
            about_zone.as_ref().and_then(|query| self.with_state(|state| state.kept.get(query).cloned()));
        if let Some((reply, _)) = kept.filter(|(_, until)| Instant::now() < *until) {
            return Ok(reply);
        }
        request.edns.get_or_insert_with(Edns::new).enable_dnssec();
        // A resolver that validates would otherwise hide a bad answer behind SERVFAIL.
        request.metadata.checking_disabled = true;
        let mut reply = Err(NetError::Timeout);
        for _ in 0..ATTEMPTS {
            self.wait_for_turn().await;
            if let Ok(outcome) = timeout(TIMEOUT, transport::exchange(self.address, &request)).await {
                reply = outcome.map_err(|error| format!("{}: {error:#}", self.address).into());
                break;
            }
        }
        let reply = reply?;
        if !matches!(reply.response_code, ResponseCode::NoError | ResponseCode::NXDomain) {
            return Err(format!("the resolver answers \"{}\"", reply.response_code).into());
        }
        if let Some(query) = about_zone {
            let records = reply.all_sections().filter(|record| record.record_type() != RecordType::OPT);
            let ttl = records.map(|record| record.ttl).min().unwrap_or(0).min(LONGEST_KEPT);
            self.with_state(|state| {
                if state.kept.len() >= MOST_KEPT {
                    state.kept.clear();
                }
                state.kept.insert(query, (reply.clone(), Instant::now() + Duration::from_secs(ttl.into())));
            });
        }
        Ok(reply)
    }
}

impl DnsHandle for Upstream {
    type Response = BoxStream<'static, Result<DnsResponse, NetError>>;
    type Runtime = TokioRuntimeProvider;

    fn send(&self, request: DnsRequest) -> Self::Response {
        stream::once(self.clone().ask(request)).boxed()
    }
}
