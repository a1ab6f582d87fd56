//! One `Attach` stream, as a [`Speaker`]. It has no guard, so every rejected route needs an override.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Context, Result, anyhow};
use async_trait::async_trait;
use routewarden_core::{Asn, Event, GuardReach, Prefix};
use routewarden_speaker::{
    About, Change, Configured, Failure, Feed, Footing, Guard, Health, Inspection, Notice, Speaker,
    kernel::Kernel, spawn_reader,
};
use tokio::{sync::mpsc, task::JoinSet};
use tonic::{Status, Streaming};

use super::{
    Attachment, Reply,
    codec::{self, Decoder},
};
use crate::api::pb;

const READ_PATIENCE: Duration = Duration::from_secs(30);

pub struct Connection {
    about: About,
    reader: Option<Reader>,
    replies: mpsc::Sender<Reply>,
    injected: BTreeSet<Prefix>,
    kernel: Option<Kernel>,
    tasks: JoinSet<()>,
}

struct Reader {
    requests: Streaming<pb::AttachRequest>,
    decoder: Decoder,
    replies: mpsc::Sender<Reply>,
}

impl Reader {
    async fn next(&mut self) -> Result<Vec<Event>> {
        let request = self.requests.message().await.ok().flatten().context("the speaker has detached")?;
        self.decoder.decode(request).inspect_err(|error| {
            _ = self.replies.try_send(Err(Status::invalid_argument(format!("{error:#}"))))
        })
    }
}

impl Connection {
    pub(super) fn new(Attachment { hello, requests, replies }: Attachment, kernel: bool) -> Result<Self> {
        Ok(Connection {
            reader: Some(Reader {
                requests,
                decoder: Decoder::new(Asn(hello.asn)),
                replies: replies.clone(),
            }),
            about: About {
                version: hello.version.chars().take(100).collect(),
                asn: Asn(hello.asn),
                member_asn: None,
                members: Vec::new(),
                multipath: hello.multipath,
                refreshes_itself: true,
                drifts: false,
                warnings: Vec::new(),
            },
            replies,
            injected: BTreeSet::new(),
            kernel: kernel.then(Kernel::open).transpose()?,
            tasks: JoinSet::new(),
        })
    }
}

#[async_trait]
impl Speaker for Connection {
    fn about(&self) -> &About {
        &self.about
    }

    fn configured(&self) -> Vec<Configured> {
        Vec::new()
    }

    async fn check(&mut self) -> Result<Health> {
        Ok(Health::Good)
    }

    fn footing(&self) -> Footing {
        Footing::new(GuardReach::NOTHING)
    }

    async fn observe(&mut self, sink: &mut (dyn FnMut(Event) + Send)) -> Result<Feed> {
        let (sender, feed) = routewarden_speaker::feed();
        if let Some(kernel) = &mut self.kernel {
            sink(kernel.watch_underlay(sender.clone()).await?);
        }
        let mut reader = self.reader.take().context("the stream is being read already")?;
        while !reader.decoder.has_whole_table {
            reader.next().await?.into_iter().for_each(&mut *sink);
        }
        spawn_reader(&mut self.tasks, &sender.clone(), async move {
            loop {
                sender.send(Notice::Events(reader.next().await?)).await?;
            }
        });
        Ok(feed)
    }

    async fn set_guard(&mut self, _: Option<&Guard>) -> Result<()> {
        Ok(())
    }

    async fn injected(&mut self) -> Result<Vec<Prefix>> {
        Ok(self.injected.iter().copied().collect())
    }

    async fn apply(&mut self, changes: &[Change]) -> Result<Vec<Failure>> {
        for (prefix, injection) in changes {
            let reply = pb::AttachResponse {
                prefix: prefix.to_string(),
                injection: injection.as_ref().map(codec::encode),
            };
            self.replies
                .send_timeout(Ok(reply), READ_PATIENCE)
                .await
                .map_err(|_| anyhow!("the speaker does not read its overrides"))?;
            _ = if injection.is_some() {
                self.injected.insert(*prefix)
            } else {
                self.injected.remove(prefix)
            };
        }
        Ok(Vec::new())
    }

    /// The usual order of BGP is taken to be the speaker's.
    async fn inspect(&mut self, _: &[Prefix]) -> Result<Inspection> {
        Ok(Inspection::default())
    }
}
