//! Repeated triggers, and runners that leave or fall silent.

use std::time::{Duration, Instant};

use leasehold_client::Error;
use leasehold_proto::v1::{
    AcquireRequest, AppendOutputRequest, AttendRunRequest, DeleteJobRequest, GetJobRequest, Job,
    LeaveJobRequest, ListJobsRequest, NextRunRequest, Outcome, Progress, ReadOutputRequest,
    ReleaseRequest, ReportProgressRequest, Run, StopRunRequest, TriggerRequest,
};
use tokio::time::sleep;

use super::script::{Script, Step, Stop, fresh_id, release_of};
use crate::faults::check::Promise::{
    ExactReads, NewestSchedule, NoRunnerNoClaim, OneRun, Operators,
};

const EACH_SECOND: &str = "* * * * * *";
/// A runner counts as connected for 10 s after its last call.
const SILENCE: Duration = Duration::from_secs(11);

fn runner(script: &Script, job: &str, owner: &str, schedule: &str) -> NextRunRequest {
    let AcquireRequest { owner, ttl, .. } = script.acquire(job, owner);
    let (job, schedule, time_zone) = (job.into(), schedule.into(), "Europe/Paris".into());
    NextRunRequest {
        job,
        owner,
        ttl,
        runner_id: fresh_id(),
        schedule,
        time_zone,
        ..Default::default()
    }
}

async fn get(script: &Script, job: &str) -> Step<Job> {
    let said = script.ask(2, GetJobRequest { job: job.into(), ..Default::default() }).await?;
    Ok(said.ok().and_then(|said| said.job).unwrap_or_default())
}

/// Offers to run the job, and hangs up once the offer shows.
async fn join(script: &Script, runner: &NextRunRequest) -> Step<Job> {
    let (_call, began) = (script.begin(0, runner.clone()), Instant::now());
    while began.elapsed() < SILENCE {
        let job = get(script, &runner.job).await?;
        if job.runners.iter().any(|shown| shown.owner == runner.owner) {
            return Ok(job);
        }
        sleep(Duration::from_millis(20)).await;
    }
    Err(Stop::Unsure)
}

/// Takes the next run, if one comes within a poll, and ends it. Gives its id.
async fn work(script: &Script, runner: &NextRunRequest) -> Step<Option<String>> {
    let next = script.call(script.random(3), runner.clone()).await?;
    let Some(run) = next.run else { return Ok(None) };
    let (outcome, exit_code, message) = (Outcome::Succeeded.into(), Some(0), "done".into());
    let release =
        ReleaseRequest { outcome, exit_code, message, ..release_of(&runner.job, &next.lease_id) };
    script.call(script.random(3), release).await?;
    Ok(Some(run.run_id))
}

async fn leave(script: &Script, runner: &NextRunRequest) -> Step {
    let (job, runner_id) = (runner.job.clone(), runner.runner_id.clone());
    script.call(1, LeaveJobRequest { job, runner_id, ..Default::default() }).await.map(drop)
}

fn trigger(job: &str) -> TriggerRequest {
    TriggerRequest { job: job.into(), request_id: fresh_id(), ..Default::default() }
}

/// On two servers at once, and again after more runs than a job keeps.
pub async fn repeated_trigger(script: &Script) -> Step {
    let job = &script.named("job");
    let (runner, request) = (runner(script, job, "runner", ""), trigger(job));
    join(script, &runner).await?;
    let [one, other] = script.twice(request.clone()).await?;
    let first = script.accepted("Trigger", one)?;
    script.expect(
        OneRun,
        "both Triggers name one run",
        other.as_ref().ok() == Some(&first),
        &other,
    )?;

    // Each step rests on the runner's call in the step before.
    let (mut script, mut run_id) = (script.clone(), first.run_id.clone());
    for _ in 0..21 {
        let next = script.anew();
        let ran = work(&script, &runner).await?.ok_or(Stop::Unsure)?;
        script.expect(OneRun, "the triggered run starts", ran == run_id, ran)?;
        run_id = script.call(script.random(3), trigger(job)).await?.run_id;
        script = next;
    }
    work(&script, &runner).await?;

    let late = script.ask(2, request).await?;
    script.expect(
        OneRun,
        &format!("a late repeat gets {first:?}"),
        late.as_ref().ok() == Some(&first),
        late,
    )?;
    leave(&script, &runner).await
}

