//! The engine batches calls by namespace, keeps this server's waiters, feeds its watchers, and does
//! the background work. All of its state may be lost, since Postgres holds the truth.
//!
//! A call enters at `Engine::call`. Its namespace's `lane` decides what to do, and does no I/O. The
//! lane's `driver` is the task that runs its loads and commits. `lane/mod.rs` follows a waiter from
//! its Acquire to its grant. `docs/architecture.md` has the glossary.

mod call;
mod driver;
mod history;
mod lane;
mod last_seen;
mod long_polls;
mod metrics;
mod output;
mod reads;
#[cfg(test)]
mod simulation;
mod upkeep;
mod watch;

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

pub use call::{Answer, Error};
use call::{Call, Class};
pub use reads::Page;
use tokio::sync::{Semaphore, oneshot};
use tokio_util::sync::CancellationToken;
pub use upkeep::JobStats;
pub use watch::{SharedEvent, Update, Watcher};

use crate::{
    limits,
    rules::{CallId, Command, Namespace, Refusal, Reply},
    shares::{Permit, Queues, Quota, Reached, Shares},
    store::Store,
};

/// A call takes one more permit of `max_calls` for each this many keys that it names.
const KEYS_PER_PERMIT: usize = 100;

pub struct Options {
    pub max_waiters_per_key: u32,
    pub max_calls: usize,
    pub max_watchers: usize,
    pub history_age: Duration,
    pub history_events: u64,
}

#[derive(Clone)]
pub struct Engine(Arc<Shared>);

struct Shared {
    store: Store,
    options: Options,
    call_ids: lane::CallIds,
    drivers: Mutex<HashMap<Namespace, Arc<driver::Driver>>>,
    feeds: Mutex<HashMap<Namespace, Arc<watch::Feed>>>,
    poll_cache: long_polls::PollCache,
    last_seen: last_seen::Queue,
    hints: upkeep::Outbox,
    failures: upkeep::Failures,
    /// How many keys a sweep commits together.
    sweep_step: AtomicUsize,
    job_stats: Mutex<Arc<JobStats>>,
    /// The quotas of calls in flight, indexed by `Class`.
    call_quotas: [Arc<Quota>; 3],
    watchers: Arc<Quota>,
    reads: Queues,
    /// Limits the rounds under way to one for each connection to Postgres. A lane with a holder's
    /// call queued does not wait for this.
    ordinary_rounds: Semaphore,
    shares: Arc<Shares>,
    snapshot_bytes: Arc<Semaphore>,
    /// A heartbeat has succeeded at some time, so calls are served.
    started: AtomicBool,
    /// At the last heartbeat grants were paused, as they are when the database may have lost
    /// commits.
    paused: AtomicBool,
    ready: tokio::sync::watch::Sender<bool>,
    stop: CancellationToken,
    metrics: metrics::Metrics,
}

impl Engine {
    pub fn new(store: Store, shares: &Arc<Shares>, options: Options) -> Self {
        let (connections, readers) = store.capacity();
        Self(Arc::new_cyclic(|shared| Shared {
            store,
            call_ids: lane::CallIds::starting_at(fastrand::u64(..1 << 48)),
            drivers: Mutex::default(),
            feeds: Mutex::default(),
            poll_cache: long_polls::PollCache::default(),
            last_seen: last_seen::Queue::default(),
            hints: upkeep::Outbox::default(),
            failures: upkeep::Failures::default(),
            sweep_step: AtomicUsize::new(limits::KEYS_PER_CALL),
            job_stats: Mutex::default(),
            call_quotas: [(); 3].map(|()| Quota::new("max_calls", options.max_calls, shares)),
            watchers: Quota::new("max_watchers", options.max_watchers, shares),
            reads: Queues::new(readers, shares),
            ordinary_rounds: Semaphore::new(connections),
            shares: shares.clone(),
            snapshot_bytes: Arc::new(Semaphore::new(limits::SNAPSHOT_BYTES)),
            started: AtomicBool::new(false),
            paused: AtomicBool::new(false),
            ready: tokio::sync::watch::Sender::new(false),
            stop: CancellationToken::new(),
            metrics: metrics::Metrics::new(shared, shares),
            options,
        }))
    }

    /// True while the last heartbeat reached the database, and found this server admitted to
    /// commit. `store/sql/roster.sql` explains admission.
    pub fn readiness(&self) -> tokio::sync::watch::Receiver<bool> {
        self.0.ready.subscribe()
    }

    /// Ends all calls and streams. Leases and places in line stay, for callers to resume elsewhere.
    pub fn drain(&self) {
        self.0.stop.cancel();
        self.0.ready.send_replace(false);
        self.with_every_lane(|lane| lane.close(&Error::Stopping));
    }

    pub fn next_call_id(&self) -> CallId {
        self.0.call_ids.next()
    }

