//! Postgres as users have it, and as it fails.

mod connections;
mod doctor;
mod failover;
mod libpq;
mod names;
mod outages;
mod pooler;
mod releases;
mod replication;
mod restoring;
mod rewinds;
mod sessions;
mod setups;
mod upgrade;
mod upkeep;

use leasehold_proto::reason::{ALREADY_DONE, DATABASE_UNAVAILABLE};
use leasehold_proto::v1::EventKind::{Acquired, Expired, Released};
use leasehold_proto::v1::{AcquireRequest, AcquireResponse, Outcome, ReleaseRequest};
use leasehold_tests::request::{acquire, release, wait_for};
use leasehold_tests::{
    Calls, Database, Output, Server, ServerBuilder, Watcher, assert_refused, eventually_some,
    leasehold, run, seconds,
};
use tonic::{Code, Status};

async fn migrate(database: &Database, flags: &[&str]) -> Output {
    run(leasehold().args(["migrate", "--database-url", &database.url()]).args(flags)).await
}

async fn start_two(builder: ServerBuilder) -> [Server; 2] {
    tokio::join!(builder.clone().start(), builder.start()).into()
}

/// Uses every table once: a hand-off across servers, a mark, an expiry, a Watch and the reads.
async fn exercise(servers: &[Server; 2]) {
    let (one, other) = (servers[0].calls(), servers[1].calls());
    let mut watcher = Watcher::everything(&other).await;
    let holder = one.take("k", "a").await;
    let once = || AcquireRequest { once: "v1".into(), ..wait_for("k", "b") };
    let waiter = other.begin(once());
    servers[0].wait_for_waiters("k", 1).await;
    other.renew(&holder).await.unwrap();
    assert!(one.release(&holder).await);

    let grant = waiter.granted().await;
    assert_eq!(one.list(Default::default()).await.concat().len(), 1);
    let done = ReleaseRequest { outcome: Outcome::Succeeded.into(), ..release(&grant) };
    other.raw().release(done).await.unwrap();
    assert_refused(one.acquire(once()).await, Code::AlreadyExists, ALREADY_DONE);

    one.acquire(AcquireRequest { ttl: seconds(3), ..acquire("k", "c") }).await.unwrap();
    let story = [Acquired, Released, Acquired, Released, Acquired, Expired];
    assert_eq!(watcher.story(6).await, story.map(|kind| (kind, "k")));
    assert_eq!(other.history(Default::default()).await.concat().len(), 6);
}

/// Repeats a call until the database answers it, whichever way.
async fn answered<T>(mut call: impl AsyncFnMut() -> Result<T, Status>) -> Result<T, Status> {
    let no_database = |status: &Status| leasehold_tests::reason(status) == DATABASE_UNAVAILABLE;
    eventually_some("the database to answer", async || {
        Some(call().await).filter(|result| !result.as_ref().is_err_and(no_database))
    })
    .await
}

/// Tries a key, as soon as the database answers.
async fn try_when_back(calls: &Calls, key: &str) -> Result<AcquireResponse, Status> {
    let request = acquire(key, "afterwards");
    answered(async || calls.acquire(request.clone()).await).await
}

async fn assert_unavailable(calls: &Calls) {
    let result = calls.acquire(acquire("during the outage", "a")).await;
    assert_refused(result, Code::Unavailable, DATABASE_UNAVAILABLE);
}
