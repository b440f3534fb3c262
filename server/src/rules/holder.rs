//! A lease's life on its key: granted, renewed, then released, given back or expired.

use super::{
    Ask, CallId, Context, Event, EventKind, Grant, Lease, LeaseId, LeaseState, Lock, Note, Outcome,
    Refusal, Release, Revision, Text, Time, Ttl, record::Holder,
};

impl Holder {
    fn expiry_from(&self, now: Time, ttl: Ttl) -> Time {
        (now + ttl.get()).min(self.max_until.unwrap_or(Time::NEVER))
    }

    /// Lets go of the key, unless `min_hold` keeps it.
    fn cool_or_end(&mut self, now: Time) {
        match self.min_until {
            Some(until) if until > now && self.lease.state == LeaseState::Held => {
                (self.lease.state, self.lease.expires) = (LeaseState::Cooling, until);
            }
            _ => self.end(now),
        }
    }

    pub(super) fn end(&mut self, now: Time) {
        (self.lease.state, self.lease.expires) = (LeaseState::Ended, self.lease.expires.min(now));
    }
}

impl Lock {
    pub(super) fn grant(
        &mut self,
        ask: &Ask,
        run_id: Option<Text>,
        context: &mut Context,
    ) -> Grant {
        let (terms, now) = (&ask.terms, context.now);
        self.leave_line(ask.id, context);
        self.end_disconnection(ask.id);
        let mut holder = Holder {
            id: ask.id,
            lease: Lease {
                owner: terms.owner.clone(),
                token: context.next_revision(),
                mode: terms.mode,
                state: LeaseState::Held,
                acquired: now,
                renewed: None,
                expires: now,
                ttl: terms.ttl,
                metadata: terms.metadata.clone(),
            },
            call_id: Some(ask.call_id),
            limit: terms.limit,
            max_until: terms.max_hold.map(|span| now + span),
            min_until: terms.min_hold.map(|span| now + span),
            once: terms.once.clone(),
            run_id,
            released: false,
        };
        holder.lease.expires = holder.expiry_from(now, terms.ttl);
        self.commit_before = self.commit_before.min(holder.lease.expires);
        let before = self.record.last_owner.replace(terms.owner.clone());
        self.record.transitions += i64::from(before.is_some_and(|owner| owner != terms.owner));
        let grant = Grant { key: self.key.clone(), lease: holder.lease.clone() };
        self.record.holders.push(holder);
        self.report(self.record.holders.len() - 1, EventKind::Acquired, context).actor =
            terms.actor.clone();
        grant
    }

    pub(super) fn renew(
        &mut self,
        id: LeaseId,
        ttl: Option<Ttl>,
        call_id: Option<CallId>,
        context: &Context,
    ) -> Result<Grant, Refusal> {
        let index = self.record.position(id).ok_or(Refusal::Lost)?;
        let holder = &mut self.record.holders[index];
        if holder.lease.state != LeaseState::Held {
            return Err(Refusal::Lost);
        }
        self.commit_before = self.commit_before.min(holder.lease.expires);
        let expires = holder.expiry_from(context.now, ttl.unwrap_or(holder.lease.ttl));
        holder.lease.expires = holder.lease.expires.max(expires);
        holder.lease.renewed = Some(context.now);
        if holder.call_id != call_id {
            holder.call_id = None;
        }
        let lease = holder.lease.clone();
        match holder.call_id {
            Some(_) => self.touch(context),
            None => self.note_renewal(index),
        }
        Ok(Grant { key: self.key.clone(), lease })
    }

