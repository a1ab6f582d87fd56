//! `Attach`: hands a speaker's stream, decoded, to the plugin for attached routers.

mod codec;

use std::time::Duration;

use futures_util::{Stream, StreamExt, future::ready, stream};
use routewarden_attached::{Attachment, PLUGIN, offer};
use routewarden_core::Asn;
use routewarden_daemon::shared::Shared;
use routewarden_driver::{About, Change};
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use crate::pb::{self, attach_request::Message};

const HELLO_PATIENCE: Duration = Duration::from_secs(10);
const UNREAD_OVERRIDES: usize = 1024;

/// Returns the router's name, and its overrides. They end with the fault of a bad message, if there is one.
pub async fn accept(
    shared: &Shared,
    mut requests: Streaming<pb::AttachRequest>,
) -> Result<(String, impl Stream<Item = Result<pb::AttachResponse, Status>> + use<>), Status> {
    let first = timeout(HELLO_PATIENCE, requests.message()).await.unwrap_or(Ok(None))?;
    let Some(Message::Hello(hello)) = first.and_then(|request| request.message) else {
        return Err(Status::invalid_argument("the first message must be Hello"));
    };
    let name = hello.router;
    if !shared.config.borrow().file.router(&name).is_some_and(|router| *router.plugin == PLUGIN) {
        return Err(Status::not_found(format!("the policy has no router {name:?} with kind = \"attached\"")));
    }
    let about = About {
        version: hello.version.chars().take(100).collect(),
        asn: Asn(hello.asn),
        multipath: hello.multipath,
        refreshes_itself: true,
        ..About::default()
    };
    let ((overrides, unread), (faults, fault)) = (mpsc::channel(UNREAD_OVERRIDES), mpsc::channel(1));
    let mut decoder = codec::Decoder::new(about.asn);
    let messages = requests.take_while(|request| ready(request.is_ok())).map(move |request| {
        let events =
            decoder.decode(request?).inspect_err(|error| _ = faults.try_send(format!("{error:#}")))?;
        Ok((events, decoder.has_whole_table))
    });
    if !offer(&name, Attachment { about, messages: messages.boxed(), overrides }) {
        return Err(Status::already_exists(format!("another speaker is attached as {name:?}")));
    }
    let encode = |(prefix, injection): Change| {
        Ok(pb::AttachResponse {
            prefix: prefix.to_string(),
            injection: injection.as_ref().map(codec::encode),
        })
    };
    let fault = ReceiverStream::new(fault).map(|fault| Err(Status::invalid_argument(fault)));
    Ok((name, stream::select(ReceiverStream::new(unread).map(encode), fault)))
}
