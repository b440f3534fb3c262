//! What becomes of calls that fail or are cut off. Whatever they may have left in the database is
//! given back: at once, or after a delay if there is reason for one.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use super::{Lane, queue::ROUND_KEYS};
use crate::{
    engine::call::{Call, Error, Stage},
    limits,
    rules::{Attempt, Command},
    shares::Permit,
};

/// The places of waiters that were sent away are given back this long before they must be gone.
const TIME_TO_GIVE_BACK: Duration = Duration::from_secs(1);
/// A server that cannot give them back counts as dead, but not for ever.
const LONGEST_DEAD: Duration = Duration::from_secs(30);
const RETRY_SUSPECTS_AFTER: Duration = Duration::from_millis(250);

#[derive(Debug, Default)]
pub(super) struct Postponed {
    absences: Vec<Absence>,
    /// They get rounds of their own, so that one which can never work fails no other call.
    suspects: VecDeque<Attempt>,
    suspects_due: Option<Instant>,
    /// Doubles with each of those rounds, until one fails.
    suspects_at_once: usize,
    last_round_was_theirs: bool,
}

/// Waiters that were sent away together. Their rows stay for a while, for repeats to take over.
#[derive(Debug)]
struct Absence {
    /// Those whose rows may still be there.
    waiters: HashSet<Attempt>,
    /// Those that have yet to be submitted.
    give_backs: Vec<Command>,
    /// By then the rows must be gone, or this server must count as dead.
    until: Instant,
    /// The database has answered since. If it was away for all, nobody could repeat a call before.
    is_timed: bool,
}

impl Absence {
    fn due(&self) -> Option<Instant> {
        (self.is_timed && !self.give_backs.is_empty()).then(|| self.until - TIME_TO_GIVE_BACK)
    }
}

impl Postponed {
    pub fn is_empty(&self) -> bool {
        self.absences.is_empty()
    }

    pub fn is_absent(&self, waiter: Attempt) -> bool {
        self.absences.iter().any(|absence| absence.waiters.contains(&waiter))
    }

    pub fn next_timer(&self) -> Option<Instant> {
        let suspects = self.suspects_due.filter(|_| !self.suspects.is_empty());
        self.absences.iter().filter_map(Absence::due).chain(suspects).min()
    }

    /// Notes that the waiter's give-back has ended.
    pub fn forget(&mut self, waiter: Attempt) {
        self.absences.retain_mut(|absence| {
            absence.waiters.remove(&waiter);
            !absence.waiters.is_empty()
        });
    }
}

impl Lane {
    /// Drops a call whose caller will never hear the answer, and undoes what it may have done.
    /// `give_back` is for a call that has already ended.
    pub fn cancel(&mut self, give_back: Command, permit: Option<Arc<Permit>>, now: Instant) {
        let Command::GiveBack { attempt, .. } = give_back else { return };
        let give_back = self.remove(attempt).map_or(Some(give_back), |call| call.give_back());
        if let Some(give_back) = give_back {
            self.submit(Call { _permit: permit, ..Call::new(give_back, now) });
        }
    }

    /// Answers a call with an error, and undoes what it may have done.
    pub(super) fn abort(&mut self, id: Attempt, error: Error, now: Instant) {
        let Some(call) = self.calls.get(&id) else { return };
        let (give_back, permit) = (call.give_back(), call._permit.clone());
        self.finish(id, Err(error));
        if let Some(give_back) = give_back {
            self.submit(Call { _permit: permit, ..Call::new(give_back, now) });
        }
    }

    /// No round can load all of the call's keys. A give-back need not: it goes on key by key.
    pub(super) fn too_large(&mut self, call: Attempt, now: Instant) {
        let Command::GiveBack { keys, id, attempt, ticket } = self.calls[&call].command.clone()
        else {
            let error = Error::too_many("the stored bytes of one call's keys", limits::CALL_BYTES);
            return self.abort(call, error, now);
        };
        self.remove(call);
        for key in keys {
            self.submit(Call::new(Command::GiveBack { keys: vec![key], id, attempt, ticket }, now));
        }
    }

