//! `leasehold jobs`: all jobs, or one with its runners and runs.

use std::process::ExitCode;

use jiff::Timestamp;
use leasehold_client::Client;
use leasehold_client::proto::{GetJobRequest, Job, ListJobsRequest, Run, RunState};
use leasehold_proto::text::quoted;

use crate::failure::Failure;
use crate::options::Connection;
use crate::output::{self, Format, Table, show};

const SHOWN_BYTES: usize = 60;

#[derive(clap::Args)]
pub struct Args {
    /// Show this job's next times, runners and recent runs
    name: Option<String>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    let client = args.connection.client()?;
    let jobs = match args.name.clone() {
        Some(job) => {
            Vec::from_iter(client.call(GetJobRequest { job, ..Default::default() }).await?.job)
        }
        None => list(&client).await?,
    };
    if args.format.json {
        jobs.iter().try_for_each(|job| output::json_line("Job", job))?;
    } else {
        print_jobs(&jobs)?;
        if args.name.is_some() {
            jobs.iter().try_for_each(print_details)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

async fn list(client: &Client) -> Result<Vec<Job>, Failure> {
    let mut request = ListJobsRequest::default();
    let mut jobs = Vec::new();
    loop {
        let page = client.call(request.clone()).await?;
        jobs.extend(page.jobs);
        request.page_token = page.next_page_token;
        if request.page_token.is_empty() {
            return Ok(jobs);
        }
    }
}

fn print_jobs(jobs: &[Job]) -> Result<(), Failure> {
    let mut table = Table::new(["JOB", "STATE", "RUNNERS", "LATEST", "NEXT", "ZONE", "SCHEDULE"]);
    for job in jobs {
        table.row([
            job.name.clone(),
            job_state(job).into(),
            job.runners.len().to_string(),
            job.runs.first().map(show::run_state).unwrap_or_default(),
            show::time(job.next_run_time),
            job.time_zone.clone(),
            job.schedule.clone(),
        ]);
    }
    table.print()?;
    for job in jobs {
        job.warnings.iter().for_each(|text| output::note(format!("warning: {}: {text}", job.name)));
    }
    Ok(())
}

fn job_state(job: &Job) -> &'static str {
    match &job.lock {
        _ if job.runs.iter().any(|run| run.stopping) => "stopping",
        _ if job.runs.iter().any(|run| run.too_long) => "too long",
        Some(lock) if lock.disabled => "disabled",
        _ if job.runs.iter().any(|run| run.state() == RunState::Running) => "running",
        Some(lock) if !lock.holders.is_empty() => "held",
        _ if job.runs.iter().any(|run| run.retry_time.is_some()) => "retrying",
        _ if job.overdue => "overdue",
        _ => "idle",
    }
}

fn print_details(job: &Job) -> Result<(), Failure> {
    print_options(job)?;
    print_next_times(job)?;
    let mut runners = Table::new(["RUNNER", "JOINED", "ZONE", "SCHEDULE"]);
    for runner in &job.runners {
        runners.row([
            runner.owner.clone(),
            show::time(runner.join_time),
            runner.time_zone.clone(),
            runner.schedule.clone(),
        ]);
    }
    runners.print_below()?;

    let mut runs =
        Table::new(["TRIGGERED", "BY", "STATE", "RUNNER", "TOKEN", "ENDED", "RUN", "RESULT"]);
    job.runs.iter().for_each(|run| add_run(&mut runs, run));
    runs.print_below()
}

fn print_options(job: &Job) -> Result<(), Failure> {
    let catch_up = job.catch_up.and_then(|span| span.try_into().ok());
    let parameters = show::details(job.parameters.iter().map(|one| match &one.default_value {
        Some(value) => Some(format!("{}={}", one.name, shown(value))),
        None => Some(format!("{} (required)", one.name)),
    }));
    let options = show::details([
        catch_up.map(|span| format!("catches up within {}", humantime::format_duration(span))),
        (job.retries > 0).then(|| format!("up to {} attempts", job.retries + 1)),
        job.keep_output.then(|| "keeps output".into()),
        job.last_success_time.map(|at| format!("last succeeded at {}", show::time(Some(at)))),
    ]);
    let parameters = (!parameters.is_empty()).then(|| format!("parameters: {parameters}"));
    for text in parameters.into_iter().chain([options]).filter(|text| !text.is_empty()) {
        output::write("\n")?;
        output::line(text)?;
    }
    Ok(())
}

/// With the weekday and in the job's own zone, as its author thinks of them.
fn print_next_times(job: &Job) -> Result<(), Failure> {
    let mut times = Table::new(["NEXT TIMES", "UTC"]);
    for time in &job.next_run_times {
        let local = Timestamp::from_second(time.seconds).and_then(|at| at.in_tz(&job.time_zone));
        let local = local.map(|at| at.strftime("%a %F %T %Z").to_string());
        times.row([local.unwrap_or_default(), show::time(Some(*time))]);
    }
    times.print_below()
}

/// The start of an argument or a default. `--json` has all of it.
fn shown(value: &str) -> String {
    let start = &value[..value.floor_char_boundary(SHOWN_BYTES)];
    format!("{}{}", quoted(start), if start == value { "" } else { "…" })
}

/// A row for the run, and one below it for each earlier attempt.
fn add_run(table: &mut Table<8>, run: &Run) {
    let arguments = run.args.iter().map(|(name, value)| Some(format!("{name}={}", shown(value))));
    let notes = [
        Some(show::run_result(run)),
        show::run_progress(run),
        run.too_long.then(|| "has gone on too long".into()),
    ];
    table.row([
        show::time(run.trigger_time),
        show::run_starter(run),
        show::run_state(run),
        run.runner.clone(),
        if run.token == 0 { String::new() } else { run.token.to_string() },
        show::time(run.end_time),
        run.run_id.clone(),
        show::details(notes.into_iter().chain(arguments)),
    ]);
    for earlier in run.earlier_attempts.iter().rev() {
        let number = format!("attempt {}", earlier.attempt);
        table.row([
            String::new(),
            String::new(),
            show::word(earlier.state().as_str_name()),
            earlier.runner.clone(),
            earlier.token.to_string(),
            show::time(earlier.end_time),
            String::new(),
            show::details([Some(number), Some(show::attempt_result(earlier))]),
        ]);
    }
}
