//! Watch: turns a watcher's updates into a stream of messages, none faster than the caller reads them.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use leasehold_proto::v1::{Snapshot, WatchRequest, watch_request::Target};
use prost::Message;
use tokio::{sync::mpsc, time::timeout};
use tonic::{Request, Response, Status, body::Body, server::Grpc};
use tonic_prost::ProstCodec;

use super::{Api, Reply, Scope, messages, paging, parse, status::unexpected};
use crate::{
    auth::{Action, Credentials},
    engine::{Error, SharedEvent, Update, Watcher},
    limits,
    rules::{Namespace, Revision},
    store::{LockRows, Selection},
};

/// A snapshot has memory set aside until it is sent, so a caller that stops reading one is dropped.
const SNAPSHOT_PART_DEADLINE: Duration = Duration::from_secs(5);

/// The contract's message, with its events already encoded. On the wire the two are the same.
#[derive(Message)]
struct WatchResponse {
    #[prost(int64, tag = "1")]
    revision: i64,
    #[prost(message, optional, tag = "2")]
    snapshot: Option<Snapshot>,
    #[prost(bytes = "bytes", repeated, tag = "3")]
    events: Vec<Bytes>,
}

type Stream = BoxStream<'static, Result<WatchResponse, Status>>;

impl Api {
    pub(crate) async fn serve_watch(self, request: http::Request<Body>) -> http::Response<Body> {
        let handler =
            tower::service_fn(move |request| std::future::ready(self.open_watch(request)));
        Grpc::new(ProstCodec::default()).server_streaming(handler, request).await
    }

    fn open_watch(&self, mut request: Request<WatchRequest>) -> Reply<Stream> {
        let credentials = request.extensions_mut().remove().ok_or_else(unexpected)?;
        let (scope, request) = Scope::open(request, Action::View, |request| &request.namespace)?;
        let selection = match request.target {
            Some(Target::Key(key)) => Selection::Key(parse::key("key", &key)?),
            Some(Target::Prefix(prefix)) => Selection::Prefix(parse::prefix(prefix)?),
            None => Selection::Prefix(String::new()),
        };
        let after = Revision(parse::not_negative("after_revision", request.after_revision)?);
        let watcher = self.engine.watch(&scope.namespace, selection, after)?;
        Ok(Response::new(stream(scope.namespace, watcher, credentials)))
    }
}

fn encoded<'a>(namespace: &Namespace, one: &'a SharedEvent) -> &'a Bytes {
    one.encoded.get_or_init(|| messages::event(namespace, &one.event).encode_to_vec().into())
}

fn stream(namespace: Namespace, watcher: Watcher, credentials: Credentials) -> Stream {
    let (sender, mut receiver) = mpsc::channel(1);
    let task = tokio::spawn(async move {
        tokio::select! {
            result = send_updates(&namespace, watcher, &sender) => result,
            () = sender.closed() => Ok(()),
            // No denial, so that the client resumes with the key or JWT that it has by now.
            () = credentials.lapsed(Action::View, namespace.as_str()) => {
                Err(Status::unavailable("the watch's credentials no longer allow it; watch again"))
            }
        }
    });
    let ending = async {
        let status = task.await.ok().and_then(Result::err);
        Err(status.unwrap_or_else(|| Error::Stopping.into()))
    };
    stream::poll_fn(move |context| receiver.poll_recv(context))
        .map(Ok)
        .chain(stream::once(ending))
        .boxed()
}

async fn send_updates(
    namespace: &Namespace,
    mut watcher: Watcher,
    sender: &mpsc::Sender<WatchResponse>,
) -> Result<(), Status> {
    while let Ok(slot) = sender.reserve().await {
        match watcher.next(&|one| encoded(namespace, one).len()).await? {
            Update::Events(events, revision) => slot.send(WatchResponse {
                revision: revision.0,
                snapshot: None,
                events: events.iter().map(|one| encoded(namespace, one).clone()).collect(),
            }),
            // An empty part shows that the server is there, to a caller who expects a snapshot first.
            Update::SnapshotDelayed => {
                let snapshot = Some(Snapshot::default());
                slot.send(WatchResponse { snapshot, ..Default::default() });
                // The memory may be set aside at any moment from now.
                drop(room_for_part(sender).await?);
            }
            Update::Snapshot(mut rows, _share) => {
                slot.send(snapshot_part(namespace, &mut rows)?);
                while rows.remaining() > 0 {
                    let slot = room_for_part(sender).await?;
                    slot.send(snapshot_part(namespace, &mut rows)?);
                }
            }
        }
    }
    Ok(())
}

async fn room_for_part(
    sender: &mpsc::Sender<WatchResponse>,
) -> Result<mpsc::Permit<'_, WatchResponse>, Status> {
    let slot = timeout(SNAPSHOT_PART_DEADLINE, sender.reserve()).await.ok().and_then(Result::ok);
    slot.ok_or_else(|| Status::unavailable("the snapshot was read too slowly; watch again"))
}

fn snapshot_part(namespace: &Namespace, rows: &mut LockRows) -> Result<WatchResponse, Error> {
    let mut failure = Ok(());
    let views = rows.by_ref().map_while(|view| view.map_err(|error| failure = Err(error)).ok());
    let mut locks = views.filter(|view| view.in_use()).map(|view| messages::lock(namespace, &view));
    let locks = paging::fill(&mut locks, limits::PAGE_SIZE);
    failure?;
    let complete = rows.remaining() == 0;
    let revision = if complete { rows.revision.0 } else { 0 };
    Ok(WatchResponse { revision, snapshot: Some(Snapshot { locks, complete }), events: Vec::new() })
}

#[cfg(test)]
mod tests {
    use leasehold_proto::v1;

    use super::*;

    #[test]
    fn a_response_with_encoded_events_is_the_contracts_on_the_wire() {
        let event = v1::Event { key: "k".into(), ..Default::default() };
        let snapshot = Some(Snapshot { complete: true, ..Default::default() });
        let events = vec![event.encode_to_vec().into(); 2];
        let ours = WatchResponse { revision: 7, snapshot: snapshot.clone(), events };
        // Every field is named, so that a new one stops this from compiling.
        let contracts = v1::WatchResponse { revision: 7, snapshot, events: vec![event; 2] };
        assert_eq!(ours.encode_to_vec(), contracts.encode_to_vec());
    }
}
