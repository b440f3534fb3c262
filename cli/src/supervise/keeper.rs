//! The keeper: a second process, between the wrapper and the command.
//!
//! It stops the command on a schedule that the wrapper keeps pushing back. So the command ends in
//! time even when the wrapper is frozen, and at once when the wrapper is killed.

use std::ffi::OsString;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode, ExitStatus};
use std::time::Duration;

use anyhow::Context;
use nix::errno::Errno;
use nix::sys::signal::Signal::{self, SIGCONT, SIGKILL, SIGTERM, SIGTSTP, SIGTTIN, SIGTTOU};
use nix::unistd::{Pid, getpgid, setpgid};
use tokio::signal::unix::{SignalKind, signal};

use super::family::Family;
use super::signals::{Signals, asks_to_stop};
use super::sys::{self, Placeholder, Reaped};
use super::terminal::Terminal;
use super::tether::Tether;
use super::wire::{Link, Order, Report, Schedule, Start};
use super::{Exit, enclosing};
use crate::failure::Failure;

/// The first argument of a keeper. The socket's number and the command follow.
pub const ARGUMENT: &str = "__keep";

/// Not "leasehold", so that killing wrappers by name leaves their keepers to clean up.
pub const NAME: &str = "lease-keeper";

/// How often to look at what sends no signal: other processes' children, and the terminal.
pub const POLL: Duration = Duration::from_millis(25);

/// How long processes that outlive the command get to end by themselves. A `tee` behind `>(…)`, or
/// a helper that the command has just signalled, needs a moment and is no leftover.
const LINGER: Duration = Duration::from_secs(1);

/// The arguments of this process, if it was started as a keeper.
pub fn arguments() -> Option<Vec<OsString>> {
    let mut arguments = std::env::args_os().skip(1);
    (arguments.next()? == ARGUMENT).then(|| arguments.collect())
}

pub async fn run(arguments: Vec<OsString>) -> Result<ExitCode, Failure> {
    let [socket, program, arguments @ ..] = &arguments[..] else {
        return Err(Failure::usage("a keeper needs a socket and a command"));
    };
    let mut link = Link::new(sys::inherit_socket(socket.to_string_lossy().parse()?)?)?;
    // A service manager signals every process of a unit. The keeper must outlast the command.
    let _survived = Signals::catch()?;
    let children = signal(SignalKind::child())?;
    #[cfg(target_os = "linux")]
    let _ = nix::sys::prctl::set_name(&std::ffi::CString::new(NAME)?);
    let adopts = sys::adopt_orphans(true);
    let terminal = Terminal::open(getpgid(Some(Pid::parent()))?);

    let start: Start = link.receive().await.context("the wrapper is gone")?;
    if sys::clock() >= start.schedule.term_at {
        link.send(&Report::Overdue).await;
        return Ok(ExitCode::SUCCESS);
    }
    let mut command = Command::new(program);
    sys::export_own_id(&mut command, enclosing::COMMAND);
    // A kernel that has adoption has the signal on a parent's death too.
    let mut tether = if adopts {
        sys::die_with_parent(&mut command);
        None
    } else {
        Some(Tether::to(Pid::this()).context("cannot run /bin/sh")?)
    };
    let mut family = Family::new(Pid::this(), tether.iter().map(|it| it.pid).collect(), adopts);
    let report = match spawn(command.args(arguments)) {
        Ok(command) => {
            family.command = Some(command);
            if let Some(tether) = &mut tether {
                tether.add(command);
            }
            link.send(&Report::Started { command: command.as_raw() }).await;
            let keeper = Keeper::new(family, start, terminal);
            keeper.keep(&mut link, children).await
        }
        Err(error) => {
            Report::NotStarted { errno: error.raw_os_error().unwrap_or(Errno::EINVAL as i32) }
        }
    };
    if let Some(tether) = tether {
        tether.untie();
    }
    link.send(&report).await;
    // The wrapper hangs up once it has stopped adopting, so that a spared daemon goes to init.
    while let Some(Order::Reschedule(_) | Order::Signal(_)) = link.receive().await {}
    Ok(ExitCode::SUCCESS)
}

/// Starts the command in the group that the keeper led, which the keeper leaves.
///
/// The command must not lead a group: a leader cannot start a session, so setsid(1) would fork and
/// seem to have ended. This group's id is the keeper's own, so no stranger gets it if it empties.
fn spawn(command: &mut Command) -> std::io::Result<Pid> {
    let (_stays, next) = (Placeholder::in_this_group()?, Placeholder::in_a_new_group()?);
    setpgid(Pid::this(), next.pid)?;
    Ok(Pid::from_raw(command.process_group(Pid::this().as_raw()).spawn()?.id() as i32))
}

struct Keeper {
    family: Family,
    terminal: Terminal,
    schedule: Schedule,
    grace: Duration,
    /// The command's exit code, once its first process has ended.
    code: Option<u8>,
    /// When what outlives the first process counts as left over.
    linger_until: Duration,
    had_leftovers: bool,
    /// Set once the family has been told to stop.
    kill_at: Option<Duration>,
    overdue: bool,
    /// The latest request to stop that was passed on.
    stop_signal: Option<Signal>,
    wants_terminal: bool,
}

