//! `routewarden doctor`: prints each check, and the fix for each that fails.

use std::{io::ErrorKind, os::unix::net::UnixStream, path::Path};

use anyhow::{Result, ensure};
use routewarden_api::pb;
use routewarden_base::{
    output::{self, Format},
    progress,
};
use routewarden_daemon::{
    doctor::{self, Check, Grade},
    policy_file::SYSTEM_POLICY,
    state_dir::StateDir,
};

use super::client::{self, Sidecar, reply};
use crate::plugins::load_policy;

#[derive(clap::Args)]
pub struct Args {
    /// How to print the results
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    #[command(flatten)]
    sidecar: Sidecar,
}

pub async fn run(args: Args) -> Result<()> {
    let waiting = progress::waiting("checking");
    let findings = match args.sidecar.is_named_directly() {
        true => reply(args.sidecar.connect().await?.diagnose(pb::DiagnoseRequest {}).await)?.findings,
        false => examine(args.sidecar.config.as_deref().unwrap_or(SYSTEM_POLICY.as_ref())).await?,
    };
    drop(waiting);
    match args.format {
        Format::Json => output::print_json(&findings)?,
        Format::Table => output::print_lines(findings.iter().flat_map(
            |pb::Finding { check, subject, result, message, fix }| {
                let result =
                    if result == Grade::Ok.as_str() { result.clone() } else { result.to_uppercase() };
                let fix = fix.as_ref().map(|fix| format!("{:20}fix: {fix}", ""));
                [format!("{result:<9}{check:<11}{subject}: {message}")].into_iter().chain(fix)
            },
        ))?,
    }
    let failed = findings.iter().filter(|finding| finding.result == Grade::Failed.as_str()).count();
    ensure!(failed == 0, "{failed} of {} checks failed", findings.len());
    Ok(())
}

/// A running sidecar does the checks itself, since it is its privileges that count.
async fn examine(path: &Path) -> Result<Vec<pb::Finding>> {
    let file = match load_policy(path) {
        Ok(file) => file,
        Err(error) => {
            let fix = if path.exists() {
                "correct the file there"
            } else {
                "write one with `routewarden init`, or name yours with --config"
            };
            let (name, message) = (path.to_string_lossy(), format!("{error:#}"));
            return Ok(vec![
                Check("policy", &name)
                    .fails(message.strip_prefix(&format!("{name}: ")).unwrap_or(&message), fix)
                    .into(),
            ]);
        }
    };
    let socket = StateDir::find_socket(&file);
    if let Ok(mut client) = client::on_socket(&socket).await {
        return Ok(reply(client.diagnose(pb::DiagnoseRequest {}).await)?.findings);
    }
    let name = socket.to_string_lossy();
    if UnixStream::connect(&socket).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied) {
        return Ok(vec![
            Check("privileges", &name)
                .fails("this user may not call the sidecar", "run this as root, or in the socket's group")
                .into(),
        ]);
    }
    let mut findings = doctor::from_outside(&file).await;
    findings.push(
        Check("privileges", &name).warns(
            "no sidecar is running, so these were your own privileges",
            "start it, and run this again",
        ),
    );
    Ok(findings.into_iter().map(Into::into).collect())
}
