//! No server uses tables that a restore has yet to finish.

use std::cell::Cell;

use leasehold_proto::reason::{ALREADY_DONE, DATABASE_UNAVAILABLE, DISABLED, RECOVERING};
use leasehold_proto::v1::{GetRequest, StartRecoveryRequest};
use leasehold_tests::request::acquire;
use leasehold_tests::{
    Database, Postgres, Process, Server, assert_refused, command, eventually, millis,
    postgres_binaries, reason, run,
};
use tonic::Code;

use super::{
    Backup, Writer, assert_nothing_is_lost, contents, doctor, drop_schema, migrate,
    renew_the_leader, repeat_done_work, tool,
};
use crate::database::{start_two, try_when_back};

impl Backup {
    /// What `pg_restore` would do, in its order.
    async fn steps(&self) -> Vec<String> {
        let mut list = command(postgres_binaries(15).join("pg_restore"));
        let list = run(list.arg("--list").arg(self.file())).await.success();
        list.lines().filter(|line| !line.starts_with(';')).map(String::from).collect()
    }

    async fn take_steps(&self, database: &Database, steps: &[String]) {
        let list = self.0.path().join("steps");
        std::fs::write(&list, steps.join("\n")).unwrap();
        let mut restore = tool("pg_restore", database);
        run(restore.args(["--no-owner", "--use-list"]).arg(list).arg(self.file())).await.success();
    }
}

async fn assert_serves_nothing(server: &Server) {
    let calls = server.calls();
    let get = GetRequest { key: "closed".into(), ..Default::default() };
    let pause = StartRecoveryRequest { pause: millis(1), ..Default::default() };
    for result in [
        calls.acquire(acquire("closed", "a")).await.map(drop),
        calls.acquire(repeat_done_work()).await.map(drop),
        calls.raw().renew(renew_the_leader()).await.map(drop),
        calls.raw().get(get).await.map(drop),
        server.admin().start_recovery(pause).await.map(drop),
    ] {
        assert_refused(result, Code::Unavailable, DATABASE_UNAVAILABLE);
    }
}

/// Until the server with this `application_name` has looked at the tables as they are now.
async fn wait_for_a_look(database: &Database, name: &str) {
    let now = database.text("SELECT clock_timestamp()::text").await;
    let looks = format!(
        "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()
         AND application_name = '{name}' AND state = 'idle' AND query_start > '{now}'"
    );
    eventually("the server to look", async || database.number(&looks).await > 0).await;
}

/// Stops a restore again and again. A twin that no server sees shows what the restore alone has done.
async fn restore_by_steps(writer: Writer) {
    let backup = Backup::of(&writer.database().await, &["--format=custom"]).await;
    let (database, twin) = tokio::join!(Database::create(), Database::create());
    let server = |name| {
        let url = format!("{}?application_name={name}", database.url());
        Server::builder(&url).setting("recovery_pause", "10m")
    };
    let running = server("running").start().await;
    drop_schema(&database).await;

    // A parallel restore may finish all the other tables before it loads this one.
    let (marks, others): (Vec<_>, Vec<_>) = (backup.steps().await.into_iter())
        .partition(|step| step.contains(" leasehold marks") && !step.contains(" TABLE leasehold "));
    let steps = [others, marks].concat();
    let place = |words| steps.iter().position(|step| step.contains(words)).unwrap();
    let stops =
        [" TABLE leasehold ", "DATA leasehold keys", " CONSTRAINT ", "DATA leasehold marks"];
    let (mut done, mut starting) = (0, None);
    for stop in stops.map(place).into_iter().chain([steps.len() - 1]) {
        backup.take_steps(&database, &steps[done..stop]).await;
        backup.take_steps(&twin, &steps[done..stop]).await;
        done = stop;
        assert_serves_nothing(&running).await;
        if starting.is_none() {
            starting = Some(server("starting").spawn().await);
        }
        let refused = migrate(&database, &["--wait", "0s"]).await;
        assert!(refused.code == Some(1) && refused.stderr.contains("not whole"), "{refused:?}");
        eventually("unreadiness", async || !running.is_ready().await).await;
        tokio::join!(wait_for_a_look(&database, "running"), wait_for_a_look(&database, "starting"));
        for server in starting.iter().chain([&running]) {
            assert_serves_nothing(server).await;
            assert!(!server.is_ready().await);
        }
        assert!(contents(&database, &[]).await == contents(&twin, &[]).await, "{}", steps[stop]);
    }

    // The running server must manage alone, though an earlier release's tables need a migration.
    let mut starting = starting.unwrap();
    starting.kill().await;
    backup.take_steps(&database, &steps[done..]).await;
    assert_nothing_is_lost(&running).await;
    assert_refused(try_when_back(&running.calls(), "new").await, Code::Unavailable, RECOVERING);
    doctor(&database).await.success();
}

