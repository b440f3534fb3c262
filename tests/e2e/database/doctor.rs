//! `leasehold doctor`, on a database with each ailment.

use std::os::unix::fs::PermissionsExt;

use leasehold_proto::v1::AcquireRequest;
use leasehold_tests::request::acquire;
use leasehold_tests::{
    Database, Port, Postgres, Server, eventually, leasehold, repository, run, seconds,
};
use serde_json::Value;
use sqlx::{AssertSqlSafe, Connection, PgConnection};

use super::libpq::Site;
use super::migrate;
use super::pooler::PgBouncer;

#[derive(Debug)]
struct Report(Vec<Value>);

/// Also checks what holds for every report: the exit code, and a remedy for each complaint.
async fn doctor_with(url: &str, variables: &[(&str, &str)]) -> Report {
    let mut command = leasehold();
    command.args(["doctor", "--json", "--database-url", url]).envs(variables.iter().copied());
    let output = run(&mut command).await;
    let findings: Vec<Value> = output.stdout.lines().map(|line| line.parse().unwrap()).collect();
    let has_error = findings.iter().any(|finding| finding["level"] == "error");
    assert_eq!(output.code, Some(has_error.into()), "{output:?}");
    assert!(findings.iter().all(|it| it["remedy"].is_string() == (it["level"] != "ok")));
    Report(findings)
}

async fn doctor(url: &str) -> Report {
    doctor_with(url, &[]).await
}

impl Report {
    #[track_caller]
    fn says(&self, level: &str, check: &str, words: &str) -> &Self {
        let is_it = |it: &Value| {
            let text = ["summary", "remedy"].map(|field| it[field].as_str().unwrap_or_default());
            it["level"] == level && it["check"] == check && text.join(" ").contains(words)
        };
        assert!(self.0.iter().any(is_it), "no {level} of {check} with {words:?} in {:#?}", self.0);
        self
    }
}

async fn set(postgres: &Postgres, lines: &str) {
    postgres.configure(lines);
    postgres.reload().await;
}

#[tokio::test]
async fn a_sound_database_passes_every_check_in_the_manual_and_is_left_as_it_was() {
    let postgres = Postgres::start_version(18).await;
    let database = postgres.database().await;
    doctor(&database.url()).await.says("warning", "fsync", "fsync = on");
    set(&postgres, "fsync = on").await;
    let dump = async || {
        let mut dump = postgres.program("pg_dump");
        run(dump.arg("--restrict-key=same").arg(database.url())).await.success()
    };
    let manual = std::fs::read_to_string(repository().join("docs/doctor.md")).unwrap();
    let rows = manual.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    let checks: Vec<_> = rows.collect();

    for schema in ["will create", "up to date"] {
        let before = dump().await;
        let report = doctor(&database.url()).await;
        assert_eq!(dump().await, before);
        assert_eq!(report.0.iter().map(|it| &it["check"]).collect::<Vec<_>>(), checks);
        // How long a commit takes is up to this machine.
        let is_well = |it: &Value| match it["check"] == "commits" {
            true => it["summary"].as_str().unwrap().starts_with("one takes"),
            false => it["level"] == "ok",
        };
        assert!(report.says("ok", "schema", schema).0.iter().all(is_well), "{report:#?}");
        migrate(&database, &[]).await.success();
    }

    set(&postgres, "commit_delay = 100000\ncommit_siblings = 0\nsynchronous_commit = off").await;
    doctor(&database.url()).await.says("warning", "commits", "WAL's disk");
}

