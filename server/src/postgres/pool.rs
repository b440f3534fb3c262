//! Runs statements on the primary. sqlx's pool pings twice for each use, hides why it cannot
//! connect, and knows one host.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use sqlx::{
    AssertSqlSafe,
    postgres::{PgArguments, PgRow},
};
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout, timeout_at},
};

use super::{
    Error,
    connector::{Connection, Connector},
    warnings::hear,
};
use crate::sync::Locked;

/// How long statements are sent as text after a prepared one has met something odd.
const TEXT_FOR: Duration = Duration::from_secs(60);

pub enum Statement<'a> {
    Text(String),
    /// Prepared where no pooler is in the way, and otherwise text. Only the form in use is built.
    Frequent {
        text: &'a (dyn Fn() -> String + Sync),
        prepared: &'a (dyn Fn() -> sqlx::Result<(String, PgArguments)> + Sync),
        /// Whether the prepared form commits before it returns its row, as a procedure can.
        commits: bool,
    },
}

/// A share of a server's connections.
pub struct Pool {
    connector: Arc<Connector>,
    pub size: usize,
    /// One for each statement that may run at once.
    permits: Semaphore,
    text_until: Mutex<Instant>,
}

impl Pool {
    pub fn new(connector: Arc<Connector>, size: usize) -> Self {
        connector.add_slots(size);
        Self {
            connector,
            size,
            permits: Semaphore::new(size),
            text_until: Mutex::new(Instant::now()),
        }
    }

    /// How many connections are busy in this pool, and how many are idle in all.
    pub fn usage(&self) -> (usize, usize) {
        (self.size - self.permits.available_permits(), self.connector.idle())
    }

    /// Runs a statement as one transaction, and returns its rows once that has committed. After an
    /// error it may or may not have.
    pub async fn execute(
        &self,
        statement: Statement<'_>,
        deadline: Duration,
    ) -> Result<Vec<PgRow>, Error> {
        let late = |_| Error::Timeout(deadline);
        let _permit = timeout(deadline, self.permits.acquire()).await.map_err(late)?;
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
            Statement::Frequent { prepared, commits, .. } if may_prepare => {
                send_prepared(connection, prepared()?, *commits).await
            }
            Statement::Frequent { text, .. } => return send_text(connection, text()).await,
            Statement::Text(sql) => return send_text(connection, sql.clone()).await,
        };
        if result.as_ref().is_err_and(Error::speaks_against_preparing) {
            *self.text_until.locked() = Instant::now() + TEXT_FOR;
        }
        result
    }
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
    (sql, values): (String, PgArguments),
    commits: bool,
) -> Result<Vec<PgRow>, Error> {
    let rows = sqlx::query_with(AssertSqlSafe(sql), values).fetch(&mut connection.raw);
    let answer = hear(rows).await?;
    // Here the commit comes before the row, so any warning may be the commit's.
    match answer.late_warning.or(answer.early_warning).filter(|_| commits) {
        Some(warning) => Err(Error::Unconfirmed(warning)),
        None => Ok(answer.rows),
    }
}
