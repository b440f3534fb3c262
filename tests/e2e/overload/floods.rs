//! Too much of an ordinary thing.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use leasehold_proto::v1::watch_request::Target;
use leasehold_proto::v1::{
    AcquireRequest, BatchReleaseRequest, ClaimRequest, EventKind, ReleaseRequest, WatchRequest,
};
use leasehold_tests::request::{acquire, wait_for};
use leasehold_tests::{Watcher, eventually_within, seconds, size};
use tokio::time::{Instant, timeout};
use tonic::Code;

use super::{withstand, withstand_within};

fn under(prefix: &str) -> WatchRequest {
    WatchRequest { target: Some(Target::Prefix(prefix.into())), ..Default::default() }
}

#[tokio::test(flavor = "multi_thread")]
async fn watchers_that_never_read_hold_up_nobody_alone() {
    // A backlog for each watcher would take twice this, even at the small size.
    withstand_within(200, async |cluster| {
        let (one, other) = cluster.pair();
        let mut stuck = Vec::new();
        for _ in 0..20 {
            stuck.push(Watcher::start(&cluster.servers[0].calls(), under("0")).await);
        }
        let mut reader = Watcher::start(&one, under("0")).await;

        // Each round makes about a megabyte of events, and a connection's window holds two.
        let keys: Vec<_> = (0..250).map(|number| format!("{number:0512}")).collect();
        for round in 1..=size(20, 400) {
            let metadata = [("m".into(), "v".repeat(1000))].into();
            let claim = ClaimRequest { keys: keys.clone(), metadata, ..Default::default() };
            let lease_id = other.raw().claim(claim).await.unwrap().into_inner().lease_id;
            let release = |key: &String| ReleaseRequest {
                key: key.clone(),
                lease_id: lease_id.clone(),
                ..Default::default()
            };
            let requests = keys.iter().map(release).collect();
            let releases = BatchReleaseRequest { requests, ..Default::default() };
            other.raw().batch_release(releases).await.unwrap();
            assert_eq!(reader.story(500).await.len(), 500, "round {round}");
            reader.events.clear();
        }

        // One that wakes up at last is still told the truth, by events or by a new snapshot.
        other.take("0-last", "a").await;
        while stuck[0].held_keys() != ["0-last"] {
            leasehold_tests::within("the backlog", stuck[0].read()).await;
        }
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_storm_of_cancellations_leaves_no_waiter_alone() {
    withstand(async |cluster| {
        let holder = cluster.servers[0].calls();
        let request = AcquireRequest { ttl: seconds(3600), ..acquire("busy", "holder") };
        let busy = holder.acquire(request).await.unwrap();
        let patient = holder.begin(wait_for("busy", "patient"));
        cluster.servers[0].wait_for_waiters("busy", 1).await;

        let connections: Vec<_> =
            (0..16).map(|number| cluster.servers[number % 2].calls()).collect();
        stream::iter(0..size(4000, 500_000))
            .for_each_concurrent(128, async |number| {
                let calls = &connections[number % connections.len()];
                let patience = Duration::from_micros(fastrand::u64(..30_000));
                let mut locks = calls.raw();
                // A grant that was already on the wire is the client's to release, so these are short.
                let free = AcquireRequest {
                    ttl: seconds(1),
                    ..acquire(&format!("free/{number}"), "storm")
                };
                match number % 3 {
                    0 => drop(timeout(patience, locks.acquire(wait_for("busy", "storm"))).await),
                    1 => drop(timeout(patience, locks.acquire(free)).await),
                    _ => drop(timeout(patience, locks.watch(under("busy"))).await),
                }
            })
            .await;

        cluster.servers[1].wait_for_waiters("busy", 1).await;
        assert!(holder.release(&busy).await);
        patient.granted().await;
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crowd_of_leases_expires_together_alone() {
    withstand(async |cluster| {
        let (one, other) = cluster.pair();
        let count = size(5000, 100_000);
        let mut watcher = Watcher::start(&other, under("crowd/")).await;
        let keys: Vec<_> = (0..count).map(|number| format!("crowd/{number}")).collect();
        let expiry = Instant::now() + Duration::from_secs(size(5, 120) as u64);
        for keys in keys.chunks(1000) {
            let ttl = (expiry - Instant::now()).max(Duration::from_secs(1)).try_into().ok();
            let claim = ClaimRequest { keys: keys.to_vec(), ttl, ..Default::default() };
            assert_eq!(one.raw().claim(claim).await.unwrap().into_inner().leases.len(), keys.len());
        }

        let all_told = async || {
            while watcher.events.len() < 2 * count {
                watcher.read().await;
            }
            true
        };
        eventually_within(Duration::from_secs(size(60, 600) as u64), "the expiries", all_told)
            .await;
        let expired = watcher.events.iter().filter(|event| event.kind() == EventKind::Expired);
        assert_eq!((expired.count(), watcher.leases.len()), (count, 0));
        other.take("crowd/0", "heir").await;
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn oversized_requests_are_refused() {
    withstand(async |cluster| {
        for length in [100_000, 3 << 20, 5 << 20, 32 << 20] {
            let result =
                cluster.servers[0].calls().acquire(acquire(&"k".repeat(length), "a")).await;
            let status = result.unwrap_err();
            let refusals = [Code::InvalidArgument, Code::ResourceExhausted];
            assert!(refusals.contains(&status.code()), "{length} bytes: {status}");
            assert!(status.message().len() < 2000, "a refusal does not echo its request");
        }
    })
    .await;
}
