//! The benchmark: Leasehold beside etcd, and against itself as the work grows.
//! `docs/performance.md` gives the method.

mod chart;
mod compare;
mod ledger;
mod load;
mod options;
mod report;
mod spread;
mod targets;
mod usage;
mod worker;
mod workloads;

use std::fs;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

pub use self::options::Options;
use self::report::Report;
use self::targets::{StockPostgres, ceiling};
use self::workloads::Workload;

/// What every workload is given.
struct Bench {
    options: Options,
    postgres: StockPostgres,
    /// Another, with a synchronous standby.
    replicated: StockPostgres,
}

/// Runs the chosen workloads, inside a `LocalSet`. A missed target is a result, not an error.
pub async fn run(options: Options) -> Result<()> {
    if let Some(address) = options.serve_ceiling {
        return ceiling::serve(address).await;
    }
    if let Some(endpoint) = &options.hand_off_at {
        return workloads::routing::hand_off_at(endpoint, &options).await;
    }
    let output = options.output.clone();
    fs::create_dir_all(&output).with_context(|| format!("cannot create {output:?}"))?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut failed = Vec::new();
    if !options.report_only {
        // Dropping the run ends its processes and deletes their files.
        tokio::select! {
            result = run_workloads(options) => failed = result?,
            _ = interrupt.recv() => bail!("interrupted; finished workloads are in {output:?}"),
            _ = terminate.recv() => bail!("terminated; finished workloads are in {output:?}"),
        }
    }
    println!("{}", report::publish(&output)?);
    eprintln!("Wrote {}", output.join(report::TABLE).display());
    ensure!(failed.is_empty(), "failed: {}", failed.join(", "));
    Ok(())
}

/// Gives the names of those that failed.
async fn run_workloads(options: Options) -> Result<Vec<String>> {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    let chosen = match options.workloads.as_slice() {
        [] => Workload::value_variants().to_vec(),
        named => named.to_vec(),
    };
    let (postgres, replicated) =
        tokio::try_join!(StockPostgres::start(), StockPostgres::start_replicated())?;
    let bench = Bench { options, postgres, replicated };
    if let Some(files) = bench.options.wal_files {
        bench.postgres.keep_wal_files(files).await;
        bench.replicated.keep_wal_files(files).await;
    }
    let setting = format!("{}; {}", usage::machine()?, bench.postgres.describe().await?);
    eprintln!("{setting}");

    let mut failed = Vec::new();
    for (index, workload) in chosen.iter().enumerate() {
        let (name, started) = (workload.name(), Instant::now());
        eprintln!("[{}/{}] {name}", index + 1, chosen.len());
        let mut report = Report::new(&name, &setting);
        if let Err(error) = workload.run(&bench, &mut report).await {
            eprintln!("  FAILED: {error:#}");
            report.failure = Some(format!("{error:#}"));
            failed.push(name);
        }
        for goal in &report.goals {
            eprintln!("  => {}: {} [{}] {}", goal.what, goal.figure, goal.target, goal.verdict());
        }
        report.save(&bench.options.output)?;
        report::publish(&bench.options.output)?;
        tokio::join!(bench.postgres.clear(), bench.replicated.clear());
        eprintln!("  took {:.0} s", started.elapsed().as_secs_f64());
    }
    Ok(failed)
}
