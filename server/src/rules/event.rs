//! One change to one key. The serde names are the storage format, as in `record`.

use serde::{Deserialize, Serialize};

use super::{Key, Lease, Revision, Text, Time, types::is_default};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EventKind {
    Acquired,
    Released,
    Expired,
    Revoked,
    Disabled,
    Enabled,
    Triggered,
    Forgotten,
    Skipped,
    Lapsed,
    Deleted,
    Rescheduled,
    /// Written by a newer server.
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Succeeded,
    Failed,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    /// Stored as the event's place in its row.
    #[serde(skip)]
    pub revision: Revision,
    /// The key's event before this one, or zero. Stored where SQL can follow it.
    #[serde(skip)]
    pub previous: Revision,
    #[serde(rename = "k")]
    pub key: Key,
    #[serde(rename = "y")]
    pub kind: EventKind,
    #[serde(rename = "t")]
    pub time: Time,
    #[serde(rename = "l", default, skip_serializing_if = "is_default")]
    pub lease: Option<Lease>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub outcome: Option<Outcome>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub message: Option<Text>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub actor: Option<Text>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub run_id: Option<Text>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub exit_code: Option<i32>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub once: Option<Text>,
    /// When a grant's caller joined the line, if it did.
    #[serde(rename = "w", default, skip_serializing_if = "is_default")]
    pub waiting_since: Option<Time>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub on_behalf_of: Option<Text>,
}

impl Event {
    pub(super) fn new(key: Key, kind: EventKind, time: Time) -> Self {
        Self {
            revision: Revision::default(),
            previous: Revision::default(),
            key,
            kind,
            time,
            lease: None,
            outcome: None,
            message: None,
            actor: None,
            run_id: None,
            exit_code: None,
            once: None,
            waiting_since: None,
            on_behalf_of: None,
        }
    }

    pub fn resolve(&mut self, base: Revision) {
        self.revision.resolve(base);
        self.previous.resolve(base);
        if let Some(lease) = &mut self.lease {
            lease.token.resolve(base);
        }
    }
}
