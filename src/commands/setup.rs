//! `routewarden setup`: prints the hook for a router.

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, bail};
use routewarden_speaker::RouterSettings;

use super::output;
use crate::{plugins, policy_file::PolicyFile};

#[derive(clap::Args)]
pub struct Args {
    /// The policy file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The router to print it for, if the policy has several
    #[arg(long, value_name = "NAME")]
    router: Option<String>,
}

pub async fn run(args: Args) -> Result<()> {
    let file = PolicyFile::load(&args.config)?;
    let routers = file.select_routers(args.router.as_deref())?;
    let router = match routers[..] {
        [router] => router,
        [] => bail!("{} has no [[router]]", args.config.display()),
        _ => {
            let names: Vec<_> = routers.iter().map(|router| &router.name).collect();
            bail!("{} has several routers: choose one of {names:?} with --router", args.config.display())
        }
    };
    let plugin = plugins::find(&router.kind)?;
    // The router need not be running yet. If it is, its filters can be looked at.
    let speaker = tokio::time::timeout(Duration::from_secs(2), plugin.connect(router)).await;
    let about = speaker.ok().and_then(Result::ok).map(|speaker| speaker.about().clone());
    let member_asn = router.member_asn.or(about.as_ref().and_then(|about| about.member_asn));
    output::print_text(&plugin.hook(&RouterSettings { member_asn, ..router.clone() }, &file.policy)?)?;
    about.iter().flat_map(|about| &about.warnings).for_each(|warning| tracing::warn!("{warning}"));
    Ok(())
}
