//! What the database has confirmed to this server, by which a heartbeat finds out if any was lost.
//! It does no I/O, so the simulation uses it too.

use std::collections::HashMap;

use crate::rules::{Namespace, Revision};

/// An era is the time between two starts of Postgres. A later one has a higher number.
#[derive(Clone, Default)]
pub struct Evidence {
    /// The last heartbeat that was answered, and the era that it found.
    pub beat: i64,
    pub era: i64,
    /// The latest commits that no such heartbeat follows, by namespace and era.
    pub commits: HashMap<(Namespace, i64), Revision>,
}

impl Evidence {
    /// False if nobody may be answered from the commit: its era is over, and this server may
    /// already have vouched that nothing of that era was lost.
    #[must_use]
    pub fn accept_commit(&mut self, namespace: &Namespace, era: i64, revision: Revision) -> bool {
        if era < self.era {
            return false;
        }
        let latest = self.commits.entry((namespace.clone(), era)).or_default();
        *latest = revision.max(*latest);
        true
    }

    /// Takes the answer to a heartbeat that carried `sent`. That heartbeat now stands for those commits.
    pub fn accept_beat(&mut self, sent: &Self, beat: i64, era: i64) {
        (self.beat, self.era) = (beat, era);
        self.commits.retain(|commit, latest| sent.commits.get(commit) != Some(latest));
    }
}
