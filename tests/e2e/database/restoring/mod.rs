//! Dumps, and what operators do with them.

mod moves;
mod procedures;
mod repairs;
mod restores;

use std::path::PathBuf;

use leasehold_proto::reason::{ALREADY_DONE, DISABLED};
use leasehold_proto::v1::{AcquireRequest, GetJobRequest, RenewRequest};
use leasehold_tests::request::acquire;
use leasehold_tests::{
    Database, Output, Server, assert_refused, command, leasehold, postgres_binaries, run,
};
use tempfile::TempDir;
use tokio::process::Command;
use tonic::Code;

use super::releases::{FIRST, SECOND};
use super::{answered, migrate};

/// Who wrote a database. Each has the same lease, mark, disabled key and job.
#[derive(Clone, Copy)]
enum Writer {
    Release010,
    Release011,
    Today,
}

impl Writer {
    async fn fill(self, database: &Database) {
        let release = if let Self::Release010 = self { FIRST } else { SECOND };
        database.execute(release.dump).await;
        if let Self::Today = self {
            migrate(database, &[]).await.success();
        }
    }

    async fn database(self) -> Database {
        let database = Database::create().await;
        self.fill(&database).await;
        database
    }
}

fn renew_the_leader() -> RenewRequest {
    let lease_id = "00000000-0000-4000-8000-000000000001".into();
    RenewRequest { key: "leader".into(), lease_id, ..Default::default() }
}

fn repeat_done_work() -> AcquireRequest {
    AcquireRequest { once: "v1".into(), ..acquire("migration", "again") }
}

/// Once the server answers, it must know all that a [`Writer`] left.
async fn assert_nothing_is_lost(server: &Server) {
    let calls = server.calls();
    answered(async || calls.raw().renew(renew_the_leader()).await).await.unwrap();
    assert_refused(calls.acquire(repeat_done_work()).await, Code::AlreadyExists, ALREADY_DONE);
    assert_refused(calls.acquire(acquire("closed", "a")).await, Code::FailedPrecondition, DISABLED);
    let job = GetJobRequest { job: "report".into(), ..Default::default() };
    server.jobs().get_job(job).await.unwrap();
}

async fn doctor(database: &Database) -> Output {
    run(leasehold().args(["doctor", "--database-url", &database.url()])).await
}

/// One of Postgres's client programs, connected to `database`.
fn tool(name: &str, database: &Database) -> Command {
    let mut tool = command(postgres_binaries(15).join(name));
    tool.args(["--dbname", &database.url()]);
    tool
}

/// The dump as SQL, without the lines that differ each time.
async fn contents(database: &Database, flags: &[&str]) -> String {
    let dump = run(tool("pg_dump", database).arg("--no-owner").args(flags)).await.success();
    dump.split_inclusive('\n').filter(|line| !line.contains("restrict ")).collect()
}

struct Backup(TempDir);

impl Backup {
    async fn of(database: &Database, flags: &[&str]) -> Self {
        let backup = Self(TempDir::new().unwrap());
        run(tool("pg_dump", database).args(flags).arg("--file").arg(backup.file())).await.success();
        backup
    }

    fn file(&self) -> PathBuf {
        self.0.path().join("dump")
    }
}

/// Drops the schema from under running servers, as the manual does.
async fn drop_schema(database: &Database) {
    database.execute("ALTER TABLE leasehold.cluster RENAME TO closed").await;
    database.execute("DROP SCHEMA leasehold CASCADE").await;
}
