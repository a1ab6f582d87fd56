//! A router's neighbours, and the session numbers that we give them.

use std::collections::BTreeMap;

use foldhash::HashMap;
use routewarden_core::{NeighborKey, Session, SessionId, is_link_local};

/// A neighbour, with what more its plugin must know of it.
#[derive(Clone, Copy)]
pub struct Registered<T> {
    pub session: Session,
    pub is_up: bool,
    pub more: T,
}

/// A number is never given out twice.
#[derive(Default)]
pub struct Registry<T> {
    ids: HashMap<NeighborKey, SessionId>,
    entries: Vec<Registered<T>>,
    /// What the router's own commands call them. One neighbour may have several names.
    pub names: BTreeMap<String, SessionId>,
}

impl<T: Default> Registry<T> {
    pub fn id(&self, key: NeighborKey) -> Option<SessionId> {
        self.ids.get(&key).copied()
    }

    pub fn get(&self, id: SessionId) -> Option<&Registered<T>> {
        self.entries.get(id.0 as usize)
    }

    pub fn iter(&self) -> impl Iterator<Item = (SessionId, &Registered<T>)> {
        (0..).map(SessionId).zip(&self.entries)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (SessionId, &mut Registered<T>)> {
        (0..).map(SessionId).zip(&mut self.entries)
    }

    pub fn take_down(&mut self, id: SessionId) {
        self.entries[id.0 as usize].is_up = false;
    }

    /// Finds a neighbour, or adds it as down. Also tells whether it is new.
    pub fn register(&mut self, key: NeighborKey, session: Session) -> (SessionId, &mut Registered<T>, bool) {
        let next = SessionId(self.entries.len() as u32);
        let id = *self.ids.entry(key).or_insert(next);
        self.entries.extend((id == next).then(|| Registered { session, is_up: false, more: T::default() }));
        (id, &mut self.entries[id.0 as usize], id == next)
    }

    /// Whether a neighbour has come up that only a new listing can tell the interface of.
    pub fn lacks_interface(&self) -> bool {
        self.entries
            .iter()
            .any(|it| it.is_up && is_link_local(it.session.address) && it.session.interface.is_none())
    }
}
