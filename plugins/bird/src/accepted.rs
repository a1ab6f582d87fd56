//! Turns what BIRD sends on our session into events: every route that it holds, with its label.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use foldhash::HashMap;
use routewarden_core::{
    Asn, Attributes, COMMUNITY_ADMINISTRATOR, Event, LargeCommunity, Prefix, RouteKey, SessionId, View,
    first_as,
};
use routewarden_speaker::{
    tags,
    wire::{Nlri, Update},
};

use crate::{
    control::Control,
    protocols::{self, Registry},
};

// The labels that the hook's filter rw_to_sidecar adds.
const NEIGHBOR: u32 = 4;
const UNDERLAY: LargeCommunity = [COMMUNITY_ADMINISTRATOR, 0, 20];
const ORIGINATED: LargeCommunity = [COMMUNITY_ADMINISTRATOR, 0, 21];
const UNRESOLVED: LargeCommunity = [COMMUNITY_ADMINISTRATOR, 0, 22];

pub struct Accepted {
    registry: Registry,
    local_asn: Asn,
    /// BIRD gives one path id to all the routes of a source. A withdrawal has no other clue.
    sources: HashMap<u32, (SessionId, Asn)>,
    /// The routes that are not BGP's: `None` for one that forwards, else the route that we originate.
    others: BTreeMap<Nlri, Option<Arc<Attributes>>>,
}

impl Accepted {
    pub fn new(registry: Registry, local_asn: Asn) -> Self {
        Accepted { registry, local_asn, sources: HashMap::default(), others: BTreeMap::new() }
    }

    pub async fn read(&mut self, updates: Vec<Update>, control: &mut Control) -> Result<Vec<Event>> {
        let mut events = Vec::new();
        let mut underlay_changed = false;
        for update in updates {
            for nlri @ (prefix, path_id) in update.withdrawn {
                if let Some(other) = self.others.remove(&nlri) {
                    underlay_changed |= other.is_none();
                    events.push(self.own_route(prefix));
                } else if let Some(&(session, _)) = self.sources.get(&path_id) {
                    events.push(imported(prefix, RouteKey { session, path_id }, None));
                }
            }
            for (labelled, routes) in update.announced {
                let labels = &labelled.large_communities;
                let is_label = |community: &&LargeCommunity| {
                    tags::is_tag(community) || community[..2] == [COMMUNITY_ADMINISTRATOR, NEIGHBOR]
                };
                let mut route = Attributes {
                    large_communities: labels.iter().filter(|label| !is_label(label)).copied().collect(),
                    ..Attributes::clone(&labelled)
                };
                route.next_hop = route.next_hop.filter(|_| !labels.contains(&UNRESOLVED));
                if labels.contains(&UNDERLAY) || labels.contains(&ORIGINATED) {
                    // Its preference puts it above any BGP route.
                    let own = labels.contains(&ORIGINATED).then(|| {
                        Arc::new(Attributes { local_pref: Some(u32::MAX), next_hop: None, ..route })
                    });
                    for nlri in routes {
                        underlay_changed |=
                            self.others.insert(nlri, own.clone()) == Some(None) || own.is_none();
                        events.push(self.own_route(nlri.0));
                    }
                    continue;
                }
                let label = labels
                    .iter()
                    .find(|label| label[..2] == [COMMUNITY_ADMINISTRATOR, NEIGHBOR])
                    .map(|label| Asn(label[2]));
                // It is our own, or one that the guard refused.
                if label == Some(Asn::ZERO) {
                    continue;
                }
                let route = Arc::new(route);
                for (prefix, path_id) in routes {
                    if let Some(session) =
                        self.source(path_id, label, &labelled, control, &mut events).await?
                    {
                        events.push(imported(prefix, RouteKey { session, path_id }, Some(route.clone())));
                    }
                }
            }
        }
        if underlay_changed {
            events.push(Event::RouterUnderlay(
                self.others.iter().filter(|(_, own)| own.is_none()).map(|((prefix, _), _)| *prefix).collect(),
            ));
        }
        Ok(events)
    }

    /// Takes back those of the `refused` routes that BIRD may have sent us as accepted. Of a neighbour
    /// with several paths, we cannot tell which it was.
    pub fn without(&self, refused: &[Event]) -> Vec<Event> {
        let mut only_path = HashMap::default();
        for (path_id, (session, _)) in &self.sources {
            only_path.entry(*session).and_modify(|only| *only = None).or_insert(Some(*path_id));
        }
        let withdrawal = |event: &Event| match *event {
            Event::Route { prefix, key: RouteKey { session, .. }, .. } => {
                Some(imported(prefix, RouteKey { session, path_id: (*only_path.get(&session)?)? }, None))
            }
            _ => None,
        };
        refused.iter().filter_map(withdrawal).collect()
    }

    fn own_route(&self, prefix: Prefix) -> Event {
        imported(
            prefix,
            RouteKey::OWN,
            self.others.range((prefix, 0)..=(prefix, u32::MAX)).find_map(|(_, own)| own.clone()),
        )
    }

    /// The session behind a path id. In monitor mode, filters need not call us, and there is no label.
    async fn source(
        &mut self,
        path_id: u32,
        label: Option<Asn>,
        route: &Attributes,
        control: &mut Control,
        events: &mut Vec<Event>,
    ) -> Result<Option<SessionId>> {
        if let Some((session, _)) =
            self.sources.get(&path_id).filter(|(_, asn)| label.is_none_or(|label| label == *asn))
        {
            return Ok(Some(*session));
        }
        // The neighbour may be newer than our last listing.
        let exact =
            |(_, session): &(SessionId, routewarden_core::Session)| Some(session.address) == route.next_hop;
        if !self.registry.source_of(label, route.next_hop).as_ref().is_some_and(exact) {
            events.extend(self.registry.update(&protocols::list(control).await?));
        }
        let guesses = [first_as(&route.path, self.local_asn), Some(self.local_asn)].into_iter().flatten();
        let found = [label]
            .into_iter()
            .chain(guesses.map(Some))
            .find_map(|asn| self.registry.source_of(asn, route.next_hop));
        let Some((id, session)) = found else { return Ok(None) };
        // The other reader's event for it may still be on its way.
        events.push(Event::Session(id, session));
        self.sources.insert(path_id, (id, label.unwrap_or(session.asn)));
        Ok(Some(id))
    }
}

fn imported(prefix: Prefix, key: RouteKey, attributes: Option<Arc<Attributes>>) -> Event {
    Event::Route { view: View::Imported, prefix, key, attributes }
}
