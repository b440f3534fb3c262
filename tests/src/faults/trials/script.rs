//! What every trial does: call a server of its choice, and say what the answer must be.

use std::fmt::Debug;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use leasehold_client::Error;
use leasehold_proto::reason;
use leasehold_proto::v1::{
    AcquireAllRequest, AcquireRequest, AcquireResponse, GetRequest, Lock, Outcome, ReleaseRequest,
};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tonic::transport::Channel;

use super::Trial;
use super::rpc::{self, Rpc};
use crate::faults::check::Promise;
use crate::faults::clock::{self, Micros, SECOND};
use crate::faults::workload::Shared;
use crate::faults::{Answer, Call, Kind, Record};
use crate::request;

/// Within this, a runner that called still counts as connected.
const LONGEST_SURE: Duration = Duration::from_secs(9);
/// What promise 5 allows a waiter that has gone.
const PATIENCE: Micros = 5 * SECOND;

/// Why a trial ended early.
#[derive(Debug, PartialEq)]
pub enum Stop {
    /// A call got no answer, or the trial took so long that its leases may have run out.
    Unsure,
    /// It has recorded a wrong answer that leaves it nothing to go on with.
    Wrong,
}

pub type Step<T = ()> = Result<T, Stop>;
/// A response, or a definite refusal.
pub type Said<R> = Result<<R as Rpc>::Response, Error>;

/// A call under way. Dropping it hangs up.
pub struct Pending<R: Rpc>(AbortOnDropHandle<Step<Said<R>>>);

impl<R: Rpc> Pending<R> {
    pub async fn answer(self) -> Step<Said<R>> {
        self.0.await.expect("the call's task")
    }
}

#[derive(Clone)]
pub struct Script {
    shared: Arc<Shared>,
    trial: Trial,
    /// Starts the names of its keys and owners.
    pub name: String,
    trial_began: Micros,
    /// When this part of the trial did.
    began: Micros,
    /// In a random order, so that a trial can speak of servers 0, 1 and 2.
    servers: Vec<Channel>,
    rng: Arc<Mutex<Rng>>,
}

impl Script {
    pub fn new(shared: Arc<Shared>, trial: Trial, name: &str, mut rng: Rng) -> Self {
        let mut servers = shared.channels();
        rng.shuffle(&mut servers);
        let (name, rng) = (format!("trial/{trial:?}/{name}/"), Arc::new(Mutex::new(rng)));
        let began = clock::now();
        Self { shared, trial, name, trial_began: began, began, servers, rng }
    }

    /// The same trial, for a part that rests on no earlier lease or runner.
    pub fn anew(&self) -> Self {
        Self { began: clock::now(), ..self.clone() }
    }

    pub fn random(&self, below: usize) -> usize {
        self.rng.lock().expect("no panic").usize(..below)
    }

    pub fn named(&self, part: impl std::fmt::Display) -> String {
        format!("{}{part}", self.name)
    }

    pub fn namespace(&self) -> &str {
        &self.shared.orders.namespace
    }

    pub fn channel(&self, server: usize) -> Channel {
        self.servers[server % self.servers.len()].clone()
    }

    pub fn record(&self, record: Record) {
        self.shared.record(&record);
    }

    /// Requires something that no fault excuses, apart from a restore or a failover that may lose commits.
    pub fn expect(&self, promise: Promise, what: &str, kept: bool, seen: impl Debug) -> Step {
        self.judge(promise, false, kept, || format!("{what}, but saw {seen:?}"))
    }

    /// Requires something that holds only while nothing is failing.
    pub fn expect_if_calm(
        &self,
        promise: Promise,
        what: &str,
        kept: bool,
        seen: impl Debug,
    ) -> Step {
        self.judge(promise, true, kept, || format!("{what}, but saw {seen:?}"))
    }

    fn judge(
        &self,
        promise: Promise,
        needs_calm: bool,
        kept: bool,
        why: impl Fn() -> String,
    ) -> Step {
        let (trial_began, from, until) = (self.trial_began, self.began, clock::now());
        if until - from >= clock::micros(self.shared.orders.steady_ttl.min(LONGEST_SURE)) {
            return Err(Stop::Unsure);
        }
        let breach = (!kept).then(|| format!("{}: {}", self.name, why()));
        self.record(Record::Expected { promise, needs_calm, trial_began, from, until, breach });
        Ok(())
    }

    /// Sends a call that may be refused.
    pub async fn ask<R: Rpc>(&self, server: usize, request: R) -> Step<Said<R>> {
        let call = rpc::send(self.channel(server), request.within(self.namespace()));
        let (sent, answer) = (clock::now(), timeout(2 * LONGEST_SURE, call).await);
        let answer = answer.unwrap_or_else(|_| Err(tonic::Status::unavailable("no answer")));
        let said = answer.map_err(Error::from);
        let unknown =
            said.as_ref().err().filter(|error| error.is_unavailable() && !is_superseded(error));
        self.record(Record::Call(Call {
            client: self.shared.orders.client,
            kind: Kind::Trial(self.trial),
            key: self.name.clone(),
            sent,
            answered: clock::now(),
            answer: match unknown {
                Some(error) => Answer::Unknown(format!("{}: {error}", R::PATH)),
                None => Answer::Scripted {
                    rpc: R::PATH.into(),
                    refusal: said.as_ref().err().map(Error::to_string),
                },
            },
        }));
        if unknown.is_some() { Err(Stop::Unsure) } else { Ok(said) }
    }

