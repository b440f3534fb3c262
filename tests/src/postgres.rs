//! A Postgres of one test's own, to stop, crash, copy and promote.

use std::net::SocketAddr;
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use nix::sys::signal::Signal;
use nix::unistd::{Uid, User};
use sqlx::{Connection, PgConnection};
use tempfile::TempDir;
use tokio::process::Command;

use crate::database::query;
use crate::{Database, Port, Process, command, eventually, run};

/// The directory with the programs of a major version of Postgres.
pub fn postgres_binaries(version: u32) -> PathBuf {
    let name = format!("LEASEHOLD_TEST_POSTGRES_{version}");
    env::var_os(&name).unwrap_or_else(|| panic!("{name} is unset: use scripts/test")).into()
}

/// A command for a program that refuses to run as root, as Postgres and PgBouncer do.
pub fn as_postgres_user(program: impl AsRef<Path>) -> Command {
    let mut command = command(program.as_ref());
    if let Some(user) = unprivileged_user() {
        command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    }
    command.current_dir("/");
    command
}

/// A temporary directory in which [`as_postgres_user`] can write.
pub fn postgres_directory() -> TempDir {
    let directory = TempDir::with_prefix("leasehold-test-").expect("a temporary directory");
    if let Some(user) = unprivileged_user() {
        chown(&directory, Some(user.uid.as_raw()), Some(user.gid.as_raw())).expect("chown");
    }
    directory
}

fn unprivileged_user() -> Option<User> {
    let find = |name| User::from_name(name).ok().flatten();
    let user = || find("postgres").or_else(|| find("nobody")).expect("a user besides root");
    Uid::effective().is_root().then(user)
}

/// A private Postgres. It keeps its port across restarts.
pub struct Postgres {
    process: Option<Process>,
    binaries: PathBuf,
    directory: TempDir,
    port: Port,
    password: String,
}

impl Postgres {
    /// Starts the oldest supported version.
    pub async fn start() -> Self {
        Self::start_version(15).await
    }

    pub async fn start_version(version: u32) -> Self {
        let password = uuid::Uuid::new_v4().simple().to_string();
        let mut postgres = Self::empty(postgres_binaries(version), password);
        let password_file = postgres.directory.path().join("password");
        fs::write(&password_file, &postgres.password).expect("a password file");
        let mut initdb = postgres.program("initdb");
        // SCRAM costs an unoptimised client a tenth of a second for each connection.
        initdb.args(["--username=postgres", "--auth=password", "--encoding=UTF8", "--locale=C"]);
        initdb.arg("--no-sync").arg("--pwfile").arg(password_file).arg(postgres.data());
        run(&mut initdb).await.success();
        postgres.configure("listen_addresses = '127.0.0.1'\nunix_socket_directories = ''");
        // Tests crash Postgres but never the kernel, so there is no need to flush every file first.
        postgres.configure("fsync = off\nshared_buffers = 32MB");
        // A shutdown waits this long for a frozen client that has connected and said nothing.
        postgres.configure("authentication_timeout = 10s");
        postgres.restart().await;
        postgres
    }

    fn empty(binaries: PathBuf, password: String) -> Self {
        let directory = postgres_directory();
        Self { process: None, binaries, directory, port: Port::reserve(), password }
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// The superuser's URL.
    pub fn url(&self) -> String {
        format!("postgres://postgres:{}@{}/postgres", self.password, self.address())
    }

    /// Creates a database that a plain role owns.
    pub async fn database(&self) -> Database {
        Database::create_as(&self.url()).await
    }

    /// Runs a statement as the superuser.
    pub async fn execute(&self, sql: &str) {
        query(&self.url(), sql).await;
    }

    /// One of this version's programs, such as `pg_dump`.
    pub fn program(&self, name: &str) -> Command {
        as_postgres_user(self.binaries.join(name))
    }

    /// What it has logged since it last started.
    pub fn log(&self) -> String {
        self.process.as_ref().map(Process::stderr).unwrap_or_default()
    }

    /// Has it read its files again. Connections made afterwards see the result.
    pub async fn reload(&self) {
        let reloads = || self.log().matches("received SIGHUP").count();
        let before = reloads();
        self.process.as_ref().expect("a running Postgres").signal(Signal::SIGHUP);
        eventually("Postgres to reload", async || reloads() > before).await;
    }

    pub fn data(&self) -> PathBuf {
        self.directory.path().join("data")
    }

    /// Adds lines to `postgresql.conf`, which count from the next start.
    pub fn configure(&self, lines: &str) {
        let path = self.data().join("postgresql.conf");
        let before = fs::read_to_string(&path).expect("postgresql.conf");
        fs::write(path, format!("{before}\n{lines}\n")).expect("postgresql.conf");
    }

    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    /// Shuts down cleanly.
    pub async fn stop(&mut self) {
        self.end_with(Signal::SIGINT).await;
    }

    /// Ends every process at once with no checkpoint, so that the next start is a crash recovery.
    pub async fn kill(&mut self) {
        self.end_with(Signal::SIGQUIT).await;
    }

    async fn end_with(&mut self, signal: Signal) {
        if let Some(mut process) = self.process.take() {
            process.signal(signal);
            process.exit_status().await;
        }
    }

    /// Starts it, after a clean stop if it was running, and waits until it takes connections.
    pub async fn restart(&mut self) {
        self.stop().await;
        let url = self.url();
        let mut postgres = self.program("postgres");
        postgres.arg("-D").arg(self.data()).arg("-p").arg(self.address().port().to_string());
        let process = self.process.insert(Process::spawn(&mut postgres));
        eventually("Postgres to start", async || {
            assert!(process.is_running(), "Postgres ended while starting");
            PgConnection::connect(&url).await.is_ok()
        })
        .await;
    }

    /// A copy as of now. [`Postgres::restart`] on it restores the backup.
    pub async fn base_backup(&self) -> Self {
        self.copy(&[]).await
    }

    /// A running standby that streams from this one, asynchronously.
    pub async fn replica(&self) -> Self {
        self.replica_with("").await
    }

    /// The same, with more lines for its `postgresql.conf`.
    pub async fn replica_with(&self, lines: &str) -> Self {
        let mut replica = self.copy(&["--write-recovery-conf"]).await;
        replica.configure(lines);
        replica.restart().await;
        replica
    }

    async fn copy(&self, options: &[&str]) -> Self {
        let copy = Self::empty(self.binaries.clone(), self.password.clone());
        let mut backup = self.program("pg_basebackup");
        backup.args(["--checkpoint=fast", "--no-sync", "--no-manifest", "--dbname", &self.url()]);
        run(backup.args(options).arg("--pgdata").arg(copy.data())).await.success();
        copy
    }

    /// Turns a standby into a primary.
    pub async fn promote(&self) {
        self.execute("SELECT pg_promote()").await;
    }

    /// Restarts a primary as a read-only standby.
    pub async fn demote(&mut self) {
        self.stop().await;
        fs::write(self.data().join("standby.signal"), "").expect("standby.signal");
        self.restart().await;
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // KILL alone would leak its shared memory.
        let Some(process) = &mut self.process else { return };
        process.signal(Signal::SIGQUIT);
        let deadline = Instant::now() + Duration::from_secs(10);
        while process.is_running() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(10));
        }
    }
}
