//! Keys as this server last saw them, and the database's clock as it last read it. They spare a
//! load. Nothing is answered from them until a commit has verified it.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use crate::rules::{Key, Lock, ServerId, Time};

/// A generation holds about this many keys and holders, or is this old.
const WEIGHT: usize = 8192;
const AGE: Duration = Duration::from_secs(5);

/// A miss costs a commit and a load, and a load before each commit costs about a quarter of that.
const MOST_MISSES: f32 = 0.25;
/// How much the latest guess counts in the share of misses.
const LATEST: f32 = 1.0 / 16.0;

/// What a guess rests on. Behind a load balancer some of these are nearly always wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Bet {
    /// A key that this server has not seen lately does not exist.
    Absent,
    /// No other server has written the key since this one did.
    Untouched,
    /// The same, of a key that the caller holds.
    StillHeld,
}

#[derive(Debug, Default)]
pub(super) struct Guesses {
    /// By `Bet`: the share that has lately been wrong, or would have been.
    misses: [f32; 3],
    young: HashMap<Key, Lock>,
    old: HashMap<Key, Lock>,
    weight: usize,
    born: Option<Instant>,
    /// A time that the database's clock had passed by that instant, and the end of the pause.
    clock: Option<(Time, Instant, Time)>,
}

impl Guesses {
    pub fn is_worth(&self, bet: Bet) -> bool {
        self.misses[bet as usize] <= MOST_MISSES
    }

    pub fn score(&mut self, bet: Bet, was_right: bool) {
        let misses = &mut self.misses[bet as usize];
        *misses += LATEST * (f32::from(!was_right) - *misses);
    }

    pub fn take(&mut self, key: &Key) -> Option<Lock> {
        self.young.remove(key).or_else(|| self.old.remove(key))
    }

    /// Another server's waiter can die without a trace on the key, so such a line is not kept.
    /// Nor is a job, since its runners' sightings leave no trace on the key either.
    pub fn keep(&mut self, mut lock: Lock, server: ServerId, now: Instant) {
        if !lock.line.is_all_with(server, lock.record.waiting) || lock.record.job.is_some() {
            return;
        }
        if self.weight > WEIGHT || self.born.is_none_or(|born| now - born > AGE) {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
            (self.weight, self.born) = (0, Some(now));
        }
        lock.marks.clear();
        lock.memos.clear();
        self.weight += 1 + lock.record.holders.len();
        self.young.insert(lock.key.clone(), lock);
    }

    pub fn set_clock(&mut self, clock: Time, heard: Instant, paused_until: Time) {
        self.clock = Some((clock, heard, paused_until));
    }

    /// The time, erring early, and the end of the pause.
    pub fn clock(&self, now: Instant) -> Option<(Time, Time)> {
        let (clock, heard, paused_until) = self.clock?;
        Some((clock + (now - heard).mul_f64(0.9995), paused_until))
    }
}
