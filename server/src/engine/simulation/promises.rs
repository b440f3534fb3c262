//! The promises to callers that no single commit shows, checked against the tables.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::database::Database;
use crate::{
    limits,
    rules::{CallId, Key, LeaseId, ServerId, Time, Token},
};

/// Promise 5 of `docs/guarantees.md`: the longest that a dead waiter holds up a line.
const HOLD_UP: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Promises {
    /// The `count` of each Claim.
    pub counts: BTreeMap<LeaseId, usize>,
    /// When a Release of the id was decided, if it was answered and found no lease.
    pub withdrawn: BTreeMap<(Key, LeaseId), Time>,
    /// When each waiting call was redirected, or died with its server.
    pub abandoned: BTreeMap<CallId, Time>,
    /// The leases that were revoked with `immediate`, whose holders need not know first.
    pub cut_short: BTreeSet<Token>,
    /// When each key was last held or wanted: as all servers saw it, or as the one with that id
    /// did.
    contended: BTreeMap<(Key, Option<i64>), Time>,
}

impl Promises {
    /// Promise 9 of `docs/guarantees.md`: a key that was refused as held was busy during the call.
    pub fn assert_contended(&self, key: &Key, server: ServerId, since: Time) {
        let last = [None, Some(server.0)].map(|by| self.contended.get(&(key.clone(), by)));
        assert!(last.into_iter().max().flatten() >= Some(&since), "{key:?} was not busy");
    }

    pub fn check(&mut self, database: &mut Database, clock: Time) {
        self.contended.extend(database.briefly_wanted.drain(..).map(|key| ((key, None), clock)));
        for (key, by) in database.contention(clock) {
            self.contended.insert((key.clone(), by.map(|server| server.0)), clock);
        }
        let mut claimed = BTreeMap::<_, usize>::new();
        for (key, holder) in database.holders() {
            if let Some(&count) = self.counts.get(&holder.id) {
                let held = claimed.entry(holder.id).or_default();
                *held += usize::from(holder.lease.expires > clock);
                assert!(*held <= count, "claimed too much: {held} keys for a count of {count}");
            }
            if let Some(&at) = self.withdrawn.get(&(key.clone(), holder.id)) {
                let is_remembered = at > database.rewound && clock < at + limits::ENDED_MEMORY;
                assert!(!is_remembered, "withdrawn but granted: {holder:?}");
            }
        }
        for waiter in database.living_waiters(clock) {
            let since = self.abandoned.get(&waiter.call_id).filter(|&&at| at > database.rewound);
            let is_overdue = since.is_some_and(|&since| clock > since + HOLD_UP);
            assert!(!is_overdue, "a dead waiter holds up the line: {waiter:?}");
        }
    }
}
