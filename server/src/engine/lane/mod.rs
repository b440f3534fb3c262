//! One namespace's calls on one server. A lane does no I/O and reads no clock: its driver asks what
//! to do next, and tells it what came of that.
//!
//! A round goes `queue → plan → round → settle`. This file keeps the calls.

mod guesses;
mod lines;
mod plan;
mod queue;
mod round;
mod rows;
mod settle;
mod undo;

use std::{
    collections::{BTreeSet, HashMap, HashSet, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

pub(super) use plan::Plan;
#[cfg(test)]
pub(super) use round::Round;
pub(super) use settle::News;

use super::call::{Answer, Call, Error};
use crate::{
    limits,
    rules::{Attempt, Command, Key, Revision, Room, ServerId},
};

/// Numbers a server's calls. Each server starts at a random place.
#[derive(Clone, Debug)]
pub(super) struct Attempts(Arc<AtomicU64>);

impl Attempts {
    pub fn starting_at(first: u64) -> Self {
        Self(Arc::new(AtomicU64::new(first)))
    }

    pub fn next(&self) -> Attempt {
        Attempt(self.0.fetch_add(1, Relaxed))
    }
}

#[derive(Debug)]
pub(super) struct Lane {
    server: ServerId,
    /// While nobody waits.
    room: Room,
    extra_rows: rows::ExtraRows,
    attempts: Attempts,
    calls: HashMap<Attempt, Call>,
    urgent: VecDeque<Attempt>,
    ordinary: VecDeque<Attempt>,
    /// In the ordinary queue they would hold up the callers who stayed, and be held up by newcomers.
    give_backs: VecDeque<Attempt>,
    /// A round takes calls up to this many keys from each of those three queues.
    round_keys: usize,
    lines: lines::Lines,
    guesses: guesses::Guesses,
    postponed: undo::Postponed,
    wait_ends: BTreeSet<(Instant, Attempt)>,
    /// Awaited keys that may have changed.
    poked: HashSet<Key>,
    /// The last round was for holders alone.
    shielded: bool,
    /// How many loads in a row have been cut short. Each queue then goes first in its turn.
    cuts: usize,
    closed: bool,
}

impl Lane {
    pub fn new(server: ServerId, max_waiters: u32, attempts: Attempts) -> Self {
        let (calls, urgent, ordinary, give_backs, lines, guesses, postponed, wait_ends, poked) =
            Default::default();
        Self {
            server,
            room: Room {
                waiters_per_key: max_waiters,
                rows: limits::EXTRA_ROWS,
                reserved_rows: limits::RESERVED_ROWS,
            },
            extra_rows: Default::default(),
            attempts,
            calls,
            urgent,
            ordinary,
            give_backs,
            round_keys: queue::ROUND_KEYS,
            lines,
            guesses,
            postponed,
            wait_ends,
            poked,
            shielded: false,
            cuts: 0,
            closed: false,
        }
    }

    /// So that a few calls are enough to overflow a round, and the rows in line.
    #[cfg(test)]
    pub fn cramped(self) -> Self {
        Self { round_keys: 1, room: Room { rows: 2, reserved_rows: 1, ..self.room }, ..self }
    }

    /// A call that asks for a lease goes by the attempt in its command.
    pub fn submit(&mut self, call: Call) {
        // A round still under way would find its waiters gone, and give their places back.
        if self.closed {
            return;
        }
        let id = call.command.ask().map_or_else(|| self.attempts.next(), |ask| ask.attempt);
        self.wait_ends.extend(call.wait_until.map(|end| (end, id)));
        if let Command::GiveBack { keys, attempt, .. } = &call.command {
            self.extra_rows.count(*attempt, keys.len());
        }
        self.calls.insert(id, call);
        self.queue_of(id).push_back(id);
    }

    /// Has the key looked at again, if anyone here waits for it.
    pub fn poke(&mut self, key: &Key) {
        if self.is_awaited(key) {
            self.poked.insert(key.clone());
        }
    }

    /// Answers every call with `error`, and leaves the database as it is.
    pub fn close(&mut self, error: &Error) {
        self.closed = true;
        self.postponed = Default::default();
        let ids: Vec<_> = self.calls.keys().copied().collect();
        ids.into_iter().for_each(|id| self.finish(id, Err(error.clone())));
    }

    pub fn is_idle(&self) -> bool {
        self.calls.is_empty() && self.postponed.is_empty()
    }

    /// Whether a Renew or a Release waits for the next round.
    pub fn has_holders(&self) -> bool {
        !self.urgent.is_empty()
    }

    pub fn is_awaited(&self, key: &Key) -> bool {
        self.lines.version(key).is_some()
    }

    /// The keys that calls here wait for, each with its version when it was last seen.
    pub fn awaited(&self) -> impl Iterator<Item = (&Key, Revision)> {
        self.lines.versions()
    }

    pub fn waiters(&self) -> usize {
        self.lines.waiters()
    }

    fn finish(&mut self, id: Attempt, result: Result<Answer, Error>) {
        if let Some(answer) = self.remove(id).and_then(|call| call.answer) {
            // A caller that has left gives its lease back itself.
            let _ = answer.send(result);
        }
    }

    fn remove(&mut self, id: Attempt) -> Option<Call> {
        let call = self.calls.remove(&id)?;
        if let Some(end) = call.wait_until {
            self.wait_ends.remove(&(end, id));
        }
        self.lines.leave(&call);
        self.extra_rows.forget(id);
        if let Command::GiveBack { attempt, .. } = call.command {
            self.extra_rows.forget(attempt);
            self.postponed.forget(attempt);
        }
        Some(call)
    }
}
