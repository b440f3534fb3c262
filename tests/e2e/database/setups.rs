//! Versions, roles, URLs and upgrades.

use leasehold_tests::{Database, Port, Postgres, Server, eventually, http, leasehold, run};

use super::{assert_unavailable, exercise, start_two, try_when_back};

#[tokio::test]
async fn everything_works_on_postgres_15() {
    works_on(15).await;
}

#[tokio::test]
async fn everything_works_on_postgres_18() {
    works_on(18).await;
}

async fn works_on(version: u32) {
    let postgres = Postgres::start_version(version).await;
    let database = postgres.database().await;
    let running = database.number("SELECT current_setting('server_version_num')::bigint / 10000");
    assert_eq!(running.await, i64::from(version));
    let servers = start_two(Server::builder(&database.url())).await;
    exercise(&servers).await;
    assert!(!servers[0].log().contains("polling"), "notifications work on a direct connection");
}

#[tokio::test]
async fn a_roles_own_defaults_change_nothing() {
    let database = Database::create().await;
    for default in [
        "default_transaction_isolation = 'serializable'",
        "search_path = ''",
        "standard_conforming_strings = off",
        "bytea_output = 'escape'",
        "timezone = 'Pacific/Chatham'",
        "datestyle = 'German'",
    ] {
        database.execute(&format!("ALTER ROLE CURRENT_USER SET {default}")).await;
    }
    let servers = start_two(Server::builder(&database.url())).await;
    exercise(&servers).await;
    let awkward = r"back\slash\' quote";
    servers[0].calls().take(awkward, awkward).await;
    assert_eq!(servers[1].lock(awkward).await.holders[0].owner, awkward);
}

#[tokio::test]
async fn nothing_is_granted_while_a_synchronous_standby_is_absent() {
    let postgres = Postgres::start().await;
    let database = postgres.database().await;
    database.execute("ALTER ROLE CURRENT_USER SET synchronous_commit = off").await;
    let server = Server::start(&database.url()).await;
    let calls = server.calls();
    calls.take("before", "a").await;
    let require_standby = async |name: &str| {
        postgres.execute(&format!("ALTER SYSTEM SET synchronous_standby_names = '{name}'")).await;
        postgres.execute("SELECT pg_reload_conf()").await;
    };
    let waits_for_standby = async |function: &str| {
        let sessions = format!(
            "SELECT count(*) FROM pg_stat_activity
             WHERE wait_event = 'SyncRep' AND query LIKE '%leasehold.{function}(%'"
        );
        database.number(&sessions).await > 0
    };

    require_standby("absent").await;
    eventually("the heartbeat to wait", async || waits_for_standby("beat").await).await;
    assert_unavailable(&calls).await;
    assert!(
        waits_for_standby("commit_round").await,
        "the grant's own commit waits for the standby"
    );
    eventually("readiness to fail", async || !server.is_ready().await).await;

    require_standby("").await;
    server.ready().await;
    try_when_back(&calls, "after").await.unwrap();
}

#[tokio::test]
async fn a_url_with_several_hosts_finds_the_primary() {
    let primary = Postgres::start().await;
    let database = primary.database().await;
    let (standby, dead) = (primary.replica().await, Port::reserve());
    let hosts = format!("{},{},{}", dead.address(), standby.address(), primary.address());
    exercise(&start_two(Server::builder(&database.url_via(hosts))).await).await;
}

#[tokio::test]
async fn a_database_that_is_not_up_yet_is_waited_for() {
    let mut postgres = Postgres::start().await;
    let database = postgres.database().await;
    postgres.stop().await;
    let server = Server::builder(&database.url()).spawn().await;
    server.wait_for_log("refused").await;
    assert_eq!(http::get(&server.url("/healthz")).await.status, 200);
    assert_eq!(http::get(&server.url("/readyz")).await.status, 503);
    assert_unavailable(&server.calls()).await;

    postgres.restart().await;
    server.ready().await;
    try_when_back(&server.calls(), "k").await.unwrap();
    assert!(!server.log().contains(database.password()));
}

#[tokio::test]
async fn one_role_migrates_and_another_serves_with_no_ddl_rights() {
    let postgres = Postgres::start().await;
    let owner = postgres.database().await;
    postgres
        .execute(&format!(r#"CREATE ROLE "Serve-r" LOGIN PASSWORD '{}'"#, owner.password()))
        .await;
    owner.execute(&format!("REVOKE TEMPORARY ON DATABASE {} FROM PUBLIC", owner.name())).await;
    let serving = owner.as_role("Serve-r");
    let builder = Server::builder(&serving.url()).setting("migrate", "false");

    let migrate = ["migrate", "--database-url", &owner.url(), "--grant-to", "Serve-r"];
    for _ in 0..2 {
        run(leasehold().args(migrate)).await.success();
    }
    let servers = start_two(builder).await;
    exercise(&servers).await;
    servers[0]
        .admin()
        .start_recovery(leasehold_proto::v1::StartRecoveryRequest::default())
        .await
        .unwrap();
    assert!(!servers.iter().any(|server| server.log().contains("permission denied")));
    let may_create = "SELECT has_schema_privilege('leasehold', 'CREATE')::text";
    assert_eq!(serving.text(may_create).await, "false");
}

#[tokio::test]
async fn a_server_that_may_not_migrate_says_what_is_missing() {
    let database = Database::create().await;
    let serve = ["serve", "--listen", "127.0.0.1:0", "--database-url", &database.url()];
    let refused = run(leasehold().args(serve).env("LEASEHOLD_MIGRATE", "false")).await;
    assert!(refused.code == Some(1) && refused.stderr.contains("leasehold migrate"), "{refused:?}");
    let schemas = "SELECT count(*) FROM pg_namespace WHERE nspname = 'leasehold'";
    assert_eq!(database.number(schemas).await, 0);
}

/// A database that a later release has migrated, which can be read from `oldest_reader` on.
async fn from_the_future(oldest_reader: &str) -> Database {
    let database = Database::create().await;
    run(leasehold().args(["migrate", "--database-url", &database.url()])).await.success();
    database
        .execute(&format!(
            "ALTER TABLE leasehold.keys ADD COLUMN from_the_future text;
             INSERT INTO leasehold.migrations (version, oldest_reader)
             SELECT max(version) + 1, {oldest_reader} FROM leasehold.migrations"
        ))
        .await;
    database
}

#[tokio::test]
async fn an_older_server_serves_on_a_newer_compatible_schema() {
    let database = from_the_future("max(version)").await;
    exercise(&start_two(Server::builder(&database.url())).await).await;
}

#[tokio::test]
async fn an_older_server_refuses_a_schema_that_it_cannot_read() {
    let database = from_the_future("max(version) + 1").await;
    let serve = ["serve", "--listen", "127.0.0.1:0", "--database-url", &database.url()];
    let refused = run(leasehold().args(serve)).await;
    assert!(refused.code == Some(1) && refused.stderr.contains("schema"), "{refused:?}");
}
