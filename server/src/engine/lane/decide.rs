//! Step 3 of a round: the rules decide its calls, and what they changed becomes a commit.
//!
//! Keys that one call names together form a group. A group is written only if all its changed keys
//! are still at the versions that the round saw. Otherwise it conflicts, and its calls are retried.
//! So when two servers race for a key, the first commit wins, and the other server loads the key
//! and decides again.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    time::{Duration, Instant},
};

use super::{
    Lane,
    cache::Assumption,
    plan::{Plan, PlannedKey},
};
use crate::{
    engine::call::{ClockReading, Stage},
    limits,
    rules::{Batch, CallId, Context, Head, LineLimits, Lock, Refusal, Reply, Revision, Time},
    store::{Change, Commit, Loaded},
};

/// How far the database's clock may be past the round's time at the commit. Beyond that, every
/// group conflicts. A round with no load only estimates its time, so its shorter limit also bounds
/// that estimate's error.
const MAX_AGE_LOADED: Duration = limits::COMMIT_LAG;
const MAX_AGE_OPTIMISTIC: Duration = Duration::from_millis(250);
/// After this many conflicts, a call's next conflict reserves its keys, so that other servers'
/// commits conflict instead: briefly at first, then for longer. A server that keeps winning needs
/// no load, so it could otherwise starve a Renew on another server. With 8 clients sharing a key
/// through the other server, reservations cut the slowest Renew from 110–300 ms to 12–14 ms.
const CONFLICTS_TO_RESERVE: u32 = 3;
const RESERVE_STEP: Duration = Duration::from_millis(10);
const RESERVE_MOST: Duration = Duration::from_millis(200);

/// What a group of keys needs before its calls can be answered. A group has the greatest need of
/// any of its keys.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Need {
    /// The key was loaded and the round did not change it, so the load confirms the answer.
    Nothing,
    /// The round changed the key.
    Commit,
    /// The key was not loaded and the round did not change it, so no write would check the
    /// assumption. The group is not committed, and its calls are retried with a load.
    Load,
}

#[derive(Debug)]
pub(super) struct Decision {
    pub id: CallId,
    /// The index of one of the call's keys, by which its group is found.
    pub index: usize,
    pub result: Result<Reply, Refusal>,
}

/// A round that has been decided. A key's index is its position in `batch.locks`.
#[derive(Debug)]
pub struct Round {
    pub(super) batch: Batch,
    pub(super) decisions: Vec<Decision>,
    /// What the load read of the clock, if there was a load.
    pub(super) loaded: Option<ClockReading>,
    /// For each key: its group, named by the index of one of the group's keys. This is a union-find
    /// forest until `find_needs` flattens it.
    pub(super) groups: Vec<usize>,
    /// Indexed by group.
    pub(super) needs: Vec<Need>,
    /// For each key: what was assumed of it, or None if it was loaded.
    pub(super) assumptions: Vec<Option<Assumption>>,
    /// For each key: the ticket at the head of its line before the round.
    pub(super) heads: Vec<Option<Revision>>,
    /// For each key: the most conflicts that any of its calls has had.
    conflicts: Vec<u32>,
    /// For each call that has been decided: its index in `decisions`.
    decided: HashMap<CallId, usize>,
    /// The calls that the plan had. Other decided calls are waiters that were offered a key.
    planned: HashSet<CallId>,
    /// Waiters for several keys that have reached the head of a line, by ticket.
    deferred: BTreeSet<(Revision, CallId)>,
}

