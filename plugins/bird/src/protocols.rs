//! BIRD's BGP protocols, as `show protocols all` gives them, and the session numbers that we give them.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use anyhow::{Result, anyhow};
use routewarden_core::{Asn, Event, Session, SessionId};

use crate::{control::Control, hook::SESSIONS};

const PROTOCOL_LINE: u16 = 1002;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Protocol {
    pub name: String,
    pub session: Session,
    pub established: bool,
    pub reflector_client: bool,
    /// Numbers that change whenever its filtered routes do.
    pub filtered: Vec<u64>,
}

/// Every BGP protocol that has one neighbour, our own among them.
pub async fn list(control: &mut Control) -> Result<Vec<Protocol>> {
    let mut protocols: Vec<Protocol> = Vec::new();
    let outcome = control.ask("show protocols all", |code, line| read_line(&mut protocols, code, line));
    outcome.await?.map_err(|refusal| anyhow!("BIRD does not list its protocols: {refusal}"))?;
    protocols
        .retain(|protocol| !protocol.session.address.is_unspecified() && protocol.session.asn != Asn::ZERO);
    Ok(protocols)
}

pub fn read_line(protocols: &mut Vec<Protocol>, code: u16, line: &str) {
    if code == PROTOCOL_LINE {
        protocols.push(Protocol {
            name: line.split(' ').next().unwrap_or_default().into(),
            session: Session {
                address: Ipv4Addr::UNSPECIFIED.into(),
                asn: Asn::ZERO,
                local_asn: Asn::ZERO,
                router_id: 0,
            },
            established: false,
            reflector_client: false,
            filtered: Vec::new(),
        });
    } else if let (Some(protocol), Some((key, value))) = (protocols.last_mut(), line.split_once(':')) {
        protocol.read(key.trim(), value.trim());
    }
}

impl Protocol {
    fn read(&mut self, key: &str, value: &str) {
        let session = &mut self.session;
        let first = value.split([' ', '%']).next().unwrap_or_default();
        match key {
            "BGP state" => self.established = value == "Established",
            "Neighbor address" => session.address = first.parse().unwrap_or(session.address),
            "Neighbor AS" => session.asn = first.parse().unwrap_or(Asn::ZERO),
            "Local AS" => session.local_asn = first.parse().unwrap_or(Asn::ZERO),
            "Neighbor ID" => session.router_id = first.parse().map_or(0, Ipv4Addr::to_bits),
            "Session" => self.reflector_client = value.contains("route-reflector"),
            "Routes" => self.filtered.extend(
                value.split(", ").find_map(|part| part.strip_suffix(" filtered")?.parse::<u64>().ok()),
            ),
            // The columns are: received, rejected, filtered.
            "Import updates" => self
                .filtered
                .extend(value.split_whitespace().nth(2).and_then(|count| count.parse::<u64>().ok())),
            _ => {}
        }
    }

    pub fn is_ours(&self) -> bool {
        SESSIONS.contains(&self.name.as_str())
    }
}

/// The neighbours that have been seen, by session number.
#[derive(Clone, Default)]
pub struct Registry(Arc<Mutex<Vec<(String, Session)>>>);

impl Registry {
    fn lock(&self) -> MutexGuard<'_, Vec<(String, Session)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes in a listing, and returns an event for each session that is new or has changed.
    pub fn update(&self, protocols: &[Protocol]) -> Vec<Event> {
        let mut known = self.lock();
        let mut events = Vec::new();
        for Protocol { name, session, .. } in protocols.iter().filter(|protocol| !protocol.is_ours()) {
            let at = known.iter().position(|(other, _)| other == name).unwrap_or_else(|| {
                known.push((name.clone(), Session { router_id: u32::MAX, ..*session }));
                known.len() - 1
            });
            // A session that is down shows no router id.
            if known[at].1 != *session && (session.router_id != 0 || known[at].1.router_id == u32::MAX) {
                known[at].1 = *session;
                events.push(Event::Session(SessionId(at as u32), *session));
            }
        }
        events
    }

    pub fn named(&self, name: &str) -> Option<SessionId> {
        self.lock().iter().position(|(known, _)| known == name).map(|at| SessionId(at as u32))
    }

    pub fn session(&self, id: SessionId) -> Option<Session> {
        self.lock().get(id.0 as usize).map(|(_, session)| *session)
    }

    /// The session that a route came by. A filter can tell us its AS, but not its address.
    pub fn source_of(&self, asn: Option<Asn>, next_hop: Option<IpAddr>) -> Option<(SessionId, Session)> {
        let known = self.lock();
        let candidates = known.iter().enumerate().map(|(at, (_, session))| (SessionId(at as u32), *session));
        let fit = |session: &Session| {
            (
                Some(session.address) == next_hop,
                next_hop.is_some_and(|hop| hop.is_ipv4() == session.address.is_ipv4()),
            )
        };
        candidates
            .filter(|(_, session)| asn.map_or(fit(session).0, |asn| asn == session.asn))
            .rev()
            .max_by_key(|(_, session)| fit(session))
    }
}
