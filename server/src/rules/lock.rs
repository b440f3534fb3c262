//! One key as a batch works on it, and the steps that several commands share.

use std::collections::BTreeMap;

use super::{
    Contention, Context, Event, EventKind, Head, Key, LeaseId, Line, Memo, Record, Refusal,
    Renewals, Revision, Text, Time,
};

/// What is known of a `once` mark.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mark {
    pub done_until: Time,
    pub changed: bool,
    /// Only then may a write shorten what is stored, which a Release has not loaded.
    pub forgotten: bool,
}

#[derive(Clone, Debug)]
pub struct Lock {
    pub key: Key,
    /// The base of the commit that last wrote the key, or zero if it has no row.
    pub version: Revision,
    pub record: Record,
    pub line: Line,
    /// At least the marks and memos that could change the answer to one of the batch's commands.
    pub marks: BTreeMap<Text, Mark>,
    pub memos: BTreeMap<LeaseId, Memo>,
    /// How the record differs from the one last stored whole. None if in more than renewals.
    pub(super) renewals: Option<Renewals>,
    pub(super) ended_in_batch: usize,
    pub changed: bool,
    /// Its row is to be deleted.
    pub is_deleted: bool,
    /// The changes rest on a lease that ends then, so they must commit before.
    pub commit_before: Time,
}

impl Lock {
    /// From the record and the renewals as they are stored.
    pub fn stored(key: Key, version: Revision, mut record: Record, renewals: Renewals) -> Self {
        record.apply(&renewals);
        let renewals = (!record.is_provisional()).then_some(renewals);
        record.resolve(version);
        Self { version, record, renewals, ..Self::absent(key) }
    }

    pub fn absent(key: Key) -> Self {
        let (version, record, line, marks, memos, renewals, changed, is_deleted) =
            Default::default();
        let commit_before = Time::NEVER;
        Self {
            key,
            version,
            record,
            line,
            marks,
            memos,
            renewals,
            ended_in_batch: 0,
            changed,
            is_deleted,
            commit_before,
        }
    }

    pub fn is_done(&self, name: &str, now: Time) -> bool {
        self.marks.get(name).is_some_and(|mark| mark.done_until > now)
    }

    /// Makes it what a load would now return.
    pub fn committed(&mut self, base: Revision) {
        if self.is_deleted {
            *self = Self::absent(self.key.clone());
        } else if self.changed {
            if self.renewals_to_store().is_none() {
                self.renewals = (!self.record.is_provisional()).then(Renewals::new);
            }
            self.version = base;
            self.record.resolve(base);
            self.line.committed(base);
            for mark in self.marks.values_mut() {
                (mark.changed, mark.forgotten) = (false, false);
            }
            for memo in self.memos.values_mut() {
                memo.changed = false;
                memo.note.resolve(base);
            }
        }
        (self.changed, self.commit_before, self.ended_in_batch) = (false, Time::NEVER, 0);
    }

    /// Applies what time has done.
    pub(super) fn apply_time(&mut self, context: &mut Context) {
        self.expire_holders(context);
        self.settle_job(context);
    }

    pub(super) fn sweep(&mut self, dead: &[LeaseId], context: &Context) {
        for &id in dead {
            if self.line.get(id).is_some_and(|waiter| waiter.alive_until <= context.now) {
                self.leave_line(id, context);
            }
        }
        if self.version != Revision::default() && self.record.idle_at() <= context.now {
            (self.changed, self.is_deleted) = (true, true);
        }
    }

    pub(super) fn touch(&mut self, context: &Context) {
        (self.changed, self.is_deleted, self.record.changed) = (true, false, context.now);
        self.renewals = None;
    }

    /// For an answer that may repeat an earlier one. That one's commit may be visible here and not
    /// yet on a standby. A commit of its own waits for both.
    pub(super) fn confirm(&mut self, context: &Context) {
        if self.version != Revision::default() {
            self.touch(context);
        }
    }

    pub(super) fn emit<'a>(&mut self, kind: EventKind, context: &'a mut Context) -> &'a mut Event {
        self.touch(context);
        let mut event = Event::new(self.key.clone(), kind, context.now);
        event.revision = context.next_revision();
        event.previous = std::mem::replace(&mut self.record.last_event, event.revision);
        let index = context.events.len();
        context.events.push(event);
        &mut context.events[index]
    }

    pub(super) fn leave_line(&mut self, id: LeaseId, context: &Context) {
        if self.line.remove(id).is_some() {
            self.record.waiting = self.record.waiting.saturating_sub(1);
            self.touch(context);
        }
    }

    pub(super) fn mark_done(&mut self, name: &Text, until: Time) {
        let mark = self.marks.entry(name.clone()).or_default();
        (mark.done_until, mark.changed) = (mark.done_until.max(until), true);
    }

    pub(super) fn check_enabled(&self) -> Result<(), Refusal> {
        match &self.record.disabled {
            Some(reason) => {
                Err(Refusal::Disabled { key: self.key.clone(), reason: reason.clone() })
            }
            None => Ok(()),
        }
    }

    pub(super) fn held(&self, now: Time) -> Refusal {
        let (next, waiters) = match self.line.head() {
            Head::Nobody => (None, 0),
            Head::Waiter(waiter) => (Some(waiter.owner.clone()), self.record.waiting),
            Head::Unknown => (None, self.record.waiting),
        };
        Refusal::Held(Box::new(Contention {
            key: self.key.clone(),
            holder: self.record.holders.first().map(|holder| holder.lease.clone()),
            holders: self.record.holders.len(),
            is_stopping: self.record.holding_run().is_some_and(|run| run.ended.is_some()),
            next,
            waiters,
            run: self
                .run_about_to_start(now)
                .map(|run| (run.triggered_by.clone(), run.triggered))
                .or_else(|| {
                    // A retry is told of below.
                    let due = self.late_run_in_line(now).filter(|_| self.run_to_retry().is_none());
                    due.map(|due| (None, due))
                }),
            retry_at: self.run_to_retry().and_then(|run| run.retry_at),
        }))
    }
}
