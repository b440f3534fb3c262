//! What jobs cost while they wait for their time, and leases while they are held.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use leasehold_proto::v1::job_service_client::JobServiceClient;
use leasehold_proto::v1::{
    AcquireRequest, NextRunRequest, Outcome, ReleaseRequest, TriggerRequest,
};
use tokio::time::{interval, sleep};
use tonic::transport::Channel;
use uuid::Uuid;

use super::FULL_LOAD;
use crate::bench::Bench;
use crate::bench::compare::{Contender, alternate, tabulate};
use crate::bench::report::{Report, Table};
use crate::bench::spread::{count, number};
use crate::bench::targets::leasehold::{Leasehold, Locks};
use crate::bench::targets::{Target, channels};
use crate::bench::usage::{Cpu, MEGABYTE};
use crate::bench::worker::{Work, key};
use crate::{request, seconds};

const MOST_MEGABYTES: f64 = 15.0;
const MOST_PERCENT: f64 = 10.0;
const LEAST_RATIO: f64 = 0.9;

const NAMESPACE: &str = "jobs";
const PAST_RUNS: usize = 20;
const POLL: Duration = Duration::from_secs(3);
/// A job at rest is rewritten every ten minutes, and four times for its daily run.
const REWRITES_A_DAY: f64 = 24.0 * 6.0 + 4.0;
/// As a client renews a lease with the default TTL.
const RENEW_EVERY: Duration = Duration::from_secs(5);

/// Of all the jobs, or all the leases.
struct Cost {
    wal_a_day: f64,
    /// In percent of a core.
    cpu: Cpu,
}

pub async fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let many = bench.options.idle_jobs.get();
    let (jobs, leases) = (idle_jobs(bench, report).await?, held_leases(bench).await?);
    let megabytes = |cost: &Cost| cost.wal_a_day / many as f64 / MEGABYTE;
    for (what, figure, unit, most) in [
        ("WAL for each", megabytes(&jobs), " MB a day", MOST_MEGABYTES),
        ("Postgres's CPU", jobs.cpu.postgres, "% of a core", MOST_PERCENT),
    ] {
        let (what, target) =
            (format!("{} idle jobs: {what}", count(many)), format!("under {most}{unit}"));
        report.goal(what, number(figure) + unit, &target, Some(figure < most));
    }
    let mut table = Table::new(
        format!("{} of each. CPU is for all of them, in percent of a core.", count(many)),
        ["", "MB of WAL a day for each", "server CPU", "Postgres CPU"],
    );
    for (name, cost) in [("idle jobs", jobs), ("leases, each renewed by its own call", leases)] {
        let figures = [megabytes(&cost), cost.cpu.server, cost.cpu.postgres].map(number);
        table.rows.push([name.into()].into_iter().chain(figures).collect());
    }
    report.tables.push(table);
    Ok(())
}

async fn idle_jobs(bench: &Bench, report: &mut Report) -> Result<Cost> {
    let (leasehold, started) = (Leasehold::start(&bench.postgres, 1).await, Instant::now());
    let runners = stream::iter(callers(bench, &leasehold).await?.into_iter().enumerate());
    let runners = runners.map(|(n, channel)| make_job(key(n), channel));
    let runners: Vec<_> = runners.buffer_unordered(FULL_LOAD).try_collect().await?;
    eprintln!("  made {} jobs in {:.0?}", count(runners.len()), started.elapsed());

    leasehold.database.execute("VACUUM ANALYZE leasehold.keys, leasehold.events").await;
    let before = wal_after_checkpoint(bench, &leasehold).await;
    let many = runners.len() as u32;
    let polls = (0..).zip(runners).map(async |(n, (mut jobs, offer))| {
        sleep(POLL * n / many).await;
        loop {
            let answer = jobs.next_run(offer.clone()).await.context("NextRun")?.into_inner();
            ensure!(answer.run.is_none(), "an idle job ran");
        }
    });
    let measure = async {
        // A runner's first poll after a run rewrites its job, and its second loads it.
        sleep(POLL).await;
        leasehold.database.execute("VACUUM leasehold.keys").await;
        let rewrites = wal(&leasehold).await - before;
        sleep(POLL).await;
        let cost = cost(bench, &leasehold).await;
        for clients in [1, bench.options.clients(FULL_LOAD)] {
            compare_namespaces(bench, &leasehold, clients, report).await?;
        }
        Ok(Cost { wal_a_day: cost.wal_a_day + rewrites * REWRITES_A_DAY, ..cost })
    };
    beside(polls, measure).await
}

