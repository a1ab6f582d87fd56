//! Turns the sidecar's state into the API's messages.

use routewarden_core::{Forwarding, Override, Prefix, Rejection, Vrp};

use super::pb;
use crate::{
    downgrades::Event,
    input,
    tables::{SourceState, provenance},
};

pub fn source_status(source: &SourceState) -> pb::SourceStatus {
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
        held_back: source.braked.iter().map(|braked| braked.count() as u64).sum(),
    }
}

pub fn vrp(sources: &[SourceState], vrp: &Vrp) -> pb::Vrp {
    let (sources, trust_anchors) = provenance(sources, vrp);
    pb::Vrp {
        prefix: vrp.prefix().to_string(),
        max_length: vrp.max_length().into(),
        asn: vrp.asn().0,
        sources,
        trust_anchors,
    }
}

pub fn rejected(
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
        held: route.verdict.held,
        hijack,
        reason,
        vrps: vrps.iter().map(|each| vrp(sources, each)).collect(),
    }
}

pub fn standing(router: &str, prefix: Prefix, made: &Override) -> pb::Override {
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

pub fn downgrade(event: &Event) -> pb::Downgrade {
    let range = &event.range;
    pb::Downgrade {
        change: range.change.to_string(),
        prefix: range.prefix.to_string(),
        min_length: range.min_length.into(),
        max_length: range.max_length.into(),
        origin: range.origin.map(|asn| asn.0),
        except: range.except.iter().map(Prefix::to_string).collect(),
        reason: range.reason(),
        time: input::show_time(event.at),
        watched: event.watched,
        routes: event.route_names().collect(),
    }
}

pub fn hold(vrp: &Vrp, until: i64) -> pb::Hold {
    pb::Hold {
        prefix: vrp.prefix().to_string(),
        max_length: vrp.max_length().into(),
        asn: vrp.asn().0,
        until: input::show_time(until),
    }
}
