//! Path-end records that a prefix's holder has made. Each binds that prefix, and no AS.

use std::collections::BTreeMap;

use crate::{PathEndTable, Prefix};

/// Only the longest prefix that holds a route counts, so an empty table shields what lies under it.
/// The text names their source.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct PrefixRecords(pub BTreeMap<Prefix, PathEndTable>, pub &'static str);

impl PrefixRecords {
    pub fn binding(&self, prefix: Prefix) -> Option<&PathEndTable> {
        if self.0.is_empty() {
            return None;
        }
        self.0.get(&prefix).or_else(|| Some(prefix.ancestors_in(&self.0).next()?.1))
    }
}
