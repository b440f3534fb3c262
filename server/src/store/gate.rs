//! Keeps a server off tables that are not whole, as during a restore. `sql/seal.sql` is the other half.

use std::sync::{
    Mutex,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use sqlx::postgres::PgRow;

use super::{Error, Store, call::Call, pool::Pool, schema::EDITION};
use crate::sync::Locked;

/// An SQL condition that is true, or else raises an error. A dump brings its own functions, and one
/// from before the seal lacks this function, so a statement fails there too.
pub(super) const SEALED: &str = "leasehold.require_seal()";

/// What this server has learnt about the tables.
#[derive(Default)]
pub(super) struct Gate {
    /// Why the last heartbeat would not use them. They may still be sealed, if a part was dropped.
    flaw: Mutex<Option<String>>,
    has_seen_schema: AtomicBool,
}

impl Gate {
    pub fn check(&self) -> Result<(), Error> {
        self.flaw.locked().clone().map_or(Ok(()), |flaw| Err(Error::NotWhole(flaw)))
    }

    pub fn note_schema(&self) {
        self.has_seen_schema.store(true, Relaxed);
    }

    pub fn has_seen_schema(&self) -> bool {
        self.has_seen_schema.load(Relaxed)
    }
}

impl Store {
    /// Runs the heartbeat if the tables are whole. Those of an earlier release are migrated first.
    pub(super) async fn beat_if_whole(&self, pool: &Pool, beat: &Call) -> Result<PgRow, Error> {
        let gate = &self.0.pool.gate;
        let sql = format!("SELECT leasehold.check_whole({EDITION}, false); {}", beat.select());
        let mut row = pool.row_unguarded(sql.clone()).await;
        if row.as_ref().is_err_and(Error::may_be_of_the_schema) {
            let prepared = self.prepare(self.0.migrate).await;
            prepared.inspect_err(|error| *gate.flaw.locked() = Some(error.to_string()))?;
            row = pool.row_unguarded(sql).await;
        }
        row.inspect(|_| *gate.flaw.locked() = None)
    }
}
