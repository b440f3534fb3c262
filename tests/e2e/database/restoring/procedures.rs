//! The procedures of `docs/operations.md`, run from the page.

use std::cell::Cell;
use std::fs;
use std::path::Path;

use leasehold_proto::reason::{DATABASE_UNAVAILABLE, RECOVERING};
use leasehold_proto::v1::GetRequest;
use leasehold_tests::request::acquire;
use leasehold_tests::{
    Database, Postgres, Process, Server, ServerBuilder, assert_refused, command, eventually,
    leasehold, leasehold_path, postgres_binaries, repository, run,
};
use tempfile::TempDir;
use tokio::process::Command;
use tonic::Code;

use super::{Writer, assert_nothing_is_lost, contents};
use crate::database::{answered, start_two, try_when_back};

/// The first block of shell commands under a heading.
pub(super) fn procedure(heading: &str, directory: impl AsRef<Path>) -> Command {
    let page = fs::read_to_string(repository().join("docs/operations.md")).unwrap();
    let section = page.split_once(&format!("# {heading}\n")).expect(heading).1;
    let script = section.split_once("```sh procedure\n").unwrap().1.split_once("```").unwrap().0;
    let path = [leasehold_path().parent().unwrap(), &postgres_binaries(15)].map(Path::to_owned);
    let path =
        format!("{}:{}:{}", path[0].display(), path[1].display(), std::env::var("PATH").unwrap());
    let mut shell = command("sh");
    shell.args(["-eu", "-c", script]).current_dir(directory).env("PATH", path);
    shell
}

async fn follow(heading: &str, directory: &TempDir, database: &Database) {
    run(procedure(heading, directory).env("DATABASE_URL", database.url())).await.success();
}

#[tokio::test]
async fn a_backup_is_restored_under_running_servers() {
    let (database, directory) = (Writer::Today.database().await, TempDir::new().unwrap());
    let servers = start_two(Server::builder(&database.url())).await;
    follow("Back up", &directory, &database).await;
    database.execute("DELETE FROM leasehold.marks; DELETE FROM leasehold.keys").await;

    follow("Restore", &directory, &database).await;
    for server in &servers {
        assert_nothing_is_lost(server).await;
        assert_refused(try_when_back(&server.calls(), "k").await, Code::Unavailable, RECOVERING);
    }
}

#[tokio::test]
async fn a_backup_that_was_cut_short_replaces_nothing() {
    let (database, directory) = (Writer::Today.database().await, TempDir::new().unwrap());
    let before = contents(&database, &[]).await;
    for length in [0, before.find("COPY leasehold.marks").unwrap()] {
        fs::write(directory.path().join("leasehold.sql"), &before[..length]).unwrap();
        let restore =
            run(procedure("Restore", &directory).env("DATABASE_URL", database.url())).await;
        assert_eq!(restore.code, Some(1));
        assert!(contents(&database, &[]).await == before);
    }
}

#[tokio::test]
async fn each_release_is_upgraded_and_its_backup_takes_the_schema_back() {
    for writer in [Writer::Release010, Writer::Release011] {
        let (database, directory) = (writer.database().await, TempDir::new().unwrap());
        let before = contents(&database, &[]).await;
        follow("Back up", &directory, &database).await;
        follow("Upgrade", &directory, &database).await;
        let mut server = Server::builder(&database.url()).setting("migrate", "false").start().await;
        assert_nothing_is_lost(&server).await;

        server.terminate().await;
        follow("Restore", &directory, &database).await;
        assert!(contents(&database, &[]).await == before);
    }
}

#[tokio::test]
async fn an_uninstall_leaves_the_database_as_it_was() {
    let (database, directory) = (Database::create().await, TempDir::new().unwrap());
    database.execute("CREATE TABLE orders AS SELECT 1 AS id").await;
    let before = contents(&database, &[]).await;
    let mut server = Server::start(&database.url()).await;
    server.calls().take("k", "a").await;
    server.terminate().await;
    follow("Uninstall", &directory, &database).await;
    assert_eq!(contents(&database, &[]).await, before);
}

