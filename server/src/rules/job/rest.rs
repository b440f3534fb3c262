//! A job is at rest while no run waits and its runners agree. A poll then changes no record. The
//! engine stores it as a sighting, and the store adds the sightings to each record that it reads.
//!
//! Servers before 0.1.2 read no sightings. For them a resting runner's `seen` lies ahead.

use crate::{
    limits,
    rules::{Job, LeaseId, Lock, Offer, Record, Revision, RunState, Time},
};

/// A poll was not recorded, and needs a sighting. The runner's next polls get the same answer for as
/// long as this holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rest {
    /// The key's.
    pub version: Revision,
    pub until: Time,
}

impl Job {
    /// If so, no runner's death changes what the others are told, or who may have the key.
    fn is_at_rest(&self) -> bool {
        let agrees = |offer: &Offer| offer.schedule == self.schedule && offer.policy == self.policy;
        self.in_state(RunState::Pending).is_none()
            && self.late_run_due(self.offered).is_none()
            && self.runners.iter().all(|runner| agrees(&runner.offer))
    }

    /// Follows a poll that was recorded.
    pub(super) fn let_rest(&mut self, id: LeaseId, now: Time) {
        if self.is_at_rest()
            && let Some(runner) = self.runner_mut(Some(id))
        {
            (runner.polled, runner.seen) = (Some(now), now + limits::RUNNER_REST);
        }
    }
}

impl Record {
    /// Each runner at rest, and the time of its last poll, for a sighting to raise.
    pub fn resting_runners(&mut self) -> impl Iterator<Item = (LeaseId, &mut Time)> {
        let runners = self.job.iter_mut().flat_map(|job| &mut job.runners);
        runners.filter_map(|runner| Some((runner.offer.id, runner.polled.as_mut()?)))
    }
}

impl Lock {
    /// None if the poll must be recorded.
    pub(super) fn rest(&self, offer: &Offer, now: Time) -> Option<Rest> {
        let job = self.record.job.as_ref().filter(|job| job.is_at_rest())?;
        let runner = job.runners.iter().find(|runner| runner.offer == *offer)?;
        let until = runner.seen.min(self.record.next_change());
        let are_all_there = job.runners(now).count() == job.runners.len();
        (runner.polled.is_some() && now < until && are_all_there)
            .then_some(Rest { version: self.version, until })
    }
}
