//! What was answered is in the service's events, and nothing is answered that a standby lacks.

use super::ledger::Ledger;
use super::{Promise, Verdict};
use crate::faults::{Answer, Fault};

pub fn check(ledger: &Ledger, verdict: &mut Verdict) {
    for grant in &ledger.grants {
        let life = ledger.lives.get(&grant.token);
        if life.is_none() && ledger.may_be_erased(grant.token, grant.token) {
            verdict.forgotten_grants += 1;
            continue;
        }
        let kept = life
            .is_some_and(|life| (&*life.lease.key, &*life.lease.owner) == (grant.key, grant.owner));
        verdict.require(Promise::Durability, kept, || format!("no event for {:?}", grant.call));
    }
    for away in ledger.history.episodes.iter().filter(|one| one.fault == Fault::StandbyAway) {
        let (from, until) = away.in_force;
        let mut calls = ledger.grants.iter().map(|grant| grant.call);
        let granted = calls.find(|call| from < call.sent && call.answered < until);
        verdict.require(Promise::Durability, granted.is_none(), || {
            format!("{granted:?}, while the standby was away from {from} to {until}")
        });
    }
    for call in ledger.history.calls().filter(|call| !ledger.may_be_forgotten(call)) {
        let Answer::Released { token, .. } = call.answer else { continue };
        let kept = ledger.lives.get(&token).is_some_and(|life| life.released);
        verdict.require(Promise::Durability, kept, || format!("no event for {call:?}"));
    }
}
