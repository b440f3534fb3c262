//! Postgres as `initdb` leaves it. The one that tests use gives up durability for speed.

use std::cell::RefCell;
use std::time::{Duration, Instant};
use std::{fs, iter, thread};

use anyhow::{Result, ensure};
use sqlx::{Connection, PgConnection, Row};
use tempfile::TempDir;
use tokio::process::Command;

use crate::database::query;
use crate::{
    Database, Port, Process, Signal, as_postgres_user, eventually, postgres_binaries,
    postgres_directory, run,
};

pub struct StockPostgres {
    pub process: Process,
    standby: Option<Box<Self>>,
    url: String,
    password: String,
    /// The URLs of the databases that hold a workload's data.
    in_use: RefCell<Vec<String>>,
    _port: Port,
    _directory: TempDir,
}

fn program(name: &str) -> Command {
    as_postgres_user(postgres_binaries(15).join(name))
}

impl StockPostgres {
    pub async fn start() -> Result<Self> {
        let directory = postgres_directory();
        let [data, password_file] = ["data", "password"].map(|name| directory.path().join(name));
        let password = uuid::Uuid::new_v4().simple().to_string();
        fs::write(&password_file, &password)?;
        let mut initdb = program("initdb");
        initdb.args(["--username=postgres", "--auth=password", "--encoding=UTF8", "--no-sync"]);
        initdb.arg("--locale=C.UTF-8").arg("--pwfile").arg(password_file).arg(&data);
        run(&mut initdb).await.success();
        Ok(Self::serve(directory, password).await)
    }

    /// A primary whose every commit waits for a standby's flush.
    pub async fn start_replicated() -> Result<Self> {
        let (mut primary, directory) = (Self::start().await?, postgres_directory());
        let mut backup = program("pg_basebackup");
        backup.args(["--checkpoint=fast", "--write-recovery-conf", "--dbname", &primary.url]);
        run(backup.arg("--pgdata").arg(directory.path().join("data"))).await.success();
        primary.standby = Some(Box::new(Self::serve(directory, primary.password.clone()).await));
        primary.execute("ALTER SYSTEM SET synchronous_standby_names = '*'").await;
        primary.execute("SELECT pg_reload_conf()").await;
        let synchronous = "SELECT FROM pg_stat_replication WHERE sync_state = 'sync'";
        eventually("the standby", async || query(&primary.url, synchronous).await.len() == 1).await;
        Ok(primary)
    }

    async fn serve(directory: TempDir, password: String) -> Self {
        let (port, mut postgres) = (Port::reserve(), program("postgres"));
        postgres.args(["-h", "127.0.0.1", "-k", "", "-p", &port.address().port().to_string()]);
        let mut process = Process::spawn(postgres.arg("-D").arg(directory.path().join("data")));
        let url = format!("postgres://postgres:{password}@{}/postgres", port.address());
        eventually("Postgres to start", async || {
            assert!(process.is_running(), "Postgres ended while starting");
            PgConnection::connect(&url).await.is_ok()
        })
        .await;
        let in_use = RefCell::default();
        Self { process, standby: None, url, password, in_use, _port: port, _directory: directory }
    }

    pub fn pids(&self) -> Vec<u32> {
        iter::once(self).chain(self.standby.as_deref()).map(|one| one.process.pid()).collect()
    }

    /// A new Postgres has to make each WAL file while commits wait. A busy one reuses its old ones.
    pub async fn keep_wal_files(&self, files: u32) {
        self.execute(&format!("ALTER SYSTEM SET min_wal_size = '{}MB'", 16 * files.max(5))).await;
        self.execute("SELECT pg_reload_conf()").await;
        for _ in 0..files {
            self.execute("SELECT pg_logical_emit_message(false, '', ''), pg_switch_wal()").await;
        }
        self.execute("CHECKPOINT").await;
    }

    /// Its version. Fails unless it is durable.
    pub async fn describe(&self) -> Result<String> {
        for setting in ["fsync", "synchronous_commit", "full_page_writes"] {
            ensure!(self.show(setting).await == "on", "Postgres has {setting} off");
        }
        let files: i64 = query(&self.url, "SELECT count(*) FROM pg_ls_waldir()").await[0].get(0);
        let version = self.show("server_version").await;
        Ok(format!("Postgres {version} with fsync on and WAL files: {files}"))
    }

    async fn show(&self, setting: &str) -> String {
        query(&self.url, &format!("SHOW {setting}")).await[0].get(0)
    }

    /// Runs a statement as the superuser.
    pub async fn execute(&self, sql: &str) {
        query(&self.url, sql).await;
    }

    pub async fn database(&self) -> Database {
        let database = Database::create_as(&self.url).await;
        self.in_use.borrow_mut().push(database.url());
        database
    }

    /// Drops a finished workload's tables, so that vacuuming them does not slow the next one.
    pub async fn clear(&self) {
        for url in self.in_use.take() {
            query(&url, "DROP SCHEMA IF EXISTS leasehold, plain CASCADE").await;
        }
    }
}

impl Drop for StockPostgres {
    fn drop(&mut self) {
        // KILL alone would leak its shared memory.
        self.process.signal(Signal::SIGQUIT);
        let deadline = Instant::now() + Duration::from_secs(10);
        while self.process.is_running() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(10));
        }
    }
}
