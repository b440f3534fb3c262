//! The client of Leasehold, a lock service on Postgres: leases with fencing tokens, as guards.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use leasehold_client::Client;
//!
//! # async fn build_report(_token: i64) {}
//! # async fn example() -> leasehold_client::Result<()> {
//! let client = Client::connect("localhost:7420").await?;
//!
//! let guard = client.lock("reports/nightly").ttl(Duration::from_secs(30)).acquire().await?;
//! guard.run(build_report(guard.token())).await?; // stops the work if the lease is lost
//! guard.release().await?; // or just drop it
//! # Ok(())
//! # }
//! ```
//!
//! A [`Guard`] reports loss, by its own clock, before the key can pass to anyone else. But no lease
//! can stop a paused process from writing late: pass [`Guard::token`] along with each write, and
//! have the resource refuse a token lower than one it has seen.
//!
//! | to | start from |
//! |---|---|
//! | take one key, exclusive or shared | [`Client::lock`] |
//! | take several keys, all or none | [`Client::lock_all`] |
//! | share out work items | [`Client::claim`] |
//! | elect a leader | [`Client::election`], [`Client::observe`] |
//! | run or start a job | [`Client::job`], [`Client::trigger`] |
//! | follow changes | [`Client::watch_key`], [`Client::watch_prefix`] |
//! | look at keys | [`Client::get`], [`Client::list`], [`Client::check`] |
//! | look at the past | [`Client::history`], [`Client::search_history`], [`Client::holders_at`], [`Client::marks`] |
//! | act as an operator | [`Client::revoke`], [`Client::disable`], [`Client::enable`], [`Client::forget`] |
//! | guard an RPC or a route | [`layer`] |
//! | run the same code with no service | [`Locker`] |
//! | make any other call | [`Client::call`] |
//!
//! Async methods need a Tokio runtime. Renewals run on one thread that all clients share, so a busy
//! runtime does not cost a lease.
//!
//! The feature `opentelemetry` reports metrics, and carries the current trace context to the server.

#![warn(missing_docs)]

mod builder;
mod client;
mod environment;
mod error;
mod lease;
mod operate;
mod read;
mod recipes;
mod telemetry;
mod transport;
mod watch;

pub use builder::ClientBuilder;
pub use client::Client;
pub use error::{Error, Held, Loss, Result};
#[doc(hidden)]
pub use lease::renewal;
pub use lease::{ClaimBuilder, Guard, Guards, LockAllBuilder, LockBuilder, Report};
/// The generated messages and clients.
pub use leasehold_proto::v1 as proto;
pub use recipes::{
    Election, ElectionBuilder, Follower, JobBuilder, JobRun, Locker, NewRun, Notice, Observer,
    RunOutput, RunUpdate, Runner, Term, Triggered, layer,
};
pub use transport::{Breaker, Connection, Credentials, Retry, Rpc, Tls};
pub use watch::{Update, Watch};

/// The most keys or requests that the service takes in one call.
const MAX_BATCH: usize = 1000;

/// A message that the service cannot refuse: cut to `bytes`, with a space for each NUL.
fn acceptable(message: &str, bytes: usize) -> String {
    message[..message.floor_char_boundary(bytes)].replace('\0', " ")
}

/// Locks a mutex even if it is poisoned: guards are dropped during panics, and must not panic again.
fn locked<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
