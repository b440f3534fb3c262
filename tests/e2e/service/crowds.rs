//! Calls for many keys. However many wait, their rows in line are few enough to delete or pass over.

use futures_util::future::join_all;
use leasehold_proto::reason::{DISABLED, LEASE_LOST, LIMIT_REACHED};
use leasehold_proto::v1::{
    AcquireAllRequest, AcquireAllResponse, AcquireRequest, AcquireResponse, ClaimRequest,
    DisableRequest, Mode, ReleaseRequest, StartRecoveryRequest,
};
use leasehold_tests::request::{acquire, wait_for};
use leasehold_tests::{Calls, Cluster, assert_refused, eventually, millis, seconds, size, within};
use tokio_util::task::AbortOnDropHandle;
use tonic::{Code, Response, Status};

type Waiting = AbortOnDropHandle<Result<Response<AcquireAllResponse>, Status>>;

const ROWS: &str = "SELECT count(*) FROM leasehold.waiters";
/// So many calls for 1,000 keys stand in all their lines.
const WHOLE: usize = 4;

fn keys(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("k/{number}")).collect()
}

async fn hold(calls: &Calls, key: &str) -> AcquireResponse {
    calls.acquire(AcquireRequest { ttl: seconds(3600), ..acquire(key, "a") }).await.unwrap()
}

fn for_all(keys: &[impl ToString]) -> AcquireAllRequest {
    let keys = keys.iter().map(ToString::to_string).collect();
    AcquireAllRequest { keys, wait: seconds(3600), ttl: seconds(3600), ..Default::default() }
}

fn begin(calls: &Calls, request: AcquireAllRequest) -> Waiting {
    let mut locks = calls.raw();
    AbortOnDropHandle::new(tokio::spawn(async move { locks.acquire_all(request).await }))
}

async fn answer(waiting: Waiting) -> Result<AcquireAllResponse, Status> {
    within("the call's answer", waiting).await.unwrap().map(Response::into_inner)
}

/// Calls on the first server for 1,000 keys, of which the first is held.
async fn crowd(cluster: &Cluster, size: usize) -> (AcquireResponse, Vec<Waiting>) {
    let (server, calls) = (&cluster.servers[0], cluster.servers[0].calls());
    let (holder, mut crowd) = (hold(&calls, "k/0").await, Vec::new());
    for count in 1..=size {
        crowd.push(begin(&calls, for_all(&keys(1000))));
        server.wait_for_waiters("k/0", count as i32).await;
    }
    let rows = cluster.database.number(ROWS).await;
    assert_eq!(rows as usize, size + 999 * WHOLE);
    (holder, crowd)
}

#[tokio::test]
async fn a_crowd_that_leaves_holds_up_the_next_call_only_for_a_few_commits_alone() {
    let cluster = Cluster::start(2).await;
    let ((one, other), size) = (cluster.pair(), size(12, 400));
    let (holder, crowd) = crowd(&cluster, size).await;
    let next = begin(&other, for_all(&keys(1000)));
    cluster.servers[0].wait_for_waiters("k/0", size as i32 + 1).await;
    let writes = "SELECT writes FROM leasehold.keys WHERE key = 'k/999'";
    let before = cluster.database.number(writes).await;

    drop(crowd);
    let left = std::time::Instant::now();
    cluster.servers[1].wait_for_waiters("k/0", 1).await;
    one.release(&holder).await;
    assert_eq!(answer(next).await.unwrap().leases.len(), 1000);
    println!("served after {:?}", left.elapsed());
    assert_eq!(cluster.database.number(ROWS).await, 0);
    // A call that leaves while it is being decided is given back on all its keys.
    let written = cluster.database.number(writes).await - before;
    assert!(written as usize <= WHOLE + 3, "a key was written {written} times");
}

#[tokio::test]
async fn a_crowd_on_a_killed_server_is_passed_over_and_its_rows_go_alone() {
    let mut cluster = Cluster::start(2).await;
    let (other, size) = (cluster.servers[1].calls(), size(12, 800));
    let (holder, _crowd) = crowd(&cluster, size).await;
    let next = begin(&other, for_all(&keys(1000)));
    cluster.servers[0].wait_for_waiters("k/0", size as i32 + 1).await;

    cluster.servers[0].kill().await;
    let killed = std::time::Instant::now();
    other.release(&holder).await;
    assert_eq!(answer(next).await.unwrap().leases.len(), 1000);
    println!("served after {:?}", killed.elapsed());
    eventually("their rows to go", async || cluster.database.number(ROWS).await == 0).await;
}

#[tokio::test]
async fn a_long_line_that_leaves_is_deleted_in_batches_alone() {
    let cluster = Cluster::start(2).await;
    let (server, (one, other), size) = (&cluster.servers[0], cluster.pair(), size(1500, 9999));
    let holder = hold(&one, "k").await;
    // Each connection carries only so many calls.
    let connections: Vec<_> = (0..size / 100).map(|_| server.calls()).collect();
    let wait = |calls| begin(calls, for_all(&["k"]));
    let crowd: Vec<_> = connections.iter().cycle().take(size).map(wait).collect();
    server.wait_for_waiters("k", size as i32).await;
    let next = other.begin(wait_for("k", "next"));
    server.wait_for_waiters("k", size as i32 + 1).await;

    drop(crowd);
    let left = std::time::Instant::now();
    server.wait_for_waiters("k", 1).await;
    one.release(&holder).await;
    next.granted().await;
    println!("served after {:?}", left.elapsed());
    let commits = cluster.database.number("SELECT count(DISTINCT version) FROM leasehold.memos");
    assert!((commits.await as usize) < size / 2);
}