    /// Tells the waiters to try another server, which may still reach the database.
    pub fn send_waiters_away(&mut self, now: Instant) {
        let waiting = self.calls.iter().filter(|(_, call)| call.is_waiting());
        let mut ids: Vec<_> = waiting.map(|(&id, _)| id).collect();
        // So that a simulation replays exactly.
        ids.sort_unstable();
        let give_backs: Vec<_> = ids.iter().filter_map(|id| self.calls[id].give_back()).collect();
        for &id in &ids {
            let rows = self.calls[&id].lines.len();
            self.finish(id, Err(Error::CutOff));
            self.extra_rows.count(id, rows);
        }
        if !ids.is_empty() {
            let (waiters, until) = (ids.into_iter().collect(), now + limits::LONGEST_HOLD_UP);
            self.postponed.absences.push(Absence { waiters, give_backs, until, is_timed: false });
        }
    }

    /// After an outage the database gives every server a new life, and the places last as long.
    pub fn heard_heartbeat(&mut self, alive_until: Instant) {
        for absence in self.postponed.absences.iter_mut().filter(|absence| !absence.is_timed) {
            (absence.until, absence.is_timed) = (absence.until.max(alive_until), true);
        }
    }

    /// While places are kept for waiters that were sent away, no heartbeat may lengthen this
    /// server's life beyond this. So whatever happens to the server, they hold nobody up for longer.
    pub fn places_kept_until(&self, now: Instant) -> Option<Instant> {
        let absences = self.postponed.absences.iter();
        let binding = absences.filter(|one| !one.is_timed || now < one.until + LONGEST_DEAD);
        binding.map(|absence| absence.until).min()
    }

    pub(super) fn end_absences(&mut self, now: Instant) {
        let absences = self.postponed.absences.iter_mut();
        let over = absences.filter(|absence| absence.due().is_some_and(|due| due <= now));
        let give_backs: Vec<_> = over.flat_map(|absence| absence.give_backs.drain(..)).collect();
        for give_back in give_backs {
            self.submit(Call::new(give_back, now));
        }
    }

    /// The database failed a round. Callers hear at once, except those in line, who stay there.
    pub fn fail(&mut self, round: &[Attempt], error: &Error, now: Instant) {
        let is_refusal = matches!(error, Error::Refused(_));
        let is_lasting = matches!(error, Error::Store(error) if !error.is_transient());
        let was_of_suspects =
            round.iter().any(|id| self.calls.get(id).is_some_and(|call| call.is_suspect));
        let (suspects, others): (Vec<_>, Vec<_>) = round.iter().partition(|id| {
            (is_lasting || (was_of_suspects && !is_refusal))
                && self.calls.get(id).is_some_and(Call::is_give_back)
        });
        suspects.into_iter().for_each(|id| self.suspect(id, now));
        self.retry(&others, now);
        if was_of_suspects && !is_refusal {
            return;
        }
        for id in Vec::from_iter(self.queued_ids()) {
            let Some(call) = self.calls.get(&id) else { continue };
            if is_refusal {
                self.finish(id, Err(error.clone()));
            } else if (call.answer.is_some() || is_lasting) && !call.outlasts_outages() {
                self.abort(id, error.clone(), now);
            }
        }
    }

    fn suspect(&mut self, id: Attempt, now: Instant) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        // By then its lease has run out, and the review of lines finds any row.
        if now > call.received + limits::MAX_WAIT {
            self.remove(id);
            return;
        }
        (call.stage, call.must_load, call.is_suspect) = (Stage::Parked, true, true);
        if let Command::GiveBack { attempt, .. } = call.command {
            // It may never work, so each line must be free to drop the waiter by itself.
            self.extra_rows.forget(attempt);
        }
        self.postponed.suspects.push_back(id);
        self.postponed.suspects_due = Some(now + RETRY_SUSPECTS_AFTER);
        self.postponed.suspects_at_once = 1;
    }

    /// The next round, if it is the suspects' turn.
    pub(super) fn take_suspects(&mut self, now: Instant) -> Option<Vec<Attempt>> {
        let others_wait = self.queued_ids().next().is_some();
        let postponed = &mut self.postponed;
        let must_yield = std::mem::take(&mut postponed.last_round_was_theirs) && others_wait;
        if must_yield || postponed.suspects.is_empty() || postponed.suspects_due? > now {
            return None;
        }
        let (mut taken, mut keys) = (Vec::new(), 0);
        while taken.len() < postponed.suspects_at_once
            && keys < ROUND_KEYS
            && let Some(id) = postponed.suspects.pop_front()
        {
            let Some(call) = self.calls.get_mut(&id) else { continue };
            call.stage = Stage::Deciding;
            keys += call.command.keys().len();
            taken.push(id);
        }
        postponed.suspects_at_once = ROUND_KEYS.min(2 * postponed.suspects_at_once);
        postponed.last_round_was_theirs = true;
        Some(taken)
    }
}
