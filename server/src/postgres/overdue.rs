//! Statements that this server has stopped waiting for. Closing a connection does not end a session
//! that waits for a standby or a lock. So each such connection keeps its slot in
//! `database_connections` until Postgres answers, or says on another connection that the session
//! is gone.

use std::{
    future::pending,
    sync::{Arc, Mutex},
    time::Duration,
};

use sqlx::{AssertSqlSafe, Connection as _, PgConnection};
use tokio::{
    sync::{oneshot, watch},
    time::{Instant, sleep, timeout, timeout_at},
};

use super::{DEADLINE, Error, connect::Hosts};
use crate::sync::Locked;

const ASK_EVERY: Duration = Duration::from_millis(500);

/// How to find a connection's session from another one.
#[derive(Clone)]
pub(super) struct Backend {
    pub postmaster: String,
    /// The session's pid, and a second by which it had begun. Unknown behind a pooler.
    pub process: Option<(i32, i64)>,
}

pub struct Overdue {
    hosts: Arc<Hosts>,
    /// Dropping a sender closes that connection.
    sessions: Mutex<Vec<(Backend, oneshot::Sender<()>)>>,
    /// Whether a task is asking Postgres about those sessions.
    is_asking: watch::Sender<bool>,
    outage: Mutex<Option<String>>,
}

impl Overdue {
    pub(super) fn new(hosts: Arc<Hosts>) -> Self {
        let (sessions, is_asking, outage) = Default::default();
        Self { hosts, sessions, is_asking, outage }
    }

    /// The connection for LISTEN gives way to the one that asks, so that the total stays the same.
    pub async fn until_asking(&self, is_asking: bool) {
        let _ = self.is_asking.subscribe().wait_for(|now| *now == is_asking).await;
    }

    /// Why the last question reached no primary, if it did not.
    pub fn outage(&self) -> Option<Error> {
        self.outage.locked().clone().map(Error::NoPrimary)
    }

    /// Frees the connections whose sessions no longer work on their statements.
    async fn ask(&self) -> Result<(), Error> {
        let mut session = self.hosts.primary::<PgConnection>().await?;
        let backends = Vec::from_iter(self.sessions.locked().iter().map(|one| one.0.clone()));
        let mut busy = Vec::new();
        for backend in &backends {
            let rows = sqlx::raw_sql(AssertSqlSafe(backend.busy_query()));
            let is_busy = backend.postmaster == session.postmaster
                && match timeout(DEADLINE, rows.fetch_all(&mut session.client)).await {
                    Ok(Ok(rows)) => !rows.is_empty(),
                    // A host that hides its sessions must not keep a dead link's slot for ever.
                    Ok(Err(error)) => Error::from(error).is_transient(),
                    Err(_) => return Err(Error::Timeout(DEADLINE)),
                };
            busy.push(is_busy);
        }
        // Only this task removes sessions, and those that came meanwhile are at the end.
        let mut busy = busy.into_iter();
        self.sessions.locked().retain(|_| busy.next().unwrap_or(true));
        let _ = timeout(DEADLINE, session.client.close()).await;
        Ok(())
    }

    /// False once nothing is overdue.
    fn goes_on_asking(&self) -> bool {
        let mut sessions = self.sessions.locked();
        sessions.retain(|(_, sender)| !sender.is_closed());
        if sessions.is_empty() {
            *self.outage.locked() = None;
            self.is_asking.send_replace(false);
        }
        !sessions.is_empty()
    }

    /// Ends when the session of a connection with an unanswered statement is idle or gone.
    pub(super) async fn outwait(
        self: Arc<Self>,
        connection: &mut PgConnection,
        backend: Backend,
        deadline: Instant,
    ) {
        let mut answered = std::pin::pin!(async {
            // A broken link says nothing of the session.
            if connection.ping().await.is_err_and(|error| error.as_database_error().is_none()) {
                pending::<()>().await;
            }
        });
        if timeout_at(deadline, &mut answered).await.is_ok() {
            return;
        }
        let (sender, gone) = oneshot::channel();
        self.sessions.locked().push((backend, sender));
        if !self.is_asking.send_replace(true) {
            tokio::spawn(self.clone().keep_asking());
        }
        tokio::select! {
            () = answered => {}
            _ = gone => {}
        }
    }

    async fn keep_asking(self: Arc<Self>) {
        loop {
            // A new connection each time, since the address may have moved to another primary.
            *self.outage.locked() = match self.ask().await {
                Err(Error::NoPrimary(cause)) => Some(cause),
                _ => None,
            };
            sleep(ASK_EVERY).await;
            if !self.goes_on_asking() {
                return;
            }
        }
    }
}

impl Backend {
    /// A query that gives a row if the session is still at work.
    fn busy_query(&self) -> String {
        let ours = "SELECT FROM pg_stat_activity WHERE usename = session_user
                    AND datname = current_database() AND application_name = current_setting('application_name')";
        match self.process {
            // A session that waits for this server is behind a dead link, so a close would not reach it.
            Some((pid, began_by)) => format!(
                "{ours} AND CASE WHEN pid <> {pid} OR backend_start > to_timestamp({began_by}) THEN false
                                 WHEN wait_event_type = 'Client' THEN NOT pg_terminate_backend(pid)
                                 ELSE true END AND pid <> pg_backend_pid()"
            ),
            None => format!(
                "{ours} AND wait_event_type IS DISTINCT FROM 'Client'
                        AND query_start < now() - interval '{} ms'",
                DEADLINE.as_millis() / 2
            ),
        }
    }
}
