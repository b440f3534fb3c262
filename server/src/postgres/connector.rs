//! Opens a server's connections, and keeps the idle ones for all of its pools. While Postgres
//! refuses new connections, the server goes on with those that it has.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use sqlx::{Connection as _, PgConnection};
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore, watch},
    time::{sleep, timeout},
};

use super::{
    Error,
    connect::{Hosts, Relay},
    conninfo::{Source, Target},
    overdue::{Backend, Overdue},
};
use crate::sync::Locked;

/// A connection that was idle for longer may have been closed, so it is tried before it gets a
/// statement, which could not be repeated. The heartbeat is more frequent, and pays nothing.
const TRUSTED_FOR: Duration = Duration::from_millis(1500);
const PING_DEADLINE: Duration = Duration::from_secs(2);
/// Each refusal costs Postgres a process and a line in its log.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(1);
const LOOK_FOR_SLOT_EVERY: Duration = Duration::from_millis(50);
/// A refusal is logged if there has been none for this long.
const NEWS_AFTER: Duration = Duration::from_secs(60);

pub struct Connector {
    pub hosts: Arc<Hosts>,
    pub overdue: Arc<Overdue>,
    /// A permit for each connection that may yet be opened.
    slots: Arc<Semaphore>,
    /// Each open connection holds a clone, unless its statement was given up.
    open: Arc<()>,
    idle: Mutex<Vec<Connection>>,
    /// A permit for each idle connection, so that callers get them in the order they asked.
    ready: Semaphore,
    /// Rises when the primary may have moved. Older connections may lead to the old one.
    epoch: AtomicUsize,
    /// When the Postgres behind the newest connection started.
    postmaster: Mutex<String>,
    /// The database behind the newest connection, for as long as the settings name it.
    in_use: Mutex<Option<Target>>,
    /// Changes whenever the settings cease to name the database in use.
    pub moves: watch::Sender<()>,
    /// When Postgres last refused a new connection while others were open.
    refused: Mutex<Option<Instant>>,
}

pub(super) struct Connection {
    pub raw: PgConnection,
    /// The schema's functions count on each of their statements seeing the latest commits.
    pub read_committed: bool,
    /// No pooler is in the way, so a prepared statement stays with the connection.
    pub is_direct: bool,
    epoch: usize,
    trusted_until: Instant,
    backend: Backend,
    counted: Option<Arc<()>>,
    _relay: Option<Relay>,
    _slot: OwnedSemaphorePermit,
}

/// A connection with a statement under way. Dropping a `Busy` gives the statement up, but keeps the
/// connection's slot for as long as Postgres works on it.
pub(super) struct Busy<'a> {
    connector: &'a Connector,
    connection: Option<Connection>,
    deadline: tokio::time::Instant,
}

impl Busy<'_> {
    pub fn connection(&mut self) -> &mut Connection {
        self.connection.as_mut().expect("it is taken only at the end")
    }

    /// Gives the connection back, with the error in which its statement ended or timed out.
    pub fn finish(mut self, error: Option<&Error>) {
        if matches!(error, Some(Error::Timeout(_))) {
            self.connector.retire(self.connection().epoch);
        } else if let Some(connection) = self.connection.take() {
            self.connector.give_back(connection, error);
        }
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        if let (Some(mut connection), Ok(runtime)) = (self.connection.take(), Handle::try_current())
        {
            connection.counted = None;
            let (overdue, deadline) = (self.connector.overdue.clone(), self.deadline);
            runtime.spawn(async move {
                overdue.outwait(&mut connection.raw, connection.backend.clone(), deadline).await;
                drop(connection);
            });
        }
    }
}

impl Connector {
    pub fn new(source: Source) -> Self {
        let (slots, ready) = (Arc::new(Semaphore::new(0)), Semaphore::new(0));
        let (open, idle, epoch, postmaster, refused) = Default::default();
        let (in_use, moves) = Default::default();
        let hosts = Arc::new(Hosts::new(source));
        Self {
            overdue: Arc::new(Overdue::new(hosts.clone())),
            hosts,
            slots,
            open,
            idle,
            ready,
            epoch,
            postmaster,
            in_use,
            moves,
            refused,
        }
    }

    pub(super) fn add_slots(&self, connections: usize) {
        self.slots.add_permits(connections);
    }

    pub(super) fn idle(&self) -> usize {
        self.idle.locked().len()
    }

    /// An idle connection, or else the first to be opened or given back.
    pub(super) async fn take(self: &Arc<Self>) -> Result<Connection, Error> {
        loop {
            let permit = match self.ready.try_acquire() {
                Ok(permit) => permit,
                Err(_) => tokio::select! {
                    biased;
                    permit = self.ready.acquire() => permit.expect("it is never closed"),
                    error = self.grow() => return Err(error),
                },
            };
            permit.forget();
            let connection = self.idle.locked().pop();
            let Some(mut connection) = connection.filter(|one| self.is_current(one)) else {
                continue;
            };
            if Instant::now() < connection.trusted_until {
                return Ok(connection);
            }
            match timeout(PING_DEADLINE, connection.raw.ping()).await {
                Ok(Ok(())) => return Ok(connection),
                Ok(Err(_)) => {}
                Err(_) => self.retire(connection.epoch),
            }
        }
    }

