//! Keeps a server off tables that are incomplete, as during a restore. `sql/seal.sql` is the other
//! half.
//!
//! A dump of an earlier release brings functions that check nothing. But it lacks `require_seal`
//! and `check_complete`, which this server adds to its statements, so those fail. A commit has
//! neither, but the dump's own commit function refuses until a heartbeat has succeeded. When the
//! heartbeat fails, the server sends the body of `check_complete` as a statement, and migrates if
//! the tables pass.

use std::sync::{
    Mutex,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use sqlx::postgres::PgRow;

use super::{Error, Store, pool::Pool, schema::EDITION, sql_call::SqlCall};
use crate::sync::Locked;

/// An SQL condition that is true if the tables are sealed, and otherwise raises an error.
pub(super) const SEALED: &str = "leasehold.require_seal()";

/// What this server has learnt about the tables.
#[derive(Default)]
pub(super) struct Gate {
    /// Why the last heartbeat refused the tables. The seal may still fit them, as when only an
    /// index was dropped.
    flaw: Mutex<Option<String>>,
    has_seen_schema: AtomicBool,
}

impl Gate {
    pub fn check(&self) -> Result<(), Error> {
        self.flaw.locked().clone().map_or(Ok(()), |flaw| Err(Error::Incomplete(flaw)))
    }

    pub fn note_schema(&self) {
        self.has_seen_schema.store(true, Relaxed);
    }

    pub fn has_seen_schema(&self) -> bool {
        self.has_seen_schema.load(Relaxed)
    }
}

impl Store {
    /// Runs the heartbeat if the tables are complete. Tables of an earlier release are migrated
    /// first.
    pub(super) async fn heartbeat_if_complete(
        &self,
        pool: &Pool,
        heartbeat: &SqlCall,
    ) -> Result<PgRow, Error> {
        let gate = &self.0.pool.gate;
        let sql =
            format!("SELECT leasehold.check_complete({EDITION}, false); {}", heartbeat.select());
        let mut row = pool.row_unguarded(sql.clone()).await;
        if row.as_ref().is_err_and(Error::may_be_a_schema_fault) {
            let prepared = self.prepare(self.0.migrate).await;
            prepared.inspect_err(|error| *gate.flaw.locked() = Some(error.to_string()))?;
            row = pool.row_unguarded(sql).await;
        }
        row.inspect(|_| *gate.flaw.locked() = None)
    }
}
