//! The rules of locking, as pure functions: state + command + time → state + events + reply.
//!
//! Nothing here does I/O or reads a clock. The engine loads keys into a [`Batch`], applies commands,
//! and commits what changed.

mod acquire;
mod admin;
mod batch;
mod command;
mod ended;
mod event;
mod holder;
mod job;
mod line;
mod lock;
mod memo;
mod metadata;
mod record;
mod renewals;
mod schedule;
#[cfg(test)]
pub mod tests;
mod types;

pub use batch::{Batch, Context, LineLimits};
pub use command::{
    Acquire, Ask, Command, Contention, Grant, Refusal, Release, Reply, Terms, Trigger,
};
pub use event::{Event, EventKind, Outcome};
pub use job::{Health, Outlook, Steady, Stop};
pub use line::{Head, Line, Waiter};
pub use lock::{Lock, Mark};
pub use memo::{Memo, Note};
pub use metadata::Metadata;
#[cfg(test)]
pub use record::Holder;
pub use record::{
    Arguments, EarlierAttempt, Job, Lease, LeaseState, Mode, Offer, Once, Parameter, Policy,
    Progress, Record, Run, RunState,
};
pub use renewals::Renewals;
pub use schedule::Schedule;
pub use types::{CallId, Key, LeaseId, Namespace, Revision, ServerId, Text, Time, Token, Ttl};
