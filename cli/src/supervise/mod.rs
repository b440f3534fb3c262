//! Runs a command for as long as its leases last, and no longer.

mod child;
mod drain;
pub mod enclosing;
mod ending;
mod family;
pub mod keeper;
mod processes;
mod progress;
mod signals;
mod sys;
mod tee;
mod terminal;
mod tether;
mod wire;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use leasehold_client::{Client, Error, Guard, Guards, Loss, RunOutput};
use nix::sys::signal::Signal;
use nix::unistd::{Pid, getpgrp};
use tokio::signal::unix::{SignalKind, signal};

use self::child::{Child, Task};
use self::drain::Drain;
pub use self::ending::Exit;
use self::ending::{Ending, LEFTOVERS};
use self::progress::ProgressFile;
pub use self::signals::Signals;
pub use self::tee::Backlog;
use self::tee::Tee;
use self::wire::{Order, Schedule, Start};
use crate::failure::{Failure, code};
use crate::{options, output};

/// The longest that a renewal waits to be passed on to the keeper.
const LONGEST_TICK: Duration = Duration::from_secs(1);

/// The longest that a command may outlive the news that its lease has ended. A failover may have
/// forgotten the lease, and then only the 30 s pause in granting keeps the key from another.
const LONGEST_AFTER_LOSS: Duration = Duration::from_secs(10);

/// One execution of the user's command.
pub struct Work<'a> {
    options: &'a options::Command,
    task: Task<'a>,
    output: Option<(RunOutput, Option<&'a Backlog>)>,
    drain: Drain,
}

impl<'a> Work<'a> {
    pub fn new(client: &Client, options: &'a options::Command) -> Self {
        let environment = vec![("LEASEHOLD_NAMESPACE".into(), Some(client.namespace().into()))];
        let task = Task {
            command: &options.command,
            environment,
            input: None,
            streams: None,
            foreground: false,
        };
        Self { options, task, output: None, drain: Drain::Off }
    }

    pub fn variable(mut self, name: impl Into<OsString>, value: impl ToString) -> Self {
        self.task.environment.push((name.into(), Some(value.to_string().into())));
        self
    }

    /// Gives the command a run's arguments, and none that this process has inherited.
    pub fn arguments(mut self, arguments: &BTreeMap<String, String>) -> Self {
        const PREFIX: &str = "LEASEHOLD_ARG_";
        let names = std::env::vars_os().map(|(name, _)| name);
        let inherited = names.filter(|name| name.as_encoded_bytes().starts_with(PREFIX.as_bytes()));
        self.task.environment.extend(inherited.map(|name| (name, None)));
        arguments.iter().fold(self, |work, (name, value)| {
            work.variable(format!("{PREFIX}{}", name.to_uppercase()), value)
        })
    }

    /// Replaces the command's stdin.
    pub fn input(mut self, input: String) -> Self {
        self.task.input = Some(input);
        self
    }

    /// Sends the command's progress there. With a backlog, its stdout and stderr go there too.
    pub fn output(mut self, output: RunOutput, backlog: Option<&'a Backlog>) -> Self {
        self.output = Some((output, backlog));
        self
    }

    /// Keeps the first TERM from the command for this long.
    pub fn drain(mut self, span: Duration) -> Self {
        self.drain = Drain::Allowed(span);
        self
    }

    /// Gives the command the terminal from the start, if the wrapper is a shell's job by itself.
    /// In a script or a pipeline, others keep the terminal until the command touches it.
    pub fn in_foreground(mut self) -> Self {
        self.task.foreground = getpgrp() == Pid::this()
            && std::io::stdin().is_terminal()
            && std::io::stdout().is_terminal();
        self
    }

    /// As `run_under_all`, and tells the command its key and token.
    pub async fn run_under(self, guard: Guard, signals: &mut Signals) -> Result<Exit, Failure> {
        self.variable("LEASEHOLD_KEY", guard.key())
            .variable("LEASEHOLD_FENCING_TOKEN", guard.token())
            .run_under_all(guard.into(), signals)
            .await
    }