#[tokio::test]
async fn each_obstacle_to_connecting_has_its_own_remedy() {
    let (database, dead) = (Database::create().await, Port::reserve());
    let url = database.url();
    for (url, remedy) in [
        (database.url_via(dead.address()), "firewall"),
        (format!("{url}?password=hunter2"), "Check the user and the password"),
        (format!("{url}?dbname=absent"), "Create the database"),
        (format!("{url}?options=-cdefault_transaction_read_only%3Don"), "Name the primary"),
        (format!("{url}?options=-cno_such%3D1"), "psql"),
    ] {
        let report = format!("{:?}", doctor(&url).await.says("error", "connection", remedy));
        assert!(!report.contains("hunter2") && !report.contains(database.password()));
        assert!(!report.contains("at line"), "{report}");
    }
    let spare = database.url_via(format!("{},{}", dead.address(), database.address()));
    doctor(&spare).await.says("warning", "connection", "firewall").says("ok", "schema", "");
}

#[tokio::test]
async fn settings_that_would_stop_a_server_are_an_error() {
    let database = Database::create().await;
    let url = format!("{}?schema=public", database.url());
    (doctor_with(&url, &[("LEASEHOLD_CALLERS_FILE", "absent")]).await)
        .says("error", "settings", "cannot read absent")
        .says("ok", "settings", "no effect: schema");
    let exposed = doctor_with(&url, &[("LEASEHOLD_LISTEN", "0.0.0.0:0")]).await;
    exposed.says("error", "settings", "without authentication");
    assert_eq!(run(leasehold().arg("doctor")).await.code, Some(2));
}

#[tokio::test]
async fn tls_is_judged_by_what_the_connection_verified() {
    let site = Site::start().await;
    for (query, level, words) in [
        ("sslmode=require", "warning", "not verified"),
        ("sslmode=verify-ca&sslrootcert={dir}/ca.crt", "ok", "not its name"),
        ("sslmode=verify-full&sslrootcert={dir}/ca.crt", "ok", "and its name"),
        ("user=by_scram&channel_binding=require", "ok", "channel binding"),
        ("sslmode=disable", "ok", "this machine"),
        // It leads to this Postgres without being a loopback address.
        ("sslmode=disable&hostaddr=0.0.0.0", "warning", "not encrypted"),
    ] {
        doctor(&site.fill(&format!("{{url}}?{query}"))).await.says(level, "tls", words);
    }
    let foreign = site.fill("{url}?sslmode=verify-ca&sslrootcert={dir}/other.crt");
    doctor(&foreign).await.says("error", "connection", "Check sslmode");
}

#[tokio::test]
async fn a_schema_or_a_role_that_cannot_serve_is_an_error() {
    let postgres = Postgres::start().await;
    let owner = postgres.database().await;
    postgres.execute(&format!("CREATE ROLE app LOGIN PASSWORD '{}'", owner.password())).await;
    let url = owner.as_role("app").url();
    doctor(&url).await.says("error", "rights", "may not create");
    let idle = doctor_with(&owner.url(), &[("LEASEHOLD_MIGRATE", "false")]).await;
    idle.says("error", "schema", "leasehold migrate");

    postgres
        .execute(&format!("CREATE ROLE boss SUPERUSER LOGIN PASSWORD '{}'", owner.password()))
        .await;
    let superuser = owner.as_role("boss");
    superuser.execute("REVOKE USAGE ON LANGUAGE plpgsql FROM PUBLIC").await;
    doctor(&owner.url()).await.says("error", "rights", "functions in plpgsql");
    superuser.execute("GRANT USAGE ON LANGUAGE plpgsql TO PUBLIC").await;

    migrate(&owner, &[]).await.success();
    (doctor(&url).await)
        .says("error", "schema", "permission denied")
        .says("error", "rights", "lacks USAGE")
        .says("warning", "pause", "could not be checked");
    migrate(&owner, &["--grant-to", "app"]).await.success();
    doctor(&url).await.says("ok", "rights", "app").says("ok", "pause", "");
    owner.execute("REVOKE DELETE ON leasehold.keys FROM app").await;
    doctor(&url).await.says("error", "rights", "lacks DELETE on keys");

    owner.execute("INSERT INTO leasehold.migrations VALUES (1000, 1000)").await;
    doctor(&url).await.says("error", "schema", "upgrade Leasehold");
}

