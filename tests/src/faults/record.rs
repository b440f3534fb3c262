//! What clients write down, one JSON object to a line.

use std::hash::{DefaultHasher, Hasher};

use leasehold_proto::v1::Event;
use prost::Message;
use serde::{Deserialize, Serialize};

use super::Trial;
use super::check::Promise;
use super::clock::Micros;

/// The ways in which clients take locks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Kind {
    /// One key that is always awaited.
    Queue,
    /// Many keys, tried or awaited, with little contention.
    Mutex,
    ReadWrite,
    Semaphore,
    AllOrNone,
    Claim,
    Once,
    /// Leases that are renewed, abandoned, or bounded by `min_hold` and `max_hold`.
    Timed,
    Election,
    Job,
    /// Guards the counter.
    Counter,
    /// A key that nobody else wants, which measures whether the service is there.
    Probe,
    /// Held for the whole round.
    Steady,
    /// Takes a key that it gives up on, often in the middle of the call.
    Impatient,
    Trial(Trial),
}

impl Kind {
    /// Those that every client has.
    pub const ALL: [Self; 14] = [
        Self::Queue,
        Self::Mutex,
        Self::ReadWrite,
        Self::Semaphore,
        Self::AllOrNone,
        Self::Claim,
        Self::Once,
        Self::Timed,
        Self::Election,
        Self::Job,
        Self::Counter,
        Self::Probe,
        Self::Steady,
        Self::Impatient,
    ];
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Record {
    Call(Call),
    /// A guard vouched for its lease over all of this time.
    Hold {
        key: String,
        token: i64,
        shared: bool,
        from: Micros,
        until: Micros,
    },
    /// A guard of [`Kind::Steady`] reported a loss.
    SteadyLoss {
        key: String,
        at: Micros,
    },
    Snapshot {
        watcher: u32,
        prefix: String,
        revision: i64,
        tokens: Vec<i64>,
    },
    Event {
        watcher: u32,
        revision: i64,
        digest: u64,
    },
    /// What a trial required of the answers that it got within this time.
    Expected {
        promise: Promise,
        /// Whether a fault within that time excuses a breach.
        needs_calm: bool,
        /// A rewind may take what any earlier part of the trial has set up.
        trial_began: Micros,
        from: Micros,
        until: Micros,
        breach: Option<String>,
    },
    /// A look at something that was made before the first fault, and must outlast them all.
    Kept {
        promise: Promise,
        breach: Option<String>,
    },
    /// By then, the withdrawal of this owner's waiting call had been answered.
    Withdrawn {
        owner: String,
        at: Micros,
    },
    /// The client crate's call for this owner was dropped before its answer.
    Cancelled {
        owner: String,
        sent: Micros,
    },
    /// This owner is about to claim so many keys.
    Claiming {
        owner: String,
        count: usize,
    },
    /// The counter took this value.
    Wrote {
        value: i64,
        token: i64,
    },
    /// The fence refused a read or a write.
    Fenced {
        token: i64,
    },
}

/// One call of the client crate, retries included, or one raw call of a trial.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Call {
    pub client: usize,
    pub kind: Kind,
    /// The first, if there are several.
    pub key: String,
    pub sent: Micros,
    pub answered: Micros,
    pub answer: Answer,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    /// Each acquisition has an owner name of its own. `leases` are keys and tokens.
    Granted {
        owner: String,
        mark: Option<String>,
        leases: Vec<(String, i64)>,
    },
    Held,
    AlreadyDone {
        mark: String,
    },
    /// `done` is the mark, if the release reported its success.
    Released {
        token: i64,
        done: Option<String>,
    },
    Lost,
    Checked {
        token: i64,
        valid: bool,
    },
    /// The owners who stood in line, first first.
    Line(Vec<String>),
    Triggered,
    NoRunner,
    /// A definite answer to a trial, which judges it.
    Scripted {
        rpc: String,
        refusal: Option<String>,
    },
    /// It may or may not have happened.
    Unknown(String),
    /// An error that none of these calls should ever get.
    Unexpected(String),
}

impl Answer {
    pub fn is_definite(&self) -> bool {
        !matches!(self, Self::Unknown(_) | Self::Unexpected(_))
    }
}

/// Stands for all of an event but `waited`, which the servers of earlier releases do not show.
pub fn digest(event: &Event) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(&Event { waited: None, ..event.clone() }.encode_to_vec());
    hasher.finish()
}
