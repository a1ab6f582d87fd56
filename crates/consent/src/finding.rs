//! Alarms and notices.

use routewarden_core::Vrp;
use serde::{Deserialize, Serialize};

use crate::{Kind, Party, Proof, bytes::Hash};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    /// The same cause always gives the same.
    pub id: String,
    pub kind: Kind,
    /// When it was first found.
    pub time: i64,
    /// The one that it is about, and then those under it.
    pub victims: Vec<Party>,
    pub perpetrator: Option<Party>,
    pub vrps: Vec<Vrp>,
    pub message: String,
    /// With one, the alarm is accountable.
    pub proof: Option<Proof>,
}

impl Finding {
    /// `evidence` tells it from others of its kind about that victim.
    pub(crate) fn new(kind: Kind, victim: Party, evidence: &[u8], message: String) -> Finding {
        let id = Hash::of(
            &[kind.as_str().as_bytes(), victim.key.as_slice(), victim.manifest.as_bytes(), evidence].concat(),
        );
        let id = id.to_string()[..12].into();
        Finding {
            id,
            kind,
            time: 0,
            victims: vec![victim],
            perpetrator: None,
            vrps: Vec::new(),
            message,
            proof: None,
        }
    }

    pub(crate) fn by(self, perpetrator: &Party) -> Finding {
        Finding { perpetrator: Some(perpetrator.clone()), ..self }
    }
}
