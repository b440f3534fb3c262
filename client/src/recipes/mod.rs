//! Common jobs, each built on leases and watches.

mod election;
mod job;
pub mod layer;
mod locker;

pub use election::{Election, ElectionBuilder, Observer, Term};
pub use job::{JobBuilder, JobRun, Notice, RunOutput, Runner, Triggered};
pub use locker::Locker;
