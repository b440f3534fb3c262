//! The databases that the releases wrote. `scripts/check-upgrade` runs a release's servers beside
//! new ones.

use leasehold_proto::reason::{ALREADY_DONE, DISABLED};
use leasehold_proto::v1::{
    AcquireRequest, EndRecoveryRequest, EventKind, GetJobRequest, HistoryRequest, Lease,
    ReadOutputRequest, ReleaseRequest, RenewRequest, RunState,
};
use leasehold_tests::request::{acquire, token, wait_for};
use leasehold_tests::{Database, Server, assert_refused};
use tonic::Code;

use super::releases::{FIRST, Release, SECOND};

const HOLDER: &str = "00000000-0000-4000-8000-000000000001";
const WAITER: &str = "00000000-0000-4000-8000-000000000002";
const LEASES: &str =
    "SELECT string_agg(l::text, ' ' ORDER BY namespace, key, token) FROM leasehold.leases l";
const COLUMNS: &str = "SELECT string_agg(attname || ' ' || atttypid::regtype, ', ' ORDER BY attnum)
                       FROM pg_attribute WHERE attrelid = 'leasehold.leases'::regclass";

#[tokio::test]
async fn a_dump_of_0_1_0_opens_whole() {
    opens_whole(&FIRST, 5).await;
}

#[tokio::test]
async fn a_dump_of_0_1_1_opens_whole_with_its_jobs_attempts_and_output() {
    let (server, _database) = opens_whole(&SECOND, 8).await;
    let request = ReadOutputRequest { job: "report".into(), attempt: 1, ..Default::default() };
    let output = server.jobs().read_output(request).await.unwrap().into_inner();
    assert_eq!(output.data, b"disk full\n"[..]);
    let run = output.run.unwrap();
    let earlier: Vec<_> = run.earlier_attempts.iter().map(|attempt| attempt.state()).collect();
    assert_eq!((run.attempt, earlier), (2, vec![RunState::Failed]));
    // That renewal is stored beside the key's state.
    let readers = server.lock("रिपोर्ट/it's").await.holders;
    let is_renewed =
        |lease: &&Lease| lease.renew_time.is_some_and(|at| Some(at) != lease.acquire_time);
    assert_eq!(Vec::from_iter(readers.iter().filter(is_renewed).map(|lease| &*lease.owner)), ["e"]);
}

/// Each dump has a leader with a waiter, shared holders, a job's run, a done mark and a disabled key.
async fn opens_whole(release: &Release, leases: i64) -> (Server, Database) {
    let database = release.restore().await;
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
    assert_eq!(database.number("SELECT count(*) FROM leasehold.leases").await, leases);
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
    (server, database)
}

#[tokio::test]
async fn a_snapshot_from_before_the_upgrade_is_not_shown_an_empty_view() {
    let database = FIRST.restore().await;
    let mut reader = database.connect().await;
    let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1";
    sqlx::raw_sql(begin).execute(&mut reader).await.unwrap();

    let _server = Server::start(&database.url()).await;
    let error = sqlx::raw_sql(LEASES).execute(&mut reader).await.unwrap_err();
    assert!(error.to_string().contains("Leasehold was upgraded"), "{error}");
}
