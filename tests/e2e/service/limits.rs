//! Each limit lets its last value through, and names itself past that.

use std::fmt::Debug;

use futures_util::future::join_all;
use leasehold_proto::reason::{INVALID_FIELD, LIMIT_REACHED};
use leasehold_proto::v1::{
    AcquireAllRequest, AcquireRequest, BatchReleaseRequest, BatchRenewRequest, ClaimRequest,
    DisableRequest, Mode, ReleaseRequest, RenewRequest, WatchRequest,
};
use leasehold_tests::request::{acquire, release, renew, wait_for};
use leasehold_tests::{Cluster, assert_refused, detail, eventually, millis, seconds};
use tonic::{Code, Status};

const DAY: i64 = 24 * 3600;

type Change = fn(&mut AcquireRequest);

#[track_caller]
fn assert_invalid<T: Debug>(result: Result<T, Status>, field: &str) {
    let status = assert_refused(result, Code::InvalidArgument, INVALID_FIELD);
    assert_eq!(detail(&status, "field"), field);
    assert!(status.message().contains(field), "{status}");
}

#[track_caller]
fn assert_limit<T: Debug>(result: Result<T, Status>, limit: &str) {
    let status = assert_refused(result, Code::ResourceExhausted, LIMIT_REACHED);
    assert_eq!(detail(&status, "limit"), limit);
    let namespace = detail(&status, "namespace");
    assert!(status.message().contains(&format!("namespace \"{namespace}\"")), "{status}");
}

#[tokio::test]
async fn a_bad_field_is_named_and_harms_no_call_beside_it() {
    let bad: &[(&str, Change)] = &[
        ("ttl", |request| request.ttl = seconds(0)),
        ("ttl", |request| request.ttl = seconds(-1)),
        ("ttl", |request| request.ttl = millis(99)),
        ("ttl", |request| request.ttl = seconds(DAY + 1)),
        ("ttl", |request| request.ttl = seconds(DAY * 1_000_000_000)),
        ("ttl", |request| request.ttl = seconds(i64::MAX)),
        ("wait", |request| request.wait = seconds(-1)),
        ("wait", |request| request.wait = seconds(DAY + 1)),
        ("key", |request| request.key.clear()),
        ("key", |request| request.key = "é".repeat(256) + "k"),
        ("key", |request| request.key = "a\0b".into()),
        ("key", |request| request.key = "a\nb".into()),
        ("key", |request| request.key = " k".into()),
        ("key", |request| request.key = "k ".into()),
        ("namespace", |request| request.namespace = "n".repeat(64)),
        ("namespace", |request| request.namespace = "Upper".into()),
        ("namespace", |request| request.namespace = "a/b".into()),
        ("owner", |request| request.owner = "o".repeat(257)),
        ("once", |request| request.once = "o".repeat(257)),
        ("metadata", |request| request.metadata = [("k".into(), "v".repeat(1024))].into()),
        ("lease_id", |request| request.lease_id = "mine".into()),
        ("mode", |request| request.mode = 99),
        ("limit", |request| (request.mode, request.limit) = (Mode::Shared.into(), -1)),
    ];
    let cluster = Cluster::start(1).await;
    let calls = &cluster.servers[0].calls();
    join_all(bad.iter().enumerate().map(async |(number, (field, change))| {
        let good = acquire(&number.to_string(), "a");
        let mut request = acquire("k", "a");
        change(&mut request);
        let (refused, granted) = tokio::join!(calls.acquire(request), calls.acquire(good));
        assert_invalid(refused, field);
        granted.unwrap();
    }))
    .await;
    assert_eq!(calls.list(Default::default()).await.concat().len(), bad.len());
}

#[tokio::test]
async fn the_last_value_within_each_limit_is_accepted() {
    let cluster = Cluster::start(1).await;
    let calls = cluster.servers[0].calls();
    let largest = AcquireRequest {
        namespace: "az09._-".repeat(9),
        ttl: seconds(DAY),
        wait: seconds(DAY),
        once: "o".repeat(256),
        metadata: [("k".into(), "v".repeat(1023))].into(),
        ..acquire(&"é".repeat(256), &"o".repeat(256))
    };
    let grant = calls.acquire(largest).await.unwrap();
    let saying = |length| ReleaseRequest { message: "m".repeat(length), ..release(&grant) };
    assert_invalid(calls.raw().release(saying(1025)).await, "message");
    assert!(calls.raw().release(saying(1024)).await.unwrap().into_inner().released);

    // On a loaded machine, the shortest lease can run out before its commit returns.
    let shortest = || AcquireRequest { ttl: millis(100), ..acquire("a b", "a") };
    eventually("the shortest lease", async || calls.acquire(shortest()).await.is_ok()).await;
}

