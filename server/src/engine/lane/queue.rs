//! Step 1 of a round: which calls go into it.

use std::{
    collections::{BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use super::Lane;
use crate::{
    engine::call::{Call, Error, Stage},
    rules::{CallId, Command},
};

/// How many keys a round takes from each queue. It is above `limits::KEYS_PER_CALL`.
pub(super) const ROUND_KEYS: usize = 1024;
/// A holder's call that has had this many conflicts gets rounds with holders' calls alone.
const CONFLICTS_FOR_HOLDERS_ONLY: u32 = 2;
/// How long a call that can only join a line waits for another call to share its round. On a busy
/// key the holder's Release comes at once, and a hand-off is then one commit. Without this wait,
/// hand-offs run at 0.6 times the rate.
const JOIN_DELAY: Duration = Duration::from_millis(5);

impl Lane {
    /// When the driver must call `plan` again, even if nothing wakes it.
    pub fn next_timer(&self) -> Option<Instant> {
        let join = self.queued().next().map(|call| call.received + JOIN_DELAY);
        let wait_end = self.wait_ends.first().map(|(end, _)| *end);
        [join, wait_end, self.waiters.next_wake(), self.postponed.next_timer()]
            .into_iter()
            .flatten()
            .min()
    }

    /// Takes the calls for the next round: queue by queue, and the oldest of each first.
    pub(super) fn take_calls(&mut self, now: Instant) -> Vec<CallId> {
        self.run_timers(now);
        if let Some(quarantined) = self.take_quarantined(now) {
            return quarantined;
        }
        if self.can_all_wait(now) {
            return Vec::new();
        }
        // Calls that name the same key commit or conflict together. So a Claim that keeps
        // conflicting on its other keys could starve a Renew. While a holder's call keeps
        // conflicting, every other round takes only `holder_queue`. This is for the worst case:
        // under ordinary contention it makes no clear difference.
        let front = self.holder_queue.iter().map_while(|id| self.calls.get(id));
        let keeps_conflicting =
            front.take(ROUND_KEYS).any(|call| call.conflicts >= CONFLICTS_FOR_HOLDERS_ONLY);
        self.holders_only = keeps_conflicting && !self.holders_only;
        let mut taken = Vec::new();
        let mut queues =
            [&mut self.holder_queue, &mut self.give_back_queue, &mut self.ordinary_queue];
        let queues = if self.holders_only { &mut queues[..1] } else { &mut queues[..] };
        queues.rotate_left(self.truncated_loads % queues.len());
        for queue in queues {
            let mut keys = 0;
            while keys < self.round_keys
                && let Some(id) = queue.pop_front()
            {
                let Some(call) = self.calls.get_mut(&id) else { continue };
                call.stage = Stage::Deciding;
                keys += call.command.keys().len();
                taken.push(id);
            }
        }
        taken
    }

    pub(super) fn queue_of(&mut self, id: CallId) -> &mut VecDeque<CallId> {
        match &self.calls[&id] {
            call if call.is_from_holder() => &mut self.holder_queue,
            call if call.is_give_back() => &mut self.give_back_queue,
            _ => &mut self.ordinary_queue,
        }
    }

    pub(super) fn queued_ids(&self) -> impl Iterator<Item = CallId> {
        self.holder_queue.iter().chain(&self.give_back_queue).chain(&self.ordinary_queue).copied()
    }

    fn queued(&self) -> impl Iterator<Item = &Call> {
        self.queued_ids().filter_map(|id| self.calls.get(&id))
    }

    /// Whether every queued call could only join a line, and is still within its `JOIN_DELAY`.
    fn can_all_wait(&self, now: Instant) -> bool {
        let can_wait = |call: &Call| {
            matches!(&call.command, Command::Acquire(acquire)
                if acquire.wait && call.ticket.is_none() && self.is_awaited(&acquire.keys[0]))
                && now < call.received + JOIN_DELAY
        };
        self.queued().next().is_some() && self.queued().all(can_wait)
    }

    /// Puts calls back at the front of their queues, in order, to be decided on freshly loaded
    /// keys.
    pub(super) fn retry(&mut self, ids: &[CallId], now: Instant) {
        for &id in ids.iter().rev() {
            let call = self.calls.get_mut(&id).filter(|call| call.stage != Stage::Queued);
            let Some(call) = call else { continue };
            (call.stage, call.must_load, call.is_quarantined) = (Stage::Queued, true, false);
            if now > call.give_up_at && !call.outlasts_outages() {
                // The call may have been the recheck of an awaited key, which must not be lost.
                call.command.keys().to_vec().iter().for_each(|key| self.recheck(key));
                self.abort(id, Error::TooSlow, now);
            } else {
                self.queue_of(id).push_front(id);
            }
        }
    }

    /// Queues a parked waiter, to be decided again.
    pub(super) fn unpark(&mut self, id: CallId) {
        if let Some(call) = self.calls.get_mut(&id).filter(|call| call.stage == Stage::Parked) {
            call.stage = Stage::Queued;
            self.ordinary_queue.push_back(id);
        }
    }

    fn run_timers(&mut self, now: Instant) {
        while let Some(&(end, id)) = self.wait_ends.first()
            && end <= now
        {
            self.wait_ends.pop_first();
            if let Some(call) = self.calls.get_mut(&id) {
                call.stop_waiting(now);
            }
            self.unpark(id);
        }
        self.give_back_redirected(now);
        while let Some(key) = self.waiters.pop_due(now) {
            self.to_recheck.insert(key);
        }
        // One queued Inspect for a key is enough. More could be queued faster than rounds take
        // them.
        for call in self.ordinary_queue.iter().filter_map(|id| self.calls.get(id)) {
            if self.to_recheck.is_empty() {
                break;
            } else if let Command::Inspect { key } = &call.command {
                self.to_recheck.remove(key);
            }
        }
        // Sorted, so that a simulation replays exactly.
        for key in BTreeSet::from_iter(self.to_recheck.drain()) {
            self.submit(Call { must_load: true, ..Call::new(Command::Inspect { key }, now) });
        }
    }
}
