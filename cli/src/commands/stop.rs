//! `leasehold stop`: ends a job's run, for good.

use std::process::ExitCode;

use leasehold_client::proto::StopRunRequest;

use crate::failure::{Failure, code};
use crate::options::Connection;
use crate::output::{self, Format};

#[derive(clap::Args)]
pub struct Args {
    /// The job
    name: String,
    /// Stop only this run [default: the present one]
    run: Option<String>,
    /// Kept in the history
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    reason: String,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    let client = args.connection.client()?;
    let (job, reason) = (args.name.clone(), args.reason);
    let run = match args.run {
        Some(run_id) => {
            client.call(StopRunRequest { job, run_id, reason, ..Default::default() }).await?.run
        }
        None => client.stop_run(job, reason).await?,
    };
    let Some(run) = run.filter(|run| !run.stopped_by.is_empty()) else {
        return Err(Failure::saying(code::FAILED, format!("{} has no run to stop", args.name)));
    };
    args.format.print("Run", &run, format!("stopped run {} of {}", run.run_id, args.name))?;
    if run.stopping {
        output::note("the run keeps its key until its work has ended");
    }
    Ok(ExitCode::SUCCESS)
}