/// A run with retries sends output, and is stopped. Then its job is deleted.
pub async fn stopped_run(script: &Script) -> Step {
    let job = &script.named("job");
    let runner =
        NextRunRequest { retries: 3, keep_output: true, ..runner(script, job, "runner", "") };
    join(script, &runner).await?;
    let run_id = script.call(1, trigger(job)).await?.run_id;
    let next = script.call(2, runner.clone()).await?;
    next.run.ok_or(Stop::Unsure)?;

    let (lease_id, data) = (next.lease_id, b"some output".to_vec());
    let append = AppendOutputRequest {
        job: job.into(),
        lease_id: lease_id.clone(),
        data: data.clone(),
        ..Default::default()
    };
    for said in script.twice(append).await? {
        script.accepted("AppendOutput", said)?;
    }
    let progress = Some(Progress { message: "halfway".into(), fraction: Some(0.5) });
    let report = ReportProgressRequest {
        job: job.into(),
        lease_id: lease_id.clone(),
        progress: progress.clone(),
        ..Default::default()
    };
    script.call(script.random(3), report).await?;
    let read = ReadOutputRequest { job: job.into(), run_id: run_id.clone(), ..Default::default() };
    let read = script.call(script.random(3), read).await?;
    let (kept, shown) = (read.data, read.run.and_then(|run| run.progress));
    script.expect(ExactReads, "progress shows on every server", shown == progress, shown)?;
    script.expect(ExactReads, "output that was sent twice is kept once", kept == data, kept)?;

    script.call(0, StopRunRequest { job: job.into(), run_id, ..Default::default() }).await?;
    let attend =
        AttendRunRequest { job: job.into(), lease_id: lease_id.clone(), ..Default::default() };
    let told = script.call(2, attend).await?;
    script.expect(Operators, "the runner of a stopped run is told so", told.stop, told)?;
    script.call(1, release_of(job, &lease_id)).await?;
    let runs = get(script, job).await?.runs;
    let is_over = |run: &Run| run.end_time.is_some() && run.retry_time.is_none();
    script.expect(Operators, "a stopped run is not retried", runs.iter().all(is_over), runs)?;

    leave(script, &runner).await?;
    script.call(2, DeleteJobRequest { job: job.into(), ..Default::default() }).await?;
    let left = get(script, job).await?;
    script.expect(Operators, "a deleted job is gone", left == Job::default(), left)
}

/// The only runner of a frequent job leaves.
pub async fn no_runner(script: &Script) -> Step {
    let job = &script.named("job");
    retire_after(script, job, desert(script, job)).await
}

async fn desert(script: &Script, job: &str) -> Step {
    let runner = runner(script, job, "runner", EACH_SECOND);
    work(script, &runner).await?;
    leave(script, &runner).await?;
    sleep(Duration::from_millis(1200)).await;
    expect_no_claim(script, job).await?;

    let (mut request, mut names) =
        (ListJobsRequest { page_size: 20, ..Default::default() }, Vec::new());
    while names.is_empty() || !request.page_token.is_empty() {
        let page = script.call(script.random(3), request.clone()).await?;
        names.push(page.jobs.into_iter().map(|job| job.name).collect::<Vec<_>>());
        request.page_token = page.next_page_token;
    }
    let names = names.concat();
    let listed = names.iter().any(|name| name == job) && names.is_sorted_by(|a, b| a < b);
    script.expect(ExactReads, "ListJobs shows each job once, in order", listed, names)
}

async fn expect_no_claim(script: &Script, job: &str) -> Step {
    let said = script.ask(0, trigger(job)).await?;
    let refused = matches!(said, Err(Error::NoRunner(_)));
    script.expect_if_calm(NoRunnerNoClaim, "a Trigger finds no runner", refused, said)?;
    script.expect_free(NoRunnerNoClaim, "a job with no runner leaves its key free", job).await
}

/// Takes a job's schedule away however its trial ends, or jobs that are due each second would pile up.
async fn retire_after(script: &Script, job: &str, trial: impl Future<Output = Step>) -> Step {
    let (ended, last) = (trial.await, runner(script, job, "last", ""));
    let began = Instant::now();
    while join(script, &last).await.is_err() && began.elapsed() < SILENCE {
        sleep(Duration::from_secs(1)).await;
    }
    ended
}

/// An old runner is frozen for long enough to count as gone, and so is the only runner of another job.
pub async fn silent_runners(script: &Script) -> Step {
    let deserted = &script.named("deserted");
    retire_after(script, deserted, fall_silent(script, deserted)).await
}

async fn fall_silent(script: &Script, deserted: &str) -> Step {
    let job = &script.named("job");
    // New Year's Day, so that no run comes.
    let (old, new) =
        (runner(script, job, "old", "0 3 1 1 *"), runner(script, job, "new", "0 4 1 1 *"));
    work(script, &runner(script, deserted, "only", EACH_SECOND)).await?;
    join(script, &old).await?;
    let frozen = Instant::now();
    let mut script = script.anew();
    join(&script, &new).await?;
    while frozen.elapsed() < SILENCE {
        let next = script.anew();
        work(&script, &new).await?;
        let schedule = get(&script, job).await?.schedule;
        script.expect(
            NewestSchedule,
            "the newer schedule counts",
            schedule == new.schedule,
            schedule,
        )?;
        script = next;
    }

    let schedule = join(&script, &old).await?.schedule;

    script.expect(
        NewestSchedule,
        "the newer schedule stays",
        schedule == new.schedule,
        schedule,
    )?;
    expect_no_claim(&script, deserted).await
}
