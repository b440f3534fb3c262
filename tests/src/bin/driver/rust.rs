//! The Rust client, through its public API.

use std::future::pending;
use std::io::Write;
use std::time::{Duration, Instant};

use leasehold_client::proto::{Progress, Run, RunState};
use leasehold_client::{Client, Guard, Guards, Report, RunOutput, Update};
use leasehold_tests::conformance::protocol::{
    Ask, Error, Event, Failure, Kind, Offer, Outcome, Task, Trigger, Work,
};

use crate::work::Worker;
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

    async fn work(&self, task: Task) -> Result<Event, Failure> {
        let (key, ttl) = (&task.keys[0], Duration::from_secs_f64(task.ttl));
        let lock = self.lock(key).ttl(ttl);
        let guards = match (task.kind, task.limit) {
            (Kind::Lock, _) => lock.acquire().await.map(Guards::from),
            (Kind::Shared, None) => lock.shared().acquire().await.map(Guards::from),
            (Kind::Shared, Some(limit)) => lock.limit(limit).acquire().await.map(Guards::from),
            (Kind::All, _) => self.lock_all(&task.keys).ttl(ttl).acquire().await,
            (Kind::Claim, _) => return claim(self, task).await,
            (Kind::Elect, _) => {
                let election = self.election(key).ttl(ttl).campaign();
                while let Some(term) = election.elected().await.map_err(failure)? {
                    let worker = Worker::new(&task.work, [(key.clone(), term.token())]);
                    if term.run(worker.steps()).await.is_ok() {
                        drop(term);
                        election.resign().await;
                    }
                }
                unreachable!("nothing stops the campaign")
            }
        };
        work_under(guards.map_err(failure)?, &task.work).await?;
        Ok(Event::Worked { count: None })
    }

    async fn serve(&self, offer: Offer, leave: impl Future<Output = ()>) -> Result<(), Failure> {
        let mut job = self.job(&offer.job).ttl(Duration::from_secs_f64(offer.ttl));
        if let Some(max_hold) = offer.max_hold {
            job = job.max_hold(Duration::from_secs_f64(max_hold));
        }
        if offer.keep_output {
            job = job.keep_output();
        }
        for (name, default) in &offer.params {
            job = match default {
                Some(default) => job.param_or(name, default),
                None => job.param(name),
            };
        }
        let job = job.retries(offer.retries.unwrap_or(0)).cron(offer.cron.unwrap_or_default());
        let mut runner = job.runner();
        if !offer.work.stubborn {
            let work = |run: Run, mut output: RunOutput| {
                let worker = Worker::new(&offer.work, [(offer.job.clone(), run.token)]);
                if offer.work.report {
                    for (name, value) in run.args {
                        writeln!(output, "{name}={value}").expect("a write that never fails");
                    }
                    output.progress(0.5, "halfway");
                }
                worker.steps()
            };
            return runner.serve_with_output(leave, work).await.map_err(failure);
        }
        // `serve` drops work that must stop, so only a loop of one's own can ignore that.
        loop {
            let guard = runner.next_despite_outages(drop).await.map_err(failure)?.guard;
            let worker = Worker::new(&offer.work, [(offer.job.clone(), guard.token())]);
            let result = worker.steps_heedless_of(|| guard.is_lost()).await;
            let _lost = guard.release_with(report(&result)).await;
        }
    }

    async fn trigger(&self, trigger: Trigger, tell: impl Fn(Event)) -> Result<Event, Failure> {
        let run = self.new_run(trigger.job).on_behalf_of(trigger.on_behalf_of.unwrap_or_default());
        let run = trigger.args.into_iter().fold(run, |run, (name, value)| run.arg(name, value));
        let (mut follower, mut succeeded) = (run.trigger().await.map_err(failure)?.follow(), false);
        while let Some(update) = follower.next().await.map_err(failure)? {
            tell(Event::Output { text: String::from_utf8_lossy(&update.output).into() });
            succeeded = update.run.state() == RunState::Succeeded;
            if let Some(Progress { fraction, message }) = update.run.progress {
                tell(Event::Progress { fraction, message });
            }
        }
        Ok(Event::Finished { succeeded })
    }
}

async fn claim(client: &Client, task: Task) -> Result<Event, Failure> {
    let mut claim = client.claim(&task.keys).ttl(Duration::from_secs_f64(task.ttl));
    if let Some(count) = task.count {
        claim = claim.count(count);
    }
    if let Some(mark) = task.once {
        claim = claim.once(mark);
    }
    let items = claim.try_acquire().await.map_err(failure)?;
    let count = Some(items.len());
    for item in items {
        work_under(item.into(), &task.work).await?;
    }
    Ok(Event::Worked { count })
}

async fn work_under(guards: Guards, work: &Work) -> Result<(), Failure> {
    let leases = guards.iter().map(|guard| (guard.key().to_owned(), guard.token()));
    let result = guards.run(Worker::new(work, leases).steps()).await.map_err(failure)?;
    guards.release_with(report(&result)).await.map_err(failure)?;
    result.map_err(|message| Failure::new(Error::Other, message))
}

fn report(result: &Result<(), &str>) -> Report {
    result.map_or_else(|message| Report::failed().message(message), |()| Report::succeeded())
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
