//! Runs statements on the primary. sqlx's pool pings twice for each use, hides why it cannot
//! connect, and knows one host.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use sqlx::{AssertSqlSafe, postgres::PgRow};
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout, timeout_at},
};

pub(super) use super::connector::Connector;
use super::{Error, Store, call::Call, connector::Connection, gate::SEALED, warnings::hear};
use crate::sync::Locked;

/// Longer than the `lock_timeout` in the schema's functions, so that Postgres gives up first.
pub(super) const DEADLINE: Duration = Duration::from_secs(4);

/// How long statements are sent as text after a prepared one has met something odd.
const TEXT_FOR: Duration = Duration::from_secs(60);

/// The frequent statements are prepared where no pooler is in the way, and are otherwise text.
enum Statement<'a> {
    Text(String),
    /// It takes no lock.
    Query(&'a Call),
    /// It returns one text.
    Commit(&'a Call),
}

/// A share of a server's connections.
pub(super) struct Pool {
    connector: Arc<Connector>,
    pub size: usize,
    turns: Semaphore,
    text_until: Mutex<Instant>,
}

impl Pool {
    pub fn new(connector: Arc<Connector>, size: usize) -> Self {
        connector.make_room(size);
        Self {
            connector,
            size,
            turns: Semaphore::new(size),
            text_until: Mutex::new(Instant::now()),
        }
    }

    pub fn usage(&self) -> (usize, usize) {
        (self.size - self.turns.available_permits(), self.connector.idle())
    }

    /// Runs `sql` as one transaction if the tables are whole, and returns its rows once it has
    /// committed. After an error it may or may not have.
    pub async fn run(&self, sql: String, deadline: Duration) -> Result<Vec<PgRow>, Error> {
        self.connector.gate.check()?;
        self.run_unguarded(format!("SELECT WHERE NOT {SEALED}; {sql}"), deadline).await
    }

    /// For what looks at the tables or makes them, and so cannot count on their being whole.
    pub async fn run_unguarded(
        &self,
        sql: String,
        deadline: Duration,
    ) -> Result<Vec<PgRow>, Error> {
        self.execute(Statement::Text(sql), deadline).await
    }

    pub async fn row_unguarded(&self, sql: String) -> Result<PgRow, Error> {
        last(self.run_unguarded(sql, DEADLINE).await?)
    }

    pub async fn run_for_row(&self, sql: String) -> Result<PgRow, Error> {
        last(self.run(sql, DEADLINE).await?)
    }

    pub async fn query(&self, call: &Call) -> Result<Vec<PgRow>, Error> {
        self.connector.gate.check()?;
        self.execute(Statement::Query(call), DEADLINE).await
    }

    pub async fn commit(&self, call: &Call) -> Result<PgRow, Error> {
        self.connector.gate.check()?;
        last(self.execute(Statement::Commit(call), DEADLINE).await?)
    }

    async fn execute(
        &self,
        statement: Statement<'_>,
        deadline: Duration,
    ) -> Result<Vec<PgRow>, Error> {
        let late = |_| Error::Timeout(deadline);
        let _turn = timeout(deadline, self.turns.acquire()).await.map_err(late)?;
        let end = Instant::now() + deadline;
        loop {
            let connection = timeout_at(end, self.connector.take()).await.map_err(late)??;
            let mut busy = self.connector.lend(connection, end);
            let result = timeout_at(end, self.send(busy.connection(), &statement)).await;
            let result = result.map_err(late).flatten();
            busy.finish(result.as_ref().err());
            if !result.as_ref().is_err_and(Error::came_before_the_statement) {
                return result;
            }
        }
    }

    async fn send(
        &self,
        connection: &mut Connection,
        statement: &Statement<'_>,
    ) -> Result<Vec<PgRow>, Error> {
        let may_prepare = connection.is_direct
            && connection.read_committed
            && Instant::now() >= *self.text_until.locked();
        let result = match statement {
            Statement::Query(call) | Statement::Commit(call) if may_prepare => {
                send_prepared(connection, call, matches!(statement, Statement::Commit(_))).await
            }
            Statement::Text(sql) => return send_text(connection, sql.clone()).await,
            Statement::Query(call) => {
                return send_text(connection, format!("{} WHERE {SEALED}", call.select())).await;
            }
            Statement::Commit(call) => {
                return send_text(connection, format!("SELECT {call}")).await;
            }
        };
        if result.as_ref().is_err_and(Error::speaks_against_preparing) {
            *self.text_until.locked() = Instant::now() + TEXT_FOR;
        }
        result
    }
}

pub(super) fn last(mut rows: Vec<PgRow>) -> Result<PgRow, Error> {
    Ok(rows.pop().ok_or(sqlx::Error::RowNotFound)?)
}

async fn send_text(connection: &mut Connection, mut sql: String) -> Result<Vec<PgRow>, Error> {
    if !connection.read_committed {
        sql.insert_str(0, "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; ");
    }
    let answer = hear(sqlx::raw_sql(AssertSqlSafe(sql)).fetch(&mut connection.raw)).await?;
    // Only the commit comes after the last row.
    match answer.late_warning {
        Some(warning) if !answer.rows.is_empty() => Err(Error::Unconfirmed(warning)),
        late => {
            if let Some(warning) = late.or(answer.early_warning) {
                tracing::warn!(warning, "Postgres warns");
            }
            Ok(answer.rows)
        }
    }
}

async fn send_prepared(
    connection: &mut Connection,
    call: &Call,
    commits: bool,
) -> Result<Vec<PgRow>, Error> {
    let (call, values) = call.prepared()?;
    let sql = match commits {
        true => format!("CALL leasehold.commit_now({call})"),
        false => format!("SELECT * FROM {call} WHERE {SEALED}"),
    };
    let rows = sqlx::query_with(AssertSqlSafe(sql), values).fetch(&mut connection.raw);
    let answer = hear(rows).await?;
    // Here the commit comes before the row, so any warning may be its own.
    match answer.late_warning.or(answer.early_warning).filter(|_| commits) {
        Some(warning) => Err(Error::Unconfirmed(warning)),
        None => Ok(answer.rows),
    }
}

impl Store {
    /// Runs a query that callers wait for, by index whatever the tables' statistics say.
    pub(super) async fn read(
        &self,
        query: String,
        deadline: Duration,
    ) -> Result<Vec<PgRow>, Error> {
        let turn = timeout(deadline, self.0.readers.clone().acquire_owned()).await;
        let turn = turn.map_err(|_| Error::Timeout(deadline))?;
        let sql = format!(
            "SET LOCAL statement_timeout = {}; SET LOCAL enable_seqscan = off;
             SET LOCAL enable_bitmapscan = off; SET LOCAL enable_sort = off; SET LOCAL jit = off; {query}",
            deadline.as_millis() * 3 / 4
        );
        // In a task of its own, so that a caller who hangs up does not cost a connection.
        let store = self.clone();
        let task = tokio::spawn(async move {
            let _turn = turn;
            store.0.pool.run(sql, deadline).await
        });
        task.await.map_err(|_| Error::Sql(sqlx::Error::WorkerCrashed))?
    }
}
