//! Who gets a key, who waits and who is refused.

use std::collections::BTreeSet;

use super::{
    Acquire, Ask, Batch, Context, Head, LeaseState, Lock, Mode, Note, Refusal, Reply, Revision,
    Time, Waiter,
};
use crate::limits;

/// How a key stands to a caller who has no lease on it.
#[derive(Clone, Copy, PartialEq)]
enum Access {
    Open,
    Blocked,
    Unknown,
}

/// What a key remembers of a lease id.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Past {
    New,
    Holds,
    Ended,
}

impl Batch {
    pub(super) fn acquire(&mut self, at: &[usize], acquire: &Acquire) -> Result<Reply, Refusal> {
        let ask = &acquire.ask;
        for &index in at {
            self.locks[index].check_same_caller(ask)?;
            let waiter = self.locks[index].line.get(ask.id);
            if acquire.lines_joined > 0
                && waiter.is_some_and(|waiter| waiter.call_id != ask.call_id)
            {
                return Err(Refusal::Superseded);
            }
        }
        let reply = self.grant_or_queue(at, acquire);
        if reply.is_err() {
            at.iter().for_each(|&index| self.locks[index].leave_line(ask.id, &self.context));
        }
        reply
    }

    fn grant_or_queue(&mut self, at: &[usize], acquire: &Acquire) -> Result<Reply, Refusal> {
        let (ask, now) = (&acquire.ask, self.context.now);
        let pasts = || at.iter().map(|&index| self.locks[index].past(ask, now));
        if pasts().all(|past| past == Past::Holds) {
            return self.collect(at, ask);
        } else if pasts().any(|past| past != Past::New) {
            return Err(Refusal::Lost);
        }
        at.iter().try_for_each(|&index| self.locks[index].check_wanted(ask, now))?;

        let tickets = at.iter().filter_map(|&index| self.locks[index].ticket_of(ask, now));
        let ticket = tickets.clone().max();
        if tickets.count() < acquire.lines_joined {
            // Whatever took it out of the line, only its caller can put it back.
            return Err(Refusal::Superseded);
        }
        let access = |index: usize| self.locks[index].access(ask, ticket, now);
        let blocked = at.iter().copied().find(|&index| access(index) == Access::Blocked);
        if blocked.is_none() && at.iter().any(|&index| access(index) == Access::Unknown) {
            return Ok(Reply::Reload);
        }
        match (self.context.check_granting(), blocked) {
            (Ok(()), None) => {
                at.iter().try_for_each(|&index| self.locks[index].check_room())?;
                Ok(self.grant(at, ask))
            }
            _ if acquire.wait => self.queue(at, ask, ticket),
            (Err(recovering), _) => Err(recovering),
            (Ok(()), Some(index)) => {
                // The caller is not one of those in its own way.
                self.locks[index].leave_line(ask.id, &self.context);
                Err(self.locks[index].held(now))
            }
        }
    }

    pub(super) fn claim(
        &mut self,
        at: &[usize],
        count: usize,
        ask: &Ask,
    ) -> Result<Reply, Refusal> {
        let now = self.context.now;
        at.iter().try_for_each(|&index| self.locks[index].check_same_caller(ask))?;
        let past = |index: &usize| self.locks[*index].past(ask, now);
        if at.iter().any(|index| past(index) != Past::New) {
            let held: Vec<_> = at.iter().copied().filter(|at| past(at) == Past::Holds).collect();
            // An empty answer would say that nothing is free.
            return if held.is_empty() { Err(Refusal::Lost) } else { self.collect(&held, ask) };
        }
        self.context.check_granting()?;
        let access = |index: usize| self.locks[index].access(ask, None, now);
        let may_be_free = |&index: &usize| {
            self.locks[index].check_wanted(ask, now).is_ok() && access(index) != Access::Blocked
        };
        let free: Vec<_> = at.iter().copied().filter(may_be_free).take(count).collect();
        if free.iter().any(|&index| access(index) == Access::Unknown) {
            return Ok(Reply::Reload);
        }
        if !free.is_empty() {
            // Copies of the call on two servers may find different keys free. Both also write
            // one candidate that the lease id picks, so they conflict and only one of them commits.
            let mut candidates = at.to_vec();
            let (_, &mut anchor, _) = candidates
                .select_nth_unstable_by_key(ask.id.pick(at.len()), |&index| &self.locks[index].key);
            self.locks[anchor].touch(&self.context);
        }
        Ok(self.grant(&free, ask))
    }

