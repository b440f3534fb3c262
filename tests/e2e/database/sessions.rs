//! Statements time out, and `database_connections` still bounds the sessions in Postgres.

use futures_util::future::join_all;
use leasehold_proto::reason::DATABASE_UNAVAILABLE;
use leasehold_proto::v1::{AcquireRequest, AcquireResponse};
use leasehold_tests::request::acquire;
use leasehold_tests::{Database, Postgres, Proxy, Server, assert_refused, eventually, seconds};
use tonic::Code;

use super::{answered, pooler::PgBouncer};

/// The default of `database_connections`.
const CONNECTIONS: i64 = 8;
const SESSIONS: &str = "FROM pg_stat_activity
    WHERE datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()";

async fn hold_in_namespaces(server: &Server, count: usize) -> Vec<AcquireResponse> {
    let mut grants = Vec::new();
    for number in 0..count {
        let namespace = format!("team-{number}");
        let request = AcquireRequest { namespace, ttl: seconds(600), ..acquire("k", "a") };
        grants.push(server.calls().acquire(request).await.unwrap());
    }
    grants
}

async fn stay_within_bounds_while_the_standby_is_away(pool_mode: Option<&str>) {
    let postgres = Postgres::start().await;
    let database = postgres.database().await;
    let pooler = match pool_mode {
        Some(mode) => Some(PgBouncer::start(&database, mode).await),
        None => None,
    };
    let server =
        Server::start(&pooler.as_ref().map_or(database.url(), |one| one.url.clone())).await;
    let (calls, grants) = (server.calls(), hold_in_namespaces(&server, 150).await);
    postgres.execute("ALTER SYSTEM SET synchronous_standby_names = 'absent'").await;
    postgres.reload().await;
    let waiting = format!("SELECT count(*) {SESSIONS} AND wait_event = 'SyncRep'");
    eventually("the heartbeat to wait", async || database.number(&waiting).await > 0).await;

    for _ in 0..2 {
        for renewal in join_all(grants.iter().map(|grant| calls.renew(grant))).await {
            assert_refused(renewal, Code::Unavailable, DATABASE_UNAVAILABLE);
        }
    }
    // A pooler keeps idle sessions of its own.
    let query = if pooler.is_some() { waiting } else { format!("SELECT count(*) {SESSIONS}") };
    let sessions = database.number(&query).await;
    assert!(sessions <= CONNECTIONS, "{sessions} sessions");

    postgres.execute("ALTER SYSTEM RESET synchronous_standby_names").await;
    postgres.reload().await;
    for grant in &grants {
        answered(async || calls.renew(grant).await).await.unwrap();
    }
    server.ready().await;
}

#[tokio::test]
async fn commits_that_wait_for_an_absent_standby_leave_no_extra_sessions() {
    stay_within_bounds_while_the_standby_is_away(None).await;
}

#[tokio::test]
async fn commits_that_wait_for_an_absent_standby_leave_no_extra_sessions_behind_pgbouncer() {
    stay_within_bounds_while_the_standby_is_away(Some("transaction")).await;
}

#[tokio::test]
async fn a_session_whose_statement_was_lost_on_a_dead_link_is_ended() {
    let database = Database::create().await;
    let link = Proxy::start(database.address()).await;
    let builder = Server::builder(&database.url_via(link.address()));
    let server = builder.setting("database_connections", "3").start().await;
    let grant = server.calls().take("k", "a").await;
    let pids = format!("SELECT string_agg(pid::text, ',') {SESSIONS} AND query NOT LIKE 'LISTEN%'");
    let pids = database.text(&pids).await;

    link.silence_open_connections();
    answered(async || server.calls().renew(&grant).await).await.unwrap();
    let left = format!("SELECT count(*) {SESSIONS} AND pid IN ({pids})");
    eventually("the old sessions to end", async || database.number(&left).await == 0).await;
}
