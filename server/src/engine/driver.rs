//! The driver: one task for each lane, which does the lane's I/O. `drive` has the lane plan a
//! round, and `run_round` does the rest of it.
//!
//! A lane has one round under way at a time, and calls that arrive meanwhile share the next. A
//! commit keeps the namespace's row locked until it is on disk, so a second round could only wait.
//! In a benchmark of Claim calls, overlapping or smaller rounds were a fifth slower.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore, SemaphorePermit},
    time::{sleep, timeout, timeout_at},
};

use super::{
    Engine, Error,
    lane::{Effects, Lane, Plan},
};
use crate::{
    rules::{CallId, EventKind, Key, Namespace},
    store::{self, Hint},
    sync::Locked,
};

/// How long an idle lane, and so its cache, is kept after its last call.
const IDLE_LIFE: Duration = Duration::from_secs(20);
/// How many large `call_each` requests may be in one lane. Four keep every round full, and the
/// others wait outside the lane, where they take less memory.
const LARGE_BATCHES: usize = 4;
pub(super) const BACKOFF_AFTER_FAILURE: Duration = Duration::from_millis(100);
/// A round waits this long for a permit of `ordinary_rounds`. It then starts without one, so that
/// an outage fails its calls.
const LONGEST_WAIT_FOR_ROUND: Duration = Duration::from_secs(6);

pub(super) struct Driver {
    lane: Mutex<Lane>,
    wake: Notify,
    large_batches: Arc<Semaphore>,
}

impl Engine {
    /// Runs `act` on the namespace's lane, starting the lane if need be, and wakes its driver.
    pub(super) fn with_lane(&self, namespace: &Namespace, act: impl FnOnce(&mut Lane)) {
        // The map stays locked, so that an idle driver cannot retire between the lookup and `act`.
        let mut drivers = self.0.drivers.locked();
        let driver = self.driver(&mut drivers, namespace);
        act(&mut driver.lane.locked());
        driver.wake.notify_one();
    }

    pub(super) async fn permit_for_large_batch(
        &self,
        namespace: &Namespace,
    ) -> Option<OwnedSemaphorePermit> {
        let permits = self.driver(&mut self.0.drivers.locked(), namespace).large_batches.clone();
        permits.acquire_owned().await.ok()
    }

