//! A lane's cache: keys as this server last saw them, and the database's clock as it last read it.
//!
//! The cache lets a round skip its load, and decide optimistically on an `Assumption`. No call is
//! answered from the cache alone: the commit checks each key's version first.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use crate::rules::{Key, Lock, ServerId, Time};

/// The cache has two halves. When the newer holds about this many keys and holders, or reaches this
/// age, the older is dropped and the newer replaces it.
const MAX_WEIGHT: usize = 8192;
const MAX_AGE: Duration = Duration::from_secs(5);

/// An assumption is used while at most this share of its uses is wrong. A wrong one wastes a
/// commit, and a load costs about a quarter of that. Behind a load balancer, this rule gives a lone
/// caller 1.4 times the rate.
const MAX_MISS_RATE: f32 = 0.25;
/// The weight of the latest outcome in the moving average of misses.
const SMOOTHING: f32 = 1.0 / 16.0;

/// What a round assumes of a key that it does not load. Behind a load balancer some assumptions are
/// nearly always wrong, so each has its own miss rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Assumption {
    /// A key that is not in the cache does not exist.
    Absent,
    /// No other server has written the key since it was cached.
    Untouched,
    /// As `Untouched`, for a Renew or Release by one of the cached holders.
    StillHeld,
}

#[derive(Debug, Default)]
pub(super) struct Cache {
    /// Indexed by `Assumption`: how often it has lately been wrong, or would have been if used.
    miss_rates: [f32; 3],
    newer: HashMap<Key, Lock>,
    older: HashMap<Key, Lock>,
    /// The keys and holders that have been put into `newer`.
    weight: usize,
    newer_since: Option<Instant>,
    /// A time that the database's clock had reached, the instant by which it had, and the time
    /// until which grants were paused.
    clock: Option<(Time, Instant, Time)>,
}

impl Cache {
    pub fn is_reliable(&self, assumption: Assumption) -> bool {
        self.miss_rates[assumption as usize] <= MAX_MISS_RATE
    }

    pub fn record_outcome(&mut self, assumption: Assumption, was_right: bool) {
        let rate = &mut self.miss_rates[assumption as usize];
        *rate += SMOOTHING * (f32::from(!was_right) - *rate);
    }

    /// A round removes its keys from the cache. `settle` puts back those that the database
    /// confirmed.
    pub fn take(&mut self, key: &Key) -> Option<Lock> {
        self.newer.remove(key).or_else(|| self.older.remove(key))
    }

    /// Caches the key, unless it can change while its version stays the same. That is so if another
    /// server's waiter is in line, since that server may die, and for a job, since its runners'
    /// last-seen times are stored apart.
    pub fn insert(&mut self, mut lock: Lock, server: ServerId, now: Instant) {
        if !lock.line.is_all_with(server, lock.record.waiting) || lock.record.job.is_some() {
            return;
        }
        if self.weight > MAX_WEIGHT || self.newer_since.is_none_or(|since| now - since > MAX_AGE) {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
            (self.weight, self.newer_since) = (0, Some(now));
        }
        lock.marks.clear();
        lock.memos.clear();
        self.weight += 1 + lock.record.holders.len();
        self.newer.insert(lock.key.clone(), lock);
    }

    pub fn set_clock(&mut self, clock: Time, received: Instant, paused_until: Time) {
        self.clock = Some((clock, received, paused_until));
    }

    /// An estimate of the database's clock, and the time until which grants are paused. None until
    /// a load has read the clock. The estimate runs 0.05% slow, since one that is ahead makes the
    /// commit stale.
    pub fn clock(&self, now: Instant) -> Option<(Time, Time)> {
        let (clock, received, paused_until) = self.clock?;
        Some((clock + (now - received).mul_f64(0.9995), paused_until))
    }
}
