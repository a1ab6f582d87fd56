//! The wire form of the attributes that we pass on without reading, such as extended communities.
//!
//! gobgpd's events give them as protobuf messages of dozens of kinds. Only a listing gives their
//! bytes, so a route that has any is looked up when it is to be sent over the BGP session.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use anyhow::Result;
use routewarden_core::{Attributes, Family, Injection};
use routewarden_driver::Change;

use crate::{
    api::{self, Api, Table, pb},
    codec::Decoder,
};

/// The type codes of ORIGIN, AS_PATH, NEXT_HOP, MED, LOCAL_PREF, COMMUNITIES, MP_REACH_NLRI,
/// MP_UNREACH_NLRI and LARGE_COMMUNITY.
const READ: [u8; 9] = [1, 2, 3, 4, 5, 8, 14, 15, 32];
const ORIGINATOR_ID: u8 = 9;
const OPTIONAL: u8 = 0x80;
const EXTENDED_LENGTH: u8 = 0x10;

/// From the plugin's form of [`Attributes::other`] to the wire's.
pub struct Unread(HashMap<Box<[u8]>, Vec<u8>>);

impl Unread {
    pub async fn fetch(api: &Api, changes: &[Change]) -> Result<Self> {
        let has_unread = |injection: &Injection| {
            injection.attributes.as_ref().is_some_and(|route| !route.other.is_empty())
        };
        let wanted = changes.iter().filter(|(_, injection)| injection.as_ref().is_some_and(has_unread));
        let (mut forms, mut decoder) = (HashMap::new(), Decoder::new(api.version));
        for family in Family::ALL {
            // A preventive announcement is made from a cover. gobgpd's own lookup of shorter
            // prefixes panics on an IPv4-mapped one, which any neighbour can send.
            let own = wanted.clone().map(|(prefix, _)| *prefix).filter(|prefix| prefix.family() == family);
            let covering: BTreeSet<_> = own
                .flat_map(|prefix| std::iter::successors(Some(prefix), |prefix| prefix.parent()))
                .collect();
            let lookups = covering.into_iter().map(|prefix| api.exact(prefix));
            let request = pb::ListPathRequest {
                table_type: api.version.number(Table::Global as i32),
                family: Some(api::family(family)),
                prefixes: lookups.collect(),
                enable_attribute_binary: true,
                ..Default::default()
            };
            // No prefixes would mean the whole table.
            if request.prefixes.is_empty() {
                continue;
            }
            let replies: Vec<pb::ListPathResponse> = api.list("ListPath", request).await?;
            for path in
                replies.into_iter().filter_map(|reply| reply.destination).flat_map(|found| found.paths)
            {
                let unread = path
                    .pattrs_binary
                    .iter()
                    .filter(|bytes| bytes.get(1).is_some_and(|code| !READ.contains(code)));
                let wire = unread.flat_map(|bytes| bytes.iter().copied()).collect();
                forms.extend(decoder.attributes(path)?.map(|route| (route.other[..].into(), wire)));
            }
        }
        Ok(Unread(forms))
    }

    /// `None` if gobgpd no longer has a route with these attributes.
    pub fn in_wire_form(&self, injection: &Injection) -> Option<Injection> {
        let mut injection = injection.clone();
        if let Some(route) = injection.attributes.as_mut().filter(|route| !route.other.is_empty()) {
            let other = self.0.get(&route.other[..])?.clone().into();
            *route = Arc::new(Attributes { other, ..Attributes::clone(route) });
        }
        Some(injection)
    }
}

/// Adds ORIGINATOR_ID to attributes in wire form, unless they have it.
pub fn with_originator(attributes: &[u8], router_id: u32) -> Vec<u8> {
    let mut rest = attributes;
    loop {
        let length = match *rest {
            [_, ORIGINATOR_ID, ..] => return attributes.into(),
            [flags, _, high, low, ..] if flags & EXTENDED_LENGTH != 0 => {
                4 + usize::from(u16::from_be_bytes([high, low]))
            }
            [_, _, length, ..] => 3 + usize::from(length),
            _ => return [attributes, &[OPTIONAL, ORIGINATOR_ID, 4], &router_id.to_be_bytes()].concat(),
        };
        rest = rest.get(length..).unwrap_or_default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_originator_is_added_once() {
        let others = [0xd0, 16, 0, 2, 0, ORIGINATOR_ID, 0x40, 6, 0];
        let added = with_originator(&others, 7);
        assert_eq!(added, [&others[..], &[0x80, 9, 4, 0, 0, 0, 7]].concat());
        assert_eq!(with_originator(&added, 8), added);
    }
}