impl Lane {
    /// Applies the rules to the plan's calls. `loaded` is the result of the plan's load, with the
    /// instant at which the load was sent.
    pub fn decide(&mut self, plan: Plan, loaded: Option<(Loaded, Instant)>, now: Instant) -> Round {
        let (mut fresh, mut reading) = (Vec::new(), None);
        if let Some((Loaded { clock, paused_until, revision, locks }, sent)) = loaded {
            self.cache.set_clock(clock, now, paused_until);
            (fresh, reading) = (locks, Some(ClockReading { clock, sent, revision }));
        }
        let (time, paused_until) = self.cache.clock(now).unwrap_or_default();
        let (wanted, mut calls) = (plan.keys.len(), plan.calls);
        let (locks, assumptions) = self.gather(plan.keys, fresh);
        let line_limits = LineLimits {
            rows: self.line_limits.rows.saturating_sub(self.extra_rows.total()),
            ..self.line_limits
        };
        let batch = Batch::new(Context::new(time, self.server, paused_until, line_limits), locks);
        self.truncated_loads =
            if batch.locks.len() < wanted { self.truncated_loads + 1 } else { 0 };
        if batch.locks.len() < wanted {
            // The load stopped at its size limit. The first call that lacks a key, and all calls
            // after it, go into the next round.
            let has_keys = |id: &&CallId| {
                let keys = self.calls.get(id).map_or(&[][..], |call| call.command.keys());
                keys.iter().all(|key| batch.index(key).is_some())
            };
            let later = calls.split_off(calls.iter().take_while(has_keys).count());
            if calls.is_empty() {
                self.too_large(later[0], now);
            }
            self.retry(&later, now);
        }

        let mut round = Round::new(batch, assumptions, reading, &calls);
        for id in calls {
            self.apply(id, &mut round);
            self.serve_lines_of(id, &mut round);
        }
        // A key's call may have been cancelled since the plan, yet its waiters must still be
        // served.
        (0..round.assumptions.len()).for_each(|index| self.serve_line(index, &mut round));
        // A waiter for several keys is decided once, after all that are ahead of it, and not once
        // for each of its keys.
        while let Some((_, id)) = round.deferred.pop_first() {
            self.apply(id, &mut round);
            if round.is_told_to_wait(id) == Some(false) {
                self.serve_lines_of(id, &mut round);
            }
        }
        round.find_needs();
        round
    }

    /// The round's keys from the load and the cache, each with its assumption unless it was loaded.
    /// Keys that the load did not reach are left out.
    fn gather(
        &mut self,
        keys: Vec<PlannedKey>,
        fresh: Vec<Lock>,
    ) -> (Vec<Lock>, Vec<Option<Assumption>>) {
        let mut fresh = fresh.into_iter();
        let known =
            keys.into_iter().filter_map(|PlannedKey { key, cached, assumption, is_loaded }| {
                if !is_loaded {
                    return Some((cached.unwrap_or_else(|| Lock::absent(key)), assumption));
                }
                let Some(mut lock) = fresh.next() else {
                    self.recheck(&key);
                    return None;
                };
                let was_right =
                    lock.version == cached.as_ref().map(|one| one.version).unwrap_or_default();
                assumption
                    .into_iter()
                    .for_each(|assumption| self.cache.record_outcome(assumption, was_right));
                if let Some(cached) = cached.filter(|_| was_right) {
                    // The cache has the whole line, and the load only its front.
                    lock.line = cached.line;
                }
                Some((lock, None))
            });
        known.unzip()
    }

    /// Decides one call, and joins its keys into one group. A later decision in the same round
    /// replaces an earlier one, as when a call joins a line and is then offered the key.
    fn apply(&mut self, id: CallId, round: &mut Round) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        call.stage = Stage::Deciding;
        call.unsettled_rounds += u32::from(!round.decided.contains_key(&id));
        let result = round.batch.apply(&call.command);
        let indexes: Vec<_> =
            call.command.keys().iter().filter_map(|key| round.batch.index(key)).collect();
        for &index in &indexes {
            round.unite(indexes[0], index);
            round.conflicts[index] = round.conflicts[index].max(call.conflicts);
        }
        let decision = Decision { id, index: indexes[0], result };
        match round.decided.get(&id) {
            Some(&earlier) => round.decisions[earlier] = decision,
            None => {
                round.decided.insert(id, round.decisions.len());
                round.decisions.push(decision);
            }
        }
    }

    fn serve_lines_of(&mut self, id: CallId, round: &mut Round) {
        let Some(call) = self.calls.get(&id) else { return };
        let indexes = call.command.keys().iter().filter_map(|key| round.batch.index(key));
        Vec::from_iter(indexes).into_iter().for_each(|index| self.serve_line(index, round));
    }

    /// The hand-off: decides the waiter at the head of the key's line again, if it waits on this
    /// server. If that waiter leaves the line, the next is decided too. Any grants join this
    /// round's commit.
    fn serve_line(&mut self, index: usize, round: &mut Round) {
        let mut offered = None;
        while let Head::Waiter(head) = round.batch.locks[index].line.head()
            && head.server == self.server
            && offered != Some(head.call_id)
            && let Some(call) = self.calls.get(&head.call_id)
            && round.is_told_to_wait(head.call_id).unwrap_or(call.stage == Stage::Parked)
        {
            let id = head.call_id;
            if call.command.keys().len() > 1 {
                // The waiter's other keys are in the batch only if the waiter was in the plan.
                if round.planned.contains(&id) {
                    round.deferred.insert((head.ticket, id));
                }
                return;
            }
            offered = Some(id);
            self.apply(id, round);
        }
    }
}