    /// Whether the lease was still good. It always writes: an id that it does not know may be on
    /// its way, and a repeat must not answer from a commit that no standby has yet.
    pub(super) fn release(&mut self, release: &Release, context: &mut Context) -> bool {
        let (id, now) = (release.id, context.now);
        self.touch(context);
        self.leave_line(id, context);
        let index = self.record.position(id);
        if index.is_none() {
            self.end_work(id);
        }
        let is_unknown = index.is_none() && self.record.ended.was_released(id, now).is_none();
        if release.unused || is_unknown {
            // Its call may still be waiting, or on its way.
            self.remember(id, Note::Withdrawn, context);
        }
        let Some(index) =
            index.filter(|&at| self.record.holders[at].lease.state != LeaseState::Cooling)
        else {
            return self.record.ended.was_released(id, now).unwrap_or_else(|| {
                self.record.ended.remember_withdrawal(id, now);
                false
            });
        };
        let holder = &mut self.record.holders[index];
        let released = holder.lease.state == LeaseState::Held;
        self.commit_before = self.commit_before.min(holder.lease.expires);
        if release.unused && released {
            self.remember_end(id, true, now);
            self.end_unused(index, context);
            return true;
        }
        holder.cool_or_end(now);
        holder.released = released;
        let succeeded = released && release.outcome == Some(Outcome::Succeeded);
        let done = holder.once.clone().filter(|_| succeeded);
        if let Some(once) = &done {
            self.mark_done(&once.mark, once.remember.map_or(Time::NEVER, |span| now + span));
        }
        self.remember_end(id, released, now);
        let event = self.report(index, EventKind::Released, context);
        event.outcome = release.outcome;
        event.message = release.message.clone();
        event.exit_code = release.exit_code;
        event.actor = release.actor.clone();
        event.once = done.map(|once| once.mark);
        self.end_run(event);
        released
    }

    /// The id is not remembered as ended, since the caller may be about to repeat the call. It
    /// always writes, so that a commit of the call that is still on its way finds the key changed.
    pub(super) fn give_back(
        &mut self,
        id: LeaseId,
        call_id: CallId,
        ticket: Option<Revision>,
        context: &mut Context,
    ) {
        self.touch(context);
        let row = self.line.get(id).filter(|waiter| waiter.call_id == call_id);
        if let Some(disconnected) =
            row.map(|row| Note::Disconnected { ticket: row.ticket, since: row.since })
        {
            self.leave_line(id, context);
            self.remember(id, disconnected, context);
        }
        let Some(index) = self.record.position(id) else { return };
        let holder = &self.record.holders[index];
        if holder.call_id == Some(call_id) && holder.lease.state == LeaseState::Held {
            self.end_unused(index, context);
            if let Some(ticket) = ticket {
                self.remember(id, Note::Disconnected { ticket, since: context.now }, context);
            }
        }
    }

    fn end_unused(&mut self, index: usize, context: &mut Context) {
        let holder = &mut self.record.holders[index];
        holder.end(context.now);
        if let Some(run_id) = holder.run_id.take() {
            self.offer_run_again(&run_id);
        }
        self.report(index, EventKind::Released, context).message =
            Some("given back: its caller left before the answer".into());
    }

    pub(super) fn expire_holders(&mut self, context: &mut Context) {
        let now = context.now;
        while let Some(index) = self.record.holders.iter().position(|one| one.lease.expires <= now)
        {
            if self.reach_time_limit(index, context) {
                continue;
            }
            let holder = &mut self.record.holders[index];
            let (id, was, released) = (holder.id, holder.lease.state, holder.released);
            holder.cool_or_end(now);
            if was != LeaseState::Cooling {
                self.remember_end(id, false, now);
            }
            let kind = if released { EventKind::Released } else { EventKind::Expired };
            let event = self.report(index, kind, context);
            event.message = (was == LeaseState::Cooling).then(|| "its min_hold has passed".into());
            self.end_run(event);
        }
    }

    /// Tells of the holder as it now is, and drops it if it has ended.
    pub(super) fn report<'a>(
        &mut self,
        index: usize,
        kind: EventKind,
        context: &'a mut Context,
    ) -> &'a mut Event {
        let event = self.emit(kind, context);
        let holder = &self.record.holders[index];
        event.lease = Some(holder.lease.clone());
        event.run_id = holder.run_id.clone();
        if holder.lease.state == LeaseState::Ended {
            self.record.holders.remove(index);
        }
        event
    }
}
