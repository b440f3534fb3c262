//! Tests of the rules alone, and the pieces that the engine's simulation shares with them.

mod job_properties;
mod ledger;
mod properties;
mod scenario;
mod schedules;
mod stored_names;
mod world;

use std::time::Duration;

pub use leasehold_seeded::for_each_seed;
pub use ledger::Ledger;

use super::{Ask, CallId, Key, LeaseId, Mode, Release, Terms, Text, Trigger, Ttl};

pub fn key(name: &str) -> Key {
    Key::new(name).unwrap()
}

pub fn id(number: u64) -> LeaseId {
    LeaseId::of(uuid::Uuid::from_u64_pair(1, number))
}

/// An exclusive lease with no options.
pub fn ask(owner: &str, id: LeaseId, ttl: Duration) -> Ask {
    let terms = Terms {
        owner: owner.into(),
        owner_given: true,
        ttl: Ttl::new(ttl, Duration::MAX).unwrap(),
        mode: Mode::Exclusive,
        limit: None,
        metadata: None,
        max_hold: None,
        min_hold: None,
        once: None,
        actor: None,
    };
    Ask { id, call_id: CallId(0), terms }
}

/// A Release with no options.
pub fn release(key: Key, id: LeaseId) -> Release {
    Release { key, id, outcome: None, message: None, exit_code: None, actor: None, unused: false }
}

/// A Trigger with no options.
pub fn trigger(key: Key, run_id: Text, request: LeaseId, actor: Text) -> Trigger {
    Trigger { key, run_id, request, actor, on_behalf_of: None, arguments: Default::default() }
}
