//! Renewals that are stored apart from their key's record, so that they do not rewrite all its
//! holders. The serde names are those of the fields in `Lease` that they replace.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Lock, Record, Time};
use crate::limits;

/// With fewer holders the record is too small to be worth sparing.
const FEWEST_HOLDERS: usize = 4;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Renewal {
    #[serde(rename = "r")]
    renewed: Option<Time>,
    #[serde(rename = "e")]
    expires: Time,
}

/// By the holder's place in the record.
pub type Renewals = BTreeMap<usize, Renewal>;

impl Record {
    pub fn apply(&mut self, renewals: &Renewals) {
        for (&index, renewal) in renewals {
            if let Some(holder) = self.holders.get_mut(index) {
                (holder.lease.renewed, holder.lease.expires) = (renewal.renewed, renewal.expires);
                holder.call_id = None;
            }
        }
    }

    /// Whether it is stored with revisions that are relative to the key's version. If so, the next
    /// write must store it whole. Only an event makes such revisions.
    pub(super) fn is_provisional(&self) -> bool {
        self.last_event.0 < 0
    }
}

impl Lock {
    /// What to store in place of the record, if nothing else has changed since that was stored.
    pub fn renewals_to_store(&self) -> Option<&Renewals> {
        let is_large = self.record.holders.len() >= FEWEST_HOLDERS;
        self.renewals.as_ref().filter(|kept| is_large && kept.len() <= limits::RENEWALS_APART)
    }

    pub(super) fn note_renewal(&mut self, index: usize) {
        let lease = &self.record.holders[index].lease;
        if let Some(renewals) = &mut self.renewals {
            renewals.insert(index, Renewal { renewed: lease.renewed, expires: lease.expires });
        }
        self.changed = true;
    }
}
