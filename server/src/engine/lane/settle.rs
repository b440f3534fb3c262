//! Step 4 of a round: answer the calls that the database confirmed, retry the others, cache the
//! keys, and wake the waiters that the changes concern.

use std::time::{Duration, Instant};

use super::{
    Lane,
    decide::{Decision, Need, Round, head_ticket},
};
use crate::{
    engine::call::{Answer, Call, ClockReading, Error, Stage},
    rules::{CallId, Command, Event, Head, Key, Lock, Reply, Revision, ServerId, Time},
    store::Committed,
};

/// How often waiters check a pause in grants. An operator can end one early, which changes no key.
const PAUSE_RECHECK: Duration = Duration::from_millis(500);
/// The next waiter's server gets no hint while an exclusive lease has longer than this to run,
/// since that server would react with a load and a commit that race the holder's Release. Polling
/// tells that server in time, or else the sweep that ends the lease does.
const HINT_AHEAD: Duration = Duration::from_secs(2);

/// What a round did that the driver must pass on.
#[derive(Debug, Default)]
pub struct Effects {
    pub events: Vec<Event>,
    /// Keys whose first waiter is on another server and may now be granted, each with that server.
    pub next_waiters: Vec<(ServerId, Key)>,
    /// How many calls were answered.
    pub answered: usize,
    /// How many calls were in a group that conflicted.
    pub conflicts: usize,
    /// Some call has had several conflicts in a row.
    pub contended: bool,
}

impl Lane {
    /// Ends a round. `committed` is the result of the round's commit, with the instant at which the
    /// commit was sent.
    ///
    /// The rules number new tokens, tickets and events -1, -2 and so on, since only the commit
    /// knows its base. `resolve` turns -n into base + n.
    pub fn settle(
        &mut self,
        mut round: Round,
        committed: Option<(Committed, Instant)>,
        now: Instant,
    ) -> Effects {
        // For each group: the reading of the load or commit that confirmed it, or None if none did.
        let mut readings: Vec<_> = (round.needs.iter())
            .map(|need| round.loaded.filter(|_| *need == Need::Nothing))
            .collect();
        let (mut base, paused_until) = (Revision::default(), round.batch.context.paused_until);
        if let Some((Committed::Done { clock, base: revision, conflicts }, sent)) = committed {
            self.cache.set_clock(clock, now, paused_until);
            base = revision;
            for (reading, _) in
                readings.iter_mut().zip(&round.needs).filter(|(_, need)| **need == Need::Commit)
            {
                *reading = Some(ClockReading { clock, sent, revision });
            }
            conflicts.into_iter().for_each(|group| readings[group] = None);
        }
        let reading = |index: usize| readings[round.groups[index]];

        let mut effects = Effects::default();
        let (mut again, mut parked) = (Vec::new(), Vec::new());
        for Decision { id, index, result } in std::mem::take(&mut round.decisions) {
            self.calls.get_mut(&id).into_iter().for_each(|call| call.unsettled_rounds -= 1);
            match (reading(index), result) {
                // The decision needs waiters behind the front of the line, which is all that is
                // loaded.
                (Some(_), Ok(Reply::Reload)) => again.push(id),
                (Some(_), Ok(Reply::Waiting(mut ticket, lines))) => {
                    ticket.resolve(base);
                    self.park(id, ticket, lines);
                    parked.push(id);
                }
                (Some(reading), Ok(mut reply)) => {
                    reply.resolve(base);
                    self.finish(id, Ok(Answer { reply, reading }));
                    effects.answered += 1;
                }
                (Some(_), Err(mut refusal)) => {
                    refusal.resolve(base);
                    self.finish(id, Err(Error::Refused(refusal)));
                    effects.answered += 1;
                }
                (None, _) => {
                    if let Some(call) =
                        self.calls.get_mut(&id).filter(|_| round.need(index) == Need::Commit)
                    {
                        call.conflicts = call.conflicts.saturating_add(1);
                        effects.conflicts += 1;
                        effects.contended |= call.conflicts > 3;
                    }
                    again.push(id);
                }
            }
        }
        self.retry(&again, now);

        let mut eventful = vec![false; round.groups.len()];
        for mut event in std::mem::take(&mut round.batch.context.events) {
            if let Some(index) =
                round.batch.index(&event.key).filter(|&index| reading(index).is_some())
            {
                eventful[index] = true;
                event.resolve(base);
                effects.events.push(event);
            }
        }
        parked.sort_unstable();
        let decided = round.batch.context.now;
        for (index, mut lock) in round.batch.locks.into_iter().enumerate() {
            let is_confirmed = readings[round.groups[index]].is_some();
            round.assumptions[index]
                .into_iter()
                .for_each(|assumption| self.cache.record_outcome(assumption, is_confirmed));
            if !is_confirmed {
                self.recheck(&lock.key);
                continue;
            }
            let moved =
                eventful[index] || (lock.changed && head_ticket(&lock) != round.heads[index]);
            lock.committed(base);
            if let Head::Waiter(head) = lock.line.head()
                && head.server != self.server
                && moved
                && !lock.is_shut_until(decided + HINT_AHEAD)
            {
                effects.next_waiters.push((head.server, lock.key.clone()));
            }
            self.wake_line(&lock, &parked, decided, now);
            self.cache.insert(lock, self.server, now);
        }
        effects
    }

