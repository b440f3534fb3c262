//! Keeps locks in Postgres, with the SQL that is in `sql/`.
//!
//! A statement that takes locks runs to its commit without hearing from this server again, so a
//! server that freezes holds up no other. Its reply is short too, or Postgres could block on a full
//! socket before it commits.

mod commit;
mod error;
mod events;
mod evidence;
pub mod examine;
mod gate;
mod heartbeat;
mod hints;
mod issuer_keys;
mod jobs;
mod keys;
mod last_seen;
mod load;
mod marks;
mod pool;
mod recovery;
mod schema;
mod search;
mod sql_call;
mod upkeep;
mod yielder;

use std::{sync::Arc, time::Duration};

pub use commit::{Change, Commit, Committed};
pub use error::Error;
pub use events::EventPage;
#[cfg(test)]
pub use evidence::Evidence;
pub use heartbeat::HeartbeatReply;
pub use hints::{Hint, HintListener};
pub use jobs::Piece;
pub use keys::{LockRows, LockView, ReadLimit, Selection};
pub use last_seen::{ReadFor, RunnerName};
pub use load::{Load, Loaded};
pub use marks::MarkPage;
use pool::Pool;
pub use recovery::Recovery;
pub use schema::Repaired;
pub use search::{Filter, Horizon, SearchPage};
use tokio::sync::Semaphore;
pub use upkeep::Among;

use crate::{
    postgres::{self, Connector, Source},
    rules::ServerId,
};

pub struct Options {
    /// May name several hosts, of which the primary is used.
    pub source: Source,
    /// How many connections to hold in all. The heartbeat and LISTEN take one each, and calls share
    /// the others.
    pub connections: usize,
    /// Whether to migrate a dump of an earlier release that is restored while the server runs.
    pub migrate: bool,
    pub recovery_pause: Duration,
    pub max_namespaces: u64,
}

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    server: ServerId,
    connector: Arc<Connector>,
    pool: Pool,
    readers: Arc<Semaphore>,
    heartbeat: heartbeat::HeartbeatState,
    migrate: bool,
    recovery_pause: Duration,
    max_namespaces: u64,
}

/// Reads may take only half the pool, so that they cannot keep a Renew waiting.
fn readers(connections: usize) -> usize {
    connections.div_ceil(2)
}

impl Store {
    /// Connections are made when they are needed.
    pub fn new(options: Options) -> Result<Self, Error> {
        let connector = Arc::new(Connector::new(options.source));
        let connections = options.connections.saturating_sub(2);
        if connections == 0 {
            return Err(Error::Unsupported("database_connections must be at least 3".into()));
        }
        let gate = Arc::<gate::Gate>::default();
        let pool = |size| Pool {
            connections: postgres::Pool::new(connector.clone(), size),
            gate: gate.clone(),
        };
        Ok(Self(Arc::new(Shared {
            server: ServerId((uuid::Uuid::new_v4().as_u64_pair().1 >> 2) as i64 | 1),
            pool: pool(connections),
            readers: Arc::new(Semaphore::new(readers(connections))),
            heartbeat: heartbeat::HeartbeatState::new(pool(1)),
            connector,
            migrate: options.migrate,
            recovery_pause: options.recovery_pause,
            max_namespaces: options.max_namespaces,
        })))
    }

    pub fn server(&self) -> ServerId {
        self.0.server
    }

    /// Closes the connections to a database that the settings' files no longer name.
    pub async fn follow_settings(&self) {
        self.0.connector.follow_settings().await;
    }

    /// How many connections calls may use, and how many of those are open to reads.
    pub fn capacity(&self) -> (usize, usize) {
        let size = self.0.pool.connections.size;
        (size, readers(size))
    }

    /// How many connections for calls are busy, and how many are idle.
    pub fn connections(&self) -> (usize, usize) {
        self.0.pool.connections.usage()
    }
}
