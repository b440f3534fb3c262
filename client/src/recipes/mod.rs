//! Common jobs, each built on leases and watches.

mod election;
mod job;
pub mod layer;
mod locker;

pub use election::{Election, ElectionBuilder, Observer, Term};
pub use job::{
    Follower, JobBuilder, JobRun, NewRun, Notice, RunOutput, RunUpdate, Runner, Triggered,
};
pub use locker::Locker;