impl Keeper {
    fn new(family: Family, start: Start, mut terminal: Terminal) -> Self {
        if start.foreground {
            terminal.lend(family.group);
        }
        Self {
            family,
            terminal,
            schedule: start.schedule,
            grace: start.grace,
            code: None,
            linger_until: Duration::MAX,
            had_leftovers: false,
            kill_at: None,
            overdue: false,
            stop_signal: None,
            wants_terminal: false,
        }
    }

    async fn keep(mut self, link: &mut Link, mut children: tokio::signal::unix::Signal) -> Report {
        let mut wrapper_lives = true;
        while self.reap() {
            self.enforce(sys::clock());
            let group = self.family.present_group();
            if self.terminal.follow(self.family.group, group)
                || (self.wants_terminal && self.terminal.lend(group))
            {
                self.wants_terminal = false;
                self.family.signal_groups(SIGCONT);
            }
            tokio::select! {
                biased;
                order = link.receive(), if wrapper_lives => {
                    wrapper_lives = order.is_some();
                    self.obey(order);
                }
                _ = children.recv() => {}
                () = tokio::time::sleep(self.nap(sys::clock())) => {}
                never = self.family.keep_track() => match never {},
            }
        }
        self.terminal.take_back();
        match self.code {
            Some(code) if !self.overdue => {
                Report::Exited(Exit { code, had_leftovers: self.had_leftovers })
            }
            _ => Report::Overdue,
        }
    }

    fn obey(&mut self, order: Option<Order>) {
        match order {
            Some(Order::Reschedule(schedule)) => self.schedule = schedule,
            Some(Order::Signal(number)) => {
                let Ok(signal) = Signal::try_from(number) else { return };
                // `terminate` has sent its TERM, and KILL is on its way.
                if signal == SIGTERM && self.kill_at.is_some() {
                    return;
                }
                self.family.signal_groups(signal);
                if asks_to_stop(signal) {
                    self.had_leftovers |= self.code.is_some();
                    self.stop_signal = Some(signal);
                    self.family.signal_groups(SIGCONT);
                }
            }
            None => self.schedule = Schedule { term_at: Duration::ZERO, kill_at: Duration::ZERO },
        }
    }

    /// Collects the children's news, and tells whether anything is left to keep.
    fn reap(&mut self) -> bool {
        loop {
            match sys::reap() {
                Reaped::Changed(pid, status) if Some(pid) == self.family.command => {
                    self.note(status)
                }
                Reaped::Changed(..) => {}
                Reaped::Unchanged => return self.code.is_none() || self.family.is_alive(),
                Reaped::NoChildren => return self.family.has_orphans(),
            }
        }
    }

    fn note(&mut self, status: ExitStatus) {
        match status.stopped_signal().map(Signal::try_from) {
            Some(Ok(SIGTTIN | SIGTTOU)) => self.wants_terminal = true,
            // Ctrl-Z: a suspended command would sit on the lock.
            Some(Ok(SIGTSTP)) => self.family.signal_groups(SIGCONT),
            Some(_) => {}
            None => {
                let code = status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0));
                self.code = Some(code as u8);
                self.linger_until = sys::clock() + LINGER.min(self.grace);
                // A command that ran its course may have meant to start a daemon.
                self.family.spare_daemons =
                    status.code().is_some() && !self.overdue && self.stop_signal.is_none();
            }
        }
    }

    fn enforce(&mut self, now: Duration) {
        let expiring = now >= self.schedule.term_at;
        self.overdue |= expiring && self.code.is_none();
        if self.kill_at.is_none() && (expiring || now >= self.linger_until) {
            self.had_leftovers |= self.code.is_some();
            self.kill_at = Some(now + self.grace);
            if now < self.schedule.kill_at {
                self.terminate();
            }
        }
        if let Some(kill_at) = &mut self.kill_at {
            if expiring {
                *kill_at = self.schedule.kill_at.min(*kill_at);
            }
            if now >= *kill_at {
                self.family.signal(SIGKILL);
            }
        }
    }

    fn terminate(&mut self) {
        // Many programs take a second TERM to mean "skip the clean-up".
        if self.stop_signal == Some(SIGTERM) {
            self.family.signal_strays(SIGTERM);
        } else {
            self.family.signal(SIGTERM);
        }
        self.family.signal(SIGCONT);
    }

    fn nap(&self, now: Duration) -> Duration {
        let until_term = self.schedule.term_at.saturating_sub(now);
        match self.kill_at {
            Some(kill_at) if now < kill_at => POLL.min(kill_at - now),
            Some(_) => POLL,
            None if self.code.is_some()
                || self.wants_terminal
                || self.terminal.is_with(self.family.group) =>
            {
                POLL.min(until_term)
            }
            None => until_term,
        }
    }
}