    /// Runs one command, waiting in line for up to `wait` if the command is a waiting Acquire. If
    /// this future is dropped or fails, any lease or row in line that the call got is given back,
    /// unless the server is stopping.
    pub async fn call(
        &self,
        namespace: &Namespace,
        command: Command,
        wait: Duration,
    ) -> Result<Answer, Error> {
        let now = Instant::now();
        let is_acquisition = matches!(command, Command::Acquire(_) | Command::Claim { .. });
        let mut call = Call::new(command, now);
        call.wait_until = (!wait.is_zero()).then(|| now + wait);
        let result =
            self.run(namespace, call).await.map_err(|error| self.name_namespace(namespace, error));
        let starts_a_run = matches!(result, Ok(Answer { reply: Reply::Started(..), .. }));
        if is_acquisition || starts_a_run {
            self.0.metrics.acquisition(namespace, &result, now.elapsed());
        }
        result
    }

    /// Runs commands of one kind that ask for no new lease, and gives each its own result. Unlike
    /// `call`, this returns a lease that ran out during its commit, with an expiry in the past.
    pub async fn call_each(
        &self,
        namespace: &Namespace,
        commands: Vec<Command>,
    ) -> Result<Vec<Result<Answer, Error>>, Error> {
        let permit = self.take_permit(
            namespace,
            commands.first().map_or(Class::Holder, Class::of),
            commands.len(),
        )?;
        let _batch_permit = match commands.len() {
            0..=KEYS_PER_PERMIT => None,
            _ => self.permit_for_large_batch(namespace).await,
        };
        let now = Instant::now();
        let calls = commands.into_iter().map(|command| Call::new(command, now));
        let mut results = Vec::with_capacity(calls.len());
        for answer in self.submit(namespace, calls, Some(&permit)) {
            results.push(receive(answer).await);
        }
        Ok(results)
    }

    async fn run(&self, namespace: &Namespace, call: Call) -> Result<Answer, Error> {
        let permit =
            self.take_permit(namespace, Class::of(&call.command), call.command.keys().len())?;
        let mut guard =
            GiveBackOnDrop { engine: self, namespace, give_back: call.command.give_back(), permit };
        let answer =
            self.submit(namespace, [call], Some(&guard.permit)).pop().ok_or(Error::Stopping)?;
        // When the lane fails a call, the lane submits the give-back itself.
        let answer = receive(answer).await.inspect_err(|_| guard.give_back = None)?;
        answer.unless_expired(Instant::now()).inspect(|_| guard.give_back = None)
    }

    /// Queues the calls in the namespace's lane, and returns a receiver for each one's answer.
    fn submit(
        &self,
        namespace: &Namespace,
        calls: impl IntoIterator<Item = Call>,
        permit: Option<&Arc<Permit>>,
    ) -> Vec<oneshot::Receiver<Result<Answer, Error>>> {
        let mut answers = Vec::new();
        self.with_lane(namespace, |lane| {
            for call in calls {
                let (sender, receiver) = oneshot::channel();
                answers.push(receiver);
                if !self.0.stop.is_cancelled() {
                    lane.submit(Call { answer: Some(sender), _permit: permit.cloned(), ..call });
                }
            }
        });
        answers
    }

    fn take_permit(
        &self,
        namespace: &Namespace,
        class: Class,
        keys: usize,
    ) -> Result<Arc<Permit>, Error> {
        self.check_serving()?;
        let permit = self.0.call_quotas[class as usize].take(namespace, 1 + keys / KEYS_PER_PERMIT);
        Ok(Arc::new(permit.inspect_err(|_| self.0.metrics.shed())?))
    }

    /// Turns a limit that the rules or the store have met into an error that names the namespace.
    fn name_namespace(&self, namespace: &Namespace, error: Error) -> Error {
        let Error::Refused(Refusal::TooMany { what: limit, limit: size }) = error else {
            return error;
        };
        self.0.shares.metrics.refused(namespace, limit);
        Reached { namespace: namespace.clone(), limit, size, share: None }.into()
    }

    fn check_serving(&self) -> Result<(), Error> {
        if self.0.stop.is_cancelled() {
            Err(Error::Stopping)
        } else if self.0.started.load(Relaxed) {
            Ok(())
        } else {
            Err(Error::NotReady)
        }
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.0.stop.clone().run_until_cancelled_owned(task));
    }
}

async fn receive(answer: oneshot::Receiver<Result<Answer, Error>>) -> Result<Answer, Error> {
    answer.await.map_err(|_| Error::Stopping)?
}

/// Cancels a call in its lane if the caller hangs up, or the answer comes too late to use.
struct GiveBackOnDrop<'a> {
    engine: &'a Engine,
    namespace: &'a Namespace,
    give_back: Option<Command>,
    permit: Arc<Permit>,
}

impl Drop for GiveBackOnDrop<'_> {
    fn drop(&mut self) {
        // A server that is stopping leaves its waiters' rows, so that they keep their places in
        // line.
        if let Some(give_back) = self.give_back.take()
            && !self.engine.0.stop.is_cancelled()
        {
            let permit = Some(self.permit.clone());
            self.engine
                .with_lane(self.namespace, |lane| lane.cancel(give_back, permit, Instant::now()));
        }
    }
}
