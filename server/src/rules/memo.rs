//! What is remembered of a caller's id beside its key. Memos are rows of their own, so however busy
//! a key is, none is crowded out. The serde names are the storage format, as in `record`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Context, LeaseId, Lock, Revision, Time};
use crate::limits;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Note {
    /// The lease id was given up, and must not be granted the key.
    Withdrawn,
    /// The waiter's call was cancelled or failed. A repeat gets its place in line back.
    #[serde(rename = "away")]
    Disconnected { ticket: Revision, since: Time },
    /// The request has triggered a run.
    Triggered { revision: Revision },
    /// The runner is gone. If it returns, it is no newer than it was.
    Runner { joined: Time },
    /// Written by a newer server.
    #[serde(other)]
    Unknown,
}

impl Note {
    fn life(self) -> Duration {
        match self {
            Self::Withdrawn => limits::ENDED_MEMORY,
            Self::Disconnected { .. } => limits::PLACE_MEMORY,
            Self::Triggered { .. } => limits::TRIGGER_MEMORY,
            Self::Runner { .. } | Self::Unknown => limits::JOB_MEMORY,
        }
    }

    pub fn resolve(&mut self, base: Revision) {
        if let Self::Disconnected { ticket: revision, .. } | Self::Triggered { revision } = self {
            revision.resolve(base);
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Memo {
    pub note: Note,
    pub until: Time,
    pub changed: bool,
}

impl Lock {
    pub fn note(&self, id: LeaseId, now: Time) -> Option<Note> {
        self.memos.get(&id).filter(|memo| memo.until > now).map(|memo| memo.note)
    }

    pub(super) fn remember(&mut self, id: LeaseId, note: Note, context: &Context) {
        let until = context.now + note.life();
        if matches!(note, Note::Withdrawn | Note::Disconnected { .. }) {
            self.record.memos_until = self.record.memos_until.max(until);
        }
        self.memos.insert(id, Memo { note, until, changed: true });
        self.touch(context);
    }

    /// The ticket of a waiter that is in line or disconnected, and since when it has waited.
    pub(super) fn place_of(&self, id: LeaseId, now: Time) -> Option<(Revision, Time)> {
        match (self.line.get(id), self.note(id, now)) {
            (Some(row), _) => Some((row.ticket, row.since)),
            (None, Some(Note::Disconnected { ticket, since })) => Some((ticket, since)),
            _ => None,
        }
    }

    /// A place is got back only once.
    pub(super) fn end_disconnection(&mut self, id: LeaseId) {
        if let Some(memo) = self.memos.get_mut(&id)
            && matches!(memo.note, Note::Disconnected { .. })
        {
            (memo.until, memo.changed) = (Time::default(), true);
        }
    }
}
