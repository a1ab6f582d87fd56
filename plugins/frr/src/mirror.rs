//! Learns that a denied route has been withdrawn, which BMP monitoring never tells.
//!
//! Route mirroring does. But with `bmp mirror` set and no station connected, FRR 10.3 corrupts its
//! heap, and up to 10.6 bgpd can crash there. So the hook leaves it out, and we turn it on only
//! where it is safe. On the other versions each denied route is looked up again and again.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use routewarden_driver::Notice;
use tokio::{sync::mpsc::Sender, time::sleep};

use crate::{config::Config, feed::SharedFeed, paths::family_word, vty::Vty};

const TARGET: &str = "bmp targets routewarden";
const POLL: Duration = Duration::from_millis(200);
const BATCH: usize = 200;
const REST_PER_WORK: u32 = 19;
/// A batch that took longer was waiting for a busy bgpd, and was not the cause.
const LONGEST_REST: Duration = Duration::from_secs(1);
const ABSENT: &str = "Network not in table";

pub fn is_safe(version: &str) -> bool {
    let mut numbers = version.split(|c: char| !c.is_ascii_digit()).map(str::parse::<u32>);
    matches!((numbers.next(), numbers.next()), (Some(Ok(major)), Some(Ok(minor))) if !((10, 3)..(10, 7)).contains(&(major, minor)))
}

/// Whether our BMP target mirrors. `None` if there is no such target.
pub fn is_on(config: &Config) -> Option<bool> {
    let mut target =
        config.router.iter().skip_while(|line| *line != TARGET).take_while(|line| *line != "exit");
    target.next().map(|_| target.any(|line| line == "bmp mirror"))
}

pub async fn set(vty: &mut Vty, config: &Config, on: bool) -> Result<()> {
    if is_on(config) != Some(!on) {
        return Ok(());
    }
    let lines =
        [config.heading.clone(), TARGET.into(), if on { "bmp mirror" } else { "no bmp mirror" }.into()];
    vty.configure(&lines).await?.map_err(|refusal| anyhow!(refusal))
}

/// Runs for good, in place of mirroring.
pub async fn poll(feed: SharedFeed, mut vty: Vty, notices: Sender<Notice>) -> Result<()> {
    loop {
        let denied = feed.lock().denied();
        for batch in denied.chunks(BATCH) {
            let asked = Instant::now();
            let mut gone = Vec::new();
            for &(session, prefix) in batch {
                let (family, names) = (family_word(prefix.family()), feed.lock().sessions.names(session));
                let mut is_gone = !names.is_empty();
                for name in names {
                    let query =
                        format!("show bgp {family} unicast neighbors {name} received-routes {prefix}");
                    is_gone &= vty.ask(&query).await?.is_ok_and(|text| text.contains(ABSENT));
                }
                gone.extend(is_gone.then_some((session, prefix)));
            }
            let rest = LONGEST_REST.min(asked.elapsed() * REST_PER_WORK);
            if !gone.is_empty() {
                let place = notices.reserve().await?;
                // Sent under the lock, so that it cannot overtake a later announcement.
                let mut feed = feed.lock();
                place.send(Notice::Events(feed.drop_denied(gone, asked)));
            }
            sleep(rest).await;
        }
        sleep(POLL).await;
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn mirroring_is_off_where_it_can_crash_bgpd_or_the_version_is_unknown() {
        for (version, safe) in [
            ("8.4.4", true),
            ("10.2.1", true),
            ("10.3", false),
            ("10.6.1-dev", false),
            ("10.7.1", true),
            ("", false),
        ] {
            assert_eq!(super::is_safe(version), safe, "{version}");
        }
    }
}
