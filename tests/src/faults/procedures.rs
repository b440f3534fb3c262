//! What operators do to the database while clients run, with Postgres's own tools.

use std::time::Duration;

use leasehold_proto::v1::{EndRecoveryRequest, GetRecoveryRequest};
use sqlx::Row;
use tempfile::TempDir;
use tokio::process::Command;
use tokio::time::sleep;

use super::backend::Backend;
use super::clock::{self, Micros};
use super::stage::{CONNECTIONS, SERVERS, Stage, until};
use super::{Fault, Plant};
use crate::database::query;
use crate::{Process, command, eventually_within, leasehold, postgres_binaries};

/// A dump or a restore of ten minutes' history, on a busy machine.
const PATIENCE: Duration = Duration::from_secs(600);

/// Takes a backup, and after `age` restores it in place of the database.
pub async fn restore(stage: &mut Stage, fault: Fault, age: Duration) -> Result<(), String> {
    let (url, backup) = (stage.backend.primary_url().await, Dump::new());
    let left_out = (stage.plan.plant == Some(Plant::PartialDump))
        .then_some("--exclude-table-data=leasehold.(keys|marks)");
    backup.take(&url, left_out).await?;
    sleep(age).await;
    let Backend::Plain(postgres, database) = &stage.backend else {
        unreachable!("it does not fit")
    };
    let name = database.name();
    postgres.execute(&format!("DROP DATABASE {name} WITH (FORCE)")).await;
    postgres.execute(&format!("CREATE DATABASE {name} OWNER {name}")).await;
    backup.load(&url, (fault == Fault::ParallelRestore).then_some("--jobs=4")).await
}

/// Moves to a new Postgres as `docs/operations.md` says. The old one runs on until the servers have left.
pub async fn move_database(stage: &mut Stage) -> Result<(), String> {
    let (new, dump) = (Backend::plain(&stage.plan).await, Dump::new());
    let (from, to) = (stage.backend.primary_url().await, new.primary_url().await);
    query(&from, "ALTER TABLE leasehold.cluster RENAME TO closed").await;
    dump.take(&from, None).await?;
    dump.load(&to, Some("--no-owner")).await?;
    query(&to, "ALTER TABLE leasehold.closed RENAME TO cluster").await;
    let _old = stage.point_servers_at(new).await;
    // The old database is closed, so only a server that has followed the move can do this.
    let admin = || stage.servers[0].admin();
    until("the pause to be ended", async || {
        admin().end_recovery(EndRecoveryRequest {}).await.is_ok()
    })
    .await?;
    for server in &stage.servers {
        let call = async || server.admin().get_recovery(GetRecoveryRequest {}).await.is_ok();
        until("a server to follow the move", call).await?;
    }
    Ok(())
}

/// Keeps the synchronous standby away for `length`, and gives the times between which it surely was.
pub async fn lose_standby(stage: &Stage, length: Duration) -> Result<(Micros, Micros), String> {
    let url = stage.backend.primary_url().await;
    let sessions = async |condition: &str| -> i64 {
        let sql = format!(
            "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'leasehold' AND {condition}"
        );
        query(&url, &sql).await[0].get(0)
    };
    stage.backend.keep_standby_away(true).await;
    let is_waiting = async || sessions("wait_event = 'SyncRep'").await > 0;
    let waited = until("a commit to wait for the standby", is_waiting).await;
    let from = clock::now();
    sleep(length).await;
    let (open, until) = (sessions("true").await, clock::now());
    stage.backend.keep_standby_away(false).await;
    if open > (SERVERS * CONNECTIONS) as i64 {
        return Err(format!(
            "{SERVERS} servers with {CONNECTIONS} connections each had {open} sessions"
        ));
    }
    waited.map(|()| (from, until))
}

pub async fn consult_doctor(stage: &Stage) -> Result<(), String> {
    let url = stage.backend.primary_url().await;
    succeed(leasehold().args(["doctor", "--database-url", &url])).await
}

struct Dump(TempDir);

impl Dump {
    fn new() -> Self {
        Self(TempDir::new().expect("a temporary directory"))
    }

    async fn take(&self, url: &str, option: Option<&str>) -> Result<(), String> {
        let mut dump = command(postgres_binaries(15).join("pg_dump"));
        dump.args(["--format=custom", "--schema=leasehold", "--dbname", url]).args(option);
        succeed(dump.arg("--file").arg(self.0.path().join("dump"))).await
    }

    async fn load(&self, url: &str, option: Option<&str>) -> Result<(), String> {
        let mut restore = command(postgres_binaries(15).join("pg_restore"));
        succeed(restore.args(["--dbname", url]).args(option).arg(self.0.path().join("dump"))).await
    }
}

async fn succeed(command: &mut Command) -> Result<(), String> {
    let program = command.as_std().get_program().display().to_string();
    let mut process = Process::spawn(command);
    eventually_within(PATIENCE, &program, async || !process.is_running()).await;
    let output = process.wait().await;
    match output.code {
        Some(0) => Ok(()),
        _ => Err(format!("{program} failed: {}{}", output.stdout, output.stderr)),
    }
}
