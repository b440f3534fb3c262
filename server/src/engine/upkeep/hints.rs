//! How a server learns of other servers' commits: at once by a hint, and for certain by polling.

use std::{
    collections::HashSet,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use tokio::{
    sync::{Notify, watch},
    time::{sleep, timeout_at},
};

use crate::{
    engine::Engine,
    store::{self, Hint, HintListener},
    sync::Locked,
};

const POLL_EVERY: Duration = Duration::from_millis(100);
/// Added for each key or namespace polled, so that polling stays a small part of the load.
const POLL_COST: Duration = Duration::from_micros(100);
/// A namespace with more awaited keys has them polled in parts, so that it slows no other's polls.
const KEYS_PER_POLL: usize = 2000;
/// Under load, hints of events are gathered for this long.
const EVENT_HINT_GAP: Duration = Duration::from_millis(3);
const ECHO_EVERY: Duration = Duration::from_secs(15);
const ECHO_WITHIN: Duration = Duration::from_secs(2);
const RECONNECT_AFTER: Duration = Duration::from_millis(250);
/// How often a server that hears no hints finds out whether that has changed.
const LISTEN_AGAIN_AFTER: Duration = Duration::from_secs(60);
const OUTBOX_SIZE: usize = 10_000;

#[derive(Default)]
pub struct Outbox {
    pub others_watch: AtomicBool,
    /// Whether hints reach this server, and so presumably the others. None until that is known.
    arrive: watch::Sender<Option<bool>>,
    waiting: Mutex<HashSet<Hint>>,
    wake: Notify,
}

impl Outbox {
    pub fn send(&self, hint: Hint) {
        let is_wanted = !matches!(hint, Hint::Events(_)) || self.others_watch.load(Relaxed);
        let mut waiting = self.waiting.locked();
        if is_wanted && waiting.len() < OUTBOX_SIZE && waiting.insert(hint) {
            self.wake.notify_one();
        }
    }

    fn is_deaf(&self) -> bool {
        *self.arrive.borrow() == Some(false)
    }

    fn set_arrive(&self, arrive: bool) {
        match (self.arrive.send_replace(Some(arrive)), arrive) {
            (None | Some(true), false) => tracing::info!(
                "notifications do not arrive, as behind a pooler in transaction mode, so this server \
                 sends none, and is polling every {POLL_EVERY:?} while it has waiters or watchers"
            ),
            (Some(false), true) => tracing::info!("notifications arrive again"),
            _ => {}
        }
    }
}

impl Engine {
    pub(super) async fn send_hints(self) {
        let outbox = &self.0.hints;
        let _ = outbox.arrive.subscribe().wait_for(Option::is_some).await;
        loop {
            outbox.wake.notified().await;
            let hints = std::mem::take(&mut *outbox.waiting.locked());
            let only_events = hints.iter().all(|hint| matches!(hint, Hint::Events(_)));
            if !hints.is_empty() && !outbox.is_deaf() {
                self.or_log("sending hints", self.0.store.send_hints(hints).await);
            }
            if only_events {
                sleep(EVENT_HINT_GAP).await;
            }
        }
    }

    pub(super) async fn hear_hints(self) {
        // One connection that never hears its echo may just have been cut, so it takes two in a row.
        let mut deaf_connections = 0;
        loop {
            self.until_ready().await;
            let arrive = match self.or_log("listening for hints", self.0.store.listen().await) {
                Some(Some(listener)) => {
                    match self.hear_until_silent(listener).await {
                        Ok(false) => deaf_connections += 1,
                        Ok(true) | Err(_) => deaf_connections = 0,
                    }
                    deaf_connections < 2
                }
                Some(None) => false,
                None => true,
            };
            if !arrive {
                self.0.hints.set_arrive(false);
            }
            sleep(if arrive { RECONNECT_AFTER } else { LISTEN_AGAIN_AFTER }).await;
        }
    }

    /// A connection can die without a word, so the server sends itself an echo now and then. This
    /// ends when an echo was sent and did not arrive, and tells whether an earlier one did.
    async fn hear_until_silent(&self, mut listener: HintListener) -> Result<bool, store::Error> {
        let mut has_echoed = false;
        loop {
            let sent = self.0.store.send_hints([Hint::Echo]).await;
            let mut is_owed = self.or_log("sending hints", sent).is_some();
            let mut until = Instant::now() + if is_owed { ECHO_WITHIN } else { ECHO_EVERY };
            while let Ok(hint) = timeout_at(until.into(), listener.next()).await {
                match hint? {
                    Hint::Events(namespace) => self.wake_feed(&namespace),
                    Hint::Turn(_, namespace, key) => self.poke(&namespace, &key),
                    Hint::Echo => {
                        (until, is_owed, has_echoed) = (Instant::now() + ECHO_EVERY, false, true);
                        self.0.hints.set_arrive(true);
                    }
                }
            }
            if is_owed {
                return Ok(has_echoed);
            }
        }
    }

    /// Asks nothing of the database while nobody here waits or watches.
    pub(super) async fn poll(self) {
        for pass in 0_usize.. {
            self.until_ready().await;
            let mut known = Vec::new();
            for (namespace, feed) in self.0.feeds.locked().iter() {
                known.push((namespace.clone(), None, feed.through()));
            }
            self.0.store.set_watching(!known.is_empty() && !self.0.hints.is_deaf());
            self.for_each_lane(|namespace, lane| {
                let parts = lane.awaited().count().div_ceil(KEYS_PER_POLL).max(1);
                let versions =
                    lane.awaited().skip(pass % parts * KEYS_PER_POLL).take(KEYS_PER_POLL);
                known.extend(
                    versions.map(|(key, version)| (namespace.clone(), Some(key.clone()), version)),
                );
            });
            if !known.is_empty() {
                let changed =
                    self.or_log("looking for changes", self.0.store.changed(&known).await);
                for place in changed.unwrap_or_default() {
                    match &known[place] {
                        (namespace, Some(key), _) => self.poke(namespace, key),
                        (namespace, None, _) => self.wake_feed(namespace),
                    }
                }
            }
            sleep(POLL_EVERY + POLL_COST * known.len() as u32).await;
        }
    }
}
