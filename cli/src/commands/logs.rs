//! `leasehold logs`: what a job's run printed.

use std::process::ExitCode;

use leasehold_client::proto::Run;

use crate::failure::{Failure, code};
use crate::options::Connection;
use crate::output;
use crate::run_log::{Printed, RunLog, Target};

#[derive(clap::Args)]
pub struct Args {
    /// The job
    name: String,
    /// The run's id, as `jobs NAME` shows it [default: the latest run that started]
    run: Option<String>,
    /// Print only this attempt, as far as it has come [default: the latest]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(i32).range(1..))]
    attempt: Option<i32>,
    /// Print what there is, and do not wait for the run to end
    #[arg(long)]
    no_follow: bool,
    /// Print the bytes as they are, although they could act on a terminal
    #[arg(long)]
    raw: bool,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    let client = args.connection.client()?;
    let target = if args.raw { Target::RawStdout } else { Target::Stdout };
    let (run_id, attempt) = (args.run.unwrap_or_default(), args.attempt.unwrap_or(0));
    let log = RunLog::new(client.follow_run(args.name, run_id).starting_at(attempt), target);
    let Printed { run, had_output } = log.print(!args.no_follow && args.attempt.is_none()).await?;
    // Asked first, since a server of the first release drops `keeps_output` as it rewrites the job.
    if had_output {
        return Ok(ExitCode::SUCCESS);
    }
    if let Some(cause) = why_no_output(&run, attempt) {
        let text = format!("run {} has no output: {cause}", run.run_id);
        return Err(Failure::saying(code::FAILED, text));
    }
    output::note(
        "nothing is kept of this attempt: it has printed nothing, it is older than history_age, \
         or its runner had no --keep-output",
    );
    Ok(ExitCode::SUCCESS)
}

/// Attempt 0 is the latest that started.
fn why_no_output(run: &Run, attempt: i32) -> Option<&'static str> {
    let first_listed = run.earlier_attempts.first().map_or(run.attempt, |first| first.attempt);
    let last_started = run.attempt - i32::from(run.start_time.is_none());
    match attempt {
        _ if run.start_time.is_none() && run.earlier_attempts.is_empty() => {
            Some("it has not started")
        }
        _ if attempt > last_started => Some("it has had no such attempt"),
        1.. if attempt < first_listed => Some("that attempt is no longer kept"),
        _ => (!run.keeps_output).then_some("its runner had no --keep-output"),
    }
}

#[cfg(test)]
mod tests {
    use leasehold_client::proto::Attempt;

    use super::*;

    #[test]
    fn an_attempt_that_cannot_be_shown_is_not_taken_for_a_silent_one() {
        let earlier_attempts =
            (3..8).map(|attempt| Attempt { attempt, ..Default::default() }).collect();
        let waiting =
            Run { attempt: 8, earlier_attempts, keeps_output: true, ..Default::default() };
        for attempt in [0, 3, 7] {
            assert_eq!(why_no_output(&waiting, attempt), None);
        }
        assert_eq!(why_no_output(&waiting, 2), Some("that attempt is no longer kept"));
        assert_eq!(why_no_output(&waiting, 8), Some("it has had no such attempt"));
        let unkept = Run { keeps_output: false, ..waiting };
        assert_eq!(why_no_output(&unkept, 0), Some("its runner had no --keep-output"));
    }
}
