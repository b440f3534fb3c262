//! When each lease is renewed, and when it counts as lost. It is handed the time.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use crate::{Loss, MAX_BATCH};

/// Under 10 s, so that a holder with a long TTL hears of a database rewind within the pause after it.
const LONGEST_INTERVAL: Duration = Duration::from_secs(9);
/// The clocks here and at the database may differ in rate by one part in this many.
const DRIFT: u32 = 500;
const FIRST_RETRY: Duration = Duration::from_millis(20);

/// A lease as the service granted it.
#[derive(Clone, Copy, Debug)]
pub struct Grant {
    /// When the call was sent. The lease cannot have begun earlier.
    pub sent: Instant,
    /// How long from `sent` the service promised.
    pub valid_for: Duration,
    /// The lease's TTL.
    pub ttl: Duration,
    /// The lease's longest hold.
    pub max_hold: Option<Duration>,
}

impl Grant {
    /// The time that a fresh lease has.
    pub fn span(&self) -> Duration {
        self.ttl.min(self.max_hold.unwrap_or(Duration::MAX))
    }

    /// When the holder must count the lease as lost: a margin before the service does, for clock
    /// drift, late timers and stopping the work.
    pub fn deadline(&self) -> Instant {
        let margin = (self.span() / 10).min(Duration::from_secs(1)) + self.valid_for / DRIFT;
        self.sent + self.valid_for.saturating_sub(margin)
    }

    /// Whether a long wait or a slow answer has eaten so much that the lease needs renewing first.
    pub fn is_stale(&self, now: Instant) -> bool {
        self.deadline().saturating_duration_since(now) < self.span() / 4 * 3
    }

    /// What it means if the deadline passes. Only the longest hold makes the service promise much
    /// less than a TTL.
    pub fn lapse(&self) -> Loss {
        let capped = |max_hold| max_hold <= self.ttl || self.valid_for < self.ttl / 10 * 9;
        if self.max_hold.is_some_and(capped) { Loss::MaxHold } else { Loss::Expired }
    }

    pub(crate) fn interval(&self) -> Duration {
        (self.span() / 3).min(LONGEST_INTERVAL)
    }

    /// How long to wait for a renewal's answer before sending another beside it.
    pub(crate) fn patience(&self) -> Duration {
        (self.span() / 8).clamp(FIRST_RETRY, Duration::from_secs(2))
    }
}

/// One BatchRenew to send now.
#[derive(Clone, Debug)]
pub struct Batch {
    /// The leases, by the numbers that they were inserted with.
    pub leases: Vec<u64>,
    /// When the batch was made. Its answers count from here.
    pub sent: Instant,
    /// If there is no answer by then, the next batch should go to another server. A late answer
    /// still counts.
    pub patience: Duration,
}

/// What a holder must be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// The lease has this new deadline, and would be lost in this way if it passed.
    Extended(Instant, Loss),
    /// The lease is lost, and has left the schedule.
    Lost(Loss),
}

/// What is due.
#[derive(Debug, Default)]
pub struct Tick {
    /// The renewals to send.
    pub batches: Vec<Batch>,
    /// The leases whose deadlines have passed.
    pub lost: Vec<(u64, Loss)>,
}

#[derive(Debug)]
struct Entry {
    grant: Grant,
    deadline: Instant,
    due: Instant,
    /// When the latest renewal was sent, if it has not succeeded.
    attempt: Option<Instant>,
    failures: u32,
}

/// The renewals of all of a client's leases.
#[derive(Debug)]
pub struct Schedule {
    entries: BTreeMap<u64, Entry>,
    /// Nothing is due before this. It may be early, which costs one idle tick.
    wake: Option<Instant>,
    jitter: fastrand::Rng,
}

impl Schedule {
    /// An empty schedule. The seed drives its jitter.
    pub fn new(seed: u64) -> Self {
        Self { entries: BTreeMap::new(), wake: None, jitter: fastrand::Rng::with_seed(seed) }
    }

    /// Starts renewing a lease, whose deadline is [`Grant::deadline`].
    pub fn insert(&mut self, lease: u64, grant: Grant, now: Instant) {
        let deadline = grant.deadline();
        let left = (grant.sent + grant.valid_for).saturating_duration_since(now);
        let due = now + grant.interval().saturating_sub(grant.span().saturating_sub(left));
        self.entries.insert(lease, Entry { grant, deadline, due, attempt: None, failures: 0 });
        self.wake_by(due.min(deadline));
    }

