//! A feed: a namespace's latest events, read and encoded once for all of this server's watchers.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, OnceLock},
    time::{Duration, Instant},
};

use bytes::Bytes;
use tokio::{
    sync::{Notify, Semaphore, watch},
    task::yield_now,
    time::{sleep, timeout},
};

use super::{snapshot_memory::SnapshotMemory, subscription::Subscriptions};
use crate::{
    engine::Engine,
    rules::{Event, Namespace, Revision},
    store::EventPage,
    sync::Locked,
};

/// A watcher that is further behind than this reads the database for itself.
const KEPT_EVENTS: usize = 16_384;
const KEPT_FOR: Duration = Duration::from_secs(2);
/// Watchers read a feed a few at a time, so the more there are, the longer events must be kept.
const KEPT_PER_WATCHER: Duration = Duration::from_millis(5);
/// So many watchers read a feed before the server's one thread yields to its other work.
const READERS_PER_YIELD: usize = 16;
/// The least time between a feed's reads of the database. Each watcher adds `GAP_PER_WATCHER`.
const READ_GAP: Duration = Duration::from_millis(2);
const GAP_PER_WATCHER: Duration = Duration::from_micros(5);

/// An event for any number of watchers.
pub struct SharedEvent {
    pub event: Event,
    /// The event as it goes on the wire. The first watcher to send the event fills this in.
    pub encoded: OnceLock<Bytes>,
}

impl SharedEvent {
    pub(super) fn new(event: Event) -> Arc<Self> {
        Arc::new(Self { event, encoded: OnceLock::new() })
    }
}

pub struct Feed {
    recent: Mutex<Recent>,
    readers: Semaphore,
    wake: Notify,
    /// Signals new events. Its value counts the breaks in the history: the reads that found a gap.
    pub changes: watch::Sender<u64>,
    pub(super) snapshot_memory: SnapshotMemory,
    pub(super) subscriptions: Subscriptions,
}

/// All events in `after < revision <= through`.
#[derive(Default)]
struct Recent {
    after: Revision,
    through: Revision,
    events: VecDeque<(Instant, Arc<SharedEvent>)>,
}

impl Feed {
    fn new() -> Self {
        let (recent, wake, changes, snapshot_memory, subscriptions) = Default::default();
        Self {
            recent,
            readers: Semaphore::new(READERS_PER_YIELD),
            wake,
            changes,
            snapshot_memory,
            subscriptions,
        }
    }

    pub fn through(&self) -> Revision {
        self.recent.locked().through
    }

    /// Passes `choose` the events after `cursor`, and the revision that they reach. None if the
    /// feed no longer has the events just after `cursor`.
    pub async fn read<T>(
        &self,
        cursor: Revision,
        choose: impl FnOnce(&mut dyn Iterator<Item = &Arc<SharedEvent>>, Revision) -> T,
    ) -> Option<T> {
        let _permit = self.readers.acquire().await;
        yield_now().await;
        let recent = self.recent.locked();
        if cursor < recent.after {
            return None;
        }
        let start = recent.events.partition_point(|(_, one)| one.event.revision <= cursor);
        let mut events = recent.events.range(start..).map(|(_, event)| event);
        Some(choose(&mut events, cursor.max(recent.through)))
    }

    fn add(&self, page: EventPage) {
        let (mut recent, now) = (self.recent.locked(), Instant::now());
        self.subscriptions.notify(&page, recent.through == Revision::default());
        if !page.continues {
            *recent = Recent { after: page.through, ..Recent::default() };
            self.changes.send_modify(|breaks| *breaks += 1);
        } else if !page.events.is_empty() {
            recent
                .events
                .extend(page.events.into_iter().map(|event| (now, SharedEvent::new(event))));
            self.changes.send_modify(|_| {});
        }
        recent.through = page.through;
    }

    fn forget_old(&self) {
        let (mut recent, now) = (self.recent.locked(), Instant::now());
        let kept_for = KEPT_FOR + KEPT_PER_WATCHER * self.changes.receiver_count() as u32;
        while let Some((at, one)) = recent.events.front()
            && (recent.events.len() > KEPT_EVENTS || now - *at > kept_for)
        {
            recent.after = one.event.revision;
            recent.events.pop_front();
        }
        if recent.events.is_empty() {
            recent.events.shrink_to_fit();
        }
    }
}

impl Engine {
    /// Finds or starts the namespace's feed. The feed lives for as long as anyone holds a receiver
    /// of its `changes`.
    pub(super) fn follow(&self, namespace: &Namespace) -> (Arc<Feed>, watch::Receiver<u64>) {
        let mut feeds = self.0.feeds.locked();
        let feed = feeds.entry(namespace.clone()).or_insert_with(|| {
            let feed = Arc::new(Feed::new());
            self.spawn(self.clone().fill(namespace.clone(), feed.clone()));
            feed
        });
        (feed.clone(), feed.changes.subscribe())
    }

    pub(in crate::engine) fn wake_feed(&self, namespace: &Namespace) {
        if let Some(feed) = self.0.feeds.locked().get(namespace) {
            feed.wake.notify_one();
        }
    }

    /// The feed's task. Its first read is from revision zero, which always counts as a gap, and so
    /// starts the feed at the namespace's present revision.
    async fn fill(self, namespace: Namespace, feed: Arc<Feed>) {
        let mut total = None;
        loop {
            let page = self.0.store.events_after(&namespace, feed.through(), total).await;
            let page = self.or_log("reading events for watchers", page);
            total = page.as_ref().map(|page| page.total).or(total);
            let mut more = page.as_ref().is_some_and(|page| page.more);
            page.into_iter().for_each(|page| feed.add(page));
            sleep(READ_GAP + GAP_PER_WATCHER * feed.changes.receiver_count() as u32).await;
            loop {
                feed.forget_old();
                more = more || timeout(KEPT_FOR, feed.wake.notified()).await.is_ok();
                let mut feeds = self.0.feeds.locked();
                if feed.changes.receiver_count() == 0 {
                    feeds.remove(&namespace);
                    return;
                } else if more {
                    break;
                }
            }
        }
    }
}
