//! `leasehold dev` and its private Postgres.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use leasehold_proto::v1::AcquireResponse;
use leasehold_tests::{
    Calls, Port, Process, Signal, channel, command, eventually, leasehold, postgres_binaries, run,
};
use nix::sys::signal::kill;
use nix::unistd::Pid;
use tempfile::TempDir;
use tokio::process::Command;

/// A data directory below a home that nobody else can enter, with a long and awkward path.
struct Home {
    directory: TempDir,
    port: Port,
}

impl Home {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        fs::set_permissions(&directory, fs::Permissions::from_mode(0o700)).unwrap();
        Self { directory, port: Port::reserve() }
    }

    fn data(&self) -> PathBuf {
        self.directory.path().join(format!("it's \"mine\", é {}", "x".repeat(120)))
    }

    fn dev(&self, address: SocketAddr, version: u32) -> Command {
        let mut dev = leasehold();
        dev.args(["dev", "--listen", &address.to_string(), "--data-dir"]).arg(self.data());
        dev.env("PATH", postgres_binaries(version));
        dev
    }

    async fn start(&self, version: u32) -> Process {
        let mut dev = self.dev(self.port.address(), version);
        // These are meant for some other database.
        dev.env("DATABASE_URL", "postgres://127.0.0.1:1/other").env("PGPORT", "1");
        dev.env("PGSSLROOTCERT", "system").env("PGCHANNELBINDING", "require");
        let process = Process::spawn(&mut dev);
        process.wait_for_stdout("grpcurl").await;
        process
    }

    fn calls(&self) -> Calls {
        Calls::new(channel(self.port.address()))
    }

    fn pid_file(&self) -> PathBuf {
        self.data().join("postgres/data/postmaster.pid")
    }

    fn postgres(&self) -> Pid {
        let state = fs::read_to_string(self.pid_file()).unwrap();
        Pid::from_raw(state.lines().next().unwrap().parse().unwrap())
    }

    /// Starts it again, and finds the lease still held and granting not paused.
    async fn assert_recovers(&self, version: u32, grant: &AcquireResponse) {
        let mut dev = self.start(version).await;
        self.calls().renew(grant).await.unwrap();
        self.calls().release(&self.calls().take("another", "b").await).await;
        dev.signal(Signal::SIGTERM);
        dev.wait().await.success();
        assert!(!self.pid_file().exists());
    }
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

#[tokio::test]
async fn dev_prints_a_line_that_works_keeps_its_data_and_stops_its_postgres() {
    let home = Home::new();
    let mut dev = home.start(18).await;
    let printed = dev.stdout();
    let line = printed.lines().find(|line| line.trim().starts_with("grpcurl ")).unwrap();
    assert!(run(command("sh").args(["-c", line])).await.success().contains("token"));
    let grant = home.calls().take("k", "a").await;

    dev.signal(Signal::SIGINT);
    dev.wait().await.success();
    assert!(!home.pid_file().exists(), "Postgres has shut down by the time dev exits");
    home.assert_recovers(18, &grant).await;
}

#[tokio::test]
async fn its_postgres_is_private_and_a_second_dev_is_turned_away() {
    let home = Home::new();
    let mut dev = home.start(15).await;
    assert_eq!(mode(&home.data().join("postgres")), 0o700);
    assert_eq!(mode(&home.data().join("postgres.log")), 0o600);
    let log = fs::read_to_string(home.data().join("postgres.log")).unwrap();
    assert!(log.contains("listening on Unix socket") && !log.contains("listening on IP"), "{log}");

    let second = run(&mut home.dev(Port::reserve().address(), 15)).await;
    assert!(second.code == Some(1) && second.stderr.contains("another"), "{second:?}");
    home.calls().take("k", "a").await;
    dev.signal(Signal::SIGHUP);
    dev.wait().await.success();
}

#[tokio::test]
async fn a_killed_dev_takes_its_postgres_along_and_recovers() {
    let home = Home::new();
    let mut dev = home.start(15).await;
    let grant = home.calls().take("k", "a").await;
    dev.signal(Signal::SIGKILL);
    dev.wait().await;
    eventually("Postgres to stop", async || !home.pid_file().exists()).await;
    home.assert_recovers(15, &grant).await;
}

#[tokio::test]
async fn a_killed_postgres_ends_dev_which_recovers() {
    let home = Home::new();
    let mut dev = home.start(15).await;
    let grant = home.calls().take("k", "a").await;
    kill(home.postgres(), Signal::SIGKILL).unwrap();
    let ended = dev.wait().await;
    assert!(ended.code == Some(1) && ended.stderr.contains("Postgres stopped"), "{ended:?}");
    home.assert_recovers(15, &grant).await;
}

#[tokio::test]
async fn a_postgres_left_running_by_a_kill_is_taken_over() {
    let home = Home::new();
    let mut dev = home.start(15).await;
    let grant = home.calls().take("k", "a").await;
    // The leader of Postgres's process group is what would stop it.
    kill(nix::unistd::getpgid(Some(home.postgres())).unwrap(), Signal::SIGKILL).unwrap();
    dev.signal(Signal::SIGKILL);
    dev.wait().await;
    home.assert_recovers(15, &grant).await;
}

#[tokio::test]
async fn without_a_postgres_that_fits_dev_says_how_to_get_one() {
    let home = Home::new();
    fs::create_dir_all(home.data().join("postgres/data")).unwrap();
    fs::write(home.data().join("postgres/data/PG_VERSION"), "99\n").unwrap();
    let refused = run(&mut home.dev(home.port.address(), 15)).await;
    assert_eq!(refused.code, Some(1));
    for expected in ["Postgres 99", "apt-get install postgresql", "it is version 15"] {
        assert!(refused.stderr.contains(expected), "{refused:?}");
    }
}
