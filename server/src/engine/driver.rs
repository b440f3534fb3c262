//! The task that carries one lane's rounds to the store. What arrives during a round shares the
//! next; a lone call starts one at once.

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
    lane::{Lane, News, Plan},
};
use crate::{
    rules::{Attempt, EventKind, Key, Namespace},
    store::{self, Hint},
    sync::Locked,
};

/// How long a lane outlives its last call, keeping its guesses.
const LINGER: Duration = Duration::from_secs(20);
/// Enough to keep every round full. The rest wait outside the lane, where they take less memory.
const LARGE_BATCHES: usize = 4;
pub(super) const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);
/// A round that has had no turn by then goes on to the pool, where an outage fails its calls.
const LONGEST_WAIT_FOR_TURN: Duration = Duration::from_secs(6);

pub(super) struct Driver {
    lane: Mutex<Lane>,
    wake: Notify,
    large_batches: Arc<Semaphore>,
}

impl Engine {
    /// Acts on the namespace's lane, starting one if need be.
    pub(super) fn with_lane(&self, namespace: &Namespace, act: impl FnOnce(&mut Lane)) {
        // Held throughout, so that an idle driver cannot leave between the look-up and the act.
        let mut drivers = self.0.drivers.locked();
        let driver = self.driver(&mut drivers, namespace);
        act(&mut driver.lane.locked());
        driver.wake.notify_one();
    }

    pub(super) async fn turn_for_large_batch(
        &self,
        namespace: &Namespace,
    ) -> Option<OwnedSemaphorePermit> {
        let turns = self.driver(&mut self.0.drivers.locked(), namespace).large_batches.clone();
        turns.acquire_owned().await.ok()
    }

    fn driver<'a>(
        &self,
        drivers: &'a mut HashMap<Namespace, Arc<Driver>>,
        namespace: &Namespace,
    ) -> &'a Driver {
        drivers.entry(namespace.clone()).or_insert_with(|| {
            let (server, attempts) = (self.0.store.server(), self.0.attempts.clone());
            let lane = Lane::new(server, self.0.options.max_waiters_per_key, attempts);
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

    pub(super) fn for_each_lane(&self, mut look: impl FnMut(&Namespace, &Lane)) {
        for (namespace, driver) in self.0.drivers.locked().iter() {
            look(namespace, &driver.lane.locked());
        }
    }

    pub(super) fn is_awaited(&self, namespace: &Namespace, key: &Key) -> bool {
        let drivers = self.0.drivers.locked();
        drivers.get(namespace).is_some_and(|driver| driver.lane.locked().is_awaited(key))
    }

    pub(super) fn poke(&self, namespace: &Namespace, key: &Key) {
        if let Some(driver) = self.0.drivers.locked().get(namespace) {
            driver.lane.locked().poke(key);
            driver.wake.notify_one();
        }
    }

    async fn drive(self, namespace: Namespace, driver: Arc<Driver>) {
        loop {
            let turn = self.turn_for_round(&driver).await;
            let (plan, timer) = {
                let mut lane = driver.lane.locked();
                (lane.plan(Instant::now()), lane.next_timer())
            };
            if let Some(plan) = plan {
                self.carry(&namespace, &driver.lane, plan).await;
                continue;
            }
            drop(turn);
            let until = timer.unwrap_or_else(|| Instant::now() + LINGER);
            let woken = timeout_at(until.into(), driver.wake.notified()).await.is_ok();
            if !woken && timer.is_none() && self.retire(&namespace, &driver) {
                return;
            }
        }
    }

    /// Waits until a connection is free, or a holder calls. So however many namespaces have work,
    /// few of their rounds are ahead of a Renew in the pool's queue.
    async fn turn_for_round(&self, driver: &Driver) -> Option<SemaphorePermit<'_>> {
        let holder = async {
            while !driver.lane.locked().has_holders() {
                driver.wake.notified().await;
            }
        };
        tokio::select! {
            biased;
            turn = self.0.ordinary_rounds.acquire() => turn.ok(),
            _ = timeout(LONGEST_WAIT_FOR_TURN, holder) => None,
        }
    }

    async fn carry(&self, namespace: &Namespace, lane: &Mutex<Lane>, plan: Plan) {
        match self.run_round(namespace, lane, plan).await {
            Ok(news) => self.spread(namespace, news).await,
            Err((calls, error)) => {
                let error = Error::from(error);
                self.0.metrics.failed(&error);
                lane.locked().fail(&calls, &error, Instant::now());
                sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    }

    async fn run_round(
        &self,
        namespace: &Namespace,
        lane: &Mutex<Lane>,
        mut plan: Plan,
    ) -> Result<News, (Vec<Attempt>, store::Error)> {
        let store = &self.0.store;
        let mut loaded = None;
        if let Some(load) = plan.take_load() {
            let asked = Instant::now();
            match store.load(namespace, load).await {
                Ok(locks) => loaded = Some((locks, asked)),
                Err(error) => return Err((plan.calls(), error)),
            }
        }
        let round = lane.locked().decide(plan, loaded, Instant::now());
        let mut committed = None;
        if let Some(commit) = round.commit() {
            let asked = Instant::now();
            let result = store.commit(namespace, commit).await;
            committed = Some((result.map_err(|error| (round.calls(), error))?, asked));
            self.0.metrics.committed(round.size(), asked.elapsed());
        }
        Ok(lane.locked().settle(round, committed, Instant::now()))
    }

    async fn spread(&self, namespace: &Namespace, news: News) {
        self.0.metrics.settled(&news);
        for event in news.events.iter().filter(|event| event.kind == EventKind::Rescheduled) {
            let (namespace, job) = (namespace.as_str(), event.key.as_str());
            tracing::info!(namespace, job, change = event.message.as_deref(), "a schedule changed");
        }
        for (server, key) in news.turns {
            self.0.hints.send(Hint::Turn(server, namespace.clone(), key));
        }
        if !news.events.is_empty() {
            self.wake_feed(namespace);
            self.0.hints.send(Hint::Events(namespace.clone()));
        }
        if news.contended && news.confirmed == 0 {
            // Another server has probably reserved the key. Let it finish.
            sleep(Duration::from_millis(fastrand::u64(1..4))).await;
        }
    }

    fn retire(&self, namespace: &Namespace, driver: &Driver) -> bool {
        let mut drivers = self.0.drivers.locked();
        let lane = driver.lane.locked();
        lane.is_idle() && drivers.remove(namespace).is_some()
    }
}
