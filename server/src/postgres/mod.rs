//! Reaches a Postgres: the connection string, TLS, the login and the pool. It knows no lock.

mod connect;
mod connector;
mod conninfo;
mod error;
mod overdue;
mod pool;
mod warnings;

pub use connect::{Client, Listener, Miss, Protection, Relay};
pub use connector::Connector;
pub use conninfo::{Secret, Source};
pub use error::Error;
pub use pool::{Pool, Statement};

/// For a statement. Longer than the `lock_timeout` in the schema's functions, so that Postgres
/// gives up first.
pub const DEADLINE: std::time::Duration = std::time::Duration::from_secs(4);
