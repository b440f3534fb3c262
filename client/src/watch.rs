//! A Watch that resumes by itself.

use std::{
    collections::VecDeque,
    fmt,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{
    Stream, StreamExt,
    stream::{self, BoxStream},
};
use tonic::{Code, Streaming};

use crate::{
    Client, Error, Result,
    proto::{
        Event, Lock, WatchRequest, WatchResponse, lock_service_client::LockServiceClient,
        watch_request::Target,
    },
    transport::{Lane, Route, retry::Backoff, within},
};

/// Servers send a heartbeat at least every 10 s. Pings find a dead connection sooner, but not a dead
/// server behind a live proxy.
const LONGEST_SILENCE: Duration = Duration::from_secs(15);

impl Client {
    /// Watches one key.
    pub fn watch_key(&self, key: impl Into<String>) -> Watch {
        Watch::new(self.clone(), Some(Target::Key(key.into())), 0)
    }

    /// Watches every key with this prefix. The empty prefix is the whole namespace.
    pub fn watch_prefix(&self, prefix: impl Into<String>) -> Watch {
        let prefix = Some(prefix.into()).filter(|prefix| !prefix.is_empty());
        Watch::new(self.clone(), prefix.map(Target::Prefix), 0)
    }
}

/// What a [`Watch`] yields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Update {
    /// The whole state, which replaces whatever was known. It comes first, and again whenever the
    /// history cannot continue from where the watch was.
    #[non_exhaustive]
    Snapshot {
        /// The keys that are not simply free.
        locks: Vec<Lock>,
        /// The revision that this is the state at.
        revision: i64,
    },
    /// The next change.
    Event(Box<Event>),
}

/// A snapshot, and then every change, in order and once. It is also a [`Stream`].
///
/// It starts when it is first polled, and fails as the retry policy says if it cannot. Once started
/// it outlasts any outage or full server, resuming where it was.
/// It ends only after an error.
#[must_use]
pub struct Watch {
    client: Client,
    target: Option<Target>,
    updates: BoxStream<'static, Result<Update>>,
}

impl Watch {
    fn new(client: Client, target: Option<Target>, after_revision: i64) -> Self {
        let namespace = client.namespace().to_owned();
        let feed = Feed {
            request: WatchRequest { namespace, target: target.clone(), after_revision },
            backoff: client.transport.backoff(client.transport.retry, None),
            client: client.clone(),
            open: None,
            parts: Vec::new(),
            ready: VecDeque::new(),
        };
        let updates = stream::try_unfold(feed, |mut feed| async move {
            feed.next().await.map(|update| Some((update, feed)))
        });
        Self { client, target, updates: updates.fuse().boxed() }
    }

    /// Starts after this revision, with no snapshot if the history still reaches back to it.
    pub fn after(self, revision: i64) -> Self {
        Self::new(self.client, self.target, revision)
    }

    /// Waits for the next update. Cancelling it loses nothing.
    pub async fn recv(&mut self) -> Result<Update> {
        let ended = || Err(Error::other(Code::FailedPrecondition, "the watch has already failed"));
        self.updates.next().await.unwrap_or_else(ended)
    }
}

impl Stream for Watch {
    type Item = Result<Update>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.updates.poll_next_unpin(context)
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").field("target", &self.target).finish_non_exhaustive()
    }
}

struct Feed {
    client: Client,
    /// Its `after_revision` follows the messages taken.
    request: WatchRequest,
    backoff: Backoff,
    open: Option<(Route, Streaming<WatchResponse>)>,
    /// The snapshot that is arriving.
    parts: Vec<Lock>,
    ready: VecDeque<Update>,
}

impl Feed {
    async fn next(&mut self) -> Result<Update> {
        loop {
            if let Some(update) = self.ready.pop_front() {
                return Ok(update);
            }
            match self.message().await {
                Ok(message) => self.take(message),
                Err(error) => {
                    self.parts.clear();
                    self.client.transport.persist(&mut self.backoff, error).await?;
                }
            }
        }
    }

    async fn message(&mut self) -> Result<WatchResponse> {
        let transport = &self.client.transport;
        let servers = transport.servers()?;
        let (route, open) = match self.open.take() {
            Some((route, stream)) => (route, Some(stream)),
            None => (servers.route(Lane::Watches), None),
        };
        let request = &self.request;
        let result = within(LONGEST_SILENCE, async {
            let mut stream = match open {
                Some(stream) => stream,
                None => {
                    let watch = |request, connection| async move {
                        LockServiceClient::new(connection).watch(request).await
                    };
                    let channel = route.connect().await?;
                    servers
                        .send(route.names_namespace, channel, request.clone(), watch)
                        .await?
                        .into_inner()
                }
            };
            let message = stream.message().await?;
            Ok((message.ok_or_else(|| Error::unavailable("the server ended the watch"))?, stream))
        });
        let result = result.await;
        if result.as_ref().is_err_and(Error::may_pass) {
            servers.avoid(&route);
        }
        let (message, stream) = result?;
        self.open = Some((route, stream));
        self.backoff = transport.backoff(transport.retry.without_end(), None);
        Ok(message)
    }

    fn take(&mut self, message: WatchResponse) {
        let revision = message.revision;
        if let Some(snapshot) = message.snapshot {
            self.parts.extend(snapshot.locks);
            // A watch that breaks off within a snapshot needs a whole new one.
            self.request.after_revision = 0;
            if snapshot.complete {
                let locks = std::mem::take(&mut self.parts);
                self.ready.push_back(Update::Snapshot { locks, revision });
            }
        }
        self.ready.extend(message.events.into_iter().map(|event| Update::Event(Box::new(event))));
        if revision != 0 {
            self.request.after_revision = revision;
        }
    }
}
