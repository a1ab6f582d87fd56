//! Lists by which a source of trust other than the RPKI adds VRPs and records of its own.

use std::{path::Path, sync::Arc};

use anyhow::Result;
use routewarden_base::dynamic::Comparable;
use routewarden_core::{PrefixRecords, Vrp, VrpTable};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::input::Content;

/// A list that may only grow. Its entries mean something to its [`Supplement`] alone.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedList {
    version: u32,
    #[serde(rename = "disco")]
    pub entries: Vec<Value>,
}

pub trait Supplement: Comparable {
    /// Reads a list, and verifies it.
    fn read(&self, name: &Path, content: Content) -> Result<SignedList>;

    /// What the lists add to `rpki`. With no time, nothing expires.
    fn additions(&self, rpki: &VrpTable, lists: &[&SignedList], now: Option<i64>) -> Additions;
}

pub struct Additions {
    pub vrps: Arc<VrpTable>,
    pub records: PrefixRecords,
    /// The VRPs whose own prefix and origin the RPKI finds invalid.
    pub contradicted: Vec<Vrp>,
    pub good_until: Option<i64>,
}
