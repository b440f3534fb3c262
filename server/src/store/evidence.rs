//! What the database has confirmed to this server. Each heartbeat carries this evidence, to find
//! out whether the database has lost any of it. There is no I/O here, so the simulation uses it
//! too.

use std::collections::HashMap;

use crate::rules::{Namespace, Revision};

/// An era is the time between two starts of Postgres. A later era has a higher number.
#[derive(Clone, Default)]
pub struct Evidence {
    /// The number of the last heartbeat that was answered, and the era that it found.
    pub heartbeat: i64,
    pub era: i64,
    /// The latest commit that no answered heartbeat has followed, for each namespace and era.
    pub commits: HashMap<(Namespace, i64), Revision>,
}

impl Evidence {
    /// Records a commit. False if no caller may be answered from it: its era is over, and this
    /// server may already have vouched that nothing of that era was lost.
    #[must_use]
    pub fn accept_commit(&mut self, namespace: &Namespace, era: i64, revision: Revision) -> bool {
        if era < self.era {
            return false;
        }
        let latest = self.commits.entry((namespace.clone(), era)).or_default();
        *latest = revision.max(*latest);
        true
    }

    /// Records the reply to a heartbeat that carried `sent`. The commits in `sent` can be
    /// forgotten, since a database that loses them loses that later heartbeat too.
    pub fn accept_heartbeat(&mut self, sent: &Self, heartbeat: i64, era: i64) {
        (self.heartbeat, self.era) = (heartbeat, era);
        self.commits.retain(|commit, latest| sent.commits.get(commit) != Some(latest));
    }
}
