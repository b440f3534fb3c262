//! Jobs: running them, and starting and stopping their runs.

mod control;
mod notices;
mod output;
mod runner;
mod trigger;

pub use notices::Notice;
pub use output::RunOutput;
pub use runner::{JobBuilder, JobRun, Runner};
pub use trigger::Triggered;
