//! One command on its way through a lane, and how it ends.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::oneshot;

use crate::{
    rules::{Command, Key, Namespace, Refusal, Reply, Revision, Time},
    shares::{Permit, Reached},
    store,
};

/// How long a call that is not in line is tried before it is given up.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("refused: {0:?}")]
    Refused(Refusal),
    #[error("{0}")]
    Limit(Reached),
    #[error(
        "the database was too slow for the reads of the namespace \"{}\", which fill its share of \
         database_connections",
        .0.as_str()
    )]
    ReadsBackedUp(Namespace),
    #[error(transparent)]
    Store(Arc<store::Error>),
    #[error("the database was too slow to commit it in time")]
    TooSlow,
    #[error("this server has not reached its database")]
    NotReady,
    #[error("this server has lost its database; the place in line is kept for a few seconds")]
    CutOff,
    #[error("this server is stopping")]
    Stopping,
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Self {
        match error {
            store::Error::TooManyNamespaces(limit) => {
                Self::too_many("max_namespaces", limit as usize)
            }
            error => Self::Store(Arc::new(error)),
        }
    }
}

impl Error {
    pub(super) fn too_many(what: &'static str, limit: usize) -> Self {
        Self::Refused(Refusal::TooMany { what, limit })
    }
}

impl From<Reached> for Error {
    fn from(reached: Reached) -> Self {
        Self::Limit(reached)
    }
}

/// A reading of the database's clock, taken some time after `asked`.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub clock: Time,
    pub asked: Instant,
    pub revision: Revision,
}

/// A reply that the database has confirmed.
#[derive(Debug)]
pub struct Answer {
    pub reply: Reply,
    pub reading: Reading,
}

impl Answer {
    /// By this server's clock, no lease in the reply ends before then.
    pub fn safe_until(&self) -> Option<Instant> {
        Some(self.reading.asked + self.reply.expiry()?.since(self.reading.clock))
    }

    /// A lease that ran out while its commit was being flushed is not handed out.
    pub(super) fn unless_expired(self, now: Instant) -> Result<Self, Error> {
        if self.safe_until().is_some_and(|until| until <= now) {
            Err(Error::TooSlow)
        } else {
            Ok(self)
        }
    }
}

/// Each has its own allowance of calls in flight, so that a flood of newcomers can neither cost a
/// lease nor keep an operator from ending the flood.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Class {
    Holder,
    Newcomer,
    /// Readers and operators.
    Onlooker,
}

impl Class {
    pub fn of(command: &Command) -> Self {
        match command {
            Command::Renew { .. } | Command::Release(_) | Command::AttendRun { .. } => Self::Holder,
            _ if command.ask().is_some() => Self::Newcomer,
            _ => Self::Onlooker,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stage {
    Queued,
    Deciding,
    /// In line, with nothing to do until its key changes. Or a suspect, waiting for its own round.
    Parked,
}

#[derive(Debug)]
pub(super) struct Call {
    pub command: Command,
    /// None for the engine's own commands.
    pub answer: Option<oneshot::Sender<Result<Answer, Error>>>,
    /// Its share of the limit on calls in flight, which a cancelled call keeps until it is undone.
    pub _permit: Option<Arc<Permit>>,
    pub received: Instant,
    pub wait_until: Option<Instant>,
    pub give_up: Instant,
    pub stage: Stage,
    /// Set while it has rows in line.
    pub ticket: Option<Revision>,
    /// The keys in whose lines those are.
    pub lines: Vec<Key>,
    pub conflicts: u32,
    pub must_load: bool,
    /// The rounds that decided it and have not settled, or never will. Each may have granted its keys.
    pub doubts: u32,
    /// A give-back that was in a round which failed for good, and may have been the cause.
    pub is_suspect: bool,
}

impl Call {
    pub fn new(command: Command, now: Instant) -> Self {
        Self {
            must_load: command.mark().is_some(),
            command,
            answer: None,
            _permit: None,
            received: now,
            wait_until: None,
            give_up: now + PATIENCE,
            stage: Stage::Queued,
            ticket: None,
            lines: Vec::new(),
            conflicts: 0,
            doubts: 0,
            is_suspect: false,
        }
    }

    /// Holders go before all others.
    pub fn is_urgent(&self) -> bool {
        Class::of(&self.command) == Class::Holder
    }

    pub fn is_waiting(&self) -> bool {
        self.ticket.is_some() && matches!(&self.command, Command::Acquire(acquire) if acquire.wait)
    }

    /// A waiter keeps its place, and what a caller left behind must go however late.
    pub fn outlasts_outages(&self) -> bool {
        self.is_waiting() || self.is_give_back()
    }

    pub fn is_give_back(&self) -> bool {
        matches!(self.command, Command::GiveBack { .. })
    }

    /// What undoes it, if it may have left anything: a grant, or else only its rows in line.
    pub fn give_back(&self) -> Option<Command> {
        let keys = if self.doubts > 0 { self.command.keys() } else { &self.lines }.to_vec();
        let ask = self.command.ask().filter(|_| !keys.is_empty())?;
        Some(Command::GiveBack { keys, id: ask.id, attempt: ask.attempt, ticket: self.ticket })
    }

    pub fn stop_waiting(&mut self, now: Instant) {
        if let Command::Acquire(acquire) = &mut self.command {
            (acquire.wait, self.give_up) = (false, now + PATIENCE);
        }
    }

    pub fn stand_in_line(&mut self, ticket: Revision, lines: Vec<Key>) {
        (self.ticket, self.lines) = (Some(ticket), lines);
        if let Command::Acquire(acquire) = &mut self.command {
            acquire.lines = self.lines.len();
        }
    }
}
