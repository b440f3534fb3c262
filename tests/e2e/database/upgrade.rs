//! A database that the first release wrote. `scripts/check-upgrade` runs that release's servers
//! beside new ones.

use leasehold_proto::reason::{ALREADY_DONE, DISABLED};
use leasehold_proto::v1::{
    AcquireRequest, EndRecoveryRequest, EventKind, GetJobRequest, HistoryRequest, ReleaseRequest,
    RenewRequest, RunState,
};
use leasehold_tests::request::{acquire, token, wait_for};
use leasehold_tests::{Database, Server, assert_refused};
use tonic::Code;

const DUMP: &str = include_str!("releases/0.1.0.sql");
const HOLDER: &str = "00000000-0000-4000-8000-000000000001";
const WAITER: &str = "00000000-0000-4000-8000-000000000002";
const LEASES: &str =
    "SELECT string_agg(l::text, ' ' ORDER BY namespace, key, token) FROM leasehold.leases l";
const COLUMNS: &str = "SELECT string_agg(attname || ' ' || atttypid::regtype, ', ' ORDER BY attnum)
                       FROM pg_attribute WHERE attrelid = 'leasehold.leases'::regclass";

#[tokio::test]
async fn a_dump_of_the_first_release_opens_whole() {
    let database = Database::create().await;
    database.execute(DUMP).await;
    // As if the waiter's server were still running.
    database
        .execute("UPDATE leasehold.servers SET alive_until = leasehold.clock() + 600000000")
        .await;
    let before = (database.text(LEASES).await, database.text(COLUMNS).await);
    let events =
        database.number("SELECT events FROM leasehold.namespaces WHERE name = 'default'").await;

    let server = Server::builder(&database.url()).setting("history_age", "3650d").start().await;
    let calls = server.calls();
    assert_eq!((database.text(LEASES).await, database.text(COLUMNS).await), before);
    assert_eq!(database.number("SELECT count(*) FROM leasehold.leases").await, 5);
    assert_eq!(calls.history(Default::default()).await.concat().len() as i64, events);
    let story =
        calls.history(HistoryRequest { key: "migration".into(), ..Default::default() }).await;
    let kinds: Vec<_> = story.concat().iter().map(|event| event.kind()).collect();
    assert_eq!(kinds, [EventKind::Released, EventKind::Acquired]);
    let job = GetJobRequest { job: "report".into(), ..Default::default() };
    let job = server.jobs().get_job(job).await.unwrap().into_inner().job.unwrap();
    assert_eq!(job.runs.iter().map(|run| run.state()).collect::<Vec<_>>(), [RunState::Running]);

    // Restoring a dump is a rewind.
    server.admin().end_recovery(EndRecoveryRequest {}).await.unwrap();
    let once = AcquireRequest { once: "v1".into(), ..acquire("migration", "a") };
    assert_refused(calls.acquire(once).await, Code::AlreadyExists, ALREADY_DONE);
    assert_refused(calls.acquire(acquire("closed", "a")).await, Code::FailedPrecondition, DISABLED);

    let renew =
        RenewRequest { key: "leader".into(), lease_id: HOLDER.into(), ..Default::default() };
    let held = calls.raw().renew(renew).await.unwrap().into_inner().lease.unwrap();
    let newcomer = calls.begin(wait_for("leader", "newcomer"));
    server.wait_for_waiters("leader", 2).await;
    let release =
        ReleaseRequest { key: "leader".into(), lease_id: HOLDER.into(), ..Default::default() };
    assert!(calls.raw().release(release).await.unwrap().into_inner().released);
    let repeat = AcquireRequest { lease_id: WAITER.into(), ..wait_for("leader", "next") };
    assert!(token(&calls.acquire(repeat).await.unwrap()) > held.token);
    assert!(!newcomer.is_answered());
}

#[tokio::test]
async fn a_snapshot_from_before_the_upgrade_is_not_shown_an_empty_view() {
    let database = Database::create().await;
    database.execute(DUMP).await;
    let mut reader = database.connect().await;
    let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1";
    sqlx::raw_sql(begin).execute(&mut reader).await.unwrap();

    let _server = Server::start(&database.url()).await;
    let error = sqlx::raw_sql(LEASES).execute(&mut reader).await.unwrap_err();
    assert!(error.to_string().contains("Leasehold was upgraded"), "{error}");
}