impl Round {
    fn new(
        batch: Batch,
        assumptions: Vec<Option<Assumption>>,
        loaded: Option<ClockReading>,
        calls: &[CallId],
    ) -> Self {
        let count = batch.locks.len();
        Self {
            heads: batch.locks.iter().map(head_ticket).collect(),
            batch,
            decisions: Vec::with_capacity(calls.len()),
            loaded,
            groups: (0..count).collect(),
            needs: vec![Need::Nothing; count],
            assumptions,
            conflicts: vec![0; count],
            decided: HashMap::with_capacity(calls.len()),
            planned: calls.iter().copied().collect(),
            deferred: BTreeSet::new(),
        }
    }

    /// Whether this round has told the call to wait. None if this round has not decided the call.
    fn is_told_to_wait(&self, id: CallId) -> Option<bool> {
        Some(matches!(self.decisions[*self.decided.get(&id)?].result, Ok(Reply::Waiting(..))))
    }

    fn group(&mut self, mut index: usize) -> usize {
        while self.groups[index] != index {
            self.groups[index] = self.groups[self.groups[index]];
            index = self.groups[index];
        }
        index
    }

    fn unite(&mut self, one: usize, other: usize) {
        let (one, other) = (self.group(one), self.group(other));
        self.groups[other] = one;
    }

    fn find_needs(&mut self) {
        for index in 0..self.assumptions.len() {
            let group = self.group(index);
            self.groups[index] = group;
            let need = match self.batch.locks[index].changed {
                true => Need::Commit,
                false if self.assumptions[index].is_some() => Need::Load,
                false => Need::Nothing,
            };
            if need > self.needs[group] {
                self.needs[group] = need;
            }
        }
    }

    /// Every call that the round decided, including the waiters that were offered a key.
    pub fn calls(&self) -> Vec<CallId> {
        self.decisions.iter().map(|decision| decision.id).collect()
    }

    pub fn size(&self) -> usize {
        self.decisions.len()
    }

    pub(super) fn need(&self, index: usize) -> Need {
        self.needs[self.groups[index]]
    }

    /// The commit for the groups that need one. None if there is nothing to write.
    pub fn commit(&self) -> Option<Commit<'_>> {
        let Batch { context, locks, .. } = &self.batch;
        let max_age = if self.loaded.is_some() { MAX_AGE_LOADED } else { MAX_AGE_OPTIMISTIC };
        let written = (0..locks.len())
            .filter(|&index| locks[index].changed && self.need(index) == Need::Commit);
        let most_conflicts = written.clone().map(|index| self.conflicts[index]).max()?;
        let change = |index: usize| Change {
            lock: &locks[index],
            group: self.groups[index],
            // `commit_before` is the earliest expiry of a lease that the round granted, renewed or
            // released.
            deadline: Time::min(locks[index].commit_before, context.now + max_age),
            reserve: (self.conflicts[index] >= CONFLICTS_TO_RESERVE)
                .then(|| RESERVE_STEP.saturating_mul(most_conflicts).min(RESERVE_MOST)),
        };
        let events = context.events.iter().map(|event| {
            let index =
                self.batch.index(&event.key).filter(|&index| self.need(index) == Need::Commit)?;
            Some((self.groups[index], event))
        });
        Some(Commit {
            decided: context.now,
            paused_until: context.paused_until,
            loaded: self.loaded.map(|reading| reading.revision),
            changes: written.map(change).collect(),
            events: events.collect(),
            revisions: context.events.len().max(context.tickets),
        })
    }
}

pub(super) fn head_ticket(lock: &Lock) -> Option<Revision> {
    match lock.line.head() {
        Head::Waiter(head) => Some(head.ticket),
        _ => None,
    }
}
