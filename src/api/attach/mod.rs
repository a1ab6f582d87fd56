//! The kind of router whose speaker calls `Attach`. The stream waits here until the router's task takes it.

mod codec;
mod speaker;

use std::{collections::BTreeMap, sync::Mutex, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use async_trait::async_trait;
use routewarden_core::Policy;
use routewarden_speaker::{Plugin, RouterSettings, Speaker};
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::pb::{
    self,
    attach_request::{Hello, Message},
};
use crate::sidecar::{Shared, lock};

const HELLO_PATIENCE: Duration = Duration::from_secs(10);
const UNREAD_OVERRIDES: usize = 1024;

type Reply = Result<pb::AttachResponse, Status>;

struct Attachment {
    hello: Hello,
    requests: Streaming<pb::AttachRequest>,
    replies: mpsc::Sender<Reply>,
}

/// What tells whether a stream is open, and that stream until it is taken.
type Slot = (mpsc::WeakSender<Reply>, Option<Attachment>);

/// By the router's name.
static ATTACHED: Mutex<BTreeMap<String, Slot>> = Mutex::new(BTreeMap::new());

/// Returns the router's name, and its overrides.
pub async fn accept(
    shared: &Shared,
    mut requests: Streaming<pb::AttachRequest>,
) -> Result<(String, ReceiverStream<Reply>), Status> {
    let first = timeout(HELLO_PATIENCE, requests.message()).await.unwrap_or(Ok(None))?;
    let Some(Message::Hello(hello)) = first.and_then(|request| request.message) else {
        return Err(Status::invalid_argument("the first message must be Hello"));
    };
    let name = hello.router.clone();
    if !shared
        .config
        .borrow()
        .file
        .router(&name)
        .is_some_and(|router| router.kind.eq_ignore_ascii_case(Attached.kind()))
    {
        return Err(Status::not_found(format!("the policy has no router {name:?} with kind = \"attached\"")));
    }
    let mut attached = lock(&ATTACHED);
    if attached
        .get(&name)
        .and_then(|(replies, _)| replies.upgrade())
        .is_some_and(|replies| !replies.is_closed())
    {
        return Err(Status::already_exists(format!("another speaker is attached as {name:?}")));
    }
    let (replies, receiver) = mpsc::channel(UNREAD_OVERRIDES);
    attached.insert(name.clone(), (replies.downgrade(), Some(Attachment { hello, requests, replies })));
    Ok((name, ReceiverStream::new(receiver)))
}

pub struct Attached;

#[async_trait]
impl Plugin for Attached {
    fn kind(&self) -> &'static str {
        "attached"
    }

    fn validate(&self, router: &RouterSettings) -> Result<()> {
        let bare =
            RouterSettings { kernel: router.kernel, ..RouterSettings::new(&router.name, &router.kind, None) };
        ensure!(
            router.connects_like(&bare),
            "an attached router takes only `name`, `kind`, `kernel` and its neighbours"
        );
        Ok(())
    }

    fn hook(&self, _: &RouterSettings, _: &Policy) -> Result<String> {
        bail!("an attached router has no hook: {}", self.access_advice())
    }

    fn hook_advice(&self) -> &'static str {
        "none is needed"
    }

    fn access_advice(&self) -> &'static str {
        "start its speaker, which must call Attach on the API"
    }

    fn oldest_version(&self) -> &'static [u32] {
        &[]
    }

    fn is_passive(&self) -> bool {
        true
    }

    async fn connect(&self, router: &RouterSettings) -> Result<Box<dyn Speaker>> {
        let waiting = lock(&ATTACHED).get_mut(&router.name).and_then(|(_, waiting)| waiting.take());
        Ok(Box::new(speaker::Connection::new(waiting.context("no speaker has attached")?, router.kernel)?))
    }
}
