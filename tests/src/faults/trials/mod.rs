//! Trials: short scripts of raw calls on keys of their own, where the right answer is known.
//!
//! They run beside the ordinary workers and under the same faults. They reach what the client crate
//! hides: which server gets a call, and the same call on two servers at once.

mod batches;
mod crowd;
mod dead;
mod jobs;
mod line;
mod marks;
mod operators;
mod past;
mod reads;
mod repeats;
mod rpc;
mod script;

use std::time::Duration;

use clap::ValueEnum;
pub(super) use script::{Script, Stop};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ValueEnum)]
pub enum Trial {
    /// Withdraws up to 20 waiters and an AcquireAll through another server, and repeats a withdrawn
    /// call.
    Withdrawal,
    /// Hangs up on a waiting Acquire and AcquireAll.
    Cancelling,
    /// Lines up a writer, an AcquireAll and a reader. The writer's call moves to another server.
    Order,
    /// Waits on each server, and does not come back when a fault ends the call.
    DeadWaiters,
    /// Sends one Acquire, AcquireAll or Release to two servers at once.
    RepeatedAcquire,
    /// Sends one Claim to two servers at once, while a rival keeps taking its first key.
    RepeatedClaim,
    /// Sends one Trigger to two servers at once, and again 21 runs later.
    RepeatedTrigger,
    /// Renews and releases live, released and unknown leases together.
    Batches,
    /// Lets a mark run out, and forgets one.
    Marks,
    /// Has shared holders finish with different `remember` times.
    SharedMarks,
    /// Lets a job's runners leave.
    NoRunner,
    /// Lets a job's runners fall silent, and brings an old one back.
    SilentRunners,
    /// Sends a run's output to two servers at once, stops the run, and deletes its job.
    StoppedRun,
    /// Reads a grant through other servers, with Get, List, ListNamespaces, History and a resumed
    /// Watch.
    Reads,
    /// Asks other servers who held a key, for its grant, and for its mark.
    Past,
    /// Disables, enables and revokes, each through another server than the holder's.
    Operators,
    /// Has AcquireAll wait for 1,000 keys, beside a short lease in another namespace.
    Crowd,
}

impl Trial {
    pub fn all() -> Vec<Self> {
        Self::value_variants().to_vec()
    }

    pub(super) async fn run(self, script: &Script) -> Result<(), Stop> {
        match self {
            Self::Withdrawal => line::withdrawal(script).await,
            Self::Cancelling => line::cancelling(script).await,
            Self::Order => line::order(script).await,
            Self::DeadWaiters => dead::dead_waiters(script).await,
            Self::RepeatedAcquire => repeats::acquire(script).await,
            Self::RepeatedClaim => repeats::claim(script).await,
            Self::RepeatedTrigger => jobs::repeated_trigger(script).await,
            Self::Batches => batches::batches(script).await,
            Self::Marks => marks::marks(script).await,
            Self::SharedMarks => marks::shared(script).await,
            Self::NoRunner => jobs::no_runner(script).await,
            Self::SilentRunners => jobs::silent_runners(script).await,
            Self::StoppedRun => jobs::stopped_run(script).await,
            Self::Reads => reads::reads(script).await,
            Self::Past => past::past(script).await,
            Self::Operators => operators::operators(script).await,
            Self::Crowd => crowd::crowd(script).await,
        }
    }

    /// The pause between two of them, so that the heavy ones do not make up all the load.
    pub(super) fn rest(self, pace: Duration) -> Duration {
        match self {
            Self::DeadWaiters | Self::RepeatedClaim => pace,
            Self::Crowd => Duration::from_secs(10),
            Self::RepeatedTrigger | Self::Withdrawal => pace * 60,
            _ => pace * 30,
        }
    }
}
