//! What is stored for a key. The serde names are the storage format: add to them, never change them.
//! They are short because every commit writes them.

mod job;
mod run;

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(super) use self::{job::Runner, run::Work};
pub use self::{
    job::{Job, Offer, Parameter, Policy},
    run::{Arguments, EarlierAttempt, Progress, Run, RunState},
};
use super::{
    CallId, LeaseId, Metadata, Revision, Text, Time, Token, Ttl, ended::EndedIds, types::is_default,
};
use crate::limits;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    #[default]
    Exclusive,
    Shared,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LeaseState {
    #[default]
    Held,
    Revoked,
    Cooling,
    Ended,
}

/// The part of a lease that anyone may see.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lease {
    #[serde(rename = "o")]
    pub owner: Text,
    #[serde(rename = "t")]
    pub token: Token,
    #[serde(rename = "m", default, skip_serializing_if = "is_default")]
    pub mode: Mode,
    #[serde(rename = "s", default, skip_serializing_if = "is_default")]
    pub state: LeaseState,
    #[serde(rename = "a")]
    pub acquired: Time,
    #[serde(rename = "r", default, skip_serializing_if = "is_default")]
    pub renewed: Option<Time>,
    #[serde(rename = "e")]
    pub expires: Time,
    #[serde(rename = "l")]
    pub ttl: Ttl,
    #[serde(rename = "d", default, skip_serializing_if = "is_default")]
    pub metadata: Option<Metadata>,
}

/// A `once` mark, and how long it stays done.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Once {
    pub mark: Text,
    pub remember: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Holder {
    #[serde(rename = "i")]
    pub id: LeaseId,
    #[serde(rename = "l")]
    pub lease: Lease,
    /// The one call that may give the lease back. None once any other call has collected it.
    #[serde(rename = "a", default, skip_serializing_if = "is_default")]
    pub call_id: Option<CallId>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub limit: Option<u32>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub max_until: Option<Time>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub min_until: Option<Time>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub once: Option<Once>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub run_id: Option<Text>,
    /// It was released in time, and only `min_until` keeps it here.
    #[serde(default, skip_serializing_if = "is_default")]
    pub released: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    #[serde(rename = "h", skip_serializing_if = "is_default")]
    pub holders: Vec<Holder>,
    /// Rows in the key's line, those of dead servers included.
    #[serde(rename = "w", skip_serializing_if = "is_default")]
    pub waiting: u32,
    /// The operator's reason.
    #[serde(skip_serializing_if = "is_default")]
    pub disabled: Option<Text>,
    #[serde(rename = "x", skip_serializing_if = "is_default")]
    pub ended: EndedIds,
    /// Until then a lease id may have a memo, so a call that asks for the key must load its own.
    #[serde(rename = "m", skip_serializing_if = "is_default")]
    pub memos_until: Time,
    #[serde(rename = "o", skip_serializing_if = "is_default")]
    pub last_owner: Option<Text>,
    #[serde(rename = "n", skip_serializing_if = "is_default")]
    pub transitions: i64,
    /// The head of the chain through this key's events.
    #[serde(rename = "e", skip_serializing_if = "is_default")]
    pub last_event: Revision,
    #[serde(rename = "c")]
    pub changed: Time,
    #[serde(skip_serializing_if = "is_default")]
    pub job: Option<Box<Job>>,
}

impl Record {
    /// Whether List shows it.
    pub fn in_use(&self) -> bool {
        !self.holders.is_empty() || self.waiting > 0 || self.disabled.is_some()
    }

    /// When time alone next changes something that a caller can see.
    pub fn next_change(&self) -> Time {
        let expiries = self.holders.iter().map(|holder| holder.lease.expires);
        expiries.chain(self.job.as_ref().map(|job| job.next_change())).min().unwrap_or(Time::NEVER)
    }

    /// When the row may be deleted, if nothing else happens.
    pub fn idle_at(&self) -> Time {
        if self.in_use() || self.job.is_some() {
            Time::NEVER
        } else {
            self.changed + limits::ENDED_MEMORY
        }
    }

    pub fn resolve(&mut self, base: Revision) {
        self.last_event.resolve(base);
        self.holders.iter_mut().for_each(|holder| holder.lease.token.resolve(base));
        self.job.iter_mut().flat_map(|job| &mut job.runs).for_each(|run| run.resolve(base));
    }

    pub fn position(&self, id: LeaseId) -> Option<usize> {
        self.holders.iter().position(|holder| holder.id == id)
    }
}
