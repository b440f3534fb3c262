//! The end of a round: answer what the database confirmed, try the rest again, and see to the lines.

use std::time::{Duration, Instant};

use super::{
    Lane,
    round::{Decision, Need, Round, head_ticket},
};
use crate::{
    engine::call::{Answer, Call, Error, Reading, Stage},
    rules::{Attempt, Command, Event, Head, Key, Lock, Reply, Revision, ServerId, Time},
    store::Committed,
};

/// An operator can end a pause early, and that changes no key.
const PAUSE_RECHECK: Duration = Duration::from_millis(500);
/// A waiter's server gets no hint of a lease that lasts longer, since it would only race the holder.
/// Polling tells it in time, or else the sweep that ends the lease.
const HINT_AHEAD: Duration = Duration::from_secs(2);

/// What a round did that others should hear of.
#[derive(Debug, Default)]
pub struct News {
    pub events: Vec<Event>,
    /// Keys whose first waiter is another server's, and may have its turn.
    pub turns: Vec<(ServerId, Key)>,
    pub confirmed: usize,
    pub conflicts: usize,
    /// Some call has lost several races in a row.
    pub contended: bool,
}

impl Lane {
    /// `committed` is the answer to the round's commit, with the instant at which that was sent.
    pub fn settle(
        &mut self,
        mut round: Round,
        committed: Option<(Committed, Instant)>,
        now: Instant,
    ) -> News {
        let mut readings: Vec<_> = (round.needs.iter())
            .map(|need| round.loaded.filter(|_| *need == Need::Nothing))
            .collect();
        let (mut base, paused_until) = (Revision::default(), round.batch.context.paused_until);
        if let Some((Committed::Done { clock, base: revision, conflicts }, asked)) = committed {
            self.guesses.set_clock(clock, now, paused_until);
            base = revision;
            for (reading, _) in
                readings.iter_mut().zip(&round.needs).filter(|(_, need)| **need == Need::Commit)
            {
                *reading = Some(Reading { clock, asked, revision });
            }
            conflicts.into_iter().for_each(|group| readings[group] = None);
        }
        let reading = |place: usize| readings[round.groups[place]];

        let mut news = News::default();
        let (mut again, mut parked) = (Vec::new(), Vec::new());
        for Decision { id, place, result } in std::mem::take(&mut round.decisions) {
            self.calls.get_mut(&id).into_iter().for_each(|call| call.doubts -= 1);
            match (reading(place), result) {
                (Some(_), Ok(Reply::Reload)) => again.push(id),
                (Some(_), Ok(Reply::Waiting(mut ticket, lines))) => {
                    ticket.resolve(base);
                    self.park(id, ticket, lines);
                    parked.push(id);
                }
                (Some(reading), Ok(mut reply)) => {
                    reply.resolve(base);
                    self.finish(id, Ok(Answer { reply, reading }));
                    news.confirmed += 1;
                }
                (Some(_), Err(mut refusal)) => {
                    refusal.resolve(base);
                    self.finish(id, Err(Error::Refused(refusal)));
                    news.confirmed += 1;
                }
                (None, _) => {
                    if let Some(call) =
                        self.calls.get_mut(&id).filter(|_| round.need(place) == Need::Commit)
                    {
                        call.conflicts = call.conflicts.saturating_add(1);
                        news.conflicts += 1;
                        news.contended |= call.conflicts > 3;
                    }
                    again.push(id);
                }
            }
        }
        self.retry(&again, now);

        let mut eventful = vec![false; round.groups.len()];
        for mut event in std::mem::take(&mut round.batch.context.events) {
            if let Some(place) =
                round.batch.place(&event.key).filter(|&place| reading(place).is_some())
            {
                eventful[place] = true;
                event.resolve(base);
                news.events.push(event);
            }
        }
        parked.sort_unstable();
        let decided = round.batch.context.now;
        for (place, mut lock) in round.batch.locks.into_iter().enumerate() {
            let is_confirmed = readings[round.groups[place]].is_some();
            round.bets[place].into_iter().for_each(|bet| self.guesses.score(bet, is_confirmed));
            if !is_confirmed {
                self.poke(&lock.key);
                continue;
            }
            let moved =
                eventful[place] || (lock.changed && head_ticket(&lock) != round.heads[place]);
            lock.committed(base);
            if let Head::Waiter(head) = lock.line.head()
                && head.server != self.server
                && moved
                && !lock.is_shut_until(decided + HINT_AHEAD)
            {
                news.turns.push((head.server, lock.key.clone()));
            }
            self.review_line(&lock, &parked, decided, now);
            self.guesses.keep(lock, self.server, now);
        }
        news
    }

    fn park(&mut self, id: Attempt, ticket: Revision, lines: Vec<Key>) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let mut twin = None;
        if (call.ticket, &call.lines) != (Some(ticket), &lines) {
            self.lines.leave(call);
            self.extra_rows.count(id, lines.len());
            call.stand_in_line(ticket, lines);
            twin = self.lines.join(call);
        }
        call.conflicts = 0;
        (call.stage, call.must_load) = (Stage::Parked, call.command.mark().is_some());
        if !call.is_waiting() {
            // Its wait ended while the round was under way.
            self.unpark(id);
        }
        twin.into_iter().for_each(|twin| self.unpark(twin));
    }

    /// `parked` are the calls that this round has told to go on waiting.
    fn review_line(&mut self, lock: &Lock, parked: &[Attempt], decided: Time, now: Instant) {
        let mut wake = Time::NEVER;
        match lock.line.head() {
            Head::Waiter(head) if head.server != self.server => wake = head.alive_until,
            Head::Waiter(head) if self.postponed.is_absent(head.attempt) => {}
            // Its call failed or was cancelled, and the database did not hear.
            Head::Waiter(head) if !self.calls.contains_key(&head.attempt) => {
                let (keys, id, attempt) = (vec![lock.key.clone()], head.id, head.attempt);
                // Rows that are still counted have one give-back coming for them all.
                if !self.extra_rows.has(attempt) {
                    let give_back = Command::GiveBack { keys, id, attempt, ticket: None };
                    self.submit(Call::new(give_back, now));
                }
            }
            Head::Waiter(head) if parked.binary_search(&head.attempt).is_err() => {
                // Deciding it means loading all its keys, so not while this one is still taken.
                let ask = self.calls[&head.attempt].command.ask();
                if ask.is_some_and(|ask| lock.has_room_for(ask, decided)) {
                    self.unpark(head.attempt);
                }
            }
            Head::Unknown => self.poke(&lock.key),
            Head::Waiter(_) | Head::Nobody => {}
        }
        if !self.is_awaited(&lock.key) {
            return;
        }
        self.lines.review(lock, decided).into_iter().for_each(|id| self.unpark(id));
        let (time, paused_until) = self.guesses.clock(now).unwrap_or_default();
        let pause = if paused_until > decided {
            paused_until.min(time + PAUSE_RECHECK)
        } else {
            Time::NEVER
        };
        let wake = wake.min(lock.record.next_change()).min(pause);
        self.lines.wake_at(&lock.key, (wake != Time::NEVER).then(|| now + wake.since(time)));
    }
}