#[tokio::test]
async fn max_ttl_bounds_acquire_and_renew() {
    let cluster = Cluster::with_settings(1, &[("max_ttl", "60s")]).await;
    let calls = cluster.servers[0].calls();
    let too_long = AcquireRequest { ttl: seconds(61), ..acquire("k", "a") };
    assert_invalid(calls.acquire(too_long).await, "ttl");
    let grant = calls.take("k", "a").await;
    let too_long = RenewRequest { ttl: seconds(61), ..renew(&grant) };
    assert_invalid(calls.raw().renew(too_long).await, "ttl");
}

#[tokio::test]
async fn a_call_takes_at_most_a_thousand_keys_or_requests() {
    let cluster = Cluster::start(1).await;
    let calls = cluster.servers[0].calls();
    let mut locks = calls.raw();
    let keys: Vec<_> = (0..1001).map(|number| number.to_string()).collect();
    let all = |keys: &[String]| AcquireAllRequest { keys: keys.to_vec(), ..Default::default() };
    assert_invalid(locks.acquire_all(all(&keys)).await, "keys");
    let claim = ClaimRequest { keys: keys.clone(), ..Default::default() };
    assert_invalid(locks.claim(claim).await, "keys");
    assert_eq!(locks.acquire_all(all(&keys[1..])).await.unwrap().into_inner().leases.len(), 1000);

    let grant = calls.take("k", "a").await;
    let renewals = BatchRenewRequest { requests: vec![renew(&grant); 1001], ..Default::default() };
    assert_invalid(locks.batch_renew(renewals).await, "requests");
    let requests = vec![release(&grant); 1001];
    let releases = BatchReleaseRequest { requests, ..Default::default() };
    assert_invalid(locks.batch_release(releases).await, "requests");
    assert!(calls.is_live(&grant).await);
}

#[tokio::test]
async fn a_key_has_at_most_a_thousand_holders() {
    let cluster = Cluster::start(1).await;
    let calls = cluster.servers[0].calls();
    let shared =
        || AcquireRequest { mode: Mode::Shared.into(), ttl: seconds(600), ..acquire("k", "a") };
    for _ in 0..4 {
        for grant in join_all((0..250).map(|_| calls.acquire(shared()))).await {
            grant.unwrap();
        }
    }
    assert_limit(calls.acquire(shared()).await, "holders of one key");
    assert_eq!(cluster.servers[0].lock("k").await.holders.len(), 1000);
}

#[tokio::test]
async fn the_line_of_one_key_is_bounded_across_servers() {
    let cluster = Cluster::with_settings(2, &[("max_waiters_per_key", "2")]).await;
    let (one, other) = cluster.pair();
    let holder = one.take("k", "a").await;
    let first = one.begin(wait_for("k", "b"));
    cluster.servers[0].wait_for_waiters("k", 1).await;
    let _second = other.begin(wait_for("k", "c"));
    cluster.servers[0].wait_for_waiters("k", 2).await;
    assert_limit(other.acquire(wait_for("k", "d")).await, "max_waiters_per_key");
    one.release(&holder).await;
    first.granted().await;
}

#[tokio::test]
async fn a_server_full_of_calls_sheds_acquires_and_keeps_renewing() {
    let cluster = Cluster::with_settings(2, &[("max_calls", "8")]).await;
    let (full, other) = cluster.pair();
    let holder = other.take("k", "a").await;
    let waiters: Vec<_> = (0..20).map(|_| full.begin(wait_for("k", "b"))).collect();
    let shed = || waiters.iter().filter(|waiter| waiter.is_answered()).count();
    eventually("calls to be shed", async || shed() >= 12).await;
    assert_limit(full.acquire(acquire("free", "c")).await, "max_calls");
    full.renew(&holder).await.unwrap();
    assert_eq!(cluster.servers[0].lock("k").await.holders.len(), 1);
    let disable = DisableRequest { key: "free".into(), ..Default::default() };
    cluster.servers[0].admin().disable(disable).await.unwrap();

    drop(waiters);
    eventually("room again", async || full.acquire(acquire("other", "c")).await.is_ok()).await;
}

#[tokio::test]
async fn watchers_are_bounded_and_one_that_leaves_makes_room() {
    let cluster = Cluster::with_settings(1, &[("max_watchers", "2")]).await;
    let watch = async || cluster.servers[0].locks().watch(WatchRequest::default()).await;
    let (first, _second) = (watch().await.unwrap(), watch().await.unwrap());
    assert_limit(watch().await, "max_watchers");
    drop(first);
    eventually("room again", async || watch().await.is_ok()).await;
}

#[tokio::test]
async fn namespaces_are_bounded_across_servers() {
    let cluster = Cluster::with_settings(2, &[("max_namespaces", "2")]).await;
    let (one, other) = cluster.pair();
    let within =
        |namespace: &str, key| AcquireRequest { namespace: namespace.into(), ..acquire(key, "a") };
    one.acquire(within("first", "k")).await.unwrap();
    other.acquire(within("second", "k")).await.unwrap();
    assert_limit(one.acquire(within("third", "k")).await, "max_namespaces");
    one.acquire(within("second", "another")).await.unwrap();
}