    fn driver<'a>(
        &self,
        drivers: &'a mut HashMap<Namespace, Arc<Driver>>,
        namespace: &Namespace,
    ) -> &'a Driver {
        drivers.entry(namespace.clone()).or_insert_with(|| {
            let (server, call_ids) = (self.0.store.server(), self.0.call_ids.clone());
            let lane = Lane::new(server, self.0.options.max_waiters_per_key, call_ids);
            let large_batches = Arc::new(Semaphore::new(LARGE_BATCHES));
            let driver =
                Arc::new(Driver { lane: Mutex::new(lane), wake: Notify::new(), large_batches });
            tokio::spawn(self.clone().drive(namespace.clone(), driver.clone()));
            driver
        })
    }

    pub(super) fn with_every_lane(&self, act: impl Fn(&mut Lane)) {
        for driver in self.0.drivers.locked().values() {
            let mut lane = driver.lane.locked();
            act(&mut lane);
            // Waking an idle driver would keep it from ever retiring.
            if !lane.is_idle() {
                driver.wake.notify_one();
            }
        }
    }

    pub(super) fn for_each_lane(&self, mut visit: impl FnMut(&Namespace, &Lane)) {
        for (namespace, driver) in self.0.drivers.locked().iter() {
            visit(namespace, &driver.lane.locked());
        }
    }

    pub(super) fn is_awaited(&self, namespace: &Namespace, key: &Key) -> bool {
        let drivers = self.0.drivers.locked();
        drivers.get(namespace).is_some_and(|driver| driver.lane.locked().is_awaited(key))
    }

    pub(super) fn recheck(&self, namespace: &Namespace, key: &Key) {
        if let Some(driver) = self.0.drivers.locked().get(namespace) {
            driver.lane.locked().recheck(key);
            driver.wake.notify_one();
        }
    }

    async fn drive(self, namespace: Namespace, driver: Arc<Driver>) {
        loop {
            let permit = self.permit_for_round(&driver).await;
            let (plan, timer) = {
                let mut lane = driver.lane.locked();
                (lane.plan(Instant::now()), lane.next_timer())
            };
            if let Some(plan) = plan {
                self.run_or_fail(&namespace, &driver.lane, plan).await;
                continue;
            }
            drop(permit);
            let until = timer.unwrap_or_else(|| Instant::now() + IDLE_LIFE);
            let woken = timeout_at(until.into(), driver.wake.notified()).await.is_ok();
            if !woken && timer.is_none() && self.retire(&namespace, &driver) {
                return;
            }
        }
    }

    /// Waits until a connection is free for a round, unless a holder's call is queued. So however
    /// many namespaces have work, few rounds are ahead of a Renew in the pool's queue.
    async fn permit_for_round(&self, driver: &Driver) -> Option<SemaphorePermit<'_>> {
        let holder = async {
            while !driver.lane.locked().has_holder_calls() {
                driver.wake.notified().await;
            }
        };
        tokio::select! {
            biased;
            permit = self.0.ordinary_rounds.acquire() => permit.ok(),
            _ = timeout(LONGEST_WAIT_FOR_ROUND, holder) => None,
        }
    }

    async fn run_or_fail(&self, namespace: &Namespace, lane: &Mutex<Lane>, plan: Plan) {
        match self.run_round(namespace, lane, plan).await {
            Ok(effects) => self.publish(namespace, effects).await,
            Err((calls, error)) => {
                let error = Error::from(error);
                self.0.metrics.failed(&error);
                lane.locked().fail(&calls, &error, Instant::now());
                sleep(BACKOFF_AFTER_FAILURE).await;
            }
        }
    }

    /// Loads what the plan asks for, decides, commits what changed, and settles. An error comes
    /// with the calls that it leaves unanswered.
    async fn run_round(
        &self,
        namespace: &Namespace,
        lane: &Mutex<Lane>,
        mut plan: Plan,
    ) -> Result<Effects, (Vec<CallId>, store::Error)> {
        let store = &self.0.store;
        let mut loaded = None;
        if let Some(load) = plan.take_load() {
            let sent = Instant::now();
            match store.load(namespace, load).await {
                Ok(locks) => loaded = Some((locks, sent)),
                Err(error) => return Err((plan.calls(), error)),
            }
        }
        let round = lane.locked().decide(plan, loaded, Instant::now());
        let mut committed = None;
        if let Some(commit) = round.commit() {
            let sent = Instant::now();
            let result = store.commit(namespace, commit).await;
            committed = Some((result.map_err(|error| (round.calls(), error))?, sent));
            self.0.metrics.committed(round.size(), sent.elapsed());
        }
        Ok(lane.locked().settle(round, committed, Instant::now()))
    }

    /// Passes a round's effects on to the metrics, to this server's watchers and to other servers.
    async fn publish(&self, namespace: &Namespace, effects: Effects) {
        self.0.metrics.settled(&effects);
        for event in effects.events.iter().filter(|event| event.kind == EventKind::Rescheduled) {
            let (namespace, job) = (namespace.as_str(), event.key.as_str());
            tracing::info!(namespace, job, change = event.message.as_deref(), "a schedule changed");
        }
        for (server, key) in effects.next_waiters {
            self.0.hints.send(Hint::NextWaiter(server, namespace.clone(), key));
        }
        if !effects.events.is_empty() {
            self.wake_feed(namespace);
            self.0.hints.send(Hint::Events(namespace.clone()));
        }
        if effects.contended && effects.answered == 0 {
            // Another server has probably reserved the key, so back off while that server commits.
            sleep(Duration::from_millis(fastrand::u64(1..4))).await;
        }
    }

    /// Removes the lane if it is still idle. True if the driver must end.
    fn retire(&self, namespace: &Namespace, driver: &Driver) -> bool {
        let mut drivers = self.0.drivers.locked();
        let lane = driver.lane.locked();
        lane.is_idle() && drivers.remove(namespace).is_some()
    }
}
