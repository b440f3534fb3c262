//! How a server learns of other servers' commits: at once by a hint, which may be lost, and for
//! certain by polling versions.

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
/// A namespace with more awaited keys has them polled in parts, so that it slows no other's
/// polling.
const KEYS_PER_POLL: usize = 2000;
/// Under load, hints of events are gathered for this long.
const EVENT_HINT_GAP: Duration = Duration::from_millis(3);
const ECHO_EVERY: Duration = Duration::from_secs(15);
const ECHO_WITHIN: Duration = Duration::from_secs(2);
const RECONNECT_AFTER: Duration = Duration::from_millis(250);
/// How often a server that gets no hints finds out whether that has changed.
const LISTEN_AGAIN_AFTER: Duration = Duration::from_secs(60);
const OUTBOX_SIZE: usize = 10_000;

/// The hints that this server has yet to send.
#[derive(Default)]
pub struct Outbox {
    /// Whether another server has watchers, and so wants hints of events.
    pub others_watch: AtomicBool,
    /// Whether hints reach this server, and so presumably the others. None until that is known.
    hints_arrive: watch::Sender<Option<bool>>,
    unsent: Mutex<HashSet<Hint>>,
    wake: Notify,
}

impl Outbox {
    pub fn send(&self, hint: Hint) {
        let is_wanted = !matches!(hint, Hint::Events(_)) || self.others_watch.load(Relaxed);
        let mut unsent = self.unsent.locked();
        if is_wanted && unsent.len() < OUTBOX_SIZE && unsent.insert(hint) {
            self.wake.notify_one();
        }
    }

    fn gets_no_hints(&self) -> bool {
        *self.hints_arrive.borrow() == Some(false)
    }

    fn set_hints_arrive(&self, hints_arrive: bool) {
        match (self.hints_arrive.send_replace(Some(hints_arrive)), hints_arrive) {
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
        let _ = outbox.hints_arrive.subscribe().wait_for(Option::is_some).await;
        loop {
            outbox.wake.notified().await;
            let hints = std::mem::take(&mut *outbox.unsent.locked());
            let only_events = hints.iter().all(|hint| matches!(hint, Hint::Events(_)));
            if !hints.is_empty() && !outbox.gets_no_hints() {
                self.or_log("sending hints", self.0.store.send_hints(hints).await);
            }
            if only_events {
                sleep(EVENT_HINT_GAP).await;
            }
        }
    }

    pub(super) async fn receive_hints(self) {
        // A connection that never gets its echo may just have broken. So it takes two in a row to
        // conclude that hints do not arrive.
        let mut silent_connections = 0;
        loop {
            self.until_ready().await;
            let hints_arrive = match self.or_log("listening for hints", self.0.store.listen().await)
            {
                Some(Some(listener)) => {
                    match self.receive_until_silent(listener).await {
                        Ok(false) => silent_connections += 1,
                        Ok(true) | Err(_) => silent_connections = 0,
                    }
                    silent_connections < 2
                }
                Some(None) => false,
                None => true,
            };
            if !hints_arrive {
                self.0.hints.set_hints_arrive(false);
            }
            sleep(if hints_arrive { RECONNECT_AFTER } else { LISTEN_AGAIN_AFTER }).await;
        }
    }

    /// Acts on hints until the connection seems dead. A connection can die silently, so the server
    /// sends itself an echo now and then. This returns when an echo does not arrive, and tells
    /// whether an earlier one did.
    async fn receive_until_silent(&self, mut listener: HintListener) -> Result<bool, store::Error> {
        let mut has_echoed = false;
        loop {
            let sent = self.0.store.send_hints([Hint::Echo]).await;
            let mut awaits_echo = self.or_log("sending hints", sent).is_some();
            let mut until = Instant::now() + if awaits_echo { ECHO_WITHIN } else { ECHO_EVERY };
            while let Ok(hint) = timeout_at(until.into(), listener.next()).await {
                match hint? {
                    Hint::Events(namespace) => self.wake_feed(&namespace),
                    Hint::NextWaiter(_, namespace, key) => self.recheck(&namespace, &key),
                    Hint::Echo => {
                        (until, awaits_echo, has_echoed) =
                            (Instant::now() + ECHO_EVERY, false, true);
                        self.0.hints.set_hints_arrive(true);
                    }
                }
            }
            if awaits_echo {
                return Ok(has_echoed);
            }
        }
    }

    /// Polls the versions of awaited keys and the revisions of watched namespaces. It sends no
    /// statement while nobody waits or watches on this server.
    pub(super) async fn poll_versions(self) {
        for pass in 0_usize.. {
            self.until_ready().await;
            let mut known = Vec::new();
            for (namespace, feed) in self.0.feeds.locked().iter() {
                known.push((namespace.clone(), None, feed.through()));
            }
            self.0.store.set_watching(!known.is_empty() && !self.0.hints.gets_no_hints());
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
                for index in changed.unwrap_or_default() {
                    match &known[index] {
                        (namespace, Some(key), _) => self.recheck(namespace, key),
                        (namespace, None, _) => self.wake_feed(namespace),
                    }
                }
            }
            sleep(POLL_EVERY + POLL_COST * known.len() as u32).await;
        }
    }
}
