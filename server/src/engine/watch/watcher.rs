//! One Watch: a snapshot, then each later event once. A watcher keeps only a cursor, so a stream
//! that nobody reads costs no more as events pile up.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::{
    sync::watch,
    time::{Instant, timeout, timeout_at},
};

use super::{Feed, SharedEvent, snapshot_memory::MemoryPermit};
use crate::{
    engine::{Engine, Error},
    limits,
    rules::{Event, Namespace, Revision},
    shares::Permit,
    store::{LockRows, ReadLimit, Selection},
};

/// An idle stream sends an empty update this often. The API calls that a heartbeat.
const KEEPALIVE_EVERY: Duration = Duration::from_secs(5);
/// So many of the largest events still fit one gRPC message.
const EVENTS_PER_UPDATE: usize = 500;
/// A watcher that is catching up sends larger updates, since it must read from the database again
/// whatever it does not send.
const CATCH_UP_FACTOR: usize = 8;

/// Gives the size of an event in a message, in bytes.
pub type Weigh<'a> = &'a (dyn Fn(&SharedEvent) -> usize + Sync);

pub enum Update {
    /// Keep the permit until the rows are dropped. A small snapshot needs none.
    Snapshot(LockRows, Option<MemoryPermit>),
    /// The snapshot is still waiting for memory, so the stream sends an empty part.
    SnapshotDelayed,
    /// Events, and the revision that they reach. With no events, a keepalive.
    Events(Vec<Arc<SharedEvent>>, Revision),
}

pub struct Watcher {
    engine: Engine,
    namespace: Namespace,
    selection: Selection,
    feed: Arc<Feed>,
    changes: watch::Receiver<u64>,
    /// The revision up to which events have been sent. Zero while a snapshot is owed.
    cursor: Revision,
    /// The feed's count of breaks when the cursor was last checked against the database. After
    /// another break the watcher must check again before it trusts the feed.
    checked_at_breaks: Option<u64>,
    next_keepalive: Instant,
    /// A large snapshot's wait for memory. It is kept across keepalives, to stay in that queue.
    memory_wait: Option<BoxFuture<'static, Option<MemoryPermit>>>,
    _permit: Permit,
}

impl Engine {
    pub fn watch(
        &self,
        namespace: &Namespace,
        selection: Selection,
        after: Revision,
    ) -> Result<Watcher, Error> {
        self.check_serving()?;
        let permit = self.0.watchers.take(namespace, 1)?;
        let (feed, changes) = self.follow(namespace);
        Ok(Watcher {
            engine: self.clone(),
            namespace: namespace.clone(),
            selection,
            feed,
            changes,
            cursor: after,
            checked_at_breaks: None,
            // A caller that resumes gets a keepalive at once, which confirms its cursor.
            next_keepalive: Instant::now(),
            memory_wait: None,
            _permit: permit,
        })
    }
}

impl Watcher {
    pub async fn next(&mut self, weigh: Weigh<'_>) -> Result<Update, Error> {
        let stop = self.engine.0.stop.clone();
        let update =
            stop.run_until_cancelled(self.find_update(weigh)).await.ok_or(Error::Stopping)?;
        self.next_keepalive = Instant::now() + KEEPALIVE_EVERY;
        update
    }

