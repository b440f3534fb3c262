//! Which calls go into the next round.

use std::{
    collections::{BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use super::Lane;
use crate::{
    engine::call::{Call, Error, Stage},
    rules::{Attempt, Command},
};

/// Enough for the largest call.
pub(super) const ROUND_KEYS: usize = 1024;
const CONFLICTS_TO_SHIELD: u32 = 2;
/// How long a call that can only join a line waits for company. On a busy key that comes at once,
/// as the holder's Release, and a hand-off is then one commit.
const JOIN_DELAY: Duration = Duration::from_millis(5);

impl Lane {
    pub fn next_timer(&self) -> Option<Instant> {
        let join = self.queued().next().map(|call| call.received + JOIN_DELAY);
        let wait_end = self.wait_ends.first().map(|(end, _)| *end);
        [join, wait_end, self.lines.next_wake(), self.postponed.next_timer()]
            .into_iter()
            .flatten()
            .min()
    }

    /// The calls for the next round, oldest first.
    pub(super) fn take_calls(&mut self, now: Instant) -> Vec<Attempt> {
        self.run_timers(now);
        if let Some(suspects) = self.take_suspects(now) {
            return suspects;
        }
        if self.can_all_wait(now) {
            return Vec::new();
        }
        // A holder shares the fate of any call that names its key, such as a Claim that keeps
        // losing races elsewhere. So it then gets every other round without them.
        let front = self.urgent.iter().map_while(|id| self.calls.get(id));
        let is_losing = front.take(ROUND_KEYS).any(|call| call.conflicts >= CONFLICTS_TO_SHIELD);
        self.shielded = is_losing && !self.shielded;
        let mut taken = Vec::new();
        let mut queues = [&mut self.urgent, &mut self.give_backs, &mut self.ordinary];
        let queues = if self.shielded { &mut queues[..1] } else { &mut queues[..] };
        queues.rotate_left(self.cuts % queues.len());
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

    pub(super) fn queue_of(&mut self, id: Attempt) -> &mut VecDeque<Attempt> {
        match &self.calls[&id] {
            call if call.is_urgent() => &mut self.urgent,
            call if call.is_give_back() => &mut self.give_backs,
            _ => &mut self.ordinary,
        }
    }

    pub(super) fn queued_ids(&self) -> impl Iterator<Item = Attempt> {
        self.urgent.iter().chain(&self.give_backs).chain(&self.ordinary).copied()
    }

    fn queued(&self) -> impl Iterator<Item = &Call> {
        self.queued_ids().filter_map(|id| self.calls.get(&id))
    }

    fn can_all_wait(&self, now: Instant) -> bool {
        let can_wait = |call: &Call| {
            matches!(&call.command, Command::Acquire(acquire)
                if acquire.wait && call.ticket.is_none() && self.is_awaited(&acquire.keys[0]))
                && now < call.received + JOIN_DELAY
        };
        self.queued().next().is_some() && self.queued().all(can_wait)
    }

    /// Puts calls back at the front, in their order, to be decided on freshly loaded keys.
    pub(super) fn retry(&mut self, ids: &[Attempt], now: Instant) {
        for &id in ids.iter().rev() {
            let call = self.calls.get_mut(&id).filter(|call| call.stage != Stage::Queued);
            let Some(call) = call else { continue };
            (call.stage, call.must_load, call.is_suspect) = (Stage::Queued, true, false);
            if now > call.give_up && !call.outlasts_outages() {
                // A wake-up must not be lost, however long the database is away.
                call.command.keys().to_vec().iter().for_each(|key| self.poke(key));
                self.abort(id, Error::TooSlow, now);
            } else {
                self.queue_of(id).push_front(id);
            }
        }
    }

    /// Has a call in line decided again.
    pub(super) fn unpark(&mut self, id: Attempt) {
        if let Some(call) = self.calls.get_mut(&id).filter(|call| call.stage == Stage::Parked) {
            call.stage = Stage::Queued;
            self.ordinary.push_back(id);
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
        self.end_absences(now);
        while let Some(key) = self.lines.pop_due(now) {
            self.poked.insert(key);
        }
        // One look that is yet to come is enough. More could be queued faster than rounds take them.
        for call in self.ordinary.iter().filter_map(|id| self.calls.get(id)) {
            if self.poked.is_empty() {
                break;
            } else if let Command::Inspect { key } = &call.command {
                self.poked.remove(key);
            }
        }
        // Sorted, so that a simulation replays exactly.
        for key in BTreeSet::from_iter(self.poked.drain()) {
            self.submit(Call { must_load: true, ..Call::new(Command::Inspect { key }, now) });
        }
    }
}
