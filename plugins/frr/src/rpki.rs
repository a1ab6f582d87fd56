//! Points bgpd at our RTR server, and tells when it has caught up.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Result;
use routewarden_core::{Asn, Vrp, VrpTable};
use routewarden_driver::Table;
use routewarden_wire::rtr::Rtr;
use serde::Deserialize;
use tokio::time::{Instant, sleep};

use crate::{
    config::Config,
    notation,
    vty::{Refusal, Vty},
};

/// Longer than the retry time that our server gives.
const PATIENCE: Duration = Duration::from_secs(20);
/// bgpd needs about a tenth of this to store a VRP, if it has a CPU to itself.
const PATIENCE_PER_VRP: Duration = Duration::from_micros(100);
const POLL: Duration = Duration::from_millis(25);
/// Tells our cache from the operator's.
pub const PREFERENCE: &str = " preference 157";

#[derive(Default)]
pub struct Rpki {
    vrps: Arc<VrpTable>,
    /// The VRPs of the last change that bgpd applies last, and whether each must be there.
    awaited: Vec<(Vrp, bool)>,
    /// How many VRPs that change had.
    changed: usize,
}

/// The configuration line of our cache, if bgpd has it.
pub fn cache_line(config: &Config) -> Option<&String> {
    config.rpki.iter().find(|line| line.starts_with("rpki cache ") && line.ends_with(PREFERENCE))
}

/// bgpd has one table of VRPs. If the operator fills it or tests it, it is theirs.
pub fn is_theirs(config: &Config) -> bool {
    let mut tests = config.their_maps().flat_map(|(_, entries)| entries).flat_map(|entry| &entry.lines);
    config.rpki.iter().any(|line| line.starts_with("rpki cache ") && !line.ends_with(PREFERENCE))
        || tests.any(|line| line.starts_with("match rpki "))
}

/// From FRR 10 on, each VRF has VRPs of its own, and ours go to the default one.
pub fn reaches(table: &Table, version: &str) -> bool {
    *table == Table::Main || version.starts_with("8.") || version.starts_with("9.")
}

/// Once its last cache is deleted, such a bgpd validates by the table that it has freed, and can
/// crash. That ends when it next tries to start the RPKI: at `rpki start`, or on leaving that node.
pub fn keeps_freed_table(version: &str) -> bool {
    let numbers = version.split(['.', '-']).map_while(|number| number.parse::<u32>().ok());
    numbers.take(2).lt([10, 4])
}

impl Rpki {
    /// Makes bgpd use the cache at this address, or not ours at all. Returns whether that is new.
    pub async fn connect(
        vty: &mut Vty,
        config: &Config,
        version: &str,
        cache: Option<SocketAddr>,
    ) -> Result<Result<bool, Refusal>> {
        let target = cache.map(|cache| format!(" {} {}{PREFERENCE}", cache.ip(), cache.port()));
        let present = cache_line(config);
        // One that bgpd has had since its start, and never reached, is dialled again only after ten minutes.
        let is_idle = present.is_some()
            && has(vty, &Vrp::new("192.0.0.8/32".parse()?, 32, Asn::ZERO)?).await?.is_none();
        if !is_idle
            && present.is_some() == target.is_some()
            && present.zip(target.as_ref()).is_none_or(|(line, target)| line.ends_with(target))
        {
            return Ok(Ok(false));
        }
        let transport =
            if version.starts_with("8.") || version.starts_with("9.") || version.starts_with("10.0") {
                ""
            } else {
                " tcp"
            };
        let mut old = present.map(|line| format!("no {line}"));
        if let Some(removal) = old.take_if(|_| keeps_freed_table(version)) {
            for command in ["configure terminal", "rpki"] {
                vty.text(command).await?;
            }
            _ = (vty.ask_after(Some(&removal), "exit").await?, vty.ask("end").await?);
        }
        let edits = old.into_iter().chain(target.map(|target| format!("rpki cache{transport}{target}")));
        let lines: Vec<String> = ["rpki".into()].into_iter().chain(edits).chain(["exit".into()]).collect();
        Ok(vty.configure(&lines).await?.map(|()| cache.is_some()))
    }

    /// Waits for bgpd to come back to a server that has started anew, and to take its table.
    pub async fn wait_for_return(server: &Rtr) {
        let deadline = Instant::now() + PATIENCE;
        while !server.has_clients() && Instant::now() < deadline {
            sleep(POLL).await;
        }
        // bgpd shows the old VRPs until it has stored all the new ones, and nothing tells them apart.
        sleep(POLL * 4 + Duration::from_micros(5) * server.vrp_count() as u32).await;
    }

    pub fn expect(&mut self, vrps: &Arc<VrpTable>) {
        if !Arc::ptr_eq(&self.vrps, vrps) {
            // Additions are sent first, and each kind in order.
            let (mut last, mut changed) = ([None; 2], 0);
            for (vrp, added) in self.vrps.changes(vrps).filter(|(vrp, _)| !vrp.prefix().is_default()) {
                (last[usize::from(!added)], changed) = (Some((vrp, added)), changed + 1);
            }
            if changed > 0 {
                (self.awaited, self.changed) = (last.into_iter().flatten().collect(), changed);
            }
            self.vrps = vrps.clone();
        }
    }

    /// Waits until bgpd has the VRPs that were last expected. Returns whether it does.
    pub async fn wait(&mut self, vty: &mut Vty) -> Result<bool> {
        let deadline = Instant::now() + PATIENCE + PATIENCE_PER_VRP * self.changed as u32;
        while let Some((vrp, wanted)) = self.awaited.last() {
            let found = has(vty, vrp).await?;
            if found == Some(*wanted) {
                self.awaited.pop();
            } else if found.is_none()
                && vty.ask("show rpki cache-server").await?.is_ok_and(|it| it.trim().is_empty())
            {
                // Our cache has been deleted, which the next check finds.
                break;
            } else if Instant::now() > deadline {
                return Ok(false);
            } else {
                sleep(POLL).await;
            }
        }
        Ok(true)
    }
}

/// Whether bgpd has a VRP. `None` while it has no cache.
async fn has(vty: &mut Vty, vrp: &Vrp) -> Result<Option<bool>> {
    #[derive(Deserialize)]
    struct Covering {
        prefixes: Vec<Record>,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Record {
        prefix_len_min: u8,
        prefix_len_max: u8,
        asn: serde_json::Value,
    }
    let reply = vty.ask(&format!("show rpki prefix {} json", vrp.prefix())).await?.unwrap_or_default();
    let is_it = |record: &Record| {
        (record.prefix_len_min, record.prefix_len_max, notation::asn_in_json(&record.asn))
            == (vrp.prefix().length(), vrp.max_length(), Some(vrp.asn()))
    };
    Ok(serde_json::from_str::<Covering>(&reply).ok().map(|covering| covering.prefixes.iter().any(is_it)))
}

#[test]
fn the_freed_table_is_kept_until_10_4() {
    assert!(["8.4.4", "9.1", "10.0-dev", "10.3", "10.3.1"].into_iter().all(keeps_freed_table));
    assert!(!["10.4.0", "10.10", "11.0"].into_iter().any(keeps_freed_table));
}