#[tokio::test]
async fn a_move_to_another_postgres_loses_nothing_and_never_gives_a_key_two_holders() {
    let (old, postgres) = tokio::join!(Writer::Today.database(), Postgres::start_version(18));
    let (new, directory) = (postgres.database().await, TempDir::new().unwrap());
    let (file, late_file) = (directory.path().join("url"), directory.path().join("late"));
    let start = async |file: &Path| {
        fs::write(file, old.url()).unwrap();
        ServerBuilder::default().setting("database_url_file", file).start().await
    };
    let (server, late) = tokio::join!(start(&file), start(&late_file));
    let client = |arguments: &str, script: &str| {
        let mut client = leasehold();
        client.args(arguments.split(' ')).current_dir(&directory);
        client.env("LEASEHOLD_ENDPOINT", format!("{},{}", late.endpoint(), server.endpoint()));
        if !script.is_empty() {
            client.args(["--", "sh", "-c", script]);
        }
        client
    };
    // The first start on a dump's tables was a restore too.
    run(&mut client("recovery end", "")).await.success();
    let work = "echo started; until [ -e finish ]; do sleep 0.05; done; echo holder >> ledger";
    let mut holder = Process::spawn(&mut client("run --ttl 30s held", work));
    holder.wait_for_stdout("started").await;
    let mut waiter = Process::spawn(&mut client("run --wait 5m held", "echo waiter >> ledger"));
    server.wait_for_waiters("held", 1).await;
    let _runner = Process::spawn(&mut client("job nightly", "echo job >> ledger"));
    eventually("the job", async || run(&mut client("jobs nightly", "")).await.code == Some(0))
        .await;

    // Both servers are asked for the same new keys, one after another, and nobody lets go.
    let (is_over, granted) = (Cell::new(false), Cell::new(0));
    let contend = async || {
        let calls = [server.calls(), late.calls()];
        while !is_over.get() {
            let key = format!("race/{}", granted.get());
            let requests = [acquire(&key, "a"), acquire(&key, "b")];
            loop {
                let [one, other] = requests.clone();
                let (one, other) = tokio::join!(calls[0].acquire(one), calls[1].acquire(other));
                assert!(one.is_err() || other.is_err(), "{key} has two holders");
                if one.is_ok() || other.is_ok() {
                    break granted.set(granted.get() + 1);
                }
            }
        }
    };
    let operate = async {
        let mut steps = procedure("Move to another Postgres", &directory);
        steps.env("OLD_URL", old.url()).env("NEW_URL", new.url()).env("URL_FILE", &file);
        run(steps.env("LEASEHOLD_ENDPOINT", server.endpoint())).await.success();
        let before = granted.get();
        eventually("grants on the new database", async || granted.get() > before + 2).await;
        let stale = late.locks().get(GetRequest { key: "held".into(), ..Default::default() }).await;
        assert_refused(stale, Code::Unavailable, DATABASE_UNAVAILABLE);
        fs::write(&late_file, new.url()).unwrap();
        assert_nothing_is_lost(&late).await;
        is_over.set(true);
    };
    tokio::join!(contend(), operate);
    let kept = "SELECT count(*) FROM leasehold.leases WHERE key LIKE 'race/%'";
    assert_eq!(new.number(kept).await, granted.get());

    assert_nothing_is_lost(&server).await;
    answered(async || late.calls().acquire(acquire("free", "a")).await).await.unwrap();
    fs::write(directory.path().join("finish"), "").unwrap();
    holder.wait().await.success();
    waiter.wait().await.success();
    run(&mut client("trigger --wait nightly", "")).await.success();
    assert_eq!(
        fs::read_to_string(directory.path().join("ledger")).unwrap(),
        "holder\nwaiter\njob\n"
    );
}