#[tokio::test]
async fn no_server_touches_a_restore_that_stalls() {
    restore_by_steps(Writer::Today).await;
}

#[tokio::test]
async fn no_server_touches_a_stalled_restore_of_a_dump_by_0_1_1() {
    restore_by_steps(Writer::Release011).await;
}

#[tokio::test]
async fn no_server_touches_a_stalled_restore_of_a_dump_by_0_1_0() {
    restore_by_steps(Writer::Release010).await;
}

const HISTORY: &str = "
    INSERT INTO leasehold.events (namespace, revision, base, total, body)
    SELECT 'bulk', n, n - 1, n, repeat('x', 200) FROM generate_series(1, 100000) n";

/// With no pause to hide behind, and callers that never rest.
#[tokio::test]
async fn servers_under_load_sit_out_a_restore_whatever_its_options() {
    let postgres = Postgres::start().await;
    let database = postgres.database().await;
    Writer::Today.fill(&database).await;
    database.execute(HISTORY).await;
    let archive = Backup::of(&database, &["--format=custom"]).await;
    let script = Backup::of(&database, &["--clean"]).await;
    let servers = start_two(Server::builder(&database.url()).setting("recovery_pause", "0s")).await;

    let is_over = Cell::new(false);
    let load = async |server: &Server| {
        let calls = server.calls();
        while !is_over.get() {
            for (result, expected) in [
                (calls.acquire(acquire("closed", "a")).await.map(drop), DISABLED),
                (calls.acquire(repeat_done_work()).await.map(drop), ALREADY_DONE),
                (calls.raw().renew(renew_the_leader()).await.map(drop), "granted"),
            ] {
                let answer = result.map_or_else(|status| reason(&status), |()| "granted".into());
                assert!([expected, DATABASE_UNAVAILABLE].contains(&&*answer), "{answer}");
            }
        }
    };
    let restores = async {
        for (program, flags, backup) in [
            ("pg_restore", &[][..], &archive),
            ("pg_restore", &["--jobs=4"], &archive),
            ("pg_restore", &["--clean"], &archive),
            ("pg_restore", &["--clean", "--jobs=4"], &archive),
            ("psql", &["--no-psqlrc", "--set=ON_ERROR_STOP=1", "--file"], &script),
        ] {
            if program == "pg_restore" && !flags.contains(&"--clean") {
                let name = database.name();
                postgres.execute(&format!("DROP DATABASE {name} WITH (FORCE)")).await;
                postgres.execute(&format!("CREATE DATABASE {name} OWNER {name}")).await;
            }
            run(tool(program, &database).args(flags).arg(backup.file())).await.success();
            for server in &servers {
                server.ready().await;
                assert_nothing_is_lost(server).await;
            }
            migrate(&database, &["--repair"]).await.success().strip_prefix("the schema").unwrap();
        }
        is_over.set(true);
    };
    tokio::join!(load(&servers[0]), load(&servers[1]), restores);
}

#[tokio::test]
async fn a_server_stops_when_a_restore_dies_having_dropped_one_index() {
    let database = Writer::Today.database().await;
    let server = Server::start(&database.url()).await;
    database.execute("DROP INDEX leasehold.waiters_line").await;
    server.wait_for_log("they lack waiters_line").await;
    assert_serves_nothing(&server).await;
}

