//! The command line.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use super::workloads::Workload;

/// Measures Leasehold beside etcd, and writes a table and a chart.
#[derive(clap::Parser)]
#[command(name = "scripts/bench", bin_name = "scripts/bench")]
pub struct Options {
    /// The workloads to run [default: all]
    pub(super) workloads: Vec<Workload>,
    /// The folder for results. Those of other workloads stay, and are reported too
    #[arg(long, default_value = "target/bench", value_name = "FOLDER")]
    pub(super) output: PathBuf,
    /// Run nothing: rebuild the table and the chart from the results in the folder
    #[arg(long, conflicts_with = "workloads")]
    pub(super) report_only: bool,
    /// The etcd program to start
    #[arg(long, env = "LEASEHOLD_TEST_ETCD", default_value = "etcd", value_name = "PROGRAM")]
    pub(super) etcd: PathBuf,
    /// Another build of leasehold, such as an earlier release, to measure beside this one
    #[arg(long, value_name = "PROGRAM")]
    pub(super) baseline: Option<PathBuf>,
    /// The length of one measurement, after its warm-up
    #[arg(long, default_value = "3", value_parser = seconds)]
    pub(super) seconds: Duration,
    /// Measurements of each target
    #[arg(long, default_value = "3", value_name = "N")]
    pub(super) repeats: NonZeroUsize,
    /// The gRPC connections that the clients share
    #[arg(long, default_value = "4", value_name = "N")]
    pub(super) connections: NonZeroUsize,
    /// Give Postgres so many WAL files of 16 MB to reuse, as one has that has been busy
    // More would start a checkpoint, and be reused before they were all made.
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=32))]
    pub(super) wal_files: Option<u32>,
    /// Cap the clients, waiters and watchers of every workload, for a trial run
    #[arg(long, value_name = "N")]
    max_clients: Option<NonZeroUsize>,
    /// How many leases `leases` holds
    #[arg(long, default_value = "100000", value_name = "N")]
    pub(super) leases: NonZeroUsize,
    /// How long it holds them
    #[arg(long, default_value = "300", value_parser = seconds, value_name = "SECONDS")]
    pub(super) lease_seconds: Duration,
    /// How many keys `large` fills its database with
    #[arg(long, default_value = "1000000", value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(100..))]
    pub(super) keys: u32,
    /// How many keys the `balanced` workloads share out among their clients
    #[arg(long, default_value = "20000", value_name = "N")]
    pub(super) balanced_keys: NonZeroUsize,
    /// The length of `soak`, and of `soak-transaction`
    #[arg(long, default_value = "600", value_parser = seconds, value_name = "SECONDS")]
    pub(super) soak_seconds: Duration,
    /// The length of `idle`. `idle-jobs` watches its jobs and its leases for half as long
    #[arg(long, default_value = "30", value_parser = seconds, value_name = "SECONDS")]
    pub(super) idle_seconds: Duration,
    /// How many jobs and leases `idle-jobs` has
    #[arg(long, default_value = "1000", value_name = "N")]
    pub(super) idle_jobs: NonZeroUsize,
    /// How the benchmark starts its ceiling, in a process of its own
    #[arg(long, hide = true)]
    pub(super) serve_ceiling: Option<SocketAddr>,
    /// How `routing` starts its clients, in a process of their own
    #[arg(long, hide = true)]
    pub(super) hand_off_at: Option<String>,
}

impl Options {
    pub(super) fn clients(&self, wanted: usize) -> usize {
        self.max_clients.map_or(wanted, |most| wanted.min(most.get()))
    }

    pub(super) fn warm_up(&self) -> Duration {
        self.seconds / 6
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=36_000.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number of seconds, from 0.001 to 36000")
}