    /// Stops renewing a lease. Answers that are still on their way are ignored.
    pub fn remove(&mut self, lease: u64) {
        self.entries.remove(&lease);
    }

    /// When to call [`Schedule::tick`] next.
    pub fn next_tick(&self) -> Option<Instant> {
        self.wake
    }

    /// Says what is due.
    pub fn tick(&mut self, now: Instant) -> Tick {
        let mut tick = Tick::default();
        if self.wake.is_none_or(|wake| now < wake) {
            return tick;
        }
        self.entries.retain(|&lease, entry| {
            let live = now < entry.deadline;
            tick.lost.extend((!live).then(|| (lease, entry.grant.lapse())));
            live
        });
        for (_, lease) in self.to_renew(now) {
            let Some(entry) = self.entries.get_mut(&lease) else { continue };
            let patience = entry.grant.patience();
            (entry.attempt, entry.due) = (Some(now), now + patience);
            match tick.batches.last_mut().filter(|batch| batch.leases.len() < MAX_BATCH) {
                Some(batch) => {
                    batch.leases.push(lease);
                    batch.patience = batch.patience.min(patience);
                }
                None => tick.batches.push(Batch { leases: vec![lease], sent: now, patience }),
            }
        }
        self.wake = self.entries.values().map(|entry| entry.due.min(entry.deadline)).min();
        tick
    }

    /// Takes the answer for one lease of a batch: its `valid_for`, or `None` if it has ended.
    pub fn answered(
        &mut self,
        lease: u64,
        sent: Instant,
        valid_for: Option<Duration>,
        now: Instant,
    ) -> Option<Change> {
        let entry = self.entries.get_mut(&lease)?;
        // The holder may have seen the deadline pass, and what was lost stays lost.
        let lapsed = now >= entry.deadline;
        let Some(valid_for) = valid_for.filter(|_| !lapsed) else {
            let loss = if lapsed { entry.grant.lapse() } else { Loss::Ended };
            self.entries.remove(&lease);
            return Some(Change::Lost(loss));
        };
        if sent < entry.grant.sent {
            return None;
        }
        entry.grant = Grant { sent, valid_for, ..entry.grant };
        entry.deadline = entry.deadline.max(entry.grant.deadline());
        (entry.attempt, entry.failures, entry.due) = (None, 0, sent + entry.grant.interval());
        let (due, change) = (entry.due, Change::Extended(entry.deadline, entry.grant.lapse()));
        self.wake_by(due);
        Some(change)
    }

    /// Takes the failure of a batch, whose leases are tried again soon.
    pub fn failed(&mut self, batch: &Batch, now: Instant) {
        // One draw for the whole batch keeps it together.
        let jitter = 0.5 + self.jitter.f64() / 2.0;
        for lease in &batch.leases {
            let Some(entry) = self.entries.get_mut(lease) else { continue };
            if entry.attempt == Some(batch.sent) {
                let delay = FIRST_RETRY * (1 << entry.failures.min(8));
                let due = now + delay.min(entry.grant.patience()).mul_f64(jitter);
                (entry.due, entry.failures) = (due, entry.failures.saturating_add(1));
                self.wake_by(due);
            }
        }
    }

    /// Leases that would soon be due fill up the last batch, so that they come to share calls. Any
    /// more would gather all of a large client's renewals into one burst.
    fn to_renew(&self, now: Instant) -> Vec<(Instant, u64)> {
        let near = self.entries.iter().filter(|(_, entry)| {
            entry.due <= now + entry.attempt.map_or(entry.grant.interval() / 2, |_| Duration::ZERO)
        });
        let mut near: Vec<_> = near.map(|(&lease, entry)| (entry.due, lease)).collect();
        let room = near.iter().filter(|(due, _)| *due <= now).count().next_multiple_of(MAX_BATCH);
        if room < near.len() {
            near.select_nth_unstable(room);
            near.truncate(room);
        }
        near
    }

    fn wake_by(&mut self, time: Instant) {
        self.wake = Some(self.wake.map_or(time, |wake| wake.min(time)));
    }
}

#[cfg(test)]
mod tests;