    async fn find_update(&mut self, weigh: Weigh<'_>) -> Result<Update, Error> {
        loop {
            let breaks = *self.changes.borrow_and_update();
            if self.cursor == Revision::default() {
                self.checked_at_breaks = Some(breaks);
                return self.snapshot().await;
            }
            let max_bytes = limits::WATCH_MESSAGES_BYTES / self.engine.0.watchers.total().max(1);
            let mut recent = None;
            if self.checked_at_breaks == Some(breaks) {
                let read = self.feed.read(self.cursor, |events, through| {
                    choose(&self.selection, events, through, max_bytes, weigh)
                });
                // The history may have broken while this watcher waited to read the feed.
                recent = read.await.filter(|_| *self.changes.borrow() == breaks);
            }
            let (events, caught_up) = match recent {
                Some((events, cursor)) => {
                    self.cursor = cursor;
                    (events, true)
                }
                None => {
                    self.checked_at_breaks = Some(breaks);
                    (self.catch_up(max_bytes * CATCH_UP_FACTOR, weigh).await?, false)
                }
            };
            if !events.is_empty() {
                return Ok(Update::Events(events, self.cursor));
            } else if self.cursor != Revision::default() && Instant::now() >= self.next_keepalive {
                // A server that cannot see the database must not look as if nothing were happening.
                let is_ready = *self.engine.0.ready.borrow();
                return is_ready
                    .then_some(Update::Events(events, self.cursor))
                    .ok_or(Error::NotReady);
            } else if caught_up {
                let _ = timeout_at(self.next_keepalive, self.changes.changed()).await;
            }
        }
    }

    async fn catch_up(
        &mut self,
        max_bytes: usize,
        weigh: Weigh<'_>,
    ) -> Result<Vec<Arc<SharedEvent>>, Error> {
        let query = self.engine.0.store.events_after(&self.namespace, self.cursor, None);
        let page = self.engine.queued_read(&self.namespace, query).await?;
        let events: Vec<_> = page.events.into_iter().map(SharedEvent::new).collect();
        let (events, cursor) =
            choose(&self.selection, &mut events.iter(), page.through, max_bytes, weigh);
        self.cursor = if page.continues { cursor } else { Revision::default() };
        Ok(events)
    }

    async fn snapshot(&mut self) -> Result<Update, Error> {
        let (engine, shared, namespace) = (&self.engine, &self.engine.0, &self.namespace);
        let read = |read_limit| {
            engine.queued_read(
                namespace,
                shared.store.locks(namespace, &self.selection, None, read_limit),
            )
        };
        let mut memory_wait = match self.memory_wait.take() {
            Some(memory_wait) => memory_wait,
            None => {
                let small =
                    ReadLimit { keys: limits::PAGE_SIZE, bytes: limits::SMALL_SNAPSHOT_BYTES };
                if let Some(rows) = Some(read(Some(small)).await?).filter(|rows| !rows.more) {
                    self.cursor = rows.revision;
                    return Ok(Update::Snapshot(rows, None));
                }
                let bytes = engine
                    .queued_read(namespace, shared.store.size(namespace, &self.selection))
                    .await?;
                self.feed
                    .snapshot_memory
                    .clone()
                    .acquire(shared.snapshot_bytes.clone(), bytes)
                    .boxed()
            }
        };
        let Ok(permit) = timeout(KEEPALIVE_EVERY, &mut memory_wait).await else {
            self.memory_wait = Some(memory_wait);
            return Ok(Update::SnapshotDelayed);
        };
        let rows = read(None).await?;
        self.cursor = rows.revision;
        Ok(Update::Snapshot(rows, permit))
    }
}

/// The selected events that fill a message of `max_bytes`, and the cursor after them.
fn choose(
    selection: &Selection,
    events: &mut dyn Iterator<Item = &Arc<SharedEvent>>,
    through: Revision,
    max_bytes: usize,
    weigh: Weigh<'_>,
) -> (Vec<Arc<SharedEvent>>, Revision) {
    let (mut chosen, mut bytes) = (Vec::new(), 0);
    for one in events.filter(|one| wants(selection, &one.event)) {
        chosen.push(one.clone());
        bytes += weigh(one);
        if chosen.len() == EVENTS_PER_UPDATE || bytes >= max_bytes {
            return (chosen, one.event.revision);
        }
    }
    (chosen, through)
}

fn wants(selection: &Selection, event: &Event) -> bool {
    match selection {
        Selection::Key(key) => event.key == *key,
        Selection::Prefix(prefix) => event.key.as_str().starts_with(prefix),
        Selection::Jobs => event.run_id.is_some(),
    }
}
