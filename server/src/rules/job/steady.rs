//! A job is steady while no run waits and its runners agree. A runner's poll then changes no record.
//! The engine only stores the runner's last-seen time, which the store adds to each record it reads.
//!
//! Servers before 0.1.2 read no last-seen times. For them, a steady runner's `seen` lies up to
//! 10 minutes ahead, and a poll rewrites the record when that time is reached.

use crate::{
    limits,
    rules::{Job, LeaseId, Lock, Offer, Record, Revision, RunState, Time},
};

/// A poll changed no record, so the engine must store its last-seen time. The runner's next polls get
/// the same answer while the key is at `version`, and until `until`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Steady {
    pub version: Revision,
    pub until: Time,
}

impl Job {
    /// If so, no runner's death changes what the others are told, or who may have the key.
    fn is_steady(&self) -> bool {
        let agrees = |offer: &Offer| offer.schedule == self.schedule && offer.policy == self.policy;
        self.in_state(RunState::Pending).is_none()
            && self.late_run_due(self.offered).is_none()
            && self.runners.iter().all(|runner| agrees(&runner.offer))
    }

    /// Follows a poll that was recorded.
    pub(super) fn mark_steady(&mut self, id: LeaseId, now: Time) {
        if self.is_steady()
            && let Some(runner) = self.runner_mut(Some(id))
        {
            (runner.polled, runner.seen) = (Some(now), now + limits::STEADY_REWRITE_EVERY);
        }
    }
}

impl Record {
    /// Each steady runner, and the time of its last poll, for its last-seen time to raise.
    pub fn steady_runners(&mut self) -> impl Iterator<Item = (LeaseId, &mut Time)> {
        let runners = self.job.iter_mut().flat_map(|job| &mut job.runners);
        runners.filter_map(|runner| Some((runner.offer.id, runner.polled.as_mut()?)))
    }
}

impl Lock {
    /// None if the poll must be recorded.
    pub(super) fn steady(&self, offer: &Offer, now: Time) -> Option<Steady> {
        let job = self.record.job.as_ref().filter(|job| job.is_steady())?;
        let runner = job.runners.iter().find(|runner| runner.offer == *offer)?;
        let until = runner.seen.min(self.record.next_change());
        let are_all_there = job.runners(now).count() == job.runners.len();
        (runner.polled.is_some() && now < until && are_all_there)
            .then_some(Steady { version: self.version, until })
    }
}
