//! A namespace's latest events, read once for all of this server's watchers.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tokio::{
    sync::{Notify, watch},
    time::{sleep, timeout},
};

use super::{alarm::Alarms, room::Room};
use crate::{
    engine::Engine,
    rules::{Event, Namespace, Revision},
    store::EventPage,
    sync::Locked,
};

/// A watcher that is further behind than this reads the database for itself.
const KEPT_EVENTS: usize = 16_384;
const KEPT_FOR: Duration = Duration::from_secs(2);
/// The least time between reads, and more for each watcher that a read wakes.
const READ_GAP: Duration = Duration::from_millis(2);
const GAP_PER_WATCHER: Duration = Duration::from_micros(5);

#[derive(Default)]
pub struct Feed {
    recent: Mutex<Recent>,
    wake: Notify,
    /// Marks new events. Its value counts the breaks in the history.
    pub news: watch::Sender<u64>,
    pub(super) room: Room,
    pub(super) alarms: Alarms,
}

/// All events in `after < revision <= through`.
#[derive(Default)]
struct Recent {
    after: Revision,
    through: Revision,
    events: VecDeque<(Instant, Event)>,
}

impl Feed {
    pub fn through(&self) -> Revision {
        self.recent.locked().through
    }

    /// Up to `limit` wanted events after `cursor`, and the new cursor. None if it is too far behind.
    pub fn read(
        &self,
        cursor: Revision,
        limit: usize,
        wanted: impl Fn(&Event) -> bool,
    ) -> Option<(Vec<Event>, Revision)> {
        let recent = self.recent.locked();
        if cursor < recent.after {
            return None;
        }
        let start = recent.events.partition_point(|(_, event)| event.revision <= cursor);
        let events = recent.events.range(start..).map(|(_, event)| event);
        let events: Vec<_> = events.filter(|event| wanted(event)).take(limit).cloned().collect();
        let cut = events.last().filter(|_| events.len() == limit).map(|event| event.revision);
        Some((events, cut.unwrap_or(cursor.max(recent.through))))
    }

    fn add(&self, page: EventPage) {
        let (mut recent, now) = (self.recent.locked(), Instant::now());
        self.alarms.hear(&page, recent.through == Revision::default());
        if !page.continues {
            *recent = Recent { after: page.through, ..Recent::default() };
            self.news.send_modify(|breaks| *breaks += 1);
        } else if !page.events.is_empty() {
            recent.events.extend(page.events.into_iter().map(|event| (now, event)));
            self.news.send_modify(|_| {});
        }
        recent.through = page.through;
    }

    fn forget_old(&self) {
        let (mut recent, now) = (self.recent.locked(), Instant::now());
        while let Some((at, event)) = recent.events.front()
            && (recent.events.len() > KEPT_EVENTS || now - *at > KEPT_FOR)
        {
            recent.after = event.revision;
            recent.events.pop_front();
        }
        if recent.events.is_empty() {
            recent.events.shrink_to_fit();
        }
    }
}

impl Engine {
    /// The feed lives for as long as anyone holds a receiver of its news.
    pub(super) fn follow(&self, namespace: &Namespace) -> (Arc<Feed>, watch::Receiver<u64>) {
        let mut feeds = self.0.feeds.locked();
        let feed = feeds.entry(namespace.clone()).or_insert_with(|| {
            let feed = Arc::new(Feed::default());
            self.spawn(self.clone().fill(namespace.clone(), feed.clone()));
            feed
        });
        (feed.clone(), feed.news.subscribe())
    }

    pub(in crate::engine) fn wake_feed(&self, namespace: &Namespace) {
        if let Some(feed) = self.0.feeds.locked().get(namespace) {
            feed.wake.notify_one();
        }
    }

    /// Its first read is from revision zero, which never continues, and so finds the present.
    async fn fill(self, namespace: Namespace, feed: Arc<Feed>) {
        let mut total = None;
        loop {
            let page = self.0.store.events_after(&namespace, feed.through(), total).await;
            let page = self.or_log("reading events for watchers", page);
            total = page.as_ref().map(|page| page.total).or(total);
            let mut more = page.as_ref().is_some_and(|page| page.more);
            page.into_iter().for_each(|page| feed.add(page));
            sleep(READ_GAP + GAP_PER_WATCHER * feed.news.receiver_count() as u32).await;
            loop {
                feed.forget_old();
                more = more || timeout(KEPT_FOR, feed.wake.notified()).await.is_ok();
                let mut feeds = self.0.feeds.locked();
                if feed.news.receiver_count() == 0 {
                    feeds.remove(&namespace);
                    return;
                } else if more {
                    break;
                }
            }
        }
    }
}
