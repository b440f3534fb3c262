//! What the trials expected of their answers, and what the service's events say of their calls.

use std::collections::HashMap;

use leasehold_proto::v1::EventKind;

use super::ledger::{Ledger, Life, micros};
use super::{Promise, Verdict};
use crate::faults::Record;
use crate::faults::clock::{Micros, SECOND};

pub fn check(ledger: &Ledger, verdict: &mut Verdict) {
    let mut by_owner = HashMap::<&str, Vec<&Life>>::new();
    for life in ledger.lives.values() {
        by_owner.entry(&life.lease.owner).or_default().push(life);
    }
    let lives_of = |owner: &str| by_owner.get(owner).map_or(&[][..], Vec::as_slice);
    let lead = ledger.history.database_lead;
    for record in &ledger.history.records {
        match record {
            &Record::Expected { promise, needs_calm, trial_began, from, until, ref breach } => {
                let excused = ledger.may_be_erased(trial_began + lead, until + lead)
                    || (needs_calm && !ledger.history.is_calm(from, until));
                if !excused {
                    verdict
                        .require(promise, breach.is_none(), || breach.clone().unwrap_or_default());
                }
            }
            Record::Withdrawn { owner, at } if !ledger.may_be_erased(at + lead, at + lead) => {
                let mut lives = lives_of(owner).iter();
                let late = lives.find(|life| micros(life.lease.acquire_time) > at + lead);
                verdict.require(Promise::Withdrawal, late.is_none(), || {
                    format!(
                        "withdrawn by {}, and then granted {:?}",
                        at + lead,
                        late.map(|life| life.lease)
                    )
                });
            }
            // The client tells the service, and the lease must not be left to run out.
            Record::Cancelled { owner, sent } if is_undisturbed(ledger, *sent) => {
                let expired =
                    |life: &&&Life| life.last.is_some_and(|end| end.kind() == EventKind::Expired);
                let left = lives_of(owner).iter().find(expired).map(|life| life.lease);
                verdict.require(Promise::Cancelling, left.is_none(), || {
                    format!("a cancelled call left {left:?}")
                });
            }
            Record::Claiming { owner, count } => {
                let most = most_together(lives_of(owner));
                verdict.require(Promise::SafeRepeats, most <= *count, || {
                    format!("{owner} claimed {count}, and held {most} at once")
                });
            }
            _ => {}
        }
    }
    for (owner, lives) in &mut by_owner {
        lives.sort_by_key(|life| (&life.lease.key, life.lease.token));
        for on_one_key in lives.chunk_by(|a, b| a.lease.key == b.lease.key) {
            verdict.require(Promise::SafeRepeats, most_together(on_one_key) == 1, || {
                format!("{owner} held {} twice at once", on_one_key[0].lease.key)
            });
        }
    }
    runs(ledger, verdict);
}

/// Whether a client had the time and the means to give back what it asked for then.
fn is_undisturbed(ledger: &Ledger, sent: Micros) -> bool {
    let (history, until) = (ledger.history, sent + SECOND);
    let mut faults = history.episodes.iter().filter(|episode| !episode.fault.skews());
    until < history.ended && !faults.any(|episode| episode.overlaps(sent, until))
}

/// The lives are in the order of their tokens.
fn most_together(lives: &[&Life]) -> usize {
    let (mut live, mut most) = (Vec::new(), 0);
    for life in lives {
        live.retain(|&end| end > life.lease.token);
        live.push(life.last_revision());
        most = most.max(live.len());
    }
    most
}

fn runs(ledger: &Ledger, verdict: &mut Verdict) {
    let mut runs = HashMap::new();
    for event in ledger.history.events.iter().filter(|event| event.kind() == EventKind::Triggered) {
        let earlier = runs.insert((&event.key, &event.run_id), event.revision);
        verdict.require(Promise::OneRun, earlier.is_none(), || {
            format!(
                "{}: run {} began at {earlier:?} and at {}",
                event.key, event.run_id, event.revision
            )
        });
    }
}
