//! Running a job: on its schedule, and when it is triggered.

use std::{
    fmt::{self, Display},
    pin::pin,
    slice,
    time::{Duration, Instant},
};

use futures_util::{FutureExt, future::maybe_done};
use tokio::time::sleep;

use super::{Notice, notices::Heard, output::LAST_SEND};
use crate::{
    Client, Error, Guard, Loss, Report, Result, RunOutput,
    lease::{
        acquisition::{Answer, Unreleased},
        terms::{Terms, count_to_proto, fresh_id, terms_setters, to_proto},
    },
    proto::{LeaveJobRequest, NextRunRequest, Parameter, Run},
    transport::{Lane, retry::Backoff},
};

/// The pause between calls that the service cannot answer.
const PAUSE: Duration = Duration::from_secs(1);

impl Client {
    /// Starts to offer this program as a runner of a job. Start as many runners as you like: each
    /// run goes to one of them, and holds the lease on the key that is the job's name.
    pub fn job(&self, name: impl Into<String>) -> JobBuilder {
        let request = NextRunRequest { job: name.into(), ..Default::default() };
        JobBuilder { client: self.clone(), request, terms: Terms::default() }
    }
}

/// The options of [`Client::job`].
#[derive(Clone, Debug)]
#[must_use]
pub struct JobBuilder {
    client: Client,
    request: NextRunRequest,
    terms: Terms,
}

impl JobBuilder {
    terms_setters!(terms);

    /// The schedule: five cron fields, six with seconds first, or a form such as `@daily` or
    /// `@every 90s`. Without one the job runs only when it is triggered.
    pub fn cron(mut self, expression: impl Into<String>) -> Self {
        self.request.schedule = expression.into();
        self
    }

    /// The schedule's time zone, such as `Europe/Paris`. The default is UTC.
    pub fn time_zone(mut self, zone: impl Into<String>) -> Self {
        self.request.time_zone = zone.into();
        self
    }

    /// Makes up for a scheduled time that was missed for want of a runner or of the service, if it
    /// is no older than this. Several missed times make one run. Its `trigger_time` is the latest.
    pub fn catch_up(mut self, within: Duration) -> Self {
        self.request.catch_up = Some(to_proto(within));
        self
    }

    /// Tries a failed or lost run again, up to this many times, after a growing delay.
    pub fn retries(mut self, retries: u32) -> Self {
        self.request.retries = count_to_proto(retries);
        self
    }

    /// Has the service keep the end of what each run writes to its [`RunOutput`].
    pub fn keep_output(mut self) -> Self {
        self.request.keep_output = true;
        self
    }

    /// Declares a parameter that each trigger must supply. The run has it in its `args`.
    pub fn param(mut self, name: impl Into<String>) -> Self {
        self.request.parameters.push(Parameter { name: name.into(), default_value: None });
        self
    }

    /// Declares a parameter with a default. A scheduled job may have only these.
    pub fn param_or(mut self, name: impl Into<String>, default: impl Into<String>) -> Self {
        let (name, default_value) = (name.into(), Some(default.into()));
        self.request.parameters.push(Parameter { name, default_value });
        self
    }

    /// Raises an alert if a run is still under way after this long. The run goes on.
    pub fn alert_after(mut self, span: Duration) -> Self {
        self.request.alert_after = Some(to_proto(span));
        self
    }

    /// Makes the runner, which joins the job when it first asks for a run.
    pub fn runner(self) -> Runner {
        let request = NextRunRequest {
            owner: self.terms.owner(&self.client),
            ttl: self.terms.ttl.map(to_proto),
            max_hold: self.terms.max_hold.map(to_proto),
            metadata: self.terms.metadata,
            runner_id: fresh_id(),
            lease_id: fresh_id(),
            ..self.request
        };
        let uncollected = Unreleased::new(&self.client, Vec::new());
        Runner { client: self.client, request, uncollected, heard: Heard::default() }
    }
}

/// A run that this runner has been given.
#[derive(Debug)]
#[non_exhaustive]
pub struct JobRun {
    /// What started it, and when.
    pub run: Run,
    /// Its lease. The run succeeds only if this is released with [`Report::succeeded`]. Keep
    /// it until the work has ended, even if it is lost: no other run starts until then.
    pub guard: Guard,
    /// Where to write its output and report its progress.
    pub output: RunOutput,
}

/// One runner of a job. If it is dropped without [`Runner::leave`], it counts as connected for
/// 10 s more. Either way, a run that was on its way to it goes to another runner.
#[must_use]
pub struct Runner {
    client: Client,
    /// Its `lease_id` is that of the next run.
    request: NextRunRequest,
    /// A run may have been granted to a call that was cancelled.
    uncollected: Unreleased,
    heard: Heard,
}

impl Runner {
    /// Does each run with `work`, until `stop` resolves. A run under way then finishes first, and
    /// the runner leaves. An error from `work` fails its run, and a Stop, the time limit or a
    /// lost lease drops `work`. It fails only if the service refuses the runner from the start.
    ///
    /// Cancelling it drops `work`, and fails its run.
    pub async fn serve<F, E: Display>(
        self,
        stop: impl Future<Output = ()>,
        mut work: impl FnMut(Run) -> F,
    ) -> Result<()>
    where
        F: Future<Output = Result<(), E>>,
    {
        self.serve_with_output(stop, move |run, _| work(run)).await
    }

