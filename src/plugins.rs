//! The kinds of router that this build supports.

use anyhow::{Context, Result};
use routewarden_speaker::Plugin;

pub const PLUGINS: &[&dyn Plugin] =
    &[&routewarden_gobgp::Gobgp, &routewarden_bird::Bird, &routewarden_frr::Frr, &crate::api::Attached];

pub fn find(kind: &str) -> Result<&'static dyn Plugin> {
    PLUGINS.iter().copied().find(|plugin| plugin.kind().eq_ignore_ascii_case(kind)).with_context(|| {
        let kinds: Vec<_> = PLUGINS.iter().map(|plugin| plugin.kind()).collect();
        format!("unknown kind {kind:?}: expected one of \"{}\"", kinds.join("\", \""))
    })
}
