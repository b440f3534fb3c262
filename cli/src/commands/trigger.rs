//! `leasehold trigger`: the button, from a shell.

use std::io::IsTerminal;
use std::process::ExitCode;

use leasehold_client::proto::{Run, RunState, TriggerResponse};
use leasehold_client::{Follower, NewRun};
use nix::sys::signal::Signal;

use crate::failure::{Failure, code};
use crate::options::{Connection, parse_entry, set};
use crate::output::{self, Format, show};
use crate::run_log::{RunLog, Target};

#[derive(clap::Args)]
pub struct Args {
    /// The job to run
    name: String,
    /// A value for one of the job's parameters; may be repeated
    #[arg(long = "arg", value_name = "NAME=VALUE", value_parser = parse_entry)]
    arguments: Vec<(String, String)>,
    /// The person for whom you act, recorded beside your own name
    #[arg(long, value_name = "PERSON")]
    on_behalf_of: Option<String>,
    /// Follow the run, its progress and its kept output, and exit with its result
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    let client = args.connection.client()?;
    let mut names = std::collections::HashSet::new();
    if let Some((name, _)) = args.arguments.iter().find(|(name, _)| !names.insert(name)) {
        return Err(Failure::usage(format!("--arg {name} is given twice")));
    }
    let new_run = set(client.new_run(&args.name), &args.on_behalf_of, NewRun::on_behalf_of);
    let new_run = set(new_run, &args.arguments, |run, (name, value)| run.arg(name, value));
    let mut triggered = new_run.trigger().await?;
    let run_id = triggered.run_id().to_owned();
    let accepted = format!("triggered run {run_id} of {}", args.name);
    if !args.wait {
        let response = TriggerResponse { revision: triggered.revision(), run_id };
        args.format.print("TriggerResponse", &response, accepted)?;
        return Ok(ExitCode::SUCCESS);
    }
    output::note(accepted);
    let run = triggered.started().await?;
    if run.state() == RunState::Running {
        output::note(format!("running on {} with token {}", run.runner, run.token));
    }
    let print_output = async |follower: Follower| {
        let target = if args.format.json { Target::Stderr } else { Target::Stdout };
        match RunLog::new(follower, target).with_bar().print(true).await {
            Err(failure) if failure.code != code::after(Signal::SIGPIPE) => {
                output::note(format!("the output may be incomplete: {failure}"));
            }
            _ => {}
        }
    };
    let is_live = run.keeps_output || std::io::stderr().is_terminal();
    if is_live {
        print_output(triggered.follow()).await;
    }
    let run = triggered.finished().await?;
    // In a rollout, only a later attempt's runner may keep output.
    if run.keeps_output && !is_live {
        print_output(triggered.follow()).await;
    }
    let state = show::run_state(&run);
    args.format.print("Run", &run, show::details([Some(state), Some(show::run_result(&run))]))?;
    Ok(exit_code(&run).into())
}

fn exit_code(run: &Run) -> u8 {
    match run.state() {
        RunState::Succeeded => 0,
        _ if run.timed_out => code::LEASE_LOST,
        RunState::Lost => code::LEASE_LOST,
        RunState::Skipped => code::BUSY,
        RunState::Lapsed => code::UNREACHABLE,
        _ => {
            let code = run.exit_code.and_then(|code| u8::try_from(code).ok());
            code.filter(|&code| code != 0).unwrap_or(code::FAILED)
        }
    }
}
