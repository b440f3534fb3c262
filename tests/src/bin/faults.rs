//! One fault run. `scripts/faults` builds and starts it, and it starts itself for each client.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};
use humantime::parse_duration;
use leasehold_tests::faults::check::Promise;
use leasehold_tests::faults::workload::{self, Orders};
use leasehold_tests::faults::{self, Fault, Plan, Plant, Setup, Trial};
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};

/// Runs servers, Postgres and clients under faults, and checks every promise. Exits 1 on a violation.
#[derive(Parser)]
#[command(name = "scripts/faults")]
struct Args {
    /// How long to keep up the load.
    #[arg(long, default_value = "2m", value_parser = parse_duration)]
    time: Duration,
    /// Decides the faults and the clients' choices. [default: random]
    #[arg(long)]
    seed: Option<u64>,
    #[arg(long, value_enum, default_value = "plain")]
    database: Setup,
    /// Only these faults, separated by commas. [default: all that fit the database]
    #[arg(long, value_enum, value_delimiter = ',')]
    faults: Vec<Fault>,
    /// Leave these faults out, separated by commas.
    #[arg(long, value_enum, value_delimiter = ',', value_name = "FAULTS")]
    skip_faults: Vec<Fault>,
    /// Only these trials, separated by commas. [default: all]
    #[arg(long, value_enum, value_delimiter = ',')]
    trials: Vec<Trial>,
    /// Leave these trials out, separated by commas.
    #[arg(long, value_enum, value_delimiter = ',', value_name = "TRIALS")]
    skip_trials: Vec<Trial>,
    /// Count the violations of these checks, but do not fail. Separated by commas.
    #[arg(long, value_enum, value_delimiter = ',', value_name = "CHECKS", ignore_case = true)]
    excuse: Vec<Promise>,
    /// The `leasehold` binaries that the three servers take in turn, separated by commas.
    /// [default: this build]
    #[arg(long, value_name = "PATHS", value_delimiter = ',', value_parser = program)]
    servers: Vec<PathBuf>,
    /// The longest that a fault is left in place.
    #[arg(long, default_value = "7s", value_parser = parse_duration)]
    longest_fault: Duration,
    /// How long a worker holds a lock, or rests between two. Less is more load.
    #[arg(long, default_value = "10ms", value_parser = parse_duration)]
    pace: Duration,
    /// Fail with fewer answered calls than this. [default: 50 for each second]
    #[arg(long)]
    min_operations: Option<u64>,
    /// Write to the counter without the fence. The run should then fail.
    #[arg(long)]
    no_fence: bool,
    /// Plant a bug in the run's database. The run should then fail.
    #[arg(long, value_enum)]
    plant: Option<Plant>,
    /// Where the results go. [default: target/faults/DATABASE-SEED]
    #[arg(long)]
    output: Option<PathBuf>,
}

fn main() -> ExitCode {
    if let Ok(orders) = std::env::var(Orders::VARIABLE) {
        let runtime = Builder::new_current_thread().enable_all().build().expect("a runtime");
        runtime.block_on(workload::run(serde_json::from_str(&orders).expect("a client's orders")));
        return ExitCode::SUCCESS;
    }
    let plan = plan(Args::parse());
    Builder::new_multi_thread().enable_all().build().expect("a runtime").block_on(run(plan))
}

async fn run(plan: Plan) -> ExitCode {
    eprintln!("Seed {}. Results go to {}.", plan.seed, plan.output.display());
    let mut terminate = signal(SignalKind::terminate()).expect("a signal handler");
    // Dropping the run stops its processes and removes their files.
    let report = tokio::select! {
        report = faults::run(&plan) => report,
        _ = tokio::signal::ctrl_c() => return ExitCode::from(130),
        _ = terminate.recv() => return ExitCode::from(143),
    };
    print!("{report}");
    ExitCode::from(u8::from(!report.violations.is_empty()))
}

fn program(path: &str) -> std::io::Result<PathBuf> {
    std::fs::canonicalize(path)
}

fn plan(args: Args) -> Plan {
    let (setup, seed) = (args.database, args.seed.unwrap_or_else(|| fastrand::u64(..1_000_000)));
    if let Some(fault) = args.faults.iter().find(|fault| !fault.fits(setup)) {
        let message = format!("the fault {fault} cannot happen to the database {setup}");
        Args::command().error(ErrorKind::ArgumentConflict, message).exit();
    }
    let mut trials = if args.trials.is_empty() { Trial::all() } else { args.trials };
    trials.retain(|trial| !args.skip_trials.contains(trial));
    let mut faults = if args.faults.is_empty() { Fault::all(setup) } else { args.faults };
    faults.retain(|fault| !args.skip_faults.contains(fault));
    Plan {
        setup,
        seed,
        time: Some(args.time),
        faults,
        trials,
        excused: args.excuse,
        programs: args.servers,
        max_ttl: setup.max_ttl(),
        longest_fault: args.longest_fault,
        pace: args.pace,
        fence: !args.no_fence,
        fsync: true,
        plant: args.plant,
        least_operations: args.min_operations.unwrap_or(50 * args.time.as_secs()),
        output: args.output.unwrap_or_else(|| format!("target/faults/{setup}-{seed}").into()),
    }
}
