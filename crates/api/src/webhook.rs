//! Posts each alarm and its end to a URL, in order.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, anyhow};
use routewarden_base::{
    alarms::AlarmKind,
    events::{Event, EventKind},
    net::client,
};
use routewarden_daemon::{policy_file::Webhook, shared::Shared};
use serde::Serialize;
use tokio::sync::broadcast::{Receiver, error::RecvError};
use ureq::http::StatusCode;

use crate::pb;

const TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(60);

#[derive(Serialize)]
struct Body<'a> {
    asn: u32,
    #[serde(flatten)]
    event: &'a pb::Event,
}

fn post(webhook: &Webhook, body: &[u8]) -> Result<StatusCode> {
    let request = client::agent(&webhook.url, &webhook.tls, TIMEOUT)?.post(&webhook.url);
    // A redirect would turn the POST into a GET, and the alarm would pass for delivered.
    let request = request.config().max_redirects(0).build();
    Ok(request.content_type("application/json").send(body)?.status())
}

/// Runs for good, with whatever webhook the policy has at the time.
pub async fn deliver(mut alarms: Receiver<Event>, shared: Arc<Shared>) {
    loop {
        let event = match alarms.recv().await {
            Ok(event) if event.alarm == Some(AlarmKind::WebhookFailed) => continue,
            Ok(event) => event,
            Err(RecvError::Lagged(count)) => {
                EventKind::Lost.event(format!("{count} alarm events were not sent"))
            }
            Err(RecvError::Closed) => return,
        };
        let (event, mut pause) = (pb::Event::from(event), FIRST_RETRY);
        while try_once(&event, &shared).await {
            tokio::time::sleep(pause).await;
            pause = LONGEST_RETRY.min(2 * pause);
        }
    }
}

/// Returns whether to try again.
async fn try_once(event: &pb::Event, shared: &Shared) -> bool {
    let (webhook, asn) = {
        let file = &shared.config.borrow().file;
        (file.webhook.clone(), file.policy.asn.0)
    };
    let Some(webhook) = webhook else {
        shared.alarms.set(AlarmKind::WebhookFailed, "webhook", None);
        return false;
    };
    let (host, body) = (client::host(&webhook.url).to_string(), serde_json::to_vec(&Body { asn, event }));
    let posted = tokio::task::spawn_blocking(move || post(&webhook, &body?))
        .await
        .unwrap_or_else(|error| Err(anyhow!(error)));
    // These are about one event, which must not hold up the rest.
    let is_final = |status| {
        matches!(
            status,
            StatusCode::BAD_REQUEST | StatusCode::PAYLOAD_TOO_LARGE | StatusCode::UNPROCESSABLE_ENTITY
        )
    };
    let (failure, again) = match posted {
        Ok(status) if status.is_success() => (None, false),
        Ok(status) if is_final(status) => (Some(format!("{host} refused an event with {status}")), false),
        Ok(status) => (Some(format!("{host} answers {status}; trying again")), true),
        Err(error) => (Some(format!("{host}: {error:#}; trying again")), true),
    };
    shared.alarms.set(AlarmKind::WebhookFailed, "webhook", failure);
    again
}
