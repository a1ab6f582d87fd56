//! Quick tests with scripted routers. Those under `integration/` run the real daemons.

mod router;
mod scripted;
mod supervisor;

use std::time::Duration;

use routewarden_base::alarms::AlarmKind;

use self::scripted::Scripted;
use crate::{policy_file::Plugins, shared::Shared};

static PLUGINS: Plugins = Plugins { routers: &[&scripted::PLUGIN], trust: &[] };
const COVER: &str = "10.0.0.0/16";
const HOLE: &str = "10.0.5.0/24";

/// Each test names its own routers.
fn policy(routers: &[&str], vrps: &str) -> String {
    let entry =
        |name| format!("[[router]]\nname = '{name}'\nkind = 'scripted'\napi = '{name}'\nkernel = false\n");
    format!("asn = 64500\n[tables]\nvrps = [{vrps}]\n{}", String::from_iter(routers.iter().map(entry)))
}

fn hijack(router: &Scripted) {
    router.announce(COVER, "64496 1");
    router.announce(HOLE, "64496 666");
}

fn alarms(shared: &Shared) -> Vec<AlarmKind> {
    shared.alarms.standing().iter().map(|alarm| alarm.kind).collect()
}

async fn eventually(what: &str, holds: impl Fn() -> bool) {
    let waiting = async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(30), waiting).await.unwrap_or_else(|_| panic!("never: {what}"));
}
