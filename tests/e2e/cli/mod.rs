//! The command line, as real processes against real servers.

mod claim;
mod elect;
mod examples;
mod fencing;
mod inspect;
mod job_arguments;
mod job_drain;
mod job_ledger;
mod job_output;
mod job_recovery;
mod jobs;
mod leftovers;
mod nesting;
mod operator;
mod past;
mod recipes;
mod run;
mod steps;
mod supervision;
mod systemd;
mod terminal;
mod text;
mod without_adoption;

use std::path::PathBuf;

use leasehold_tests::{Cluster, Output, Process, eventually_some, leasehold, leasehold_path};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;
use tokio::process::Command;

/// A script that says so once it runs, and goes on until the file `finish` exists.
const UNTIL_FINISH: &str = "echo started; until [ -e finish ]; do sleep 0.05; done";

/// As `UNTIL_FINISH`, and prints the name of each signal that it gets.
const NOTES_SIGNALS: &str = "trap 'echo TERM' TERM; trap 'echo INT' INT; trap 'echo USR1' USR1
    echo started; until [ -e finish ]; do sleep 0.05; done; true";

/// Servers, and a directory in which commands run.
struct Stage {
    cluster: Cluster,
    directory: TempDir,
}

impl Stage {
    async fn new(servers: usize) -> Self {
        Self { cluster: Cluster::start(servers).await, directory: TempDir::new().unwrap() }
    }

    /// `leasehold` with these space-separated arguments.
    fn command(&self, arguments: &str) -> Command {
        let mut command = leasehold();
        command.args(arguments.split_whitespace()).current_dir(&self.directory);
        command.env("LEASEHOLD_ENDPOINT", self.cluster.endpoints());
        command
    }

    /// `leasehold ARGUMENTS -- sh -c SCRIPT`
    fn wrap(&self, arguments: &str, script: &str) -> Command {
        let mut command = self.command(arguments);
        command.args(["--", "sh", "-c", script]);
        command
    }

    /// A shell that finds `leasehold` by its name.
    fn shell(&self, shell: &str, script: &str) -> Command {
        let binaries = leasehold_path().parent().unwrap().display().to_string();
        let mut command = leasehold_tests::command(shell);
        command.args(["-c", script]).current_dir(&self.directory);
        command.env("PATH", format!("{binaries}:{}", std::env::var("PATH").unwrap()));
        command.env("LEASEHOLD_ENDPOINT", self.cluster.endpoints());
        command
    }

    async fn sh(&self, script: &str) -> Output {
        leasehold_tests::run(&mut self.shell("sh", script)).await
    }

    async fn run(&self, arguments: &str) -> Output {
        leasehold_tests::run(&mut self.command(arguments)).await
    }

    async fn run_script(&self, arguments: &str, script: &str) -> Output {
        leasehold_tests::run(&mut self.wrap(arguments, script)).await
    }

    fn spawn(&self, arguments: &str, script: &str) -> Process {
        Process::spawn(&mut self.wrap(arguments, script))
    }

    /// Spawns the script, and waits for it to print "started".
    async fn start(&self, arguments: &str, script: &str) -> Process {
        let process = self.spawn(arguments, script);
        process.wait_for_stdout("started").await;
        process
    }

    /// The messages that a command prints with `--json`.
    async fn json(&self, arguments: &str) -> Vec<Value> {
        let stdout = self.run(&format!("{arguments} --json")).await.success();
        stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    /// Empty if there is no such file.
    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// The process id that a script writes to this file.
    async fn pid(&self, name: &str) -> Pid {
        eventually_some(name, async || self.read(name).trim().parse().ok().map(Pid::from_raw)).await
    }

    async fn is_free(&self, key: &str) -> bool {
        self.cluster.servers[0].lock(key).await.holders.is_empty()
    }

    async fn token(&self, key: &str) -> i64 {
        self.cluster.servers[0].lock(key).await.holders[0].token
    }
}

fn is_alive(pid: Pid) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

#[track_caller]
fn assert_exit(output: &Output, code: i32, stderr: &str) {
    assert_eq!(output.code, Some(code), "stderr: {}", output.stderr);
    assert!(output.stderr.contains(stderr), "no {stderr:?} in stderr: {}", output.stderr);
}
