//! The commands that change what a running sidecar does.

use anyhow::Result;
use routewarden_api::pb;
use routewarden_base::{
    output::{self, Format},
    time::Span,
};
use routewarden_core::Resource;
use serde::Serialize;

use super::client::{Sidecar, reply};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Withdraw every override of ROV++ at once, and make no more. Plain ROV goes on
    Pause {
        /// End the pause after this long, such as 30m [default: at `resume`]
        #[arg(long = "for", value_name = "SPAN")]
        span: Option<Span>,
        /// Withdraw masks and copies too, so that only the guard acts
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        call: Call,
    },
    /// End a pause
    Resume(Call),
    /// Keep ROV++ off a prefix or an origin for a while
    Exempt {
        /// A prefix, with all that overlaps it, or an origin
        #[arg(value_name = "PREFIX|AS")]
        resource: Resource,
        /// For how long [default: 1h]
        #[arg(long = "for", value_name = "SPAN")]
        span: Option<Span>,
        /// End the exemption now
        #[arg(long, conflicts_with = "span")]
        remove: bool,
        #[command(flatten)]
        call: Call,
    },
    /// Read the policy and the tables again, and fail if a file is bad
    Reload(Call),
    /// Let through the removal of VRPs that the brake holds back
    Confirm {
        /// Only the removals under this trust anchor
        #[arg(long, value_name = "NAME")]
        trust_anchor: Option<String>,
        #[command(flatten)]
        call: Call,
    },
    /// End the holds on a prefix or an origin, and clear their alarms
    Release {
        /// A prefix, with all under it, or an origin
        #[arg(value_name = "PREFIX|AS")]
        resource: Resource,
        #[command(flatten)]
        call: Call,
    },
}

#[derive(clap::Args)]
pub struct Call {
    /// How to print the result
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    #[command(flatten)]
    sidecar: Sidecar,
}

impl Call {
    fn print<T: Serialize>(
        &self,
        outcome: Result<tonic::Response<T>, tonic::Status>,
        words: impl FnOnce(T) -> String,
    ) -> Result<()> {
        match self.format {
            Format::Json => output::print_json([reply(outcome)?]),
            Format::Table => output::print_lines([words(reply(outcome)?)]),
        }
    }
}

pub async fn run(command: Command) -> Result<()> {
    use Command::{Confirm, Exempt, Pause, Release, Reload, Resume};
    let (Pause { call, .. }
    | Resume(call)
    | Exempt { call, .. }
    | Reload(call)
    | Confirm { call, .. }
    | Release { call, .. }) = &command;
    let mut client = call.sidecar.connect().await?;
    let seconds = |span: &Option<Span>| span.map(|span| span.0.as_secs());
    match &command {
        Pause { span, all, .. } => {
            call.print(client.pause(pb::PauseRequest { seconds: seconds(span), all: *all }).await, |reply| {
                let what = if *all { "every override" } else { "ROV++" };
                format!("{what} is paused until {}", reply.until.as_deref().unwrap_or("`routewarden resume`"))
            })
        }
        Resume(_) => call.print(client.resume(pb::ResumeRequest {}).await, |reply| {
            if reply.was_paused { "ROV++ has resumed" } else { "ROV++ was not paused" }.into()
        }),
        Exempt { resource, remove: true, .. } => {
            let outcome =
                client.remove_exemption(pb::RemoveExemptionRequest { resource: resource.to_string() }).await;
            call.print(outcome, |_| format!("{resource} is no longer exempt"))
        }
        Exempt { resource, span, .. } => {
            let outcome = client
                .add_exemption(pb::AddExemptionRequest {
                    resource: resource.to_string(),
                    seconds: seconds(span),
                })
                .await;
            call.print(outcome, |reply| format!("{resource} is exempt until {}", reply.until))
        }
        Reload(_) => call.print(client.reload(pb::ReloadRequest {}).await, |_| {
            "the policy and the files are reloaded".into()
        }),
        Confirm { trust_anchor, .. } => {
            let outcome = client
                .confirm_removals(pb::ConfirmRemovalsRequest { trust_anchor: trust_anchor.clone() })
                .await;
            call.print(outcome, |reply| format!("VRPs removed: {}", reply.vrps))
        }
        Release { resource, .. } => {
            let outcome =
                client.release_holds(pb::ReleaseHoldsRequest { resource: resource.to_string() }).await;
            call.print(outcome, |reply| {
                format!("holds ended: {}; alarms cleared: {}", reply.holds, reply.downgrades)
            })
        }
    }
}
