//! A call: one command on its way through a lane, and the answer or error that ends it.
//!
//! A client that asks again with the same lease id makes a repeat. That is a new call with a new
//! call id, perhaps on another server, and it takes over the earlier call's grant or place in line.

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

/// How long a call that is not in line is retried before it fails with `Error::TooSlow`.
const GIVE_UP_AFTER: Duration = Duration::from_secs(10);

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

/// The database's clock and the namespace's revision, as a load or a commit read them.
#[derive(Clone, Copy, Debug)]
pub struct ClockReading {
    pub clock: Time,
    /// When this server sent the statement. The database read its clock some time later.
    pub sent: Instant,
    pub revision: Revision,
}

/// A reply that the database has confirmed: by a commit, or by a load if nothing changed.
#[derive(Debug)]
pub struct Answer {
    pub reply: Reply,
    pub reading: ClockReading,
}

impl Answer {
    /// The instant, by this server's clock, before which no lease in the reply ends.
    pub fn safe_until(&self) -> Option<Instant> {
        Some(self.reading.sent + self.reply.expiry()?.since(self.reading.clock))
    }

    /// Fails if a lease in the reply may have run out by now, as after a slow commit or a freeze.
    pub(super) fn unless_expired(self, now: Instant) -> Result<Self, Error> {
        if self.safe_until().is_some_and(|until| until <= now) {
            Err(Error::TooSlow)
        } else {
            Ok(self)
        }
    }
}

/// Each class of call has its own quota of calls in flight. So a flood of Acquires can neither cost
/// a holder its lease nor keep an operator from ending the flood.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Class {
    /// Renew, Release and AttendRun.
    Holder,
    /// A call that asks for a lease.
    Acquirer,
    /// Reads, and operators' calls.
    Other,
}

impl Class {
    pub fn of(command: &Command) -> Self {
        match command {
            Command::Renew { .. } | Command::Release(_) | Command::AttendRun { .. } => Self::Holder,
            _ if command.ask().is_some() => Self::Acquirer,
            _ => Self::Other,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stage {
    /// In one of the lane's three queues, for a later round.
    Queued,
    /// In the round that is under way.
    Deciding,
    /// In no queue: a waiter until its key changes or its wait ends, or a quarantined give-back
    /// until its retry.
    Parked,
}

#[derive(Debug)]
pub(super) struct Call {
    pub command: Command,
    /// None for the engine's own commands.
    pub answer: Option<oneshot::Sender<Result<Answer, Error>>>,
    /// The call's permit from its quota. A cancelled call passes the permit on to its give-back.
    pub _permit: Option<Arc<Permit>>,
    pub received: Instant,
    /// When a waiting Acquire stops waiting.
    pub wait_until: Option<Instant>,
    /// After this, a call that must be retried fails instead, unless it `outlasts_outages`.
    pub give_up_at: Instant,
    pub stage: Stage,
    /// The call's place in line, while it has rows in the table `waiters`.
    pub ticket: Option<Revision>,
    /// The keys in whose lines the call stands: all that it names, unless `limits::EXTRA_ROWS`
    /// leaves too few rows.
    pub lines: Vec<Key>,
    /// How many commits in a row have conflicted on this call's group.
    pub conflicts: u32,
    /// The call may not be decided on cached keys: it is a retry or a recheck, or it names a mark
    /// (the option `once`), and marks are not cached.
    pub must_load: bool,
    /// How many rounds may have committed a grant for the call without the lane knowing: the round
    /// under way once it has decided the call, and each whose commit ended in an error.
    pub unsettled_rounds: u32,
    /// The call is a give-back whose round failed with a permanent error, which it may have caused.
    pub is_quarantined: bool,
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
            give_up_at: now + GIVE_UP_AFTER,
            stage: Stage::Queued,
            ticket: None,
            lines: Vec::new(),
            conflicts: 0,
            unsettled_rounds: 0,
            is_quarantined: false,
        }
    }

    /// Holders' calls have a queue of their own, and their rounds go first for a connection.
    pub fn is_from_holder(&self) -> bool {
        Class::of(&self.command) == Class::Holder
    }

    pub fn is_waiting(&self) -> bool {
        self.ticket.is_some() && matches!(&self.command, Command::Acquire(acquire) if acquire.wait)
    }

    /// Whether the call is retried for as long as the database is down. A waiter must keep its
    /// place in line, and a give-back must happen however late.
    pub fn outlasts_outages(&self) -> bool {
        self.is_waiting() || self.is_give_back()
    }

    pub fn is_give_back(&self) -> bool {
        matches!(self.command, Command::GiveBack { .. })
    }

    /// The command that undoes whatever this call may have left in the database: a grant on any of
    /// its keys, or else only its rows in line. None if the call can have left nothing.
    pub fn give_back(&self) -> Option<Command> {
        let keys =
            if self.unsettled_rounds > 0 { self.command.keys() } else { &self.lines }.to_vec();
        let ask = self.command.ask().filter(|_| !keys.is_empty())?;
        Some(Command::GiveBack { keys, id: ask.id, call_id: ask.call_id, ticket: self.ticket })
    }

    /// Makes this an Acquire that does not wait. Its next decision grants the keys, or else refuses
    /// it and takes it out of line.
    pub fn stop_waiting(&mut self, now: Instant) {
        if let Command::Acquire(acquire) = &mut self.command {
            (acquire.wait, self.give_up_at) = (false, now + GIVE_UP_AFTER);
        }
    }

    pub fn stand_in_line(&mut self, ticket: Revision, lines: Vec<Key>) {
        (self.ticket, self.lines) = (Some(ticket), lines);
        if let Command::Acquire(acquire) = &mut self.command {
            acquire.lines_joined = self.lines.len();
        }
    }
}