/// Gives its runner, and what that offers.
async fn make_job(
    job: String,
    channel: Channel,
) -> Result<(JobServiceClient<Channel>, NextRunRequest)> {
    let (mut jobs, mut locks) = (JobServiceClient::new(channel.clone()), Locks::new(channel));
    let (namespace, new_id) = (String::from(NAMESPACE), || Uuid::new_v4().to_string());
    let mut offer = NextRunRequest {
        namespace: namespace.clone(),
        job: job.clone(),
        owner: "runner-7d9c5b6f4-x2k8p:1".into(),
        runner_id: new_id(),
        lease_id: new_id(),
        // A daily time might come during the measurement.
        schedule: "0 0 29 2 *".into(),
        ..Default::default()
    };
    jobs.next_run(offer.clone()).await.context("joining")?;
    let trigger =
        TriggerRequest { namespace: namespace.clone(), job: job.clone(), ..Default::default() };
    let outcome = Outcome::Succeeded.into();
    let release = ReleaseRequest { namespace, key: job, outcome, ..Default::default() };
    for _ in 0..PAST_RUNS {
        jobs.trigger(trigger.clone()).await.context("Trigger")?;
        jobs.next_run(offer.clone()).await?.into_inner().run.context("no run came")?;
        let lease_id = std::mem::replace(&mut offer.lease_id, new_id());
        locks.release(ReleaseRequest { lease_id, ..release.clone() }).await.context("Release")?;
    }
    Ok((jobs, offer))
}

async fn compare_namespaces(
    bench: &Bench,
    leasehold: &Leasehold,
    clients: usize,
    report: &mut Report,
) -> Result<()> {
    let mut both = [("beside the jobs", NAMESPACE), ("elsewhere", "other")].map(|(name, space)| {
        Contender::new(name, Target::Leasehold(leasehold), Work::CyclesIn(space), clients)
    });
    alternate(&mut both, &bench.options).await?;
    let title = format!("Acquire + Release in the idle jobs' namespace, clients: {clients}");
    tabulate(&title, &both, &both[1], &bench.options, report);
    report.ratio(title, both[0].ratio_to(&both[1]), LEAST_RATIO, "another namespace");
    Ok(())
}

async fn held_leases(bench: &Bench) -> Result<Cost> {
    let leasehold = Leasehold::start(&bench.postgres, 1).await;
    let takes =
        callers(bench, &leasehold).await?.into_iter().enumerate().map(async |(n, channel)| {
            let mut locks = Locks::new(channel);
            let take = AcquireRequest { ttl: seconds(15), ..request::acquire(&key(n), "bench") };
            let grant = locks.acquire(take).await.context("Acquire")?.into_inner();
            anyhow::Ok((locks, request::renew(&grant)))
        });
    let holders = try_join_all(takes).await?;
    let many = holders.len() as u32;
    let renewals = (0..).zip(holders).map(async |(n, (mut locks, renew))| {
        sleep(RENEW_EVERY * n / many).await;
        let mut times = interval(RENEW_EVERY);
        loop {
            times.tick().await;
            locks.renew(renew.clone()).await.context("Renew")?;
        }
    });
    beside(renewals, async { Ok(cost(bench, &leasehold).await) }).await
}

async fn callers(bench: &Bench, leasehold: &Leasehold) -> Result<Vec<Channel>> {
    let options = &bench.options;
    channels(&leasehold.addresses(), options.idle_jobs.get(), options.connections.get()).await
}

/// Measures while the callers go on. They end only if they fail.
async fn beside(
    callers: impl Iterator<Item = impl Future<Output = Result<()>>>,
    measure: impl Future<Output = Result<Cost>>,
) -> Result<Cost> {
    let mut callers: stream::FuturesUnordered<_> = callers.collect();
    tokio::select! {
        cost = measure => cost,
        Some(Err(error)) = callers.next() => Err(error),
    }
}

/// The WAL errs high, since the span begins with a checkpoint and is shorter than the time to the next.
async fn cost(bench: &Bench, leasehold: &Leasehold) -> Cost {
    let wal_before = wal_after_checkpoint(bench, leasehold).await;
    let (cpu_before, started) = (leasehold.processes().cpu(), Instant::now());
    sleep(bench.options.idle_seconds / 2).await;
    let seconds = started.elapsed().as_secs_f64();
    let cpu = leasehold.processes().cpu().since(cpu_before, seconds * 1e4);
    Cost { wal_a_day: (wal(leasehold).await - wal_before) / seconds * 86_400.0, cpu }
}

/// After a checkpoint, the first write to each page logs all of it.
async fn wal_after_checkpoint(bench: &Bench, leasehold: &Leasehold) -> f64 {
    bench.postgres.execute("CHECKPOINT").await;
    wal(leasehold).await
}

async fn wal(leasehold: &Leasehold) -> f64 {
    leasehold.database.wal_bytes().await as f64
}
