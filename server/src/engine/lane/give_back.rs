//! What becomes of calls that fail or are cancelled. A give-back undoes whatever such a call may
//! have left in the database: a grant, or rows in line.
//!
//! A give-back undoes only what bears the call's id, and so spares what a client's repeat has taken
//! over. It leaves the waiter's ticket in a memo for a minute, for a repeat to resume. It always
//! writes its keys, so that a commit of the call that is still on its way conflicts.
//!
//! Most give-backs are queued at once. Two kinds are postponed:
//!
//! - A server that is cut off from the database redirects its waiters to other servers. Their rows
//!   stay for about 3 s, so that each waiter's repeat can take over its place in line.
//! - A give-back whose round failed with a permanent error is quarantined. It is retried in rounds
//!   apart from the other calls.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use super::{Lane, queue::ROUND_KEYS};
use crate::{
    engine::call::{Call, Error, Stage},
    limits,
    rules::{CallId, Command},
    shares::Permit,
};

/// Redirected waiters' give-backs start this long before their rows must be gone.
const TIME_TO_GIVE_BACK: Duration = Duration::from_secs(1);
/// If redirected waiters' rows outlast their deadline, heartbeats stop extending this server's
/// life, so that other servers pass over all its waiters. That lasts at most this long.
const LONGEST_DEAD: Duration = Duration::from_secs(30);
const QUARANTINE_BACKOFF: Duration = Duration::from_millis(250);

#[derive(Debug, Default)]
pub(super) struct Postponed {
    redirects: Vec<Redirect>,
    /// These give-backs get rounds of their own, so that one which can never work fails no other
    /// call.
    quarantined: VecDeque<CallId>,
    quarantine_due: Option<Instant>,
    /// How many give-backs such a round takes. It doubles with each round, until one fails.
    quarantine_batch: usize,
    last_round_was_quarantine: bool,
}

/// Waiters that were redirected together. Their rows stay for a while, for repeats to take over.
#[derive(Debug)]
struct Redirect {
    /// The waiters whose rows may still be in line.
    waiters: HashSet<CallId>,
    /// The give-backs that have yet to be submitted.
    give_backs: Vec<Command>,
    /// By then the rows must be gone, or this server must count as dead.
    until: Instant,
    /// Whether a heartbeat has succeeded since the redirect. The delay counts only from then: if
    /// the database was down for every server, no waiter could repeat its call earlier.
    has_reconnected: bool,
}

impl Redirect {
    /// When to submit the give-backs.
    fn due(&self) -> Option<Instant> {
        (self.has_reconnected && !self.give_backs.is_empty())
            .then(|| self.until - TIME_TO_GIVE_BACK)
    }
}

impl Postponed {
    pub fn is_empty(&self) -> bool {
        self.redirects.is_empty()
    }

    pub fn is_redirected(&self, waiter: CallId) -> bool {
        self.redirects.iter().any(|redirect| redirect.waiters.contains(&waiter))
    }

    pub fn next_timer(&self) -> Option<Instant> {
        let quarantined = self.quarantine_due.filter(|_| !self.quarantined.is_empty());
        self.redirects.iter().filter_map(Redirect::due).chain(quarantined).min()
    }

    /// Notes that the waiter's give-back has ended.
    pub fn forget(&mut self, waiter: CallId) {
        self.redirects.retain_mut(|redirect| {
            redirect.waiters.remove(&waiter);
            !redirect.waiters.is_empty()
        });
    }
}

impl Lane {
    /// Drops a call whose caller will never get the answer, and undoes what the call may have done.
    /// `give_back` covers all the call's keys, and is used if the call has already left the lane. A
    /// call that is still here knows better what it has left, if anything.
    pub fn cancel(&mut self, give_back: Command, permit: Option<Arc<Permit>>, now: Instant) {
        let Command::GiveBack { call_id, .. } = give_back else { return };
        let give_back = self.remove(call_id).map_or(Some(give_back), |call| call.give_back());
        if let Some(give_back) = give_back {
            self.submit(Call { _permit: permit, ..Call::new(give_back, now) });
        }
    }

    /// Answers a call with an error, and undoes what the call may have done.
    pub(super) fn abort(&mut self, id: CallId, error: Error, now: Instant) {
        let Some(call) = self.calls.get(&id) else { return };
        let (give_back, permit) = (call.give_back(), call._permit.clone());
        self.finish(id, Err(error));
        if let Some(give_back) = give_back {
            self.submit(Call { _permit: permit, ..Call::new(give_back, now) });
        }
    }

    /// Handles a call whose keys no round can load together. A give-back is split into one for each
    /// key, and any other call is refused.
    pub(super) fn too_large(&mut self, call: CallId, now: Instant) {
        let Command::GiveBack { keys, id, call_id, ticket } = self.calls[&call].command.clone()
        else {
            let error = Error::too_many("the stored bytes of one call's keys", limits::CALL_BYTES);
            return self.abort(call, error, now);
        };
        self.remove(call);
        for key in keys {
            self.submit(Call::new(Command::GiveBack { keys: vec![key], id, call_id, ticket }, now));
        }
    }

