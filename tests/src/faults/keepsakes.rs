//! What a backup is for: a done mark, a disabled key, a disabled job and a job's past run. They are made
//! before a round's first fault, so no fault excuses their loss, not even for a moment.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use leasehold_client::{Client, Error, Report, Result};
use leasehold_proto::v1::{DisableRequest, Event, GetJobRequest, RunState};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::Record;
use super::check::Promise::{self, JobsLast, MarksLast, Operators};
use super::clock;

const MARKED: &str = "kept/marked";
const MARK: &str = "done";
const DISABLED: &str = "kept/disabled";
const DISABLED_JOB: &str = "kept/disabled-job";
const JOB: &str = "kept/job";
const TTL: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Keepsakes {
    findings: Findings,
    tasks: JoinSet<()>,
}

#[derive(Clone, Default)]
struct Findings(Arc<Mutex<Vec<Record>>>);

impl Findings {
    fn add(&self, promise: Promise, what: &str, breach: Option<String>) {
        let breach = breach.map(|said| format!("at {}, {what}: {said}", clock::now()));
        self.0.lock().expect("no panic").push(Record::Kept { promise, breach });
    }

    /// Judges a call that should be refused in one way. An outage decides nothing.
    fn expect_refusal<T>(
        &self,
        promise: Promise,
        what: &str,
        said: Result<T>,
        is_right: fn(&Error) -> bool,
    ) {
        match said {
            Ok(_) => self.add(promise, what, Some("it was granted".into())),
            Err(error) if error.is_unavailable() => {}
            Err(error) => self.add(promise, what, (!is_right(&error)).then(|| error.to_string())),
        }
    }

    async fn try_done_mark(&self, client: &Client, key: &str, mark: &str) {
        let said = client.lock(key).ttl(TTL).once(mark).try_acquire().await;
        let what = format!("{key} with the done mark {mark}");
        self.expect_refusal(MarksLast, &what, said, |error| matches!(error, Error::AlreadyDone(_)));
    }
}

impl Keepsakes {
    pub async fn make(client: &Client) -> Result<()> {
        let marked = client.lock(MARKED).ttl(TTL).once(MARK).try_acquire().await?;
        marked.release_with(Report::succeeded()).await?;
        for key in [DISABLED, DISABLED_JOB] {
            let (key, reason) = (key.into(), "a fault run".into());
            client.call(DisableRequest { key, reason, ..Default::default() }).await?;
        }
        let mut runner = client.job(JOB).ttl(TTL).runner();
        let trigger = async {
            // It is refused until the runner has joined.
            while client.trigger(JOB).await.is_err() {
                sleep(LOOK_EVERY).await;
            }
            std::future::pending().await
        };
        let run = tokio::select! { run = runner.next() => run?, never = trigger => never };
        run.guard.release_with(Report::succeeded()).await
    }

    /// Keeps looking at them through a client. One that does not retry misses no moment.
    pub fn look_through(&mut self, client: Client) {
        let findings = self.findings.clone();
        self.tasks.spawn(offer_to_run(client.clone(), findings.clone()));
        self.tasks.spawn(async move {
            loop {
                look(&client, &findings).await;
                sleep(LOOK_EVERY).await;
            }
        });
    }

    /// Ends with a try of each mark whose success is in the round's history.
    pub async fn finish(mut self, client: &Client, events: &[Event]) -> Vec<Record> {
        self.tasks.shutdown().await;
        for event in events.iter().filter(|event| event.key == "once" && !event.once.is_empty()) {
            self.findings.try_done_mark(client, &event.key, &event.once).await;
        }
        std::mem::take(&mut self.findings.0.lock().expect("no panic"))
    }
}

async fn look(client: &Client, findings: &Findings) {
    findings.try_done_mark(client, MARKED, MARK).await;
    let said = client.lock(DISABLED).ttl(TTL).try_acquire().await;
    findings.expect_refusal(Operators, DISABLED, said, |error| matches!(error, Error::Disabled(_)));

    match client.call(GetJobRequest { job: JOB.into(), ..Default::default() }).await {
        Ok(said) => {
            let runs = said.job.unwrap_or_default().runs;
            let is_kept = runs.iter().any(|run| run.state() == RunState::Succeeded);
            findings.add(JobsLast, JOB, (!is_kept).then(|| format!("its runs are {runs:?}")));
        }
        Err(error) if error.is_unavailable() => {}
        Err(error) => findings.add(JobsLast, JOB, Some(error.to_string())),
    }
}

/// The job is due every second, so it runs as soon as the service forgets that it is disabled.
async fn offer_to_run(client: Client, findings: Findings) {
    let mut runner = client.job(DISABLED_JOB).cron("* * * * * *").ttl(TTL).runner();
    loop {
        if runner.next().await.is_ok() {
            findings.add(Operators, DISABLED_JOB, Some("it ran".into()));
        }
        sleep(LOOK_EVERY).await;
    }
}
