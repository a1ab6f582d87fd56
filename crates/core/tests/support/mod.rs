//! A router under test: an engine, fed as a plugin would feed it.
#![allow(dead_code, clippy::unwrap_used)]

use std::{net::IpAddr, sync::Arc};

use routewarden_core::*;

pub const LOCAL: Asn = Asn(64500);
pub const CUSTOMERS: [u32; 2] = [10, 11];
pub const PEER: u32 = 20;
pub const PROVIDERS: [u32; 3] = [30, 31, 32];
pub const ROUTE_SERVER: u32 = 40;
pub const IBGP: u32 = LOCAL.0;
pub const ALL: [u32; 8] = [10, 11, 20, 30, 31, 32, 40, IBGP];

pub fn prefix(text: &str) -> Prefix {
    text.parse().unwrap()
}

pub fn address(neighbor: u32) -> IpAddr {
    IpAddr::from([192, 0, 2, neighbor as u8])
}

pub fn key(neighbor: u32) -> RouteKey {
    RouteKey { session: SessionId(neighbor), path_id: 0 }
}

pub fn settings() -> Settings {
    let entry = |asn: u32| {
        let relationship = match asn {
            10 | 11 => Relationship::Customer,
            PEER => Relationship::Peer,
            ROUTE_SERVER => Relationship::RouteServer,
            _ => Relationship::Provider,
        };
        let filtered = (asn == 11).then_some(false);
        Neighbor {
            asn: Some(Asn(asn)),
            filtered,
            trust_preventive: asn == 30,
            ..Neighbor::unnamed(relationship)
        }
    };
    let neighbors = ALL[..7].iter().copied().map(entry).collect();
    // Damping remembers the past, so only its own tests have it.
    let policy = Policy { half_life: Default::default(), ..Policy::new(LOCAL) };
    Settings { guard: GuardReach::LENGTH_AND_PATH, ..Settings::new(policy, neighbors) }
}

pub fn tables(vrps: &[(&str, u32, u32)], records: &[(u32, &[u32])]) -> Tables {
    let vrps = vrps.iter().map(|(text, length, asn)| Vrp::new(prefix(text), *length, Asn(*asn)).unwrap());
    let records = records.iter().map(|(origin, neighbors)| PathEndRecord {
        origin: Asn(*origin),
        neighbors: neighbors.iter().copied().map(Asn).collect(),
        transit: true,
        prefixes: Vec::new(),
    });
    Tables {
        vrps: Arc::new(vrps.collect()),
        path_end: Arc::new(PathEndTable::new(records).unwrap()),
        ..Tables::default()
    }
}

/// A route from `neighbor`, with the LOCAL_PREF that a valley-free import policy would give it.
pub fn attributes(neighbor: u32, path: &str, marks: Marks) -> Arc<Attributes> {
    let local_pref = Some([300, 200, 100, 200].get((neighbor / 10) as usize - 1).copied().unwrap_or(100));
    let bare = Attributes {
        next_hop: Some(address(neighbor)),
        local_pref,
        ..Attributes::with_path(path.parse().unwrap())
    };
    Arc::new(bare.marked(marks))
}

pub struct Router(pub Engine);

impl Router {
    pub fn without_tables(settings: Settings) -> Router {
        let mut engine = Engine::new(settings);
        for neighbor in ALL {
            let session = Session::new(address(neighbor), Asn(neighbor), LOCAL);
            engine.apply(Event::Session(SessionId(neighbor), session));
        }
        Router(engine)
    }

    /// A router whose one VRP is 10.0.0.0/16, up to /24, for AS1.
    pub fn new(adjust: impl FnOnce(&mut Settings)) -> Router {
        let mut settings = settings();
        adjust(&mut settings);
        let mut router = Router::without_tables(settings);
        router.0.set_tables(tables(&[("10.0.0.0/16", 24, 1)], &[]));
        router
    }

    pub fn with_version(version: Version) -> Router {
        Router::new(|settings| settings.policy.rovpp.version = version)
    }

    pub fn set(&mut self, view: View, neighbor: u32, text: &str, attributes: Option<Arc<Attributes>>) {
        self.0.apply(Event::Route { view, prefix: prefix(text), key: key(neighbor), attributes });
    }

    /// The router hears a route, and its filters refuse it.
    pub fn refuse(&mut self, neighbor: u32, text: &str, path: &str) {
        self.set(View::PrePolicy, neighbor, text, Some(attributes(neighbor, path, Marks::NONE)));
    }

    pub fn learn(&mut self, neighbor: u32, text: &str, path: &str) {
        self.learn_marked(neighbor, text, path, Marks::NONE);
    }

    pub fn learn_marked(&mut self, neighbor: u32, text: &str, path: &str, marks: Marks) {
        for view in [View::PrePolicy, View::PostPolicy] {
            self.set(view, neighbor, text, Some(attributes(neighbor, path, marks)));
        }
    }

    pub fn originate(&mut self, text: &str) {
        let attributes = Some(Arc::new(Attributes::default()));
        self.0.apply(Event::Route {
            view: View::PostPolicy,
            prefix: prefix(text),
            key: RouteKey::OWN,
            attributes,
        });
    }

    pub fn withdraw(&mut self, neighbor: u32, text: &str) {
        for view in [View::PrePolicy, View::PostPolicy] {
            self.set(view, neighbor, text, None);
        }
    }

    pub fn underlay(&mut self, routes: &[&str]) {
        self.0.apply(Event::Underlay(routes.iter().copied().map(prefix).collect()));
    }

    pub fn at(&mut self, text: &str) -> Option<Override> {
        self.0.settle();
        self.0.take_changed();
        self.0.override_at(prefix(text)).cloned()
    }

    /// The override for a prefix in short: its kind, and the neighbour that it forwards to.
    pub fn outcome(&mut self, text: &str) -> String {
        match self.at(text) {
            None => "none".into(),
            Some(Override { kind, injection: Injection { source: Some(source), .. }, .. })
                if source != RouteKey::OWN =>
            {
                format!("{kind} via {}", source.session.0)
            }
            Some(made) => made.kind.to_string(),
        }
    }
}

pub fn aspas(aspas: &[(u32, &[u32])]) -> Arc<AspaTable> {
    Arc::new(aspas.iter().map(|(customer, all)| (Asn(*customer), all.iter().copied().map(Asn))).collect())
}