    /// Records that the call stands in `lines`, and leaves it out of the queues until it is
    /// unparked.
    fn park(&mut self, id: CallId, ticket: Revision, lines: Vec<Key>) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let mut duplicate = None;
        if (call.ticket, &call.lines) != (Some(ticket), &lines) {
            self.waiters.leave(call);
            self.extra_rows.count(id, lines.len());
            call.stand_in_line(ticket, lines);
            duplicate = self.waiters.join(call);
        }
        call.conflicts = 0;
        (call.stage, call.must_load) = (Stage::Parked, call.command.mark().is_some());
        if !call.is_waiting() {
            // The call's wait ended while the round was under way.
            self.unpark(id);
        }
        duplicate.into_iter().for_each(|duplicate| self.unpark(duplicate));
    }

    /// Acts on a confirmed key's line: wakes the waiters that must be decided again, and sets the
    /// timer for the key's next recheck. `parked` are the calls that this round has told to wait.
    fn wake_line(&mut self, lock: &Lock, parked: &[CallId], decided: Time, now: Instant) {
        let mut wake = Time::NEVER;
        match lock.line.head() {
            // If the head's server dies, the waiters behind it move up.
            Head::Waiter(head) if head.server != self.server => wake = head.alive_until,
            Head::Waiter(head) if self.postponed.is_redirected(head.call_id) => {}
            // The row is this server's, but its call has failed or was cancelled.
            Head::Waiter(head) if !self.calls.contains_key(&head.call_id) => {
                let (keys, id, call_id) = (vec![lock.key.clone()], head.id, head.call_id);
                // A waiter whose extra rows are still counted has a give-back coming for all its
                // rows.
                if !self.extra_rows.has(call_id) {
                    let give_back = Command::GiveBack { keys, id, call_id, ticket: None };
                    self.submit(Call::new(give_back, now));
                }
            }
            Head::Waiter(head) if parked.binary_search(&head.call_id).is_err() => {
                // Deciding a waiter loads all its keys, so leave it parked while this key is taken.
                let ask = self.calls[&head.call_id].command.ask();
                if ask.is_some_and(|ask| lock.has_room_for(ask, decided)) {
                    self.unpark(head.call_id);
                }
            }
            // All the waiters that were loaded have left, and there may be more.
            Head::Unknown => self.recheck(&lock.key),
            Head::Waiter(_) | Head::Nobody => {}
        }
        if !self.is_awaited(&lock.key) {
            return;
        }
        self.waiters.calls_to_wake(lock, decided).into_iter().for_each(|id| self.unpark(id));
        let (time, paused_until) = self.cache.clock(now).unwrap_or_default();
        let pause = if paused_until > decided {
            paused_until.min(time + PAUSE_RECHECK)
        } else {
            Time::NEVER
        };
        let wake = wake.min(lock.record.next_change()).min(pause);
        self.waiters.wake_at(&lock.key, (wake != Time::NEVER).then(|| now + wake.since(time)));
    }
}