    fn grant(&mut self, at: &[usize], ask: &Ask) -> Reply {
        let places = at.iter().filter_map(|&at| self.locks[at].place_of(ask.id, self.context.now));
        let (since, first) = (places.map(|(_, since)| since).min(), self.context.events.len());
        let grant = |&index: &usize| self.locks[index].grant(ask, None, &mut self.context);
        let grants = at.iter().map(grant).collect();
        self.context.events[first..].iter_mut().for_each(|event| event.waiting_since = since);
        Reply::Granted(grants)
    }

    /// Answers a repeat. It renews, so that its answer too rests on a commit of its own.
    fn collect(&mut self, at: &[usize], ask: &Ask) -> Result<Reply, Refusal> {
        let renew = |&index: &usize| {
            self.locks[index].renew(ask.id, None, Some(ask.call_id), &self.context)
        };
        at.iter().map(renew).collect::<Result<_, _>>().map(Reply::Granted)
    }

    fn queue(
        &mut self,
        at: &[usize],
        ask: &Ask,
        ticket: Option<Revision>,
    ) -> Result<Reply, Refusal> {
        let limit = self.context.line_limits.waiters_per_key;
        let is_full = |lock: &Lock| lock.record.waiting >= limit && lock.line.get(ask.id).is_none();
        // A call's first row is free, and those that it has with this server are already counted.
        let rows = at.iter().filter_map(|&index| self.locks[index].line.get(ask.id));
        let counted = rows.filter(|row| row.server == self.context.server).count().max(1);
        let lines = self.choose_lines(at, ask, ticket, counted + self.context.line_limits.rows);
        if lines.iter().any(|&index| is_full(&self.locks[index])) {
            return Err(Refusal::TooMany { what: "max_waiters_per_key", limit: limit as usize });
        }
        self.context.line_limits.rows -= lines.len().saturating_sub(counted);
        let ticket = ticket.unwrap_or_else(|| {
            self.context.tickets += 1;
            Revision::provisional(self.context.tickets)
        });
        for index in at {
            match lines.contains(index) {
                true => self.locks[*index].stand_in_line(ask, ticket, &self.context),
                false => self.locks[*index].leave_line(ask.id, &self.context),
            }
        }
        let keys = lines.into_iter().map(|index| self.locks[index].key.clone());
        Ok(Reply::Waiting(ticket, keys.collect()))
    }

    /// All of the caller's lines, if `most` rows are plenty. Otherwise one that blocks it, and those
    /// that it has stood in. So it gains a line each time that it misses a free key, and cannot starve.
    fn choose_lines(
        &self,
        at: &[usize],
        ask: &Ask,
        ticket: Option<Revision>,
        most: usize,
    ) -> BTreeSet<usize> {
        if at.len() + self.context.line_limits.headroom_rows <= most {
            return at.iter().copied().collect();
        }
        let now = self.context.now;
        let is_new = |index: usize| self.locks[index].ticket_of(ask, now).is_none();
        let is_open = |index: usize| self.locks[index].access(ask, ticket, now) != Access::Blocked;
        let needed = at.iter().copied().min_by_key(|&index| (is_open(index), is_new(index)));
        let kept = at.iter().copied().filter(|&index| !is_new(index) && Some(index) != needed);
        needed.into_iter().chain(kept).take(most).collect()
    }
}

impl Lock {
    pub(super) fn past(&self, ask: &Ask, now: Time) -> Past {
        match self.record.position(ask.id) {
            Some(index) if self.record.holders[index].lease.state == LeaseState::Held => {
                Past::Holds
            }
            None if self.note(ask.id, now) == Some(Note::Withdrawn) => Past::Ended,
            None if self.record.ended.was_released(ask.id, now).is_none() => Past::New,
            _ => Past::Ended,
        }
    }

