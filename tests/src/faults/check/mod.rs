//! Judges a round's history. Clients' records and the service's events are each held to the
//! promises, and then to each other. A call with no answer may or may not have happened, so no check
//! rests on one.

mod durability;
mod errors;
mod exclusion;
mod ledger;
mod linear;
mod once;
mod order;
#[cfg(feature = "porcupine")]
mod porcupine;
mod trials;
mod watch;

use std::collections::{BTreeMap, HashMap};

use clap::ValueEnum;
use ledger::Ledger;
use serde::{Deserialize, Serialize};

use super::clock::SECOND;
use super::{Fault, History, Record};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ValueEnum)]
#[value(rename_all = "PascalCase")]
pub enum Promise {
    /// Conflicting leases never overlap, by revision or by the database's clock.
    Exclusion,
    /// A semaphore never has more holders than its limit.
    SemaphoreLimit,
    /// Two clients never both believe that they hold a key, nor one past its lease's expiry.
    HolderKnowsFirst,
    /// Real time never contradicts the order of tokens.
    TokensRise,
    /// Mutexes fit porcupine-rs's model of a lock, except for leases that span a rewind.
    Linearizable,
    /// A pair of keys is never granted by halves.
    AllOrNone,
    /// Each answered grant and release is in the history. Nothing is granted while the synchronous
    /// standby is away.
    Durability,
    /// A waiter that was seen in line is not passed, unless a fault could have cost it its place.
    OrderOfService,
    /// Dead waiters keep a free key from others for at most 5 s, while the service answers.
    NoStall,
    /// A withdrawn id is never granted, and its call ends with `LEASE_LOST`.
    Withdrawal,
    /// A cancelled call leaves no lease or waiter behind.
    Cancelling,
    /// Copies of one call get the same answer, and hold no more between them than one would.
    SafeRepeats,
    /// A batch renews or releases the right leases.
    Batches,
    /// A snapshot is the state at its revision, and no event is missed, repeated or changed.
    ExactWatch,
    /// A read shows what another server has answered.
    ExactReads,
    /// A mark succeeds at most once, is not granted afterwards, and is done only after a success.
    OneSuccess,
    /// A done mark does not end early, get lost, or go to a waiter.
    MarksLast,
    /// No job or past run is lost.
    JobsLast,
    /// One Trigger starts one run.
    OneRun,
    /// A job with no runner does not keep its key.
    NoRunnerNoClaim,
    /// An older runner's schedule does not come back.
    NewestSchedule,
    /// Disabled keys and jobs, and revoked leases, do not serve. Nothing is granted during a pause.
    Operators,
    /// Another namespace's calls never make a renewal take a whole TTL.
    Isolation,
    /// No two workers write the same count.
    NoLostUpdate,
    /// Only a key that others held or asked for is called busy, and each error fits a fault.
    HonestErrors,
    /// A 15 s lease outlasts the gentle faults, and a move or an absent standby of under 8 s.
    LeasesSurvive,
    /// Nothing stays stuck after a fault, no server ends or exceeds `database_connections`, and
    /// `pg_restore` and `doctor` pass.
    Progress,
    /// Every check had something to judge.
    EnoughWork,
}

#[derive(Clone, Debug)]
pub struct Violation {
    pub promise: Promise,
    pub evidence: String,
}

#[derive(Debug, Default)]
pub struct Verdict {
    pub violations: Vec<Violation>,
    /// How many cases of each promise were judged.
    pub cases: BTreeMap<Promise, u64>,
    /// Answered grants that a restore or an asynchronous failover lost, as it may.
    pub forgotten_grants: u64,
    /// Stale reads and writes that the fence refused.
    pub fenced: u64,
}

impl Verdict {
    pub fn breaks(&self, promise: Promise) -> bool {
        self.violations.iter().any(|violation| violation.promise == promise)
    }

    fn require(&mut self, promise: Promise, kept: bool, evidence: impl FnOnce() -> String) {
        *self.cases.entry(promise).or_default() += 1;
        if !kept {
            self.violations.push(Violation { promise, evidence: evidence() });
        }
    }
}

pub fn check(history: &History) -> Verdict {
    let (ledger, mut verdict) = (Ledger::new(history), Verdict::default());
    for trouble in &history.troubles {
        verdict.require(Promise::Progress, false, || trouble.clone());
    }
    *verdict.cases.entry(Promise::Progress).or_default() += history.episodes.len() as u64 + 1;
    for check in [
        exclusion::check,
        linear::check,
        durability::check,
        order::check,
        watch::check,
        once::check,
        errors::check,
        trials::check,
        keepsakes,
        pauses,
        steady_leases,
        counter,
    ] {
        check(&ledger, &mut verdict);
    }
    verdict
}

fn keepsakes(ledger: &Ledger, verdict: &mut Verdict) {
    for record in &ledger.history.records {
        if let Record::Kept { promise, breach } = record {
            verdict.require(*promise, breach.is_none(), || breach.clone().unwrap_or_default());
        }
    }
}

/// No key is granted while an operator has paused grants.
fn pauses(ledger: &Ledger, verdict: &mut Verdict) {
    let lead = ledger.history.database_lead;
    for pause in ledger.history.episodes.iter().filter(|one| one.fault == Fault::PauseGrants) {
        let paused = pause.in_force.0 + lead..pause.in_force.1 + lead;
        let mut leases = ledger.lives.values().map(|life| life.lease);
        let granted = leases.find(|lease| paused.contains(&ledger::micros(lease.acquire_time)));
        verdict.require(Promise::Operators, granted.is_none(), || {
            format!("{granted:?} within the pause {paused:?}")
        });
    }
}

fn steady_leases(ledger: &Ledger, verdict: &mut Verdict) {
    let history = ledger.history;
    if history.steady_ttl < 15 * SECOND {
        return;
    }
    let is_excused = |from, until| {
        let mut harsh = history.episodes.iter().filter(|episode| !episode.is_gentle());
        harsh.any(|episode| episode.overlaps(from - 15 * SECOND, until))
    };
    let gentle =
        history.episodes.iter().filter(|one| !is_excused(one.began, one.recovered + 15 * SECOND));
    *verdict.cases.entry(Promise::LeasesSurvive).or_default() += gentle.count() as u64;
    for record in &history.records {
        let Record::SteadyLoss { key, at } = record else { continue };
        if !is_excused(*at, *at) {
            verdict.require(Promise::LeasesSurvive, false, || format!("{key} was lost at {at}"));
        }
    }
}

fn counter(ledger: &Ledger, verdict: &mut Verdict) {
    let (mut writers, last) = (HashMap::new(), ledger.history.counter);
    for record in &ledger.history.records {
        match *record {
            Record::Fenced { .. } => verdict.fenced += 1,
            Record::Wrote { value, token } => {
                let rival = writers.insert(value, token);
                verdict.require(Promise::NoLostUpdate, rival.is_none() && value <= last, || {
                    match rival {
                        Some(rival) => format!("tokens {rival} and {token} both wrote {value}"),
                        None => format!("token {token} wrote {value}, but the count is {last}"),
                    }
                });
            }
            _ => {}
        }
    }
}
