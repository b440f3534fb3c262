//! The workloads, with their sizes and targets.

mod idle;
mod idle_jobs;
mod isolation;
mod large;
mod leases;
pub mod routing;
mod soak;
mod transaction;
mod versus_etcd;
mod watchers;

use anyhow::Result;
use clap::ValueEnum;

use super::Bench;
use super::report::Report;
use super::worker::Work;

/// The clients of a full load.
const FULL_LOAD: usize = 256;

#[derive(Clone, Copy, ValueEnum)]
pub enum Workload {
    /// Acquire + Release by 256 clients, a key each
    Cycles,
    /// The same over two servers
    CyclesTwoServers,
    /// The same by one client
    CyclesOneClient,
    /// The same by 64 clients, on a new key each time
    NewKeys,
    /// The same by 64 clients on many keys, each call sent to either of two servers
    Balanced,
    /// The same by one client
    BalancedOneClient,
    /// Hand-offs on one key with 8 waiters
    #[value(name = "handoffs-8")]
    Handoffs8,
    /// The same with 64
    #[value(name = "handoffs-64")]
    Handoffs64,
    /// The same with 500
    #[value(name = "handoffs-500")]
    Handoffs500,
    /// The same with 64, over two servers
    HandoffsTwoServers,
    /// The same among Rust clients, by name and through each proxy: two servers against one
    Routing,
    /// Claim + BatchRelease, 100 keys a call
    Claim,
    /// Many live leases, renewed by the Rust client
    Leases,
    /// 1,000 watchers of one key
    Watchers,
    /// A quiet namespace's renewals beside each kind of flood
    Isolation,
    /// Many keys and a full history, against an empty database
    Large,
    /// A long run at full load
    Soak,
    /// Every kind of work, after a transaction has been open for as long
    SoakTransaction,
    /// A server with nothing to do
    Idle,
    /// 1,000 jobs that wait for their time, and as many leases that are held
    IdleJobs,
}

impl Workload {
    pub fn name(self) -> String {
        self.to_possible_value().expect("every workload has a name").get_name().into()
    }

    pub(super) async fn run(self, bench: &Bench, report: &mut Report) -> Result<()> {
        use versus_etcd::{Row, claim, cycles, hand_offs};
        let row = |clients, servers, target| Row { clients, servers, target };
        let balanced = Work::Balanced(bench.options.balanced_keys.get());
        match self {
            Self::Cycles => cycles(Work::Cycles, row(FULL_LOAD, 1, Some(2.5)), bench, report).await,
            Self::CyclesTwoServers => {
                cycles(Work::Cycles, row(FULL_LOAD, 2, None), bench, report).await
            }
            Self::CyclesOneClient => {
                cycles(Work::Cycles, row(1, 1, Some(1.2)), bench, report).await
            }
            Self::NewKeys => cycles(Work::NewKeys, row(64, 1, Some(2.5)), bench, report).await,
            Self::Balanced => cycles(balanced, row(64, 2, None), bench, report).await,
            Self::BalancedOneClient => cycles(balanced, row(1, 2, None), bench, report).await,
            Self::Handoffs8 => hand_offs(row(8, 1, Some(7.0)), bench, report).await,
            Self::Handoffs64 => hand_offs(row(64, 1, Some(2.5)), bench, report).await,
            Self::Handoffs500 => hand_offs(row(500, 1, None), bench, report).await,
            Self::HandoffsTwoServers => hand_offs(row(64, 2, None), bench, report).await,
            Self::Claim => claim(row(8, 1, None), bench, report).await,
            Self::Routing => routing::run(bench, report).await,
            Self::Leases => leases::run(bench, report).await,
            Self::Watchers => watchers::run(bench, report).await,
            Self::Isolation => isolation::run(bench, report).await,
            Self::Large => large::run(bench, report).await,
            Self::Soak => soak::run(bench, report).await,
            Self::SoakTransaction => transaction::run(bench, report).await,
            Self::Idle => idle::run(bench, report).await,
            Self::IdleJobs => idle_jobs::run(bench, report).await,
        }
    }
}