    pub(super) fn check_same_caller(&self, ask: &Ask) -> Result<(), Refusal> {
        let holder = self.record.position(ask.id).map(|index| &self.record.holders[index].lease);
        let known = holder
            .map(|lease| (&lease.owner, lease.mode))
            .or_else(|| self.line.get(ask.id).map(|waiter| (&waiter.owner, waiter.mode)));
        match known {
            Some((owner, mode)) if !ask.terms.is_caller(owner, mode) => Err(Refusal::IdInUse),
            _ => Ok(()),
        }
    }

    /// The refusals that waiting would not cure.
    fn check_wanted(&self, ask: &Ask, now: Time) -> Result<(), Refusal> {
        if let Some(once) = &ask.terms.once
            && self.is_done(&once.mark, now)
        {
            return Err(Refusal::Done { key: self.key.clone(), mark: once.mark.clone() });
        }
        self.check_enabled()
    }

    fn check_room(&self) -> Result<(), Refusal> {
        if self.record.holders.len() >= limits::HOLDERS_PER_KEY {
            return Err(Refusal::TooMany {
                what: "holders of one key",
                limit: limits::HOLDERS_PER_KEY,
            });
        }
        Ok(())
    }

    /// Whether the caller could have the key, if it were first in line.
    pub fn has_room_for(&self, ask: &Ask, now: Time) -> bool {
        let holders = &self.record.holders;
        let limit = holders.iter().filter_map(|holder| holder.limit).chain(ask.terms.limit).min();
        let shares = ask.terms.mode == Mode::Shared
            && holders.iter().all(|holder| holder.lease.mode == Mode::Shared)
            && limit.is_none_or(|limit| holders.len() < limit as usize);
        let since = || self.place_of(ask.id, now).map_or(now, |(_, since)| since);
        (holders.is_empty() || shares)
            && self.run_about_to_start(now).is_none()
            && self.late_run_in_line(now).is_none_or(|due| since() < due)
    }

    /// Whether no waiter can be answered before `time`, unless another call changes the key.
    pub fn is_shut_until(&self, time: Time) -> bool {
        let record = &self.record;
        record.holders.iter().any(|holder| holder.lease.mode == Mode::Exclusive)
            && record.disabled.is_none()
            && record.next_change() >= time
            // A waiter may just have been withdrawn, or have had its work done.
            && self.memos.is_empty()
            && self.marks.is_empty()
    }

    fn ticket_of(&self, ask: &Ask, now: Time) -> Option<Revision> {
        self.place_of(ask.id, now).map(|(ticket, _)| ticket)
    }

    fn access(&self, ask: &Ask, ticket: Option<Revision>, now: Time) -> Access {
        if !self.has_room_for(ask, now) {
            return Access::Blocked;
        }
        match self.line.head() {
            Head::Nobody => Access::Open,
            // A ticket before the head's is that of a waiter who is back, or stands in other lines.
            Head::Waiter(head) if ticket.is_some_and(|ticket| ticket <= head.ticket) => {
                Access::Open
            }
            Head::Waiter(_) => Access::Blocked,
            Head::Unknown => Access::Unknown,
        }
    }

    fn stand_in_line(&mut self, ask: &Ask, ticket: Revision, context: &Context) {
        let before = self.line.get(ask.id);
        if before.is_some_and(|row| (row.ticket, row.call_id) == (ticket, ask.call_id)) {
            return;
        }
        let since = self.place_of(ask.id, context.now).map_or(context.now, |(_, since)| since);
        self.leave_line(ask.id, context);
        self.end_disconnection(ask.id);
        self.line.insert(Waiter {
            id: ask.id,
            ticket,
            server: context.server,
            alive_until: Time::NEVER,
            call_id: ask.call_id,
            owner: ask.terms.owner.clone(),
            mode: ask.terms.mode,
            since,
        });
        self.record.waiting += 1;
        self.touch(context);
    }
}
