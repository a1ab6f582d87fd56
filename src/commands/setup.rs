//! `routewarden setup`: prints the hook for a router.

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, bail};
use routewarden_base::output;
use routewarden_core::Neighbor;
use routewarden_driver::NO_COPIES;

use crate::plugins::load_policy;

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
    let file = load_policy(&args.config)?;
    let routers = file.select_routers(args.router.as_deref())?;
    let router = match routers[..] {
        [router] => router,
        [] => bail!("{} has no [[router]]", args.config.display()),
        _ => {
            let names: Vec<_> = routers.iter().map(|router| &router.name).collect();
            bail!("{} has several routers: choose one of {names:?} with --router", args.config.display())
        }
    };
    // The router need not be running yet. If it is, its filters can be looked at.
    let speaker = tokio::time::timeout(Duration::from_secs(2), router.connect()).await;
    let (mut settings, mut warnings) = (router.settings.clone(), Vec::new());
    if let Ok(Ok(mut speaker)) = speaker {
        let about = speaker.about().clone();
        settings.member_asn = settings.member_asn.or(about.member_asn);
        settings
            .neighbors
            .extend(about.members.iter().map(|asn| Neighbor { asn: Some(*asn), ..Neighbor::UNLISTED }));
        let limits = speaker.limits(&file.policy).await.unwrap_or_default().into_iter();
        // Before the calls are in place, each neighbour would draw a warning.
        let lasting = limits.filter(|limit| !limit.what.ends_with(NO_COPIES));
        warnings
            .extend(about.warnings.into_iter().chain(lasting.map(|it| format!("{}: {}", it.what, it.fix))));
    }
    output::print_text(&router.driver.0.hook(&settings, file.policy.asn)?)?;
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(())
}
