//! Whether Postgres takes writes, and what is about to make it refuse them.

use serde::Deserialize;

use super::{DEADLINE, Error, Store};

/// What keeps Postgres from freeing disk space.
#[derive(Deserialize)]
pub struct Backlog {
    /// The replication slot that keeps the most WAL, if that is more than `max_wal_size`.
    pub slot: Option<String>,
    pub slot_keeps: Option<String>,
    pub archiving_fails: bool,
    pub has_autovacuum: bool,
}

/// The database that is nearest to running out of transaction ids.
#[derive(Deserialize)]
pub struct Freezing {
    pub database: String,
    pub age: i64,
}

impl Store {
    /// Writes a megabyte and rolls it back. Only a new table is sure to need new disk space. False
    /// if the role may not create one.
    pub async fn try_to_write(&self) -> Result<bool, Error> {
        if !self.value("has_database_privilege(current_database(), 'TEMPORARY')").await? {
            return Ok(false);
        }
        // The BEGIN comes last, so that an error leaves the session in no transaction.
        let sql = "SET LOCAL temp_tablespaces = '';
                   CREATE TEMPORARY TABLE leasehold_doctor AS SELECT repeat('x', 1000) FROM generate_series(1, 1000);
                   BEGIN; ROLLBACK";
        self.0.pool.run_unguarded(sql.into(), DEADLINE).await.map(|_| true)
    }

    pub async fn backlog(&self) -> Result<Backlog, Error> {
        self.query_row(
            "SELECT slot_name AS slot, pg_size_pretty(kept) AS slot_keeps,
                    coalesce(last_failed_time > coalesce(last_archived_time, '-infinity'), false)
                        AND current_setting('archive_mode') <> 'off' AS archiving_fails,
                    current_setting('autovacuum')::boolean AS has_autovacuum
             FROM pg_stat_archiver LEFT JOIN (
                 SELECT slot_name, pg_current_wal_insert_lsn() - restart_lsn AS kept FROM pg_replication_slots
                 WHERE restart_lsn IS NOT NULL ORDER BY restart_lsn LIMIT 1) slot
             ON kept > pg_size_bytes(current_setting('max_wal_size'))",
        )
        .await
    }

    pub async fn freezing(&self) -> Result<Freezing, Error> {
        self.query_row(
            "SELECT datname AS database, greatest(age(datfrozenxid), mxid_age(datminmxid)) AS age
             FROM pg_database ORDER BY 2 DESC LIMIT 1",
        )
        .await
    }
}