    /// As [`Runner::serve`], and gives `work` a place to report progress, and to write what it wants
    /// [kept](JobBuilder::keep_output).
    pub async fn serve_with_output<F, E: Display>(
        mut self,
        stop: impl Future<Output = ()>,
        mut work: impl FnMut(Run, RunOutput) -> F,
    ) -> Result<()>
    where
        F: Future<Output = Result<(), E>>,
    {
        let (mut stop, job) = (pin!(maybe_done(stop)), self.request.job.clone());
        loop {
            let JobRun { run, guard, output } = tokio::select! {
                biased;
                () = &mut stop => break,
                next = self.next_despite_outages(|notice| log(&job, &notice)) => next?,
            };
            let report = match guard.run(work(run, output.clone())).await {
                Ok(Ok(())) => Report::succeeded(),
                Ok(Err(error)) => Report::failed().message(error.to_string()),
                Err(lost) => Report::failed().message(lost.to_string()),
            };
            let cause = tokio::select! {
                result = output.finish() => result.err().map(|error| error.to_string()),
                () = stop.as_mut().then(|()| sleep(LAST_SEND)) => Some("it is stopping".into()),
            };
            if let Some(cause) = cause {
                tracing::warn!(job = ?self.request.job, cause, "the end of the output was not kept");
            }
            if let Err(error) = guard.release_with(report).await {
                tracing::warn!(job = ?self.request.job, %error, "a run's end was not confirmed");
            }
        }
        if let Err(error) = self.leave().await {
            tracing::debug!(%error, "the runner could not say that it left");
        }
        Ok(())
    }

    /// Waits for the next run. After an outage's error it may be called again. Cancelling it loses
    /// nothing if it is called again within the lease's TTL.
    pub async fn next(&mut self) -> Result<JobRun> {
        let job = self.request.job.clone();
        self.poll(&mut |notice| log(&job, &notice)).await
    }

    /// As [`Runner::next`], but it outlasts outages, and gives its notices to `tell` and not to the
    /// log. Once the service has accepted the runner it outlasts refusals too, since a mistake in
    /// the service's settings must not end every runner for good.
    pub async fn next_despite_outages(&mut self, mut tell: impl FnMut(Notice)) -> Result<JobRun> {
        loop {
            match self.poll(&mut tell).await {
                Err(error) if error.may_pass() || self.heard.is_established() => {
                    tell(Notice::Retrying(error));
                    sleep(PAUSE).await;
                }
                result => return result,
            }
        }
    }

    async fn poll(&mut self, tell: &mut impl FnMut(Notice)) -> Result<JobRun> {
        let transport = self.client.transport.clone();
        let mut backoff = transport.backoff(transport.retry, None);
        loop {
            match self.ask(&mut backoff, tell).await {
                Ok(Some(run)) => return Ok(run),
                Ok(None) => backoff.reset(),
                // A run granted to an earlier call ended before it was collected.
                Err(Error::Lost(_)) => self.change_lease_id(),
                Err(error) => transport.pause(&mut backoff, error).await?,
            }
        }
    }

    /// Stops counting as connected, so that triggers are refused if no other runner is. A run under
    /// way keeps its lease. If this is cancelled, it is as if the runner were dropped.
    pub async fn leave(self) -> Result<()> {
        // Given back last, as unused, so that the run is offered again once this runner is gone.
        let Self { client, request, uncollected: _uncollected, .. } = self;
        let NextRunRequest { job, runner_id, .. } = request;
        let transport = &client.transport;
        let request = LeaveJobRequest { job, runner_id, ..Default::default() };
        // One round of the servers is enough, since the runner is soon forgotten anyway.
        let mut backoff = transport.backoff(transport.retry, Some(Instant::now()));
        while let Err(error) = transport.attempt(Lane::Calls, request.clone(), None, || ()).await {
            transport.pause(&mut backoff, error).await?;
        }
        Ok(())
    }

    async fn ask(
        &mut self,
        backoff: &mut Backoff,
        tell: &mut impl FnMut(Notice),
    ) -> Result<Option<JobRun>> {
        let Self { client, request, uncollected, heard } = self;
        let mut sent = Instant::now();
        let on_send = || {
            uncollected.cover(slice::from_ref(&request.job), &request.lease_id);
            sent = Instant::now();
        };
        let response = client.transport.outwait(&mut request.clone(), backoff, on_send).await?;
        heard.note(request, &response, tell);
        let (Some(run), Some(lease)) = (response.run, response.lease) else { return Ok(None) };
        let answer = Answer { sent, valid_for: response.valid_for, max_hold: request.max_hold };
        let guard = answer.guard(client, &request.lease_id, vec![lease]).await?.pop();
        let Some(mut guard) = guard else { return Err(Error::Lost(Loss::Expired)) };
        let output = RunOutput::new(&guard, &request.lease_id, request.keep_output);
        let missing = request.parameters.iter().find(|one| !run.args.contains_key(&one.name));
        let missing = missing.map(|parameter| parameter.name.clone());
        self.change_lease_id();
        if let Some(name) = missing {
            let why =
                format!("the run came without the argument {name}: a server is older than 0.1.2");
            let _lost = guard.release_with(Report::failed().message(why)).await;
            return Ok(None);
        }
        guard.attend();
        Ok(Some(JobRun { run, guard, output }))
    }

    fn change_lease_id(&mut self) {
        self.uncollected.settle();
        self.request.lease_id = fresh_id();
    }
}

fn log(job: &str, notice: &Notice) {
    match notice {
        Notice::Scheduled(_) => tracing::info!(?job, "{notice}"),
        _ => tracing::warn!(?job, "{notice}"),
    }
}

impl fmt::Debug for Runner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runner").field("job", &self.request.job).finish_non_exhaustive()
    }
}
