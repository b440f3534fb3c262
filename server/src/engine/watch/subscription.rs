//! Subscriptions to one key's events, which wake runners' long polls. Unlike a watcher, a
//! subscription does no work for the events of other keys, and reads nothing from the database.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use tokio::sync::watch;

use super::Feed;
use crate::{
    engine::{Engine, Error},
    rules::{EventKind, Key, Namespace, Revision},
    store::EventPage,
    sync::Locked,
};

/// Which events of its key a long poll waits for.
#[derive(Clone, Copy)]
pub enum WakeOn {
    Trigger,
    /// A grant neither frees the key nor stops a run.
    AnyButGrant,
}

/// Indexed by `WakeOn`: the revision of the latest such event, or the revision up to which such an
/// event may have been missed.
type Latest = [Revision; 2];

/// The subscriptions to the keys of one feed.
#[derive(Default)]
pub(super) struct Subscriptions(Mutex<HashMap<Key, watch::Sender<Latest>>>);

impl Subscriptions {
    /// Wakes the subscribers to the page's events. A feed's first page, or a break in the history,
    /// wakes them all, since events may have been missed.
    pub fn notify(&self, page: &EventPage, is_first: bool) {
        let mut subscriptions = self.0.locked();
        if is_first {
            subscriptions.values().for_each(|subscription| {
                subscription.send_modify(|latest| latest.fill(page.through))
            });
        } else if !page.continues {
            subscriptions.clear();
        }
        for event in page.events.iter().filter(|event| event.kind != EventKind::Acquired) {
            let Some(subscription) = subscriptions.get(&event.key) else { continue };
            subscription.send_modify(|latest| {
                latest[WakeOn::AnyButGrant as usize] = event.revision;
                if event.kind == EventKind::Triggered {
                    latest[WakeOn::Trigger as usize] = event.revision;
                }
            });
        }
    }
}

pub struct Subscription {
    key: Key,
    /// Closed by a break in the history.
    latest: watch::Receiver<Latest>,
    feed: Arc<Feed>,
    _keeps_feed: watch::Receiver<u64>,
}

impl Engine {
    /// A subscription sees only later events, so subscribe before reading the key.
    pub(in crate::engine) fn subscribe(
        &self,
        namespace: &Namespace,
        key: &Key,
    ) -> Result<Subscription, Error> {
        self.check_serving()?;
        let (feed, changes) = self.follow(namespace);
        let latest = feed.subscriptions.0.locked().entry(key.clone()).or_default().subscribe();
        Ok(Subscription { key: key.clone(), latest, feed, _keeps_feed: changes })
    }
}

impl Subscription {
    /// Returns once the key has, or may have, an event of the kind `wake_on` after the revision
    /// `after`.
    pub async fn wait(&mut self, wake_on: WakeOn, after: Revision) {
        let _ = self.latest.wait_for(|latest| latest[wake_on as usize] > after).await;
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut subscriptions = self.feed.subscriptions.0.locked();
        let is_listed = self.latest.has_changed().is_ok();
        if is_listed
            && subscriptions
                .get(&self.key)
                .is_some_and(|subscription| subscription.receiver_count() == 1)
        {
            subscriptions.remove(&self.key);
        }
    }
}
