//! One Watch: a snapshot, then each later event once. It keeps only a cursor, so one that is not
//! read costs no more as events pile up.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::{
    sync::watch,
    time::{Instant, timeout, timeout_at},
};

use super::{Feed, SharedEvent, room::Share};
use crate::{
    engine::{Engine, Error},
    limits,
    rules::{Event, Namespace, Revision},
    shares::Permit,
    store::{Cut, LockRows, Selection},
};

const HEARTBEAT_EVERY: Duration = Duration::from_secs(5);
/// So many of the largest events still fit one gRPC message.
const EVENTS_PER_UPDATE: usize = 500;
/// What a watcher reads from the database and does not send is read again, so it sends more at once.
const CATCH_UP_FACTOR: usize = 8;

/// An event's bytes in a message.
pub type Weigh<'a> = &'a (dyn Fn(&SharedEvent) -> usize + Sync);

pub enum Update {
    /// Drop its share of the memory for large snapshots with the rows.
    Snapshot(LockRows, Option<Share>),
    /// The snapshot is waiting for that share.
    SnapshotDelayed,
    /// With no events, a heartbeat.
    Events(Vec<Arc<SharedEvent>>, Revision),
}

pub struct Watcher {
    engine: Engine,
    namespace: Namespace,
    selection: Selection,
    feed: Arc<Feed>,
    news: watch::Receiver<u64>,
    /// Zero while a snapshot is owed.
    cursor: Revision,
    /// The feed's count of breaks when the database last vouched for the cursor.
    vouched: Option<u64>,
    next_heartbeat: Instant,
    /// Its place among the snapshots that wait for memory.
    turn: Option<BoxFuture<'static, Option<Share>>>,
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
        let (feed, news) = self.follow(namespace);
        Ok(Watcher {
            engine: self.clone(),
            namespace: namespace.clone(),
            selection,
            feed,
            news,
            cursor: after,
            vouched: None,
            // A caller that resumes hears at once that it has.
            next_heartbeat: Instant::now(),
            turn: None,
            _permit: permit,
        })
    }
}

impl Watcher {
    pub async fn next(&mut self, weigh: Weigh<'_>) -> Result<Update, Error> {
        let stop = self.engine.0.stop.clone();
        let update =
            stop.run_until_cancelled(self.find_update(weigh)).await.ok_or(Error::Stopping)?;
        self.next_heartbeat = Instant::now() + HEARTBEAT_EVERY;
        update
    }

    async fn find_update(&mut self, weigh: Weigh<'_>) -> Result<Update, Error> {
        loop {
            let breaks = *self.news.borrow_and_update();
            if self.cursor == Revision::default() {
                self.vouched = Some(breaks);
                return self.snapshot().await;
            }
            let room = limits::WATCH_MESSAGES_BYTES / self.engine.0.watchers.total().max(1);
            let mut recent = None;
            if self.vouched == Some(breaks) {
                let read = self.feed.read(self.cursor, |events, through| {
                    choose(&self.selection, events, through, room, weigh)
                });
                // The history may have broken while this waited for its turn.
                recent = read.await.filter(|_| *self.news.borrow() == breaks);
            }
            let (events, caught_up) = match recent {
                Some((events, cursor)) => {
                    self.cursor = cursor;
                    (events, true)
                }
                None => {
                    self.vouched = Some(breaks);
                    (self.catch_up(room * CATCH_UP_FACTOR, weigh).await?, false)
                }
            };
            if !events.is_empty() {
                return Ok(Update::Events(events, self.cursor));
            } else if self.cursor != Revision::default() && Instant::now() >= self.next_heartbeat {
                // A server that cannot see the database must not look as if nothing were happening.
                let is_ready = *self.engine.0.ready.borrow();
                return is_ready
                    .then_some(Update::Events(events, self.cursor))
                    .ok_or(Error::NotReady);
            } else if caught_up {
                let _ = timeout_at(self.next_heartbeat, self.news.changed()).await;
            }
        }
    }

    async fn catch_up(
        &mut self,
        room: usize,
        weigh: Weigh<'_>,
    ) -> Result<Vec<Arc<SharedEvent>>, Error> {
        let query = self.engine.0.store.events_after(&self.namespace, self.cursor, None);
        let page = self.engine.in_turn(&self.namespace, query).await?;
        let events: Vec<_> = page.events.into_iter().map(SharedEvent::new).collect();
        let (events, cursor) =
            choose(&self.selection, &mut events.iter(), page.through, room, weigh);
        self.cursor = if page.continues { cursor } else { Revision::default() };
        Ok(events)
    }

    async fn snapshot(&mut self) -> Result<Update, Error> {
        let (engine, shared, namespace) = (&self.engine, &self.engine.0, &self.namespace);
        let read = |cut| {
            engine.in_turn(namespace, shared.store.locks(namespace, &self.selection, None, cut))
        };
        let mut turn = match self.turn.take() {
            Some(turn) => turn,
            None => {
                let small = Cut { keys: limits::PAGE_SIZE, bytes: limits::SMALL_SNAPSHOT_BYTES };
                if let Some(rows) = Some(read(Some(small)).await?).filter(|rows| !rows.more) {
                    self.cursor = rows.revision;
                    return Ok(Update::Snapshot(rows, None));
                }
                let bytes = engine
                    .in_turn(namespace, shared.store.size(namespace, &self.selection))
                    .await?;
                self.feed.room.clone().share(shared.snapshot_bytes.clone(), bytes).boxed()
            }
        };
        let Ok(share) = timeout(HEARTBEAT_EVERY, &mut turn).await else {
            self.turn = Some(turn);
            return Ok(Update::SnapshotDelayed);
        };
        let rows = read(None).await?;
        self.cursor = rows.revision;
        Ok(Update::Snapshot(rows, share))
    }
}

/// The wanted events that fill a message of `room` bytes, and the cursor after them.
fn choose(
    selection: &Selection,
    events: &mut dyn Iterator<Item = &Arc<SharedEvent>>,
    through: Revision,
    room: usize,
    weigh: Weigh<'_>,
) -> (Vec<Arc<SharedEvent>>, Revision) {
    let (mut chosen, mut bytes) = (Vec::new(), 0);
    for one in events.filter(|one| wants(selection, &one.event)) {
        chosen.push(one.clone());
        bytes += weigh(one);
        if chosen.len() == EVENTS_PER_UPDATE || bytes >= room {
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
