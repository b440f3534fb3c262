//! The wrapper's handle on a command, through its keeper.

use std::ffi::OsString;
use std::io::{self, PipeWriter};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, anyhow};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use tokio::io::AsyncWriteExt;

use super::family::Family;
use super::processes::own_children;
use super::sys::{self, Reaped};
use super::wire::{Link, Order, Report, Start};
use super::{Exit, keeper};
use crate::failure::{Failure, code};

/// A command, and what it is given.
pub struct Task<'a> {
    pub command: &'a [OsString],
    /// `None` removes a variable that the command would inherit.
    pub environment: Vec<(OsString, Option<OsString>)>,
    /// Replaces the wrapper's own stdin.
    pub input: Option<String>,
    /// Replace its stdout and stderr.
    pub streams: Option<[PipeWriter; 2]>,
    /// Ctrl-C is meant for the command alone, and not for the wrapper too.
    pub foreground: bool,
}

/// Dropping it kills the command.
pub struct Child {
    keeper: tokio::process::Child,
    link: Link,
    program: OsString,
    family: Family,
    keeper_died: bool,
}

impl Child {
    pub async fn start(task: Task<'_>, start: Start) -> Result<Self, Failure> {
        let program = task.command.first().context("no command was given")?.clone();
        let (ours, theirs) = UnixStream::pair()?;
        fcntl(&theirs, FcntlArg::F_SETFD(FdFlag::empty()))?;
        // A shell that replaced itself with this process may have left it some.
        let strangers = own_children();
        // If the keeper is killed, what it kept must still be found.
        let adopts = sys::adopt_orphans(true);
        let [stdout, stderr] = (task.streams)
            .map_or([Stdio::inherit(), Stdio::inherit()], |streams| streams.map(Stdio::from));
        let mut keeper = tokio::process::Command::new(own_program()?);
        for (name, value) in task.environment {
            match value {
                Some(value) => keeper.env(name, value),
                None => keeper.env_remove(name),
            };
        }
        let mut keeper = keeper
            .arg0(keeper::NAME)
            .args([keeper::ARGUMENT, &theirs.as_raw_fd().to_string()])
            .args(task.command)
            .stdin(if task.input.is_some() { Stdio::piped() } else { Stdio::inherit() })
            .stdout(stdout)
            .stderr(stderr)
            // What freezes or kills the wrapper's group must not reach the keeper.
            .process_group(0)
            .spawn()
            .map_err(|error| cannot_run(&program, error))?;
        drop(theirs);
        if let (Some(mut stdin), Some(input)) = (keeper.stdin.take(), task.input) {
            tokio::spawn(async move { stdin.write_all(input.as_bytes()).await });
        }
        let mut link = Link::new(ours)?;
        link.send(&start).await;
        // The keeper hands its own group over to the command.
        let group = Pid::from_raw(keeper.id().context("the keeper is gone")? as i32);
        let family = Family::new(group, strangers, adopts);
        Ok(Self { keeper, link, program, family, keeper_died: false })
    }

    pub async fn order(&mut self, order: Order) {
        self.link.send(&order).await;
    }

    /// Kills the command's group without the keeper's help.
    pub fn kill(&self) {
        // Until the command has started, the keeper is in its group.
        if self.family.command.is_some() {
            self.family.signal_groups(Signal::SIGKILL);
        }
    }

    /// `None` if the schedule ran out. Cancelling loses nothing.
    pub async fn wait(&mut self) -> Result<Option<Exit>, Failure> {
        loop {
            let report = tokio::select! {
                report = self.link.receive() => report,
                never = self.family.keep_track() => match never {},
            };
            match report {
                Some(Report::Started { command }) => {
                    self.family.command = Some(Pid::from_raw(command))
                }
                Some(Report::Exited(exit)) => return Ok(Some(exit)),
                Some(Report::Overdue) => return Ok(None),
                Some(Report::NotStarted { errno }) => {
                    return Err(cannot_run(&self.program, io::Error::from_raw_os_error(errno)));
                }
                None => {
                    self.keeper_died = true;
                    let error = anyhow!("the command was killed, because its keeper process died");
                    return Err(Failure::new(code::after(Signal::SIGKILL), error));
                }
            }
        }
    }

    /// Lets the keeper go. If it died, this returns only once all that it kept is dead too.
    pub async fn close(mut self) {
        if self.keeper_died {
            self.kill_orphans().await;
        }
        sys::adopt_orphans(false);
        drop(self.link);
        let _ = self.keeper.wait().await;
    }

    async fn kill_orphans(&mut self) {
        // Collected first, since `reap` would take it from Tokio.
        let _ = self.keeper.kill().await;
        while self.family.is_alive() {
            self.family.signal(Signal::SIGKILL);
            tokio::time::sleep(keeper::POLL).await;
            while let Reaped::Changed(..) = sys::reap() {}
        }
    }
}

fn cannot_run(program: &OsString, error: io::Error) -> Failure {
    let missing = error.kind() == io::ErrorKind::NotFound;
    let code = if missing { code::NOT_FOUND } else { code::CANNOT_EXECUTE };
    Failure::new(code, anyhow!("cannot run {}: {error}", program.display()))
}

/// The link in `/proc` still leads to this very program after an upgrade has replaced its file.
fn own_program() -> io::Result<PathBuf> {
    let link = PathBuf::from("/proc/self/exe");
    if link.exists() { Ok(link) } else { std::env::current_exe() }
}