    /// Sends a call that must succeed.
    pub async fn call<R: Rpc>(&self, server: usize, request: R) -> Step<R::Response> {
        self.accepted(R::PATH, self.ask(server, request).await?)
    }

    pub fn accepted<T>(&self, what: &str, said: Result<T, Error>) -> Step<T> {
        let what = format!("nothing stands in the way of {what}");
        self.require_a_place(Promise::HonestErrors, std::slice::from_ref(&said))?;
        self.expect(Promise::HonestErrors, &what, said.is_ok(), said.as_ref().err())?;
        said.map_err(|_| Stop::Wrong)
    }

    /// Stops if every copy of a call has lost its place in line. That takes a fault: a waiter whose
    /// server was frozen for long counts as dead, and is told to call again.
    pub fn require_a_place<T>(&self, promise: Promise, copies: &[Result<T, Error>]) -> Step {
        if !copies.iter().all(|said| said.as_ref().is_err_and(is_superseded)) {
            return Ok(());
        }
        self.expect_if_calm(promise, "a waiter keeps its place", false, reason::SUPERSEDED)?;
        Err(Stop::Unsure)
    }

    pub fn begin<R: Rpc>(&self, server: usize, request: R) -> Pending<R> {
        let script = self.clone();
        Pending(AbortOnDropHandle::new(tokio::spawn(
            async move { script.ask(server, request).await },
        )))
    }

    /// Sends one call to two servers, up to a few milliseconds apart.
    pub async fn twice<R: Rpc>(&self, request: R) -> Step<[Said<R>; 2]> {
        let (first, lag) = (self.begin(0, request.clone()), self.random(4) as u64);
        if lag > 0 {
            sleep(Duration::from_millis(lag)).await;
        }
        let second = self.ask(1, request).await?;
        Ok([first.answer().await?, second])
    }

    /// A try, for a lease that outlasts the trial.
    pub fn acquire(&self, key: &str, owner: impl std::fmt::Display) -> AcquireRequest {
        let ttl = self.shared.orders.steady_ttl.try_into().ok();
        AcquireRequest { ttl, ..request::acquire(key, &self.named(owner)) }
    }

    pub fn wait_for(&self, key: &str, owner: impl std::fmt::Display) -> AcquireRequest {
        AcquireRequest { wait: LONGEST_SURE.try_into().ok(), ..self.acquire(key, owner) }
    }

    /// Releases a lease that must still be held.
    pub async fn release(&self, server: usize, grant: &AcquireResponse, outcome: Outcome) -> Step {
        let request = ReleaseRequest { outcome: outcome.into(), ..request::release(grant) };
        let released = self.call(server, request).await?.released;
        self.expect(Promise::Durability, "a live lease is released", released, grant)
    }

    /// Requires that a try gets the key, and leaves it free again.
    pub async fn expect_free(&self, promise: Promise, why: &str, key: &str) -> Step {
        let said = self.ask(2, self.acquire(key, "try")).await?;
        self.expect_if_calm(promise, why, said.is_ok(), &said)?;
        self.release(0, &said.map_err(|_| Stop::Wrong)?, Outcome::Unspecified).await
    }

    pub async fn get(&self, server: usize, key: &str) -> Step<Lock> {
        let request = GetRequest { key: key.into(), ..Default::default() };
        Ok(self.call(server, request).await?.lock.unwrap_or_default())
    }

    /// Waits until exactly `count` stand in line.
    pub async fn line_of(&self, promise: Promise, key: &str, count: usize) -> Step {
        let began = clock::now();
        loop {
            let (asked, lock) = (clock::now(), self.get(2, key).await?);
            let reached = lock.waiter_count as usize == count;
            if reached || asked - began > PATIENCE {
                self.expect_if_calm(promise, &format!("{count} stand in line"), reached, lock)?;
                return if reached { Ok(()) } else { Err(Stop::Wrong) };
            }
            sleep(Duration::from_millis(20)).await;
        }
    }
}

/// The same terms, for several keys.
pub fn for_all(keys: &[String], terms: AcquireRequest) -> AcquireAllRequest {
    let AcquireRequest { namespace, owner, ttl, wait, lease_id, mode, metadata, max_hold, .. } =
        terms;
    let keys = keys.to_vec();
    AcquireAllRequest { namespace, keys, owner, ttl, wait, lease_id, mode, metadata, max_hold }
}

pub fn release_of(key: &str, lease_id: &str) -> ReleaseRequest {
    ReleaseRequest { key: key.into(), lease_id: lease_id.into(), ..Default::default() }
}

pub fn fresh_id() -> String {
    uuid::Uuid::new_v4().to_string()
}

pub fn is_superseded(error: &Error) -> bool {
    matches!(error, Error::Unavailable { reason: Some(why), .. } if why == reason::SUPERSEDED)
}
