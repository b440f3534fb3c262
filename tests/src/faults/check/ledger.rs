//! A history, indexed for the checks.

use std::collections::{BTreeMap, HashMap};

use leasehold_proto::v1::{Event, EventKind, Lease, LeaseState};
use prost_types::Timestamp;

use crate::faults::clock::SECOND;
use crate::faults::{Answer, Call, Fault, History};

pub struct Ledger<'a> {
    pub history: &'a History,
    /// The leases in the service's events, by token.
    pub lives: BTreeMap<i64, Life<'a>>,
    /// Their tokens, rising.
    pub by_key: HashMap<&'a str, Vec<i64>>,
    /// The leases that clients were told of.
    pub grants: Vec<Grant<'a>>,
    /// The stretches of revisions that restores and asynchronous failovers may have erased.
    erased: Vec<(i64, i64)>,
}

pub struct Life<'a> {
    pub lease: &'a Lease,
    pub released: bool,
    pub last: Option<&'a Event>,
}

pub struct Grant<'a> {
    pub call: &'a Call,
    pub key: &'a str,
    pub token: i64,
    pub owner: &'a str,
    pub mark: Option<&'a str>,
}

impl<'a> Ledger<'a> {
    pub fn new(history: &'a History) -> Self {
        let (mut lives, mut by_key) = (BTreeMap::new(), HashMap::<_, Vec<_>>::new());
        for event in &history.events {
            let Some(lease) = &event.lease else { continue };
            if event.kind() == EventKind::Acquired {
                lives.insert(lease.token, Life { lease, released: false, last: None });
                by_key.entry(&*event.key).or_default().push(lease.token);
            } else if let Some(life) = lives.get_mut(&lease.token) {
                life.released |= event.kind() == EventKind::Released;
                life.last = life.last.or((lease.state() == LeaseState::Ended).then_some(event));
            }
        }
        let mut grants = Vec::new();
        for call in history.calls() {
            let Answer::Granted { owner, mark, leases } = &call.answer else { continue };
            let mark = mark.as_deref();
            grants.extend(leases.iter().map(|(key, token)| Grant {
                call,
                key,
                token: *token,
                owner,
                mark,
            }));
        }
        Self { history, lives, by_key, grants, erased: erased(history) }
    }

    /// Whether something that committed at about this time, by the database's clock, may be gone.
    /// A revision is such a time.
    pub fn may_be_erased(&self, from: i64, until: i64) -> bool {
        self.erased.iter().any(|&(start, end)| start < until && from <= end)
    }

    pub fn may_be_forgotten(&self, call: &Call) -> bool {
        let lead = self.history.database_lead;
        self.may_be_erased(call.sent + lead, call.answered + lead)
    }
}

/// A rewind loses only the newest commits: those after the last that survives from before it.
fn erased(history: &History) -> Vec<(i64, i64)> {
    let rewinds = |fault: Fault| fault.restores() || (history.forgetful && fault.promotes());
    let stretches = history.episodes.iter().filter(|one| rewinds(one.fault)).map(|episode| {
        let began = episode.began + history.database_lead;
        let survivors = history.events.iter().map(|event| event.revision);
        let last = survivors.take_while(|&revision| revision < began).last();
        (last.unwrap_or(0), episode.healed + history.database_lead)
    });
    stretches.collect()
}

impl Life<'_> {
    /// By the database's clock. An expiry may be committed late, so it is not its event's time.
    pub fn end(&self) -> i64 {
        let last = self.last.and_then(|event| event.lease.as_ref());
        last.map_or(i64::MAX, |lease| micros(lease.expire_time))
    }

    pub fn last_revision(&self) -> i64 {
        self.last.map_or(i64::MAX, |event| event.revision)
    }
}

pub fn micros(time: Option<Timestamp>) -> i64 {
    time.map_or(0, |time| time.seconds * SECOND + i64::from(time.nanos) / 1000)
}
