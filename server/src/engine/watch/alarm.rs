//! Wakes the calls that wait for an event of one key. Unlike a watcher, such a call does no work for
//! the events of other keys, and reads nothing from the database.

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

/// The events that a call waits for.
#[derive(Clone, Copy)]
pub enum Cue {
    Trigger,
    /// A grant neither frees the key nor stops a run.
    AnyButGrant,
}

/// By `Cue`: the revision of the latest such event, or up to which one may have been missed.
type Heard = [Revision; 2];

/// A feed's.
#[derive(Default)]
pub(super) struct Alarms(Mutex<HashMap<Key, watch::Sender<Heard>>>);

impl Alarms {
    pub fn hear(&self, page: &EventPage, is_first: bool) {
        let mut alarms = self.0.locked();
        if is_first {
            alarms.values().for_each(|alarm| alarm.send_modify(|heard| heard.fill(page.through)));
        } else if !page.continues {
            alarms.clear();
        }
        for event in page.events.iter().filter(|event| event.kind != EventKind::Acquired) {
            let Some(alarm) = alarms.get(&event.key) else { continue };
            alarm.send_modify(|heard| {
                heard[Cue::AnyButGrant as usize] = event.revision;
                if event.kind == EventKind::Triggered {
                    heard[Cue::Trigger as usize] = event.revision;
                }
            });
        }
    }
}

pub struct Alarm {
    key: Key,
    /// Closed by a break in the history.
    heard: watch::Receiver<Heard>,
    feed: Arc<Feed>,
    _keeps_feed: watch::Receiver<u64>,
}

impl Engine {
    /// It hears only of later events, so set it before the key is read.
    pub(in crate::engine) fn alarm(
        &self,
        namespace: &Namespace,
        key: &Key,
    ) -> Result<Alarm, Error> {
        self.check_serving()?;
        let (feed, news) = self.follow(namespace);
        let heard = feed.alarms.0.locked().entry(key.clone()).or_default().subscribe();
        Ok(Alarm { key: key.clone(), heard, feed, _keeps_feed: news })
    }
}

impl Alarm {
    /// Returns once the key has, or may have, such an event after the revision.
    pub async fn rung(&mut self, cue: Cue, after: Revision) {
        let _ = self.heard.wait_for(|heard| heard[cue as usize] > after).await;
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        let mut alarms = self.feed.alarms.0.locked();
        let is_listed = self.heard.has_changed().is_ok();
        if is_listed && alarms.get(&self.key).is_some_and(|alarm| alarm.receiver_count() == 1) {
            alarms.remove(&self.key);
        }
    }
}