#[tokio::test]
async fn a_waiter_past_the_budget_is_served_in_order_and_hears_of_all_its_keys_alone() {
    let cluster = Cluster::start(2).await;
    let (server, (one, other)) = (&cluster.servers[0], cluster.pair());
    let (_holder, mut crowd) = crowd(&cluster, WHOLE).await;
    let wide = |first: &str, second: &str| {
        let rest = (0..50).map(|number| format!("{first}/{number}"));
        for_all(&Vec::from_iter([first.into(), second.into()].into_iter().chain(rest)))
    };

    let (a, b) = (hold(&other, "a").await, hold(&other, "b").await);
    let both = begin(&one, wide("a", "b"));
    server.wait_for_waiters("a", 1).await;
    let later = [other.begin(wait_for("a", "later")), other.begin(wait_for("b", "later"))];
    server.wait_for_waiters("a", 2).await;
    server.wait_for_waiters("b", 1).await;
    other.release(&a).await;
    server.wait_for_waiters("b", 2).await;
    other.release(&b).await;
    answer(both).await.unwrap();
    assert!(later.iter().all(|waiter| !waiter.is_answered()));

    let lease_id = "00000000-0000-4000-8000-000000000001".to_owned();
    let withdrawn = begin(&one, AcquireAllRequest { lease_id: lease_id.clone(), ..wide("a", "c") });
    let disabled = begin(&one, wide("a", "d"));
    server.wait_for_waiters("a", 3).await;
    let release = ReleaseRequest { key: "c".into(), lease_id, ..Default::default() };
    other.raw().release(release).await.unwrap();
    assert_refused(answer(withdrawn).await, Code::NotFound, LEASE_LOST);
    let disable = DisableRequest { key: "d".into(), ..Default::default() };
    cluster.servers[1].admin().disable(disable).await.unwrap();
    assert_refused(answer(disabled).await, Code::FailedPrecondition, DISABLED);

    // The rows of one who leaves are for the next to come.
    crowd.pop();
    server.wait_for_waiters("k/999", WHOLE as i32 - 1).await;
    let _whole = begin(&one, wide("a", "e"));
    server.wait_for_waiters("e", 1).await;
}

#[tokio::test]
async fn a_call_whose_keys_are_too_large_is_refused_and_leaves_every_line_alone() {
    let cluster = Cluster::start(1).await;
    let (server, calls, keys) = (&cluster.servers[0], cluster.servers[0].calls(), keys(60));
    let share =
        |key| AcquireRequest { mode: Mode::Shared.into(), ttl: seconds(3600), ..acquire(key, "a") };
    join_all(keys.iter().map(async |key| calls.acquire(share(key)).await.unwrap())).await;
    let waiting = begin(&calls, for_all(&keys));
    server.wait_for_waiters(&keys[0], 1).await;
    // Each gains a thousand holders. The padding stands for their metadata, and is quicker to read.
    let grow = "UPDATE leasehold.keys SET version = version + 1, state = (state::jsonb || jsonb_build_object(
                    'h', (SELECT jsonb_agg(holder) FROM jsonb_extract_path(state::jsonb, 'h', '0') holder,
                                                        generate_series(1, 999)),
                    'padding', repeat('x', 1000000)))::text";
    cluster.database.execute(grow).await;

    let claim = ClaimRequest { keys: keys.clone(), ..Default::default() };
    assert_refused(calls.raw().claim(claim).await, Code::ResourceExhausted, LIMIT_REACHED);
    let refused = answer(begin(&calls, for_all(&keys))).await;
    assert_refused(refused, Code::ResourceExhausted, LIMIT_REACHED);
    drop(waiting);
    calls.take("beside", "b").await;
    eventually("its rows to go", async || cluster.database.number(ROWS).await == 0).await;
}

#[tokio::test]
async fn the_row_of_a_waiter_who_left_is_deleted_again_when_a_rewind_brings_it_back() {
    let cluster = Cluster::start(1).await;
    let (server, calls) = (&cluster.servers[0], cluster.servers[0].calls());
    hold(&calls, "k").await;
    let waiter = calls.begin(wait_for("k", "b"));
    server.wait_for_waiters("k", 1).await;
    let save = "CREATE TABLE leasehold.past_keys AS TABLE leasehold.keys;
                CREATE TABLE leasehold.past_waiters AS TABLE leasehold.waiters";
    cluster.database.execute(save).await;
    drop(waiter);
    let is_empty = async || cluster.database.number(ROWS).await == 0;
    eventually("its row to go", is_empty).await;

    let rewind = "
        DELETE FROM leasehold.keys;
        INSERT INTO leasehold.keys TABLE leasehold.past_keys;
        INSERT INTO leasehold.waiters TABLE leasehold.past_waiters";
    cluster.database.execute(rewind).await;
    let request = StartRecoveryRequest { pause: millis(1), reason: "restored".into() };
    server.admin().start_recovery(request).await.unwrap();

    eventually("its row to go again", is_empty).await;
}
