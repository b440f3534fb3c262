//! The keys that are decided together, at one instant, and the door to the rules.

use std::collections::HashMap;

use super::{Command, Event, Key, Lock, Refusal, Reply, Revision, ServerId, Time};

/// How far the lines may grow.
#[derive(Clone, Copy, Debug)]
pub struct LineLimits {
    pub waiters_per_key: u32,
    /// How many more rows this server's waiters may have, beyond the first of each.
    pub rows: usize,
    /// So many of those rows are held back from a call that would join all its lines at once.
    pub headroom_rows: usize,
}

/// What holds for a whole batch, and what it has produced so far.
#[derive(Debug)]
pub struct Context {
    /// No later than the database's clock.
    pub now: Time,
    pub server: ServerId,
    /// No new lease is granted before then.
    pub paused_until: Time,
    pub line_limits: LineLimits,
    pub events: Vec<Event>,
    /// How many tickets were drawn. They are numbered from the same base as events.
    pub tickets: usize,
}

impl Context {
    pub fn new(now: Time, server: ServerId, paused_until: Time, line_limits: LineLimits) -> Self {
        Self { now, server, paused_until, line_limits, events: Vec::new(), tickets: 0 }
    }

    pub(super) fn next_revision(&self) -> Revision {
        Revision::provisional(self.events.len() + 1)
    }

    pub(super) fn check_granting(&self) -> Result<(), Refusal> {
        if self.now < self.paused_until {
            return Err(Refusal::Recovering { until: self.paused_until });
        }
        Ok(())
    }
}

#[derive(Debug)]
pub struct Batch {
    pub context: Context,
    pub locks: Vec<Lock>,
    indexes: HashMap<Key, usize>,
}

impl Batch {
    pub fn new(context: Context, locks: Vec<Lock>) -> Self {
        let indexes = locks.iter().enumerate().map(|(index, lock)| (lock.key.clone(), index));
        Self { context, indexes: indexes.collect(), locks }
    }

    /// The key's index in `locks`.
    pub fn index(&self, key: &Key) -> Option<usize> {
        self.indexes.get(key).copied()
    }

    /// Decides one command. Its keys must be in the batch, with the ids and the mark that it names.
    pub fn apply(&mut self, command: &Command) -> Result<Reply, Refusal> {
        let indexes: Vec<usize> = command.keys().iter().map(|key| self.indexes[key]).collect();
        let Self { context, locks, .. } = self;
        indexes.iter().for_each(|&index| locks[index].apply_time(context));
        let lock = &mut locks[indexes[0]];
        match command {
            Command::Acquire(acquire) => self.acquire(&indexes, acquire),
            Command::Claim { count, ask, .. } => self.claim(&indexes, *count, ask),
            Command::Renew { id, ttl, .. } => {
                Ok(Reply::Granted(vec![lock.renew(*id, *ttl, None, context)?]))
            }
            Command::Release(release) => Ok(Reply::Found(lock.release(release, context))),
            Command::GiveBack { id, call_id, ticket, .. } => {
                for index in indexes {
                    locks[index].give_back(*id, *call_id, *ticket, context);
                }
                Ok(Reply::Nothing)
            }
            Command::Inspect { .. } => Ok(Reply::Record(Box::new(lock.record.clone()))),
            Command::Sweep { dead, .. } => {
                lock.sweep(dead, context);
                Ok(Reply::Nothing)
            }
            Command::Revoke { token, immediate, reason, actor, .. } => {
                lock.revoke(*token, *immediate, reason, actor, context)
            }
            Command::Disable { reason, actor, .. } => Ok(lock.disable(reason, actor, context)),
            Command::Enable { reason, actor, .. } => Ok(lock.enable(reason, actor, context)),
            Command::Forget { mark, actor, .. } => Ok(lock.forget(mark, actor, context)),
            Command::Trigger(trigger) => lock.trigger(trigger, context),
            Command::ReportProgress { id, progress, .. } => {
                lock.report_progress(*id, progress, context)
            }
            Command::NextRun { offer, ask, .. } => lock.next_run(offer, ask, context),
            Command::AttendRun { id, stop, .. } => Ok(lock.attend_run(*id, *stop, context)),
            Command::StopRun { run_id, reason, actor, .. } => {
                lock.stop_run(run_id, reason, actor, context)
            }
            Command::DeleteJob { reason, actor, .. } => lock.delete_job(reason, actor, context),
            Command::LeaveJob { runner, .. } => Ok(lock.leave_job(*runner, context)),
        }
    }
}
