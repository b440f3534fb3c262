//! `leasehold job`: a runner, which does the runs that the schedule or a trigger starts.

use std::pin::pin;
use std::process::ExitCode;
use std::time::Duration;

use leasehold_client::{Client, JobBuilder, JobRun};

use crate::duration;
use crate::failure::Failure;
use crate::options::{self, set};
use crate::output::{self, show};
use crate::supervise::{Backlog, Signals, Work};

#[derive(clap::Args)]
pub struct Args {
    /// The job's name, which is also its key
    name: String,
    /// The schedule: five fields, six with seconds first, @daily or @every 90s [default: only when triggered]
    #[arg(long, value_name = "EXPR", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    cron: Option<String>,
    /// The schedule's time zone, such as Europe/Paris [default: UTC]
    #[arg(long, value_name = "ZONE")]
    timezone: Option<String>,
    /// Run late for a scheduled time that was missed, if it is no older than this
    #[arg(long, value_name = "DURATION", requires = "cron", value_parser = duration::parse_positive)]
    catch_up: Option<Duration>,
    /// Try a failed or lost run again, up to this many times
    #[arg(long, value_name = "N")]
    retries: Option<u32>,
    /// A parameter, which the command gets as LEASEHOLD_ARG_NAME. With no default it is required; may be repeated
    #[arg(long = "param", value_name = "NAME[=DEFAULT]")]
    parameters: Vec<String>,
    /// Raise an alert if a run is still under way after this long; the run goes on
    #[arg(long, value_name = "DURATION", value_parser = duration::parse_positive)]
    alert_after: Option<Duration>,
    /// Keep the end of each run's output, for `logs` and the console
    #[arg(long)]
    keep_output: bool,
    /// On TERM, take no new run, and let the present one go on for this long before it gets the signal
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    drain: Option<Duration>,
    #[command(flatten)]
    command: options::Command,
    #[command(flatten)]
    holder: options::Holder,
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    let client = args.holder.client()?;
    let mut signals = Signals::catch()?;
    let mut runner = job(&client, &args).runner();
    let backlog = Backlog::default();
    output::note(format!("offering to run {}", args.name));
    let left = loop {
        let next = tokio::select! {
            biased;
            _ = signals.stop() => break runner.leave().await,
            next = runner.next_despite_outages(output::note) => next?,
        };
        let stop_seen = signals.stop_seen();
        let mut work = pin!(do_run(&client, &args, next, &backlog, &mut signals));
        tokio::select! {
            () = &mut work => {}
            // The runner will take no other run, so it must not count as available for one.
            () = stop_seen => break tokio::join!(runner.leave(), work).0,
        }
    };
    if let Err(error) = left {
        output::note(format!("this runner may stay listed for a few seconds: {error}"));
    }
    client.flush().await;
    Ok(ExitCode::SUCCESS)
}

async fn do_run(
    client: &Client,
    args: &Args,
    next: JobRun,
    backlog: &Backlog,
    signals: &mut Signals,
) {
    let JobRun { run, guard, output, .. } = next;
    let starter = if run.scheduled { "the schedule".into() } else { show::run_starter(&run) };
    let id = &run.run_id;
    output::note(format!("run {id} was started by {starter}, with token {}", guard.token()));
    let scheduled_time = show::time(run.trigger_time.filter(|_| run.scheduled));
    let work = Work::new(client, &args.command)
        .variable("LEASEHOLD_RUN_ID", id)
        .variable("LEASEHOLD_ATTEMPT", run.attempt.max(1))
        .variable("LEASEHOLD_SCHEDULED_TIME", scheduled_time)
        .arguments(&run.args)
        .output(output, args.keep_output.then_some(backlog));
    let result = set(work, args.drain, Work::drain).run_under(guard, signals).await;
    // Only now, so that a slow stream does not keep the key taken.
    backlog.clear(signals).await;
    output::note(match result {
        Ok(exit) if exit.is_success() => format!("run {id} succeeded"),
        Ok(exit) => format!("run {id} failed with exit code {}", exit.code),
        Err(failure) => format!("run {id} failed: {failure}"),
    });
}

fn job(client: &Client, args: &Args) -> JobBuilder {
    let mut job = client.job(&args.name);
    job = set(job, &args.cron, JobBuilder::cron);
    job = set(job, &args.timezone, JobBuilder::time_zone);
    job = set(job, args.catch_up, JobBuilder::catch_up);
    job = set(job, args.retries, JobBuilder::retries);
    job = set(job, args.alert_after, JobBuilder::alert_after);
    job = set(job, &args.parameters, |job, parameter| match parameter.split_once('=') {
        Some((name, default)) => job.param_or(name, default),
        None => job.param(parameter),
    });
    if args.keep_output {
        job = job.keep_output();
    }
    job = set(job, args.holder.ttl, JobBuilder::ttl);
    job = set(job, args.command.max_hold, JobBuilder::max_hold);
    set(job, &args.holder.metadata, |job, (name, value)| job.metadata(name, value))
}
