//! Starting a run of a job, and following it.

use std::time::Duration;

use tokio::time::timeout;
use tonic::Code;

use crate::{
    Client, Error, Follower, Result, Update, Watch,
    proto::{Event, EventKind, GetJobRequest, LeaseState, Outcome, Run, RunState, TriggerRequest},
    transport::Lane,
};

/// A server of 0.1.0 drops a planned retry without an event.
const RETRY_CHECK: Duration = Duration::from_secs(10);
const NO_PARAMETERS: &str = "the job shows no parameters: it has none, you may not see them, or a server is older than 0.1.2";

impl Client {
    /// Starts a run of a job now, or says why not: [`Error::Held`] if one is under way,
    /// [`Error::Disabled`] or [`Error::NoRunner`]. Retries start no second run. If it is cancelled,
    /// the run may still start.
    pub async fn trigger(&self, job: impl Into<String>) -> Result<Triggered> {
        self.new_run(job).trigger().await
    }

    /// Starts to describe a run that has arguments, or is for a person.
    pub fn new_run(&self, job: impl Into<String>) -> NewRun {
        NewRun {
            client: self.clone(),
            request: TriggerRequest { job: job.into(), ..Default::default() },
        }
    }
}

/// The options of [`Client::new_run`].
#[derive(Clone, Debug)]
#[must_use]
pub struct NewRun {
    client: Client,
    request: TriggerRequest,
}

impl NewRun {
    /// Supplies one of the job's parameters.
    pub fn arg(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.request.args.insert(name.into(), value.into());
        self
    }

    /// Records the person for whom this program acts, beside its own name.
    pub fn on_behalf_of(mut self, person: impl Into<String>) -> Self {
        self.request.on_behalf_of = person.into();
        self
    }

    /// As [`Client::trigger`]. It gives [`Error::Invalid`] if the arguments do not fit the job.
    pub async fn trigger(self) -> Result<Triggered> {
        let Self { client, request } = self;
        let job = request.job.clone();
        // A server before 0.1.2 would start the run without the arguments. It shows no parameters.
        if !request.args.is_empty() {
            match client.call(GetJobRequest { job: job.clone(), ..Default::default() }).await {
                Ok(found) if found.job.iter().all(|job| job.parameters.is_empty()) => {
                    return Err(Error::Invalid(NO_PARAMETERS.into()));
                }
                Ok(_) => {}
                Err(Error::NoSuchJob(message)) => return Err(Error::NoRunner(message)),
                Err(error) => return Err(error),
            }
        }
        let response = client.call(request).await?;
        let mut run = Run { run_id: response.run_id, ..Default::default() };
        run.set_state(RunState::Pending);
        Ok(Triggered {
            watch: client.watch_key(&job).after(response.revision),
            client,
            job,
            revision: response.revision,
            run,
            news: None,
        })
    }
}

/// A run that was started by [`Client::trigger`]. Dropping this does not affect the run.
#[derive(Debug)]
pub struct Triggered {
    client: Client,
    job: String,
    revision: i64,
    watch: Watch,
    run: Run,
    /// What the watch has told since the run was last looked up.
    news: Option<News>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum News {
    Event,
    /// A snapshot came in place of events.
    Gap,
}

impl Triggered {
    /// The id that marks this run's events.
    pub fn run_id(&self) -> &str {
        &self.run.run_id
    }

    /// The revision of the trigger's event.
    pub fn revision(&self) -> i64 {
        self.revision
    }

    /// Follows the run's output and progress, from its first attempt.
    pub fn follow(&self) -> Follower {
        self.client.follow_run(&self.job, self.run_id()).starting_at(1)
    }

    /// Waits until the run has started. It may also have lapsed, be over already, or be pending
    /// again after a failed attempt. Cancelling it loses nothing.
    pub async fn started(&mut self) -> Result<Run> {
        self.wait_until(|run| run.state() != RunState::Pending || run.attempt > 1).await
    }

    /// Waits until the run is over, with all its attempts. Its state says how it ended. Cancelling it loses nothing.
    pub async fn finished(&mut self) -> Result<Run> {
        self.wait_until(|run| !matches!(run.state(), RunState::Pending | RunState::Running)).await
    }

    /// Events say when to look, and the job's record says what happened: a lease that never reached
    /// its runner ends like any other, but its run is pending again.
    async fn wait_until(&mut self, reached: impl Fn(&Run) -> bool) -> Result<Run> {
        loop {
            if let Some(news) = self.news {
                let listed = self.look_up().await?;
                if !listed && news == News::Gap {
                    let message = "the run is no longer among the job's recent runs";
                    return Err(Error::other(Code::NotFound, message));
                }
                self.news = None;
            }
            if reached(&self.run) {
                return Ok(self.run.clone());
            }
            let patience = self.run.retry_time.map_or(Duration::MAX, |_| RETRY_CHECK);
            let Ok(update) = timeout(patience, self.watch.recv()).await else {
                self.news = Some(News::Gap);
                continue;
            };
            match update? {
                Update::Snapshot { .. } => self.news = Some(News::Gap),
                Update::Event(event) if event.run_id == self.run.run_id => {
                    self.apply(*event);
                    self.news = Some(News::Event);
                }
                Update::Event(_) => {}
            }
        }
    }

    /// Returns whether the job still lists the run. Like the watch, it outlasts an outage.
    async fn look_up(&mut self) -> Result<bool> {
        let transport = &self.client.transport;
        let request = GetJobRequest { job: self.job.clone(), ..Default::default() };
        let mut backoff = transport.backoff(transport.retry.without_end(), None);
        let job = loop {
            match transport.attempt(Lane::Calls, request.clone(), None, || ()).await {
                Ok(response) => break response.job.unwrap_or_default(),
                Err(Error::NoSuchJob(_)) => return Ok(false),
                Err(error) => transport.persist(&mut backoff, error).await?,
            }
        };
        let run = job.runs.into_iter().find(|run| run.run_id == self.run.run_id);
        Ok(run.map(|run| self.run = run).is_some())
    }

    /// Keeps the run up to date in case later runs have pushed it out of the job's record.
    fn apply(&mut self, event: Event) {
        let run = &mut self.run;
        run.retry_time = None;
        let state = match event.kind() {
            EventKind::Acquired => {
                let lease = event.lease.unwrap_or_default();
                (run.runner, run.token, run.start_time) =
                    (lease.owner, lease.token, event.event_time);
                return run.set_state(RunState::Running);
            }
            // The run is stopping, and its work may still go on.
            EventKind::Revoked if event.lease.iter().any(|it| it.state() != LeaseState::Ended) => {
                return;
            }
            EventKind::Released if event.outcome() == Outcome::Succeeded => RunState::Succeeded,
            EventKind::Released => RunState::Failed,
            EventKind::Expired | EventKind::Revoked => RunState::Lost,
            EventKind::Lapsed => RunState::Lapsed,
            EventKind::Skipped => RunState::Skipped,
            _ => return,
        };
        run.set_state(state);
        (run.end_time, run.exit_code, run.message) =
            (event.event_time, event.exit_code, event.message);
    }
}
