//! Posts each alarm and its end to a URL, in order.

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Result, anyhow, ensure};
use serde::Serialize;
use tokio::sync::broadcast::{Receiver, error::RecvError};
use ureq::http::{StatusCode, Uri};

use super::EventKind;
use crate::{
    alarms::AlarmKind,
    api::pb,
    net::{client, tls::ClientTls},
    sidecar::Shared,
};

const TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Webhook {
    /// Its path is often a secret, and is never shown.
    url: Uri,
    tls: ClientTls,
}

#[derive(Serialize)]
struct Body<'a> {
    asn: u32,
    #[serde(flatten)]
    event: &'a pb::Event,
}

impl Webhook {
    pub fn new(url: &str, ca: Option<PathBuf>) -> Result<Webhook> {
        let url: Uri = url.trim().parse().unwrap_or_default();
        ensure!(
            matches!(url.scheme_str(), Some("http" | "https")) && !client::host(&url).is_empty(),
            "`webhook` must be a URL that begins with https:// or http://"
        );
        Ok(Webhook { url, tls: ClientTls { ca, identity: None } })
    }

    fn post(&self, body: &[u8]) -> Result<StatusCode> {
        let request = client::agent(&self.url, &self.tls, TIMEOUT)?.post(&self.url);
        // A redirect would turn the POST into a GET, and the alarm would pass for delivered.
        let request = request.config().max_redirects(0).build();
        Ok(request.content_type("application/json").send(body)?.status())
    }

    /// Runs for good, with whatever webhook the policy has at the time.
    pub async fn deliver(mut alarms: Receiver<pb::Event>, shared: Arc<Shared>) {
        loop {
            let event = match alarms.recv().await {
                Ok(event) if event.detail.as_deref() == Some(AlarmKind::WebhookFailed.as_str()) => continue,
                Ok(event) => event,
                Err(RecvError::Lagged(count)) => {
                    EventKind::Lost.event(format!("{count} alarm events were not sent"))
                }
                Err(RecvError::Closed) => return,
            };
            let mut pause = FIRST_RETRY;
            while try_once(&event, &shared).await {
                tokio::time::sleep(pause).await;
                pause = LONGEST_RETRY.min(2 * pause);
            }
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
    let posted = tokio::task::spawn_blocking(move || webhook.post(&body?))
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
