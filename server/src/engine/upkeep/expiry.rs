//! Sweeps: finds keys that time alone has changed, and rows in line whose call has ended or whose
//! server is dead, and submits a `Command::Sweep` for each key. Its round expires leases, drops
//! such rows, and deletes a key that has long been idle.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep_until};

use super::Throttle;
use crate::{
    engine::{Call, Engine, Error},
    limits,
    rules::{Command, Key, LeaseId, Namespace, Time},
    store::{self, Among},
    sync::Locked,
};

/// A lease granted between two scans expires at most this late, well within the second promised.
const SWEEP_AT_LEAST_EVERY: Duration = Duration::from_millis(500);
const SWEEP_AT_MOST_EVERY: Duration = Duration::from_millis(20);
/// The scan goes back this far now and then, for keys that it skipped while a commit locked them.
const RESCAN_SPAN: Duration = Duration::from_secs(1);
const STRAGGLERS_EVERY: Duration = Duration::from_secs(2);
const REVIEW_EVERY: Duration = Duration::from_secs(3);

/// A key to sweep, and perhaps a dead waiter in its line.
type Item = (Namespace, Key, Option<LeaseId>);

/// The namespaces that have a sweep task. The main scan skips them, and notes here the time from
/// which it has done so.
type Sweeping = Arc<Mutex<HashMap<Namespace, Option<Time>>>>;

impl Engine {
    /// Scans for due keys, and starts a task for each namespace that has some. The scan waits for
    /// no task, so a slow namespace delays no other's expiries.
    pub(super) async fn sweep(self) {
        let sweeping = Sweeping::default();
        let (mut from, mut rescanned) = (None, Instant::now());
        loop {
            self.until_ready().await;
            let busy =
                Vec::from_iter(sweeping.locked().iter_mut().map(|(namespace, skipped_from)| {
                    *skipped_from = skipped_from.or(from);
                    namespace.clone()
                }));
            let due = self.0.store.take_due(from, Among::AllBut(&busy)).await;
            let due = self.or_log("finding due keys", due);
            let now = Instant::now();
            let Some(due) = due else {
                from = None;
                sleep_until(now + SWEEP_AT_LEAST_EVERY).await;
                continue;
            };
            from = Some(due.reached);
            let mut found: HashMap<_, Vec<_>> = HashMap::new();
            due.keys.into_iter().for_each(|key| found.entry(key.0.clone()).or_default().push(key));
            for (namespace, keys) in found {
                sweeping.locked().insert(namespace.clone(), None);
                self.spawn(self.clone().sweep_namespace(namespace, keys, sweeping.clone()));
            }
            if !due.next_in.is_zero() {
                sleep_until(now + due.next_in.clamp(SWEEP_AT_MOST_EVERY, SWEEP_AT_LEAST_EVERY))
                    .await;
                if rescanned.elapsed() >= SWEEP_AT_LEAST_EVERY / 2 {
                    from = Some(Time(due.reached.0 - RESCAN_SPAN.as_micros() as i64));
                    rescanned = Instant::now();
                }
            }
        }
    }

    /// Sweeps `keys`, and then the namespace's due keys that the main scan has skipped meanwhile.
    async fn sweep_namespace(
        self,
        namespace: Namespace,
        keys: Vec<(Namespace, Key)>,
        sweeping: Sweeping,
    ) {
        self.sweep_due(keys).await;
        let skipped = || sweeping.locked().get_mut(&namespace).and_then(Option::take);
        let mut resume = None;
        while let Some(from) = resume.or_else(skipped) {
            let due = self.0.store.take_due(Some(from), Among::Only(&namespace)).await;
            let Some(due) = self.or_log("finding due keys", due) else { break };
            resume = due.next_in.is_zero().then_some(due.reached);
            self.sweep_due(due.keys).await;
        }
        sweeping.locked().remove(&namespace);
    }

    /// Sweeps the keys that the main scan has left behind: those that came due while no server ran,
    /// or while a slow commit had them locked.
    pub(super) async fn sweep_stragglers(self) {
        let (store, mut throttle) = (&self.0.store, Throttle::default());
        loop {
            self.until_ready().await;
            let mut oldest = throttle.time(store.oldest_due(Time::default(), RESCAN_SPAN)).await;
            while let Some(Some(from)) = self.or_log("finding overdue keys", oldest)
                && let Some(due) = self.or_log(
                    "taking overdue keys",
                    store.take_due(Some(from), Among::AllBut(&[])).await,
                )
            {
                self.sweep_due(due.keys).await;
                oldest = store.oldest_due(due.reached, RESCAN_SPAN).await;
            }
            throttle.sleep(STRAGGLERS_EVERY).await;
        }
    }

    /// Sweeps the lines that hold waiters of dead servers, or rows of this server that have no
    /// call.
    pub(super) async fn sweep_lines(self) {
        let mut throttle = Throttle::default();
        loop {
            self.until_ready().await;
            let lines = throttle.time(self.0.store.lines_to_review()).await;
            let lines = self.or_log("reviewing lines", lines).unwrap_or_default().into_iter();
            let (dead, mut own): (Vec<_>, Vec<_>) = lines.partition(|(.., dead)| dead.is_some());
            own.retain(|(namespace, key, _)| !self.is_awaited(namespace, key));
            self.sweep_in_steps(&own).await;
            self.sweep_in_steps(&dead).await;
            throttle.sleep(if dead.is_empty() { REVIEW_EVERY } else { SWEEP_AT_LEAST_EVERY }).await;
        }
    }

    async fn sweep_due(&self, keys: Vec<(Namespace, Key)>) {
        let items = keys.into_iter().map(|(namespace, key)| (namespace, key, None));
        self.sweep_in_steps(&Vec::from_iter(items)).await;
    }

    /// Sweeps share their commits with calls, so the role's `statement_timeout` applies to them.
    /// The step halves when Postgres cancels one, and grows back slowly.
    async fn sweep_in_steps(&self, mut items: &[Item]) {
        while !items.is_empty() {
            let step = self.0.sweep_step.load(Relaxed);
            let (some, rest) = items.split_at(step.min(items.len()));
            let error = self.sweep_together(some).await;
            self.0.failures.note("ending what has run out", error.as_deref());
            if some.len() > 1 && error.as_deref().is_some_and(store::Error::was_cancelled) {
                self.0.sweep_step.store(some.len() / 2, Relaxed);
                continue;
            } else if error.is_none() {
                let longer = step + step.div_ceil(16);
                self.0.sweep_step.store(longer.min(limits::KEYS_PER_CALL), Relaxed);
            }
            items = rest;
        }
    }

    /// Sweeps the items at once, and returns the first error from the database, if there is one.
    async fn sweep_together(&self, items: &[Item]) -> Option<Arc<store::Error>> {
        let mut namespaces: BTreeMap<Namespace, BTreeMap<Key, Vec<LeaseId>>> = BTreeMap::new();
        for (namespace, key, dead) in items.iter().cloned() {
            namespaces.entry(namespace).or_default().entry(key).or_default().extend(dead);
        }
        let now = Instant::now().into_std();
        // Sweeps take no permit, so overload does not shed them. A later scan finds any that fail.
        let answers = namespaces.into_iter().flat_map(|(namespace, keys)| {
            let calls =
                keys.into_iter().map(|(key, dead)| Call::new(Command::Sweep { key, dead }, now));
            self.submit(&namespace, calls, None)
        });
        join_all(answers).await.into_iter().find_map(|answer| match answer {
            Ok(Err(Error::Store(error))) => Some(error),
            _ => None,
        })
    }
}
