//! The opt-in part of the guard: gobgpd fetches our VRPs by RTR, and the hook refuses invalid routes.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Result, ensure};
use routewarden_wire::rtr::Rtr;
use tokio::time::{Instant, sleep};

use crate::{
    api::{Api, pb},
    codec,
    hook::NOBODY,
    sets::SetKind,
};

/// The neighbours whose routes the hook validates: all or none.
const SWITCH: &str = "rw-validated";
/// Names the server that we added, so that a later run can tell it from the operator's.
const NOTE: &str = "rw-rtr-server";
/// How long gobgpd keeps the VRPs without us, in seconds. It ignores the timers of End of Data.
const LIFETIME: i64 = 172_800;
const CONNECTING: Duration = Duration::from_secs(5);
const LOADING: Duration = Duration::from_secs(180);
/// For gobgpd to finish with a deleted server's connection. It goes by address, and would take
/// that connection's end for its successor's.
const CLOSING: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct RtrGuard {
    /// The server that gobgpd fetches from, and the serial that it was last seen to have.
    synced: Option<(Rtr, u32)>,
}

impl RtrGuard {
    /// Returns once gobgpd validates against all that `rtr` serves or, with `None`, not at all.
    pub async fn set(&mut self, api: &Api, rtr: Option<&Rtr>) -> Result<()> {
        let address = rtr.map(Rtr::address);
        if rtr.is_none() {
            api.fill_list(SetKind::Neighbor, SWITCH, &[NOBODY.into()]).await?;
        }
        let known = self.synced.as_ref().map(|(rtr, serial)| (rtr.address(), *serial));
        self.forget(api, address).await?;
        api.fill_list(SetKind::AsPath, NOTE, address.map(note).as_slice()).await?;
        if let Some(rtr) = rtr {
            let serial = match known {
                Some(known) if known == (rtr.address(), rtr.serial()) => known.1,
                _ => sync(api, rtr).await?,
            };
            self.synced = Some((rtr.clone(), serial));
            let everyone = [NOBODY, "0.0.0.0/0", "::/0"].map(String::from);
            api.fill_list(SetKind::Neighbor, SWITCH, &everyone).await?;
        }
        Ok(())
    }

    /// Deletes each server that this run or another has added, apart from `kept`.
    pub async fn forget(&mut self, api: &Api, kept: Option<SocketAddr>) -> Result<()> {
        let noted = api.read_set(SetKind::AsPath, NOTE).await?.unwrap_or_default().list;
        let known = self.synced.take().map(|(rtr, _)| rtr.address());
        for old in noted.iter().filter_map(|entry| read_note(entry)).chain(known) {
            if Some(old) != kept && state(api, old).await?.is_some() {
                delete(api, old).await?;
            }
        }
        Ok(())
    }

    /// Makes sure that routes which are filtered now meet the latest VRPs.
    pub async fn catch_up(&mut self, api: &Api) -> Result<()> {
        if let Some((rtr, serial)) = &mut self.synced {
            *serial = sync(api, rtr).await?;
        }
        Ok(())
    }
}

/// The entry is a regular expression to gobgpd, so it has no brackets.
fn note(server: SocketAddr) -> String {
    format!("{} port {}", server.ip(), server.port())
}

fn read_note(entry: &str) -> Option<SocketAddr> {
    let (address, port) = entry.split_once(" port ")?;
    Some(SocketAddr::new(address.parse().ok()?, port.parse().ok()?))
}

/// Waits until gobgpd has the latest table, and returns its serial.
async fn sync(api: &Api, rtr: &Rtr) -> Result<u32> {
    let (address, started) = (rtr.address(), Instant::now());
    let mut added = None;
    loop {
        let (asked, serial, count) = (Instant::now(), rtr.serial(), rtr.vrp_count());
        let state = state(api, address).await?;
        let connected = state.filter(|state| state.up);
        let fetched = connected.filter(|state| state.serial == serial);
        let fetched = fetched.map(|state| state.record_ipv4 as usize + state.record_ipv6 as usize);
        match added {
            _ if fetched == Some(count) => return Ok(serial),
            Some(_) if fetched.is_some() => return Ok(serial),
            Some(at) => ensure!(
                connected.is_some() || asked - at < CONNECTING,
                "gobgpd does not connect to our RTR server at {address}: see [rtr] in the policy file"
            ),
            // gobgpd would wait 30 s to dial again. It also keeps withdrawn VRPs after a Cache Reset.
            None if connected.is_none() || fetched.is_some() => {
                if state.is_some() {
                    delete(api, address).await?;
                }
                let request = pb::AddRpkiRequest {
                    address: address.ip().to_string(),
                    port: address.port().into(),
                    lifetime: LIFETIME,
                };
                api.command("AddRpki", request).await?;
                added = Some(Instant::now());
                continue;
            }
            None => {}
        }
        ensure!(started.elapsed() < LOADING, "gobgpd has not fetched the VRPs in {LOADING:?}");
        // gobgpd walks all its VRPs to answer, and loads none meanwhile.
        sleep(Duration::from_millis(10).max(asked.elapsed() * 3)).await;
    }
}

async fn state(api: &Api, server: SocketAddr) -> Result<Option<pb::rpki::State>> {
    let replies: Vec<pb::ListRpkiResponse> = api.list("ListRpki", pb::Empty {}).await?;
    let is_it = |conf: &pb::rpki::Conf| {
        codec::address(conf.address.as_bytes()) == Some(server.ip())
            && conf.remote_port == u32::from(server.port())
    };
    let mut servers = replies.into_iter().filter_map(|reply| reply.server);
    Ok(servers
        .find(|listed| listed.conf.as_ref().is_some_and(is_it))
        .map(|listed| listed.state.unwrap_or_default()))
}

async fn delete(api: &Api, server: SocketAddr) -> Result<()> {
    // gobgpd ignores the request's port, and looks for the server under this text.
    api.command("DeleteRpki", pb::DeleteRpkiRequest { address: server.to_string() }).await?;
    sleep(CLOSING).await;
    Ok(())
}
