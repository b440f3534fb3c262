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
    Withdrawal,
    Cancelling,
    Order,
    DeadWaiters,
    RepeatedAcquire,
    RepeatedClaim,
    RepeatedTrigger,
    Batches,
    Marks,
    SharedMarks,
    NoRunner,
    SilentRunners,
    StoppedRun,
    Reads,
    Past,
    Operators,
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
