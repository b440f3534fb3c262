//! Rising tokens, and linearizability of Acquire, Check and Release on exclusive keys.
//!
//! Tokens leave one order in which a key's calls can have taken effect, so there is nothing to
//! search for: the history is linearizable if real time never contradicts that order.

use std::collections::HashMap;

use super::ledger::Ledger;
use super::{Promise, Verdict};
use crate::faults::{Answer, Call, Record};

/// In the order in which they can happen to one lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    Grant,
    FoundValid,
    Release,
    FoundInvalid,
}

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub token: i64,
    pub action: Action,
    pub sent: i64,
    pub answered: i64,
}

pub fn check(ledger: &Ledger, verdict: &mut Verdict) {
    let step = |call: &Call, token, action| Step {
        token,
        action,
        sent: call.sent,
        answered: call.answered,
    };
    let mut keys = HashMap::<&str, Vec<Step>>::new();
    for grant in &ledger.grants {
        keys.entry(grant.key).or_default().push(step(grant.call, grant.token, Action::Grant));
    }
    for (key, grants) in &mut keys {
        in_order(key, grants, Promise::TokensRise, verdict);
        for pair in grants.windows(2).filter(|pair| pair[0].token == pair[1].token) {
            verdict.require(Promise::TokensRise, false, || format!("{key}: twice: {pair:?}"));
        }
    }
    successive_holders(ledger, verdict);

    for call in ledger.history.calls() {
        let (token, action) = match call.answer {
            Answer::Checked { token, valid: true } => (token, Action::FoundValid),
            Answer::Checked { token, valid: false } => (token, Action::FoundInvalid),
            Answer::Released { token, .. } => (token, Action::Release),
            _ => continue,
        };
        // A rewind that loses a release brings its lease back to life.
        if !ledger.may_be_erased(token, call.answered + ledger.history.database_lead) {
            keys.entry(&call.key).or_default().push(step(call, token, action));
        }
    }
    for (key, steps) in keys.iter_mut().filter(|(key, _)| key.starts_with("mutex/")) {
        in_order(key, steps, Promise::Linearizable, verdict);
        #[cfg(feature = "porcupine")]
        super::porcupine::objections(steps).into_iter().for_each(|objection| {
            verdict.require(Promise::Linearizable, false, || format!("{key}: {objection}"));
        });
    }
}

/// Sorts the steps, and requires that none was answered before an earlier one was sent.
fn in_order(key: &str, steps: &mut [Step], promise: Promise, verdict: &mut Verdict) {
    steps.sort_by_key(|step| (step.token, step.action));
    let mut latest: Option<Step> = None;
    for &step in steps.iter() {
        let contradicted = latest.filter(|earlier| earlier.sent > step.answered);
        verdict.require(promise, contradicted.is_none(), || {
            format!("{key}: {step:?} was over before {contradicted:?} began")
        });
        // A lease stays invalid for ever, so finding that need not come before anything.
        if step.action != Action::FoundInvalid && latest.is_none_or(|one| one.sent < step.sent) {
            latest = Some(step);
        }
    }
}

/// Waiters' calls overlap, so real time orders only their holds.
fn successive_holders(ledger: &Ledger, verdict: &mut Verdict) {
    let mut holds = Vec::new();
    for record in &ledger.history.records {
        if let Record::Hold { key, token, shared: false, from, until } = record
            && from < until
        {
            holds.push((key, from, token));
        }
    }
    holds.sort_unstable();
    for pair in holds.windows(2).filter(|pair| pair[0].0 == pair[1].0) {
        let ((key, _, earlier), (_, _, later)) = (pair[0], pair[1]);
        verdict.require(Promise::TokensRise, earlier < later, || {
            format!("{key}: {later} was held after {earlier}")
        });
    }
}
