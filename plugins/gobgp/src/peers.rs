//! The router's neighbours, and the session numbers that we give them.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use anyhow::Result;
use routewarden_core::{Asn, Session, SessionId, is_link_local};
use routewarden_speaker::PeerKey;

use crate::{
    api::{Api, pb},
    codec, neighbor,
};

const ESTABLISHED: i32 = 6;

#[derive(Clone, Debug)]
pub struct Peer {
    pub session: Session,
    /// Its address as gobgpd writes it, with any interface name.
    pub name: String,
    pub router_id: String,
    pub established: bool,
    /// In seconds. Only a listing tells this and the fields below.
    pub hold_time: u64,
    pub reflector_client: bool,
    /// Its paths may hold our own AS.
    pub may_loop: bool,
    /// Its routes go to a VRF or to the route server's table, which we leave alone.
    pub apart: bool,
    /// It is the sidecar, of this run or another.
    pub ours: bool,
}

impl Peer {
    pub fn read(peer: pb::Peer) -> Option<Peer> {
        let (conf, state) = (peer.conf?, peer.state?);
        let address = codec::address(state.neighbor_address.as_bytes())?;
        let asn = Asn(if state.peer_asn != 0 { state.peer_asn } else { conf.peer_asn });
        Some(Peer {
            session: Session {
                interface: state.neighbor_address.split_once('%').and_then(|(_, name)| name.parse().ok()),
                router_id: state.router_id.parse().map_or(0, Ipv4Addr::to_bits),
                ..Session::new(address, asn, Asn(conf.local_asn))
            },
            name: state.neighbor_address,
            router_id: state.router_id,
            established: state.session_state == ESTABLISHED,
            hold_time: peer
                .timers
                .and_then(|timers| timers.state)
                .map_or(0, |timers| timers.negotiated_hold_time),
            reflector_client: peer.route_reflector.is_some_and(|role| role.is_client),
            may_loop: conf.allow_own_asn > 0,
            ours: conf.description == neighbor::DESCRIPTION,
            apart: !conf.vrf.is_empty() || peer.route_server.is_some_and(|role| role.is_client),
        })
    }

    pub fn key(&self) -> PeerKey {
        PeerKey::of(&self.session)
    }

    /// Every neighbour. gobgpd counts their routes for this, so it is slow with a full table.
    pub async fn list(api: &Api) -> Result<Vec<Peer>> {
        let replies: Vec<pb::ListPeerResponse> = api.list("ListPeer", pb::Empty {}).await?;
        Ok(replies.into_iter().filter_map(|reply| Peer::read(reply.peer?)).collect())
    }
}

/// What the watches and the speaker share about neighbours.
#[derive(Clone)]
pub struct Registry(Arc<Mutex<Entries>>);

#[derive(Default)]
struct Entries {
    ids: BTreeMap<PeerKey, SessionId>,
    /// By session number, as the latest peer event left each.
    peers: Vec<Peer>,
    /// As the latest listing left each. The events of GoBGP 3 name no interface, and give
    /// the router's own AS whichever it speaks as.
    listed: BTreeMap<PeerKey, Peer>,
    member_asn: Option<Asn>,
    /// The sidecar's own address as a neighbour. Its routes are no input.
    own: Option<IpAddr>,
}

impl Entries {
    /// gobgpd speaks as the member AS only within the confederation, and tells of it in no other way.
    fn completed(&self, peer: &Peer) -> Peer {
        let listed = self.listed.get(&peer.key()).unwrap_or(peer).session;
        let (interface, local_asn) = (peer.session.interface.or(listed.interface), listed.local_asn);
        let member = Some(local_asn) == self.member_asn && peer.session.asn != local_asn;
        let session = Session { interface, local_asn, member, ..peer.session };
        Peer { session, ..peer.clone() }
    }
}

impl Registry {
    pub fn new(own: Option<IpAddr>, member_asn: Option<Asn>) -> Self {
        Registry(Arc::new(Mutex::new(Entries { own, member_asn, ..Entries::default() })))
    }

    fn lock(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Records a peer event. Returns the session and its number, unless we leave the neighbour alone.
    pub fn update(&self, peer: &Peer) -> Option<(SessionId, Session)> {
        let entries = &mut *self.lock();
        let peer = &entries.completed(peer);
        let is_apart = entries.listed.get(&peer.key()).is_some_and(|listed| listed.apart || listed.ours);
        if is_apart || entries.own == Some(peer.session.address) {
            return None;
        }
        let id = *entries.ids.entry(peer.key()).or_insert(SessionId(entries.peers.len() as u32));
        match entries.peers.get_mut(id.0 as usize) {
            Some(known) if peer.established => *known = peer.clone(),
            Some(known) => known.established = false,
            None => entries.peers.push(peer.clone()),
        }
        Some((id, peer.session))
    }

    pub fn note_listing(&self, listed: &mut [Peer]) {
        let entries = &mut *self.lock();
        entries.listed = listed.iter().map(|peer| (peer.key(), peer.clone())).collect();
        listed.iter_mut().for_each(|peer| *peer = entries.completed(peer));
        entries.peers = entries.peers.iter().map(|peer| entries.completed(peer)).collect();
    }

    /// Whether a neighbour has come up that only a new listing can tell the interface of.
    pub fn lacks_interface(&self) -> bool {
        let is_vague = |Session { address, interface, .. }| is_link_local(address) && interface.is_none();
        self.lock().peers.iter().any(|peer| peer.established && is_vague(peer.session))
    }

    pub fn id(&self, key: PeerKey) -> Option<SessionId> {
        self.lock().ids.get(&key).copied()
    }

    pub fn peer(&self, id: SessionId) -> Option<Peer> {
        self.lock().peers.get(id.0 as usize).cloned()
    }

    /// The neighbours whose sessions the watches believe to be up.
    pub fn established(&self) -> Vec<PeerKey> {
        self.lock().peers.iter().filter(|peer| peer.established).map(Peer::key).collect()
    }
}
