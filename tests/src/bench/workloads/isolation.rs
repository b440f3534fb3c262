//! A quiet namespace's renewals, beside each kind of flood in another.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use leasehold_proto::v1::AcquireRequest;
use tokio::task::JoinSet;
use tokio::time::{interval, timeout};

use crate::bench::Bench;
use crate::bench::load::STALL;
use crate::bench::report::{Report, Table};
use crate::bench::spread::{count, number, percentile};
use crate::bench::targets::leasehold::Leasehold;
use crate::bench::usage::{MEGABYTE, peak_megabytes};
use crate::flood::{Flood, Kind};
use crate::{Server, request, seconds};

const MOST_MILLISECONDS: f64 = 100.0;
const MOST_MEGABYTES: f64 = (1 << 30) as f64 / MEGABYTE;
const BETWEEN_RENEWALS: Duration = Duration::from_millis(10);
/// A flood lasts so many times `--seconds`, to reach its full size.
const LENGTH: u32 = 5;

const FLOODS: [(Kind, usize, &str); 7] = [
    (Kind::Waiters, 50_000, "waiters"),
    (Kind::Watchers, 5000, "watchers"),
    (Kind::Claims, 2000, "workers that claim one key of many"),
    (Kind::Lists, 1000, "callers of List"),
    (Kind::Renewals, 1000, "callers of BatchRenew"),
    (Kind::Expiries, 1000, "workers whose claims expire"),
    (Kind::Namespaces, 1000, "callers of new namespaces"),
];

pub async fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let span = bench.options.seconds * LENGTH;
    let caption = format!(
        "A renewal every {BETWEEN_RENEWALS:?} in a quiet namespace, for the first {span:?} of a flood."
    );
    let header = ["flood", "served", "refused", "p50 ms", "p99 ms", "slowest ms", "peak MB"];
    let mut table = Table::new(caption, header);
    let (mut worst_p99, mut worst_peak) = (0.0_f64, 0.0_f64);
    for (kind, clients, who) in FLOODS {
        let clients = bench.options.clients(clients);
        let name = format!("{} {who}", count(clients));
        let leasehold = Leasehold::start(&bench.postgres, 1).await;
        let server = &leasehold.servers[0];
        let measured = timeout(span + STALL, measure(server, kind, clients, span)).await;
        let (mut times, flood) = measured.context("a stall").flatten().context(name.clone())?;
        let peak = peak_megabytes(server.pid())?;
        let [p50, p99, most] = [50, 99, 100].map(|percent| percentile(&mut times, percent));
        eprintln!("  {name}: p99 {p99:.1} ms, {peak:.0} MB");
        report.work += times.len();
        (worst_p99, worst_peak) = (worst_p99.max(p99), worst_peak.max(peak));
        let row = [name, count(flood.served()), count(flood.refused())];
        table.rows.push(row.into_iter().chain([p50, p99, most, peak].map(number)).collect());
    }
    for (what, figure, unit, most, target) in [
        ("a quiet namespace's p99 of Renew", worst_p99, " ms", MOST_MILLISECONDS, "under 100 ms"),
        ("the server's peak memory", worst_peak, " MB", MOST_MEGABYTES, "under 1 GiB"),
    ] {
        let what = format!("Beside the worst flood: {what}");
        report.goal(what, number(figure) + unit, target, Some(figure < most));
    }
    report.tables.push(table);
    Ok(())
}

/// The milliseconds that each renewal took. Each is sent on time and has a key of its own, so that
/// a stall counts for as long as it lasts.
async fn measure(
    server: &Server,
    kind: Kind,
    clients: usize,
    span: Duration,
) -> Result<(Vec<f64>, Flood)> {
    let (calls, mut grants) = (server.calls(), Vec::new());
    for key in 0..span.div_duration_f64(BETWEEN_RENEWALS).ceil() as usize {
        let request = request::acquire(&key.to_string(), "quiet");
        grants.push(calls.acquire(AcquireRequest { ttl: seconds(3600), ..request }).await?);
    }
    let flood = Flood::start(kind, clients, server.address());
    let (mut ticks, mut renewals) = (interval(BETWEEN_RENEWALS), JoinSet::new());
    for grant in grants {
        ticks.tick().await;
        let (mut locks, sent) = (calls.raw(), Instant::now());
        renewals.spawn_local(async move {
            locks.renew(request::renew(&grant)).await.map(|_| sent.elapsed().as_secs_f64() * 1000.0)
        });
    }
    let times: Result<_, _> = renewals.join_all().await.into_iter().collect();
    ensure!(flood.is_running(), "the flood failed");
    Ok((times.context("Renew")?, flood))
}