#[tokio::test]
async fn nothing_is_installed_where_pg_restore_is_about_to_begin() {
    let backup = Backup::of(&Writer::Today.database().await, &["--format=custom"]).await;
    let database = Database::create().await;
    // This stands for whatever else the dump has before Leasehold's first object.
    let mut holder = database.connect().await;
    sqlx::raw_sql("BEGIN; CREATE SCHEMA leasehold").execute(&mut holder).await.unwrap();
    let mut restore = tool("pg_restore", &database);
    let mut restore = Process::spawn(restore.arg("--no-owner").arg(backup.file()));
    let waits = "SELECT count(*) FROM pg_stat_activity
                 WHERE datname = current_database() AND wait_event_type = 'Lock'";
    eventually("the restore to wait", async || database.number(waits).await == 1).await;

    let server = Server::builder(&database.url()).spawn().await;
    server.wait_for_log("pg_restore is connected").await;
    drop(holder);
    restore.wait().await.success();
    assert_nothing_is_lost(&server).await;
}

/// The server took the empty database for a first installation.
#[tokio::test]
async fn a_dump_loaded_into_tables_in_use_stops_the_servers_until_a_repair() {
    let backup = Backup::of(&Writer::Today.database().await, &["--format=custom"]).await;
    let database = Database::create().await;
    let server = Server::start(&database.url()).await;
    let calls = server.calls();
    assert!(calls.release(&calls.take("closed", "too early").await).await);

    run(tool("pg_restore", &database).arg("--no-owner").arg(backup.file())).await;
    assert_serves_nothing(&server).await;
    assert!(doctor(&database).await.stdout.contains("tables that it did not create"));
    migrate(&database, &["--repair"]).await.success();
    assert_nothing_is_lost(&server).await;
}

#[tokio::test]
async fn a_restore_that_could_not_drop_the_keys_is_not_served_from() {
    let database = Writer::Today.database().await;
    database.execute("CREATE VIEW holders AS SELECT * FROM leasehold.leases").await;
    let server = Server::start(&database.url()).await;
    let backup = Backup::of(&database, &["--format=custom", "--schema=leasehold"]).await;
    // So that the dump's rows fit in beside these.
    database.execute("UPDATE leasehold.keys SET generation = generation - 100").await;

    run(tool("pg_restore", &database).arg("--clean").arg(backup.file())).await;
    assert_serves_nothing(&server).await;
    assert_eq!(doctor(&database).await.code, Some(1));
    migrate(&database, &["--repair"]).await.success();
    assert_nothing_is_lost(&server).await;
}

#[tokio::test]
async fn a_restore_of_data_alone_is_not_served_from_until_a_repair() {
    let backup = Backup::of(&Writer::Today.database().await, &["--format=custom"]).await;
    let database = Database::create().await;
    let server = Server::start(&database.url()).await;
    drop_schema(&database).await;
    let (data, schema): (Vec<_>, Vec<_>) =
        backup.steps().await.into_iter().partition(|step| step.contains(" TABLE DATA "));
    let (marks, others): (Vec<_>, Vec<_>) =
        data.into_iter().partition(|step| step.contains(" marks "));
    // With --jobs the seal's row may come after all but the marks.
    let (seal, others): (Vec<_>, Vec<_>) =
        others.into_iter().partition(|step| step.contains(" cluster "));

    backup.take_steps(&database, &[schema, others, seal].concat()).await;
    server.wait_for_log("tables that it did not create").await;
    assert_serves_nothing(&server).await;
    backup.take_steps(&database, &marks).await;
    migrate(&database, &["--repair"]).await.success();
    assert_nothing_is_lost(&server).await;
}

#[tokio::test]
async fn a_dump_by_0_1_1_is_migrated_though_a_clean_restore_has_left_later_tables() {
    let backup = Backup::of(&Writer::Release011.database().await, &["--format=custom"]).await;
    let database = Database::create().await;
    let server = Server::start(&database.url()).await;
    let mut restore = tool("pg_restore", &database);
    run(restore.args(["--no-owner", "--clean", "--if-exists"]).arg(backup.file())).await;
    assert_nothing_is_lost(&server).await;
    doctor(&database).await.success();
}
