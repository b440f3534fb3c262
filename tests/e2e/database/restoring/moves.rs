//! Servers whose settings come to name another database.

use leasehold_proto::reason::{HELD, RECOVERING};
use leasehold_proto::v1::EndRecoveryRequest;
use leasehold_tests::request::acquire;
use leasehold_tests::{Database, Postgres, Server, ServerBuilder, assert_refused, eventually, run};
use tempfile::NamedTempFile;
use tonic::Code;

use super::{Backup, tool};
use crate::database::{start_two, try_when_back};

#[tokio::test]
async fn a_server_leaves_a_database_that_its_url_file_no_longer_names() {
    let (original, copy) = tokio::join!(Database::create(), Database::create());
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, original.url()).unwrap();
    let builder = ServerBuilder::default().setting("database_url_file", file.path());
    let [mut restarted, running] = start_two(builder).await;
    let backup = Backup::of(&original, &["--format=custom"]).await;
    run(tool("pg_restore", &copy).arg("--no-owner").arg(backup.file())).await.success();

    std::fs::write(&file, copy.url()).unwrap();
    let moved = copy.number("SELECT leasehold.clock()").await;
    restarted.restart().await;
    running.wait_for_log("the settings no longer name").await;
    assert_refused(try_when_back(&running.calls(), "k").await, Code::Unavailable, RECOVERING);
    // Each server starts the pause again when it finds its own heartbeats gone. A beat gives 4 s of life.
    let heard = format!(
        "SELECT count(*) FROM leasehold.servers WHERE alive_until > {moved} + 4000000 AND NOT reprieved"
    );
    eventually("both servers' heartbeats", async || copy.number(&heard).await == 2).await;
    restarted.admin().end_recovery(EndRecoveryRequest {}).await.unwrap();
    restarted.calls().take("k", "a").await;
    assert_refused(running.calls().acquire(acquire("k", "b")).await, Code::Aborted, HELD);
    assert_eq!(original.number("SELECT count(*) FROM leasehold.keys").await, 0);
    let sessions = "SELECT count(*) FROM pg_stat_activity
                    WHERE datname = current_database() AND application_name = 'leasehold'";
    eventually("its old sessions to end", async || original.number(sessions).await == 0).await;
}

/// Such a copy keeps its tables' OIDs, and is in the same Postgres.
#[tokio::test]
async fn grants_pause_on_a_copy_made_by_create_database() {
    let postgres = Postgres::start().await;
    let original = postgres.database().await;
    Server::start(&original.url()).await.kill().await;
    postgres.execute(&format!("CREATE DATABASE copy TEMPLATE {}", original.name())).await;
    let server = Server::start(&format!("{}?dbname=copy", original.url())).await;
    assert_refused(try_when_back(&server.calls(), "k").await, Code::Unavailable, RECOVERING);
}