    pub(super) fn lend(&self, connection: Connection, deadline: tokio::time::Instant) -> Busy<'_> {
        Busy { connector: self, connection: Some(connection), deadline }
    }

    /// Takes a connection back, with the error in which its statement ended.
    fn give_back(&self, mut connection: Connection, error: Option<&Error>) {
        let now = Instant::now();
        match error {
            Some(error) if error.is_read_only() => self.retire(connection.epoch),
            // What ended one session may have ended the others.
            Some(error) if !error.spared_the_session() => {
                self.idle.locked().iter_mut().for_each(|other| other.trusted_until = now);
            }
            _ if self.is_current(&connection) => {
                connection.trusted_until = now + TRUSTED_FOR;
                self.idle.locked().push(connection);
                self.ready.add_permits(1);
            }
            _ => {}
        }
    }

    /// Closes every connection if the settings no longer name the database behind them.
    pub async fn follow_settings(&self) {
        // A file that makes no sense names no other database either.
        let Ok(info) = self.hosts.read().await else { return };
        let is_named = |used: &Target| info.targets.iter().any(|one| one.has_database_of(used));
        let left = self.in_use.locked().take_if(|used| !is_named(used));
        if let Some(left) = left {
            self.retire(self.epoch.load(Relaxed));
            self.moves.send_replace(());
            let (host, database) = (left.to_string(), left.database);
            tracing::warn!(host, database, "leaving a database that the settings no longer name");
        }
    }

    fn is_current(&self, connection: &Connection) -> bool {
        connection.epoch == self.epoch.load(Relaxed)
    }

    fn open_count(&self) -> usize {
        Arc::strong_count(&self.open) - 1
    }

    /// Closes the connections of an epoch: the idle ones now, and the others as they return.
    fn retire(&self, epoch: usize) {
        if self.epoch.fetch_max(epoch + 1, Relaxed) <= epoch {
            while let Ok(permit) = self.ready.try_acquire() {
                permit.forget();
                self.idle.locked().pop();
            }
        }
    }

    /// Keeps opening connections. Returns only if that fails while none is open to wait for.
    async fn grow(self: &Arc<Self>) -> Error {
        loop {
            let refused =
                self.refused.locked().is_some_and(|at| at.elapsed() < PAUSE_AFTER_REFUSAL);
            if (!refused || self.open_count() == 0)
                && let Ok(slot) = self.slots.clone().try_acquire_owned()
            {
                // In a task of its own, so that the opening goes on when its caller has been served.
                let opened = tokio::spawn(self.clone().open_one(slot)).await;
                match opened.unwrap_or(Err(sqlx::Error::WorkerCrashed.into())) {
                    Err(error) if self.open_count() == 0 => return error,
                    _ => {}
                }
            } else if let Some(error) = self.overdue.outage().filter(|_| self.open_count() == 0) {
                return error;
            }
            sleep(LOOK_FOR_SLOT_EVERY).await;
        }
    }

    async fn open_one(self: Arc<Self>, slot: OwnedSemaphorePermit) -> Result<(), Error> {
        let session = self.hosts.primary().await.inspect_err(|error| self.note_refusal(error))?;
        // This connection may be the first to follow new settings, and must not hide the change.
        self.follow_settings().await;
        *self.in_use.locked() = Some(session.target);
        let before = std::mem::replace(&mut *self.postmaster.locked(), session.postmaster.clone());
        if before != session.postmaster {
            self.retire(self.epoch.load(Relaxed));
        }
        let connection = Connection {
            raw: session.client,
            read_committed: session.read_committed,
            is_direct: session.is_direct,
            epoch: self.epoch.load(Relaxed),
            trusted_until: Instant::now(),
            backend: Backend {
                postmaster: session.postmaster,
                process: session.is_direct.then_some(session.process),
            },
            counted: Some(self.open.clone()),
            _relay: session.relay,
            _slot: slot,
        };
        // The settings may have changed while the connection was being opened.
        self.follow_settings().await;
        self.give_back(connection, None);
        Ok(())
    }

    fn note_refusal(&self, error: &Error) {
        let open = self.open_count();
        // With no connection open, a refusal is an outage, which the heartbeat reports.
        if open > 0 {
            let before = self.refused.locked().replace(Instant::now());
            if before.is_none_or(|at| at.elapsed() > NEWS_AFTER) {
                tracing::warn!(%error, open, "no new connection; serving on those that are open");
            }
        }
    }
}
