//! A lane holds one namespace's calls on one server, and handles them in batches called rounds. It
//! does no I/O and reads no clock: its driver asks it what to do, and tells it the result.
//!
//! A round has these steps, each in the file of its name:
//!
//! 1. `queue` takes the calls for the round.
//! 2. `plan` chooses for each key between the cache and a load. The driver runs the load.
//! 3. `decide` applies the rules, and builds the commit. The driver runs the commit.
//! 4. `settle` answers the calls that the database confirmed, and queues the others again.
//!
//! An Acquire that must wait gets a row in the key's line. `settle` then parks the call,
//! unanswered. Only the server that holds the call can grant it the key, so a hand-off takes one of
//! two ways:
//!
//! - This server frees the key. `serve_line` in `decide` grants it in the same commit.
//! - Another server frees it, or a lease runs out. A hint, polling or a timer starts a recheck: a
//!   round that loads the key, and in which `serve_line` grants it.
//!
//! A parked waiter for several keys is instead queued by `settle`, for a round that has them all.
//!
//! If a caller hangs up, or the load or the commit fails, `give_back` takes over. This file has the
//! lane's state, and the ways in and out for a call.

mod cache;
mod decide;
mod extra_rows;
mod give_back;
mod plan;
mod queue;
mod settle;
mod waiters;

use std::{
    collections::{BTreeSet, HashMap, HashSet, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

#[cfg(test)]
pub(super) use decide::Round;
pub(super) use plan::Plan;
pub(super) use settle::Effects;

use super::call::{Answer, Call, Error};
use crate::{
    limits,
    rules::{CallId, Command, Key, LineLimits, Revision, ServerId},
};

/// Numbers a server's calls. Each server starts at a random number, so that ids do not collide.
#[derive(Clone, Debug)]
pub(super) struct CallIds(Arc<AtomicU64>);

impl CallIds {
    pub fn starting_at(first: u64) -> Self {
        Self(Arc::new(AtomicU64::new(first)))
    }

    pub fn next(&self) -> CallId {
        CallId(self.0.fetch_add(1, Relaxed))
    }
}

#[derive(Debug)]
pub(super) struct Lane {
    server: ServerId,
    /// The limits on lines, before this lane's `extra_rows` are subtracted.
    line_limits: LineLimits,
    extra_rows: extra_rows::ExtraRows,
    call_ids: CallIds,
    /// Every call that has not ended. The queues hold only ids, and may hold those of ended calls.
    calls: HashMap<CallId, Call>,
    /// Holders' calls have their own queue, so that new callers cannot crowd them out.
    holder_queue: VecDeque<CallId>,
    ordinary_queue: VecDeque<CallId>,
    /// In the ordinary queue, give-backs and new callers would hold each other up.
    give_back_queue: VecDeque<CallId>,
    /// A round takes calls from each of the three queues until they name this many keys.
    round_keys: usize,
    waiters: waiters::Waiters,
    cache: cache::Cache,
    postponed: give_back::Postponed,
    /// When each waiting Acquire stops waiting.
    wait_ends: BTreeSet<(Instant, CallId)>,
    /// Awaited keys that may have changed. Each gets a `Command::Inspect`, whose only purpose is to
    /// have a round load the key and serve its line.
    to_recheck: HashSet<Key>,
    /// The last round took calls from `holder_queue` alone.
    holders_only: bool,
    /// How many loads in a row have stopped at their size limit. Such a load serves only the first
    /// calls, so this count rotates which queue goes first.
    truncated_loads: usize,
    closed: bool,
}

impl Lane {
    pub fn new(server: ServerId, max_waiters: u32, call_ids: CallIds) -> Self {
        Self {
            server,
            line_limits: LineLimits {
                waiters_per_key: max_waiters,
                rows: limits::EXTRA_ROWS,
                headroom_rows: limits::HEADROOM_ROWS,
            },
            extra_rows: Default::default(),
            call_ids,
            calls: Default::default(),
            holder_queue: Default::default(),
            ordinary_queue: Default::default(),
            give_back_queue: Default::default(),
            round_keys: queue::ROUND_KEYS,
            waiters: Default::default(),
            cache: Default::default(),
            postponed: Default::default(),
            wait_ends: Default::default(),
            to_recheck: Default::default(),
            holders_only: false,
            truncated_loads: 0,
            closed: false,
        }
    }

    /// Shrinks the limits, so that a few calls overflow a round and the budget of extra rows.
    #[cfg(test)]
    pub fn with_tiny_limits(self) -> Self {
        Self {
            round_keys: 1,
            line_limits: LineLimits { rows: 2, headroom_rows: 1, ..self.line_limits },
            ..self
        }
    }

    /// Queues a call. A call that asks for a lease already has its id, in its command.
    pub fn submit(&mut self, call: Call) {
        // A round that settles after `close` finds rows in line whose calls have ended, and submits
        // give-backs for them. Drop those, so that the waiters keep their places in line.
        if self.closed {
            return;
        }
        let id = call.command.ask().map_or_else(|| self.call_ids.next(), |ask| ask.call_id);
        self.wait_ends.extend(call.wait_until.map(|end| (end, id)));
        if let Command::GiveBack { keys, call_id, .. } = &call.command {
            self.extra_rows.count(*call_id, keys.len());
        }
        self.calls.insert(id, call);
        self.queue_of(id).push_back(id);
    }

    /// Has the key loaded again in the next round, if any call on this server waits for it.
    pub fn recheck(&mut self, key: &Key) {
        if self.is_awaited(key) {
            self.to_recheck.insert(key.clone());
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

    /// Whether a holder's call is queued for the next round.
    pub fn has_holder_calls(&self) -> bool {
        !self.holder_queue.is_empty()
    }

    pub fn is_awaited(&self, key: &Key) -> bool {
        self.waiters.version(key).is_some()
    }

    /// The keys that this lane's calls wait for, each with its version when the lane last saw it.
    pub fn awaited(&self) -> impl Iterator<Item = (&Key, Revision)> {
        self.waiters.versions()
    }

    pub fn waiters(&self) -> usize {
        self.waiters.count()
    }

    /// Removes a call from the lane, and sends its caller the result.
    fn finish(&mut self, id: CallId, result: Result<Answer, Error>) {
        if let Some(answer) = self.remove(id).and_then(|call| call.answer) {
            // If the caller has hung up, its `GiveBackOnDrop` gives back any lease.
            let _ = answer.send(result);
        }
    }

    fn remove(&mut self, id: CallId) -> Option<Call> {
        let call = self.calls.remove(&id)?;
        if let Some(end) = call.wait_until {
            self.wait_ends.remove(&(end, id));
        }
        self.waiters.leave(&call);
        self.extra_rows.forget(id);
        if let Command::GiveBack { call_id, .. } = call.command {
            self.extra_rows.forget(call_id);
            self.postponed.forget(call_id);
        }
        Some(call)
    }
}