    /// Runs the command, and releases the leases with its outcome.
    pub async fn run_under_all(
        self,
        guards: Guards,
        signals: &mut Signals,
    ) -> Result<Exit, Failure> {
        let enclosing = enclosing::with(guards.iter().map(Guard::token));
        let result = self.variable(enclosing::VARIABLE, enclosing).record(&guards, signals).await;
        let ending = result.unwrap_or_else(Ending::Failed);
        let released = guards.release_with(ending.report()).await;
        let exit = ending.into_exit()?;
        if exit.had_leftovers {
            output::note(format!(
                "{LEFTOVERS}, so its work does not count as done: have it wait for them, \
                 or end them itself"
            ));
        }
        match released {
            Ok(()) => {}
            Err(lost @ Error::Lost(_)) => {
                let text = format!("the command exited with {}, but {lost}", exit.code);
                return Err(Failure::saying(code::LEASE_LOST, text));
            }
            Err(error) => output::note(format!("the outcome may not have been recorded: {error}")),
        }
        Ok(exit)
    }

    async fn record(mut self, guards: &Guards, signals: &mut Signals) -> Result<Ending, Failure> {
        let Some((output, backlog)) = self.output.take() else {
            return self.supervise(guards, signals).await;
        };
        let progress = ProgressFile::new(output.clone());
        self.task.environment.push((progress::VARIABLE.into(), Some(progress.path().into())));
        let mut tee = Tee::new(output);
        self.task.streams = backlog.map(|backlog| tee.copy_streams(backlog)).transpose()?;
        let result = progress.read_during(self.supervise(guards, signals)).await;
        tee.finish(signals).await;
        result
    }

    async fn supervise(
        mut self,
        guards: &Guards,
        signals: &mut Signals,
    ) -> Result<Ending, Failure> {
        if let Some(loss) = guards.lost().now_or_never() {
            return Err(Error::Lost(loss).into());
        }
        // Ctrl-Z would stop the renewals but not the command.
        let _ignored = signal(SignalKind::from_raw(Signal::SIGTSTP as i32))?;
        let timing = Timing::new(guards, self.options);
        let mut deadline = guards.deadline().unwrap_or_else(Instant::now);
        let (grace, foreground) = (self.options.grace, self.task.foreground);
        let start = Start { schedule: timing.schedule(deadline), grace, foreground };
        let mut child = Child::start(self.task, start).await?;

        let mut lost = std::pin::pin!(guards.lost().fuse());
        let mut loss = None;
        let mut ticks = tokio::time::interval(timing.tick);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let ended = loop {
            tokio::select! {
                biased;
                ended = child.wait() => break ended,
                cause = &mut lost => {
                    loss = Some(cause);
                    let notice = timing.notice.min(LONGEST_AFTER_LOSS);
                    deadline = deadline.min(Instant::now() + notice);
                    child.order(Order::Reschedule(timing.schedule(deadline))).await;
                    ticks.reset();
                }
                signal = self.drain.next(signals) => child.order(Order::Signal(signal as i32)).await,
                _ = ticks.tick() => match guards.deadline() {
                    // The keeper should have done this, but it may be frozen itself.
                    _ if loss.is_some() && Instant::now() >= deadline => child.kill(),
                    Some(renewed) if loss.is_none() && renewed != deadline => {
                        deadline = renewed;
                        child.order(Order::Reschedule(timing.schedule(deadline))).await;
                    }
                    _ => {}
                },
            }
        };
        child.close().await;
        Ok(ended?.map(Ending::Exited).unwrap_or_else(|| {
            let expiring = guards.expiring(timing.notice + timing.tick).now_or_never();
            Ending::Stopped(loss.or(expiring).unwrap_or(Loss::Expired))
        }))
    }
}

struct Timing {
    /// How long before the deadline the command gets TERM.
    notice: Duration,
    tick: Duration,
}

impl Timing {
    fn new(guards: &Guards, options: &options::Command) -> Self {
        let ttls = guards.iter().filter_map(|guard| guard.lease().ttl?.try_into().ok());
        let span: Duration = ttls.chain(options.max_hold).min().unwrap_or_default();
        Self {
            // A healthy lease has over half its span left, so this leaves time to retry a renewal.
            notice: options.grace.min(span / 4),
            tick: (span / 32).clamp(Duration::from_millis(1), LONGEST_TICK),
        }
    }

    fn schedule(&self, deadline: Instant) -> Schedule {
        // In this order, a pause between the two readings can only make the schedule earlier.
        let kill_at = sys::clock() + deadline.saturating_duration_since(Instant::now());
        Schedule { term_at: kill_at.saturating_sub(self.notice), kill_at }
    }
}