#[tokio::test]
async fn standbys_are_judged_by_whether_commits_wait_for_them() {
    let primary = Postgres::start().await;
    let database = primary.database().await;
    let standby = primary.replica().await;
    let url = database.url_via(format!("{},{}", standby.address(), primary.address()));
    let connected = async |count| {
        let standbys = "SELECT count(*) FROM pg_stat_replication";
        eventually("the standby", async || database.number(standbys).await == count).await;
    };
    connected(1).await;
    (doctor(&url).await).says("ok", "connection", "is a standby").says(
        "warning",
        "replication",
        "asynchronous",
    );
    doctor(&database.on(&standby).url()).await.says("error", "connection", "read-only");

    set(&primary, "synchronous_standby_names = '*'").await;
    doctor(&url).await.says("ok", "replication", "is synchronous");
    set(&primary, "synchronous_standby_names = 'another'").await;
    doctor(&url).await.says("error", "commits", "synchronous standby");

    standby.promote().await;
    connected(0).await;
    doctor(&database.url()).await.says("error", "replication", "none is connected");
    set(&primary, "synchronous_standby_names = ''").await;
    doctor(&url).await.says("warning", "connection", "same key twice");
}

#[tokio::test]
async fn a_ttl_in_use_that_the_pause_does_not_cover_is_named() {
    let database = Database::create().await;
    let (url, server) = (database.url(), Server::start(&database.url()).await);
    let request = AcquireRequest { ttl: seconds(600), ..acquire("slow\u{202e}key", "a") };
    server.calls().acquire(request).await.unwrap();

    let text = run(leasehold().args(["doctor", "--database-url", &url])).await.success();
    let mut lines = text.lines().skip_while(|line| !line.starts_with("warning  pause"));
    assert!(lines.next().unwrap().contains(r#""slow\u{202e}key" in "default""#), "{text}");
    assert!(lines.next().unwrap().trim_start().starts_with("Raise recovery_pause"), "{text}");
    doctor(&url).await.says("warning", "pause", "a TTL of 10m");

    let pause = ("LEASEHOLD_RECOVERY_PAUSE", "10m");
    doctor_with(&url, &[pause]).await.says("ok", "pause", "held now");
    let airtight = doctor_with(&url, &[pause, ("LEASEHOLD_MAX_TTL", "10m")]).await;
    airtight.says("ok", "pause", "every TTL");
}

#[tokio::test]
async fn hidden_signs_of_a_rewind_and_a_lack_of_connections_are_named() {
    let postgres = Postgres::start().await;
    let database = postgres.database().await;
    let (url, name) = (database.url(), database.name());
    migrate(&database, &[]).await.success();
    let mut superuser =
        PgConnection::connect(&format!("{}?dbname={name}", postgres.url())).await.unwrap();
    let revoke = |function| format!("REVOKE ALL ON FUNCTION {function} FROM PUBLIC");
    for (sql, check, words) in [
        ("ALTER TABLE leasehold.canary SET LOGGED".into(), "rewind", "SET UNLOGGED"),
        (revoke("pg_current_wal_lsn"), "rewind", "timeline is hidden"),
        (revoke("pg_control_system"), "rewind", "identifier is hidden"),
        (revoke("pg_notify"), "pooler", "permission denied for function pg_notify"),
        (format!("ALTER DATABASE {name} CONNECTION LIMIT 7"), "connections", "the database's"),
        (format!("ALTER ROLE {name} CONNECTION LIMIT 3"), "connections", "the role's"),
    ] {
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut superuser).await.unwrap();
        doctor(&url).await.says("warning", check, words);
    }
    let greedy = doctor_with(&postgres.url(), &[("LEASEHOLD_DATABASE_CONNECTIONS", "100")]).await;
    greedy.says("warning", "connections", "max_connections");
    postgres.execute(&format!("ALTER ROLE {name} CONNECTION LIMIT 0")).await;
    doctor(&url).await.says("error", "connection", "raise that limit");
}

#[tokio::test]
async fn a_pooler_is_seen_in_either_mode() {
    let database = Database::create().await;
    for (mode, level) in [("session", "ok"), ("transaction", "warning")] {
        let pooler = PgBouncer::start(&database, mode).await;
        doctor(&pooler.url).await.says(level, "pooler", &format!("in {mode} mode"));
    }
}

#[tokio::test]
async fn an_old_transaction_is_named_whoever_holds_it() {
    let mut postgres = Postgres::start().await;
    postgres.configure("max_prepared_transactions = 1");
    postgres.restart().await;
    let database = postgres.database().await;
    let mut own = database.connect().await;
    let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1";
    sqlx::raw_sql(begin).execute(&mut own).await.unwrap();
    // A clock that is an hour ahead, for sessions that ask for it.
    let clock = "CREATE FUNCTION clock_timestamp() RETURNS timestamptz RETURN now() + '1 h'";
    database.execute(clock).await;
    let later = format!("{}?options=-csearch_path%3Dpublic,pg_catalog", database.url());
    doctor(&later).await.says("warning", "transactions", "for 1h");
    own.close().await.unwrap();

    // Postgres hides when another role's transaction began.
    let mut other = PgConnection::connect(&postgres.url()).await.unwrap();
    let pid: i32 =
        sqlx::query_scalar("SELECT pg_backend_pid()").fetch_one(&mut other).await.unwrap();
    sqlx::raw_sql("BEGIN; SELECT pg_current_xact_id()").execute(&mut other).await.unwrap();
    let many = "DO $$ BEGIN FOR i IN 1..100000 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; END $$";
    database.execute(many).await;
    let cure = format!("pg_terminate_backend({pid})");
    doctor(&database.url()).await.says("warning", "transactions", &cure);

    sqlx::raw_sql("PREPARE TRANSACTION 'it''s'").execute(&mut other).await.unwrap();
    doctor(&database.url()).await.says("warning", "transactions", "ROLLBACK PREPARED 'it''s'");
}

#[tokio::test]
async fn a_postgres_that_cannot_write_is_an_error_and_what_leads_there_a_warning() {
    let mut postgres = Postgres::start().await;
    postgres.configure("archive_mode = on\narchive_command = 'true'\nmax_wal_size = 32MB");
    postgres.restart().await;
    let database = postgres.database().await;
    let url = database.url();
    migrate(&database, &[]).await.success();
    let warns = async |check, words| {
        let is_it = |it: &Value| it["summary"].as_str().unwrap().contains(words);
        eventually(words, async || doctor(&url).await.0.iter().any(is_it)).await;
        doctor(&url).await.says("warning", check, words);
    };
    let fill_a_wal_file = "SELECT pg_logical_emit_message(false, '', ''), pg_switch_wal()";

    set(&postgres, "autovacuum = off").await;
    warns("disk", "autovacuum is off").await;
    set(&postgres, "archive_command = 'false'").await;
    postgres.execute(fill_a_wal_file).await;
    warns("disk", "archiving fails").await;
    postgres.execute("SELECT pg_create_physical_replication_slot('forgotten', true)").await;
    for _ in 0..3 {
        postgres.execute(fill_a_wal_file).await;
    }
    warns("disk", r#"slot "forgotten" keeps"#).await;

    // Ages that are far too high, for sessions that ask for them.
    database.execute("CREATE FUNCTION age(xid) RETURNS integer RETURN 2000000000").await;
    let aged = format!("{url}?options=-csearch_path%3Dpublic,pg_catalog");
    doctor(&aged).await.says("warning", "wraparound", "run VACUUM");

    // As on a full disk, the files that are there can be written and no new one can be made.
    let oid = "SELECT oid::text FROM pg_database WHERE datname = current_database()";
    let directory = postgres.data().join("base").join(database.text(oid).await);
    let allow =
        |mode| std::fs::set_permissions(&directory, PermissionsExt::from_mode(mode)).unwrap();
    allow(0o500);
    let report = doctor(&url).await;
    allow(0o700);
    report.says("error", "disk", "If its disk is full");
}