    /// Fails every waiter with `Error::CutOff`, so that it tries another server, which may still
    /// reach the database.
    pub fn redirect_waiters(&mut self, now: Instant) {
        let waiting = self.calls.iter().filter(|(_, call)| call.is_waiting());
        let mut ids: Vec<_> = waiting.map(|(&id, _)| id).collect();
        // Sorted, so that a simulation replays exactly.
        ids.sort_unstable();
        let give_backs: Vec<_> = ids.iter().filter_map(|id| self.calls[id].give_back()).collect();
        for &id in &ids {
            let rows = self.calls[&id].lines.len();
            self.finish(id, Err(Error::CutOff));
            self.extra_rows.count(id, rows);
        }
        if !ids.is_empty() {
            let (waiters, until) = (ids.into_iter().collect(), now + limits::LONGEST_HOLD_UP);
            self.postponed.redirects.push(Redirect {
                waiters,
                give_backs,
                until,
                has_reconnected: false,
            });
        }
    }

    /// Starts the countdown to redirected waiters' give-backs. If the database was down for all
    /// servers, the heartbeat has given each a new life. The rows may then stay as long.
    pub fn heartbeat_succeeded(&mut self, alive_until: Instant) {
        for redirect in
            self.postponed.redirects.iter_mut().filter(|redirect| !redirect.has_reconnected)
        {
            (redirect.until, redirect.has_reconnected) = (redirect.until.max(alive_until), true);
        }
    }

    /// The deadline for the rows of redirected waiters, if any are kept. No heartbeat may extend
    /// this server's life beyond it. So whatever happens to the server, those rows block no line
    /// for longer.
    pub fn redirected_rows_deadline(&self, now: Instant) -> Option<Instant> {
        let redirects = self.postponed.redirects.iter();
        let binding =
            redirects.filter(|one| !one.has_reconnected || now < one.until + LONGEST_DEAD);
        binding.map(|redirect| redirect.until).min()
    }

    pub(super) fn give_back_redirected(&mut self, now: Instant) {
        let redirects = self.postponed.redirects.iter_mut();
        let over = redirects.filter(|redirect| redirect.due().is_some_and(|due| due <= now));
        let give_backs: Vec<_> = over.flat_map(|redirect| redirect.give_backs.drain(..)).collect();
        for give_back in give_backs {
            self.submit(Call::new(give_back, now));
        }
    }

    /// Handles a round whose load or commit failed. The callers of all queued calls get the error
    /// at once, except waiters, which stay in line. Give-backs are retried or quarantined.
    pub fn fail(&mut self, round: &[CallId], error: &Error, now: Instant) {
        let is_refusal = matches!(error, Error::Refused(_));
        let is_permanent = matches!(error, Error::Store(error) if !error.is_transient());
        let was_quarantine =
            round.iter().any(|id| self.calls.get(id).is_some_and(|call| call.is_quarantined));
        let (quarantined, others): (Vec<_>, Vec<_>) = round.iter().partition(|id| {
            (is_permanent || (was_quarantine && !is_refusal))
                && self.calls.get(id).is_some_and(Call::is_give_back)
        });
        quarantined.into_iter().for_each(|id| self.quarantine(id, now));
        self.retry(&others, now);
        if was_quarantine && !is_refusal {
            return;
        }
        for id in Vec::from_iter(self.queued_ids()) {
            let Some(call) = self.calls.get(&id) else { continue };
            if is_refusal {
                self.finish(id, Err(error.clone()));
            } else if (call.answer.is_some() || is_permanent) && !call.outlasts_outages() {
                self.abort(id, error.clone(), now);
            }
        }
    }

    fn quarantine(&mut self, id: CallId, now: Instant) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        // By then any lease of the call has run out, and `sweep_lines` finds any row.
        if now > call.received + limits::MAX_WAIT {
            self.remove(id);
            return;
        }
        (call.stage, call.must_load, call.is_quarantined) = (Stage::Parked, true, true);
        if let Command::GiveBack { call_id, .. } = call.command {
            // This give-back may never work, so let `wake_line` drop the waiter from each line
            // singly.
            self.extra_rows.forget(call_id);
        }
        self.postponed.quarantined.push_back(id);
        self.postponed.quarantine_due = Some(now + QUARANTINE_BACKOFF);
        self.postponed.quarantine_batch = 1;
    }

    /// Takes quarantined give-backs for the next round, if they are due. While other calls are
    /// queued, the quarantine gets at most every other round.
    pub(super) fn take_quarantined(&mut self, now: Instant) -> Option<Vec<CallId>> {
        let others_wait = self.queued_ids().next().is_some();
        let postponed = &mut self.postponed;
        let must_yield = std::mem::take(&mut postponed.last_round_was_quarantine) && others_wait;
        if must_yield || postponed.quarantined.is_empty() || postponed.quarantine_due? > now {
            return None;
        }
        let (mut taken, mut keys) = (Vec::new(), 0);
        while taken.len() < postponed.quarantine_batch
            && keys < ROUND_KEYS
            && let Some(id) = postponed.quarantined.pop_front()
        {
            let Some(call) = self.calls.get_mut(&id) else { continue };
            call.stage = Stage::Deciding;
            keys += call.command.keys().len();
            taken.push(id);
        }
        postponed.quarantine_batch = ROUND_KEYS.min(2 * postponed.quarantine_batch);
        postponed.last_round_was_quarantine = true;
        Some(taken)
    }
}
