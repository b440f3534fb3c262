//! Runs the store's statements on a pool of connections, behind the gate and the seal.

use std::{sync::Arc, time::Duration};

use sqlx::postgres::PgRow;
use tokio::time::timeout;

use super::{
    Error, Store,
    gate::{Gate, SEALED},
    sql_call::SqlCall,
};
pub(super) use crate::postgres::DEADLINE;
use crate::postgres::{self, Statement};

pub(super) struct Pool {
    pub connections: postgres::Pool,
    /// One for all of a server's pools.
    pub gate: Arc<Gate>,
}

impl Pool {
    /// Runs `sql` as one transaction if the tables are complete, and returns its rows once it has
    /// committed. After an error, the transaction may or may not have committed.
    pub async fn run(&self, sql: String, deadline: Duration) -> Result<Vec<PgRow>, Error> {
        self.gate.check()?;
        self.run_unguarded(format!("SELECT WHERE NOT {SEALED}; {sql}"), deadline).await
    }

    /// Skips the gate and the seal, for statements that check or create the tables.
    pub async fn run_unguarded(
        &self,
        sql: String,
        deadline: Duration,
    ) -> Result<Vec<PgRow>, Error> {
        Ok(self.connections.execute(Statement::Text(sql), deadline).await?)
    }

    pub async fn row_unguarded(&self, sql: String) -> Result<PgRow, Error> {
        last(self.run_unguarded(sql, DEADLINE).await?)
    }

    pub async fn run_for_row(&self, sql: String) -> Result<PgRow, Error> {
        last(self.run(sql, DEADLINE).await?)
    }

    /// Calls a function that takes no row lock.
    pub async fn query(&self, call: &SqlCall) -> Result<Vec<PgRow>, Error> {
        self.gate.check()?;
        let statement = Statement::Frequent {
            text: &|| format!("{} WHERE {SEALED}", call.select()),
            prepared: &|| {
                let (call, values) = call.prepared()?;
                Ok((format!("SELECT * FROM {call} WHERE {SEALED}"), values))
            },
            commits: false,
        };
        Ok(self.connections.execute(statement, DEADLINE).await?)
    }

    /// Calls a function that writes, and returns one text. The prepared form commits within the
    /// statement, by `commit_now`, so that its locks never wait for this server's next message.
    pub async fn commit(&self, call: &SqlCall) -> Result<PgRow, Error> {
        self.gate.check()?;
        let statement = Statement::Frequent {
            text: &|| format!("SELECT {call}"),
            prepared: &|| {
                let (call, values) = call.prepared()?;
                Ok((format!("CALL leasehold.commit_now({call})"), values))
            },
            commits: true,
        };
        last(self.connections.execute(statement, DEADLINE).await?)
    }
}

pub(super) fn last(mut rows: Vec<PgRow>) -> Result<PgRow, Error> {
    Ok(rows.pop().ok_or(sqlx::Error::RowNotFound)?)
}

impl Store {
    /// Runs a query outside a round, on the half of the pool that is open to reads. Its settings
    /// make the planner use indexes, whatever the tables' statistics say.
    pub(super) async fn read(
        &self,
        query: String,
        deadline: Duration,
    ) -> Result<Vec<PgRow>, Error> {
        let permit = timeout(deadline, self.0.readers.clone().acquire_owned()).await;
        let permit = permit.map_err(|_| Error::timeout(deadline))?;
        let sql = format!(
            "SET LOCAL statement_timeout = {}; SET LOCAL enable_seqscan = off;
             SET LOCAL enable_bitmapscan = off; SET LOCAL enable_sort = off; SET LOCAL jit = off; {query}",
            deadline.as_millis() * 3 / 4
        );
        // The query has its own task, so that a caller who hangs up does not cost a connection.
        let store = self.clone();
        let task = tokio::spawn(async move {
            let _permit = permit;
            store.0.pool.run(sql, deadline).await
        });
        task.await.map_err(|_| sqlx::Error::WorkerCrashed)?
    }
}
