//! The background work, on a database that makes it hard.

use leasehold_proto::v1::ClaimRequest;
use leasehold_tests::{Database, Postgres, Server, eventually, seconds};

use super::migrate;

const LAPSED_MARKS: &str = "SELECT count(*) FROM leasehold.marks WHERE namespace = 'old'";

async fn add_lapsed_marks(database: &Database, count: usize) {
    let rows = format!("SELECT n, 'old', n::text, 'v1' FROM generate_series(1, {count}) n");
    let insert = format!("INSERT INTO leasehold.marks (done_until, namespace, key, mark) {rows}");
    database.execute(&insert).await;
}

/// Has Postgres run `body` after each `event`.
async fn add_trigger(database: &Database, event: &str, body: &str) {
    let sql = format!(
        "CREATE FUNCTION hinder() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; RETURN NULL; END $$;
         CREATE TRIGGER hinder AFTER {event} EXECUTE FUNCTION public.hinder()"
    );
    database.execute(&sql).await;
}

/// Only servers get the limit, so that the test's own queries do not.
fn url_with_timeout(database: &Database, milliseconds: u32) -> String {
    format!("{}?options=-c%20statement_timeout%3D{milliseconds}", database.url())
}

async fn with_history_to_trim(url: &str) -> Server {
    let server = Server::builder(url).setting("history_events", "2").start().await;
    let client = leasehold_client::Client::connect(server.endpoint()).await.unwrap();
    for _ in 0..5 {
        client.lock("churn").acquire().await.unwrap().release().await.unwrap();
    }
    server
}

async fn wait_until_trimmed(server: &Server) {
    let kept = async || server.calls().history(Default::default()).await.concat().len();
    eventually("the history to be trimmed", async || kept().await <= 2).await;
}

#[tokio::test]
async fn a_backlog_is_cleared_in_small_steps_under_a_short_statement_timeout() {
    let database = Database::create().await;
    migrate(&database, &[]).await.success();
    add_lapsed_marks(&database, 150_000).await;
    database.execute("CREATE TABLE steps (rows bigint)").await;
    let deletion = "DELETE ON leasehold.marks REFERENCING OLD TABLE AS gone";
    add_trigger(&database, deletion, "INSERT INTO public.steps SELECT count(*) FROM gone").await;

    let server = with_history_to_trim(&url_with_timeout(&database, 100)).await;
    eventually("the marks to go", async || database.number(LAPSED_MARKS).await == 0).await;
    wait_until_trimmed(&server).await;
    assert!(database.number("SELECT max(rows) FROM steps").await <= 1000);
}

#[tokio::test]
async fn leases_that_end_together_expire_though_one_commit_of_them_all_would_time_out() {
    let database = Database::create().await;
    let mut first = Server::start(&database.url()).await;
    let keys = (0..300).map(|number| number.to_string()).collect();
    let claim = ClaimRequest { keys, ttl: seconds(5), ..Default::default() };
    first.locks().claim(claim).await.unwrap();
    first.kill().await;
    let all_ended = "SELECT count(*) FROM leasehold.leases";
    let slowly = "PERFORM pg_sleep((NEW.revision - NEW.base > 100)::integer)";
    add_trigger(&database, "INSERT ON leasehold.events FOR EACH ROW", slowly).await;
    eventually("the leases to run out", async || database.number(all_ended).await == 0).await;

    let _server = Server::start(&url_with_timeout(&database, 500)).await;
    let events = "SELECT events FROM leasehold.namespaces";
    eventually("an event for each expiry", async || database.number(events).await == 600).await;
}

#[tokio::test]
async fn work_that_keeps_failing_is_logged_once_and_holds_up_no_other() {
    let database = Database::create().await;
    migrate(&database, &[]).await.success();
    add_lapsed_marks(&database, 1).await;
    add_trigger(&database, "DELETE ON leasehold.marks", "RAISE 'marks are audited'").await;

    let server = with_history_to_trim(&database.url()).await;
    wait_until_trimmed(&server).await;
    server.wait_for_log("marks are audited").await;
    let log = server.log();
    let complaints: Vec<_> = log.lines().filter(|line| line.contains("keeps failing")).collect();
    assert!(matches!(complaints[..], [only] if only.contains("lapsed marks")), "{log}");
}

#[tokio::test]
async fn a_migration_outlasts_the_roles_statement_timeout() {
    let postgres = Postgres::start().await;
    let database = postgres.database().await;
    let slowly = "CREATE FUNCTION dawdle() RETURNS event_trigger LANGUAGE plpgsql
                      AS $$ BEGIN PERFORM pg_sleep(1); END $$;
                  CREATE EVENT TRIGGER dawdle ON ddl_command_end WHEN TAG IN ('CREATE SCHEMA')
                      EXECUTE FUNCTION dawdle()";
    postgres.execute(&format!("ALTER ROLE {} SUPERUSER", database.name())).await;
    database.execute(slowly).await;
    Server::start(&url_with_timeout(&database, 500)).await.calls().take("k", "a").await;
}
