//! The Rust client, through its public API.

use std::future::pending;
use std::time::{Duration, Instant};

use leasehold_client::{Client, Guard, Report, Update};
use leasehold_tests::conformance::protocol::{Ask, Error, Event, Failure, Outcome};

use crate::{Lease, Subject};

impl Subject for Client {
    async fn acquire(&self, ask: Ask) -> Result<impl Lease, Failure> {
        let seconds = Duration::from_secs_f64;
        let mut lock = self.lock(ask.key).ttl(seconds(ask.ttl));
        if let Some(owner) = ask.owner {
            lock = lock.owner(owner);
        }
        if let Some(mark) = ask.once {
            lock = lock.once(mark);
        }
        if let Some(min_hold) = ask.min_hold {
            lock = lock.min_hold(seconds(min_hold));
        }
        if let Some(max_hold) = ask.max_hold {
            lock = lock.max_hold(seconds(max_hold));
        }
        let result = match ask.wait.map(seconds) {
            None => lock.acquire().await,
            Some(Duration::ZERO) => lock.try_acquire().await,
            Some(limit) => lock.acquire_within(limit).await,
        };
        result.map_err(failure)
    }

    async fn watch(&self, prefix: String, tell: impl Fn(Event)) -> Failure {
        let mut watch = self.watch_prefix(prefix);
        loop {
            match watch.recv().await {
                Ok(Update::Snapshot { locks, .. }) => tell(Event::snapshot(locks)),
                Ok(Update::Event(event)) => tell(Event::change(*event)),
                Ok(_) => {}
                Err(error) => return failure(error),
            }
        }
    }
}

impl Lease for Guard {
    fn token(&self) -> i64 {
        self.token()
    }

    fn remaining(&self) -> Option<Duration> {
        (!self.is_lost()).then(|| self.deadline().saturating_duration_since(Instant::now()))
    }

    async fn lost(&self) {
        self.run(pending::<()>()).await.expect_err("only a loss ends the work");
    }

    async fn release(self, outcome: Option<Outcome>) -> Result<(), Failure> {
        let report = match outcome {
            None => Report::default(),
            Some(Outcome::Succeeded) => Report::succeeded(),
            Some(Outcome::Failed) => Report::failed(),
        };
        self.release_with(report).await.map_err(failure)
    }
}

pub fn failure(error: leasehold_client::Error) -> Failure {
    use leasehold_client::Error::*;
    let kind = match &error {
        Held(held) => {
            return Failure { owner: held.owner.clone(), ..Failure::new(Error::Held, &error) };
        }
        Lost(_) => Error::Lost,
        AlreadyDone(_) => Error::AlreadyDone,
        Disabled(_) => Error::Disabled,
        Invalid(_) => Error::Invalid,
        Denied(_) => Error::Denied,
        _ if error.is_unavailable() => Error::Unavailable,
        _ => Error::Other,
    };
    Failure::new(kind, error)
}
