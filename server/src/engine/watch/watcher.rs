//! One Watch: a snapshot, then each later event once. It keeps only a cursor, so one that is not
//! read costs no more as events pile up.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::{
    sync::{OwnedSemaphorePermit, watch},
    time::{Instant, timeout, timeout_at},
};

use super::{Feed, room::Share};
use crate::{
    engine::{Engine, Error},
    limits,
    rules::{Event, Namespace, Revision},
    store::{Cut, LockRows, Selection},
};

const HEARTBEAT_EVERY: Duration = Duration::from_secs(5);
/// So many of the largest events still fit one gRPC message.
const EVENTS_PER_UPDATE: usize = 500;

pub enum Update {
    /// Drop its share of the memory for large snapshots with the rows.
    Snapshot(LockRows, Option<Share>),
    /// The snapshot is waiting for that share.
    SnapshotDelayed,
    /// With no events, a heartbeat.
    Events(Vec<Event>, Revision),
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
    _permit: OwnedSemaphorePermit,
}

impl Engine {
    pub fn watch(
        &self,
        namespace: &Namespace,
        selection: Selection,
        after: Revision,
    ) -> Result<Watcher, Error> {
        self.check_serving()?;
        let permit = self.0.watchers.clone().try_acquire_owned();
        let permit =
            permit.map_err(|_| Error::too_many("max_watchers", self.0.options.max_watchers))?;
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
    pub async fn next(&mut self) -> Result<Update, Error> {
        let stop = self.engine.0.stop.clone();
        let update = stop.run_until_cancelled(self.find_update()).await.ok_or(Error::Stopping)?;
        self.next_heartbeat = Instant::now() + HEARTBEAT_EVERY;
        update
    }

    async fn find_update(&mut self) -> Result<Update, Error> {
        loop {
            let breaks = *self.news.borrow_and_update();
            if self.cursor == Revision::default() {
                self.vouched = Some(breaks);
                return self.snapshot().await;
            }
            let recent = (self.vouched == Some(breaks))
                .then(|| self.feed.read(self.cursor, EVENTS_PER_UPDATE, |event| self.wants(event)));
            let (events, caught_up) = match recent.flatten() {
                Some((events, cursor)) => {
                    self.cursor = cursor;
                    (events, true)
                }
                None => {
                    self.vouched = Some(breaks);
                    (self.catch_up().await?, false)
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

    async fn catch_up(&mut self) -> Result<Vec<Event>, Error> {
        let mut page = self.engine.0.store.events_after(&self.namespace, self.cursor, None).await?;
        page.events.retain(|event| self.wants(event));
        if page.events.len() > EVENTS_PER_UPDATE {
            page.events.truncate(EVENTS_PER_UPDATE);
            page.through = page.events[EVENTS_PER_UPDATE - 1].revision;
        }
        self.cursor = if page.continues { page.through } else { Revision::default() };
        Ok(page.events)
    }

    async fn snapshot(&mut self) -> Result<Update, Error> {
        let shared = &self.engine.0;
        let read = |cut| shared.store.locks(&self.namespace, &self.selection, None, cut);
        let mut turn = match self.turn.take() {
            Some(turn) => turn,
            None => {
                let small = Cut { keys: limits::PAGE_SIZE, bytes: limits::SMALL_SNAPSHOT_BYTES };
                if let Some(rows) = Some(read(Some(small)).await?).filter(|rows| !rows.more) {
                    self.cursor = rows.revision;
                    return Ok(Update::Snapshot(rows, None));
                }
                let bytes = shared.store.size(&self.namespace, &self.selection).await?;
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

    fn wants(&self, event: &Event) -> bool {
        match &self.selection {
            Selection::Key(key) => event.key == *key,
            Selection::Prefix(prefix) => event.key.as_str().starts_with(prefix),
            Selection::Jobs => event.run_id.is_some(),
        }
    }
}
