//! Jobs: running them, and starting and stopping their runs.

mod control;
mod follow;
mod notices;
mod output;
mod runner;
mod trigger;

pub use follow::{Follower, RunUpdate};
pub use notices::Notice;
pub use output::RunOutput;
pub use runner::{JobBuilder, JobRun, Runner};
pub use trigger::{NewRun, Triggered};
