//! Mends tables that were written to while a restore loaded them, or that have lost a part.

use std::fmt::Write;

use serde_json::json;
use sqlx::{Row, postgres::PgRow};

use super::{
    EDITION, Error, KNOWN, MIGRATION_DEADLINE, Quoted, Store, migrations,
    parts::{self, Kind, PARTS, Part},
};
use crate::{
    rules::{Lock, Record, Revision},
    store::{keys, load::stored, sql_call::micros},
};

/// The first version of the schema whose servers could damage their tables.
const OLDEST_VERSION: i32 = 6;

/// What a repair did.
#[derive(Debug)]
pub struct Repaired {
    /// What was wrong.
    pub flaw: String,
    /// The keys that had several rows, as `namespace/key`, and whether each is now disabled.
    pub merged: Vec<(String, bool)>,
}

impl Store {
    /// Repairs and migrates in one transaction, and pauses grants. None if the tables are complete.
    pub async fn repair(&self) -> Result<Option<Repaired>, Error> {
        let flaw = match self.examine_schema().await {
            Err(Error::Incomplete(flaw)) => flaw,
            Ok(()) | Err(Error::Unmigrated(_)) => return Ok(None),
            Err(error) => return Err(error),
        };
        let version = self.repairable_version(&flaw).await?;
        let rows =
            self.0.pool.run_unguarded(ROWS_OF_DOUBLED_KEYS.into(), MIGRATION_DEADLINE).await?;
        let (mut merged, mut writes) = (Vec::new(), Vec::new());
        let name = |row: &PgRow| row.get::<String, _>("path");
        for rows in rows.chunk_by(|one, other| name(one) == name(other)) {
            let Lock { key, version, record, .. } = merge(rows)?;
            merged.push((name(&rows[0]), record.disabled.is_some()));
            writes.push(json!({
                "namespace": keys::namespace(&rows[0])?.as_str(), "key": key, "version": version,
                "state": serde_json::to_string(&record)?, "due": record.next_change().min(record.idle_at()),
                "in_use": record.in_use(), "has_line": record.waiting > 0, "is_job": record.job.is_some(),
            }));
        }
        let script = script(version, &json!(writes).to_string(), micros(self.0.recovery_pause));
        match self.change_schema(&script).await {
            Err(error) if error.is_a_missing_right() => return Err(error),
            Err(error) if !error.is_transient() => return Err(beyond_repair(&error.to_string())),
            result => result?,
        }
        match self.examine_schema().await {
            Err(Error::Incomplete(flaw)) => Err(beyond_repair(&flaw)),
            result => result.map(|()| Some(Repaired { flaw, merged })),
        }
    }

    /// The schema's version, if a repair can mend it. A repair must not pass off an unfinished
    /// restore as complete.
    async fn repairable_version(&self, flaw: &str) -> Result<i32, Error> {
        if self.is_being_restored().await? {
            return Err(Error::Incomplete("pg_restore is still connected to the database".into()));
        }
        // An empty table cannot have lost its primary key to duplicates, so it was never loaded.
        let unloaded = ["keys", "marks"].map(|table| {
            format!(
                "(NOT EXISTS (SELECT FROM leasehold.{table}) AND NOT EXISTS (
                     SELECT FROM pg_index WHERE indrelid = 'leasehold.{table}'::regclass AND indisprimary))"
            )
        });
        let query = format!(
            "SELECT max(version) FROM leasehold.migrations
             WHERE EXISTS (SELECT FROM leasehold.cluster) AND NOT ({})",
            unloaded.join(" OR ")
        );
        let version: Option<i32> = match self.0.pool.row_unguarded(query).await {
            Err(error) if error.code().as_deref() == Some("42P01") => None,
            row => row?.try_get(0)?,
        };
        match version {
            Some(version @ OLDEST_VERSION..=KNOWN) => Ok(version),
            Some(version) if version > KNOWN => Err(Error::Unsupported(
                "the schema is newer than this program: repair it with the latest Leasehold".into(),
            )),
            _ => Err(beyond_repair(flaw)),
        }
    }
}

fn beyond_repair(cause: &str) -> Error {
    Error::Unsupported(format!(
        "{cause}. A repair cannot mend that. If data is missing, drop the schema and restore a backup"
    ))
}

/// Each key's latest row comes first.
const ROWS_OF_DOUBLED_KEYS: &str = "
    SELECT namespace || '/' || key AS path, namespace, key, version, state, renewals,
           (SELECT count(*) FROM leasehold.waiters w WHERE w.namespace = k.namespace AND w.key = k.key) AS waiting
    FROM leasehold.keys k
    WHERE (namespace, key) IN (SELECT namespace, key FROM leasehold.keys GROUP BY 1, 2 HAVING count(*) > 1)
    ORDER BY namespace, key, version DESC";

/// Merges one key's rows. The latest row is the one that servers used, but it lacks what the
/// restored row knew: that the key is disabled, or is a job.
fn merge(rows: &[PgRow]) -> Result<Lock, Error> {
    let read = |row: &PgRow| {
        let version = Revision(row.try_get("version")?);
        stored(keys::key(row)?, version, row.try_get("state")?, row.try_get("renewals")?)
    };
    let mut lock = read(&rows[0])?;
    for row in &rows[1..] {
        let Record { disabled, mut job, .. } = read(row)?.record;
        // A run that had not ended is dropped, along with its lease in the older row.
        job.iter_mut().for_each(|job| job.runs.retain(|run| run.ended.is_some()));
        lock.record.disabled = lock.record.disabled.or(disabled);
        lock.record.job = lock.record.job.or(job);
    }
    lock.record.waiting = rows[0].try_get::<i64, _>("waiting")? as u32;
    Ok(lock)
}

fn script(version: i32, merged_keys: &str, pause: i64) -> String {
    let parts = || PARTS.iter().filter(|part| part.versions.contains(&version));
    let tables = parts().filter(|part| matches!(part.kind, Kind::PrimaryKey { .. }));
    let tables = Vec::from_iter(tables.map(|part| format!("leasehold.{}", part.table))).join(", ");
    // A new version invalidates what servers have cached of a key. A key that a server has written
    // since the repair read it keeps its rows, so the check at the end fails and the repair is
    // tried again.
    let mut script = format!(
        "SET LOCAL lock_timeout = '250ms';
         LOCK {tables};
         DROP TABLE IF EXISTS leasehold.closed;
         WITH merged AS (
             UPDATE leasehold.keys k
             SET version = k.version + 1, state = m.state, renewals = NULL, due = m.due, check_at = m.due,
                 in_use = m.in_use, has_line = m.has_line, is_job = m.is_job, line_start = 0
             FROM jsonb_to_recordset({}) AS m (namespace text, key text, version bigint, state text,
                                               due bigint, in_use boolean, has_line boolean, is_job boolean)
             WHERE (k.namespace, k.key, k.version) = (m.namespace, m.key, m.version)
             RETURNING k.namespace, k.key, m.version)
         DELETE FROM leasehold.keys k USING merged
         WHERE (k.namespace, k.key) = (merged.namespace, merged.key) AND k.version < merged.version;
         UPDATE leasehold.namespaces n
         SET born = merged.born, events = merged.events, swept = merged.swept, trimmed = merged.trimmed
         FROM (SELECT name, min(born) AS born, max(events) AS events, max(swept) AS swept, max(trimmed) AS trimmed
               FROM leasehold.namespaces GROUP BY name HAVING count(*) > 1) merged
         WHERE n.name = merged.name;",
        Quoted(merged_keys)
    );
    script.extend(parts().map(rebuild));
    if version > OLDEST_VERSION {
        script += "UPDATE leasehold.cluster SET sealed_as = tableoid;";
    }
    // The functions are installed afresh, and the triggers with them.
    let _ = write!(
        script,
        "DELETE FROM leasehold.editions WHERE edition = {EDITION};
         {} {}
         PERFORM leasehold.start_recovery({pause}, 'the tables were repaired');",
        migrations(),
        parts::check_complete_here(true)
    );
    script
}

fn rebuild(Part { table, kind, .. }: &Part) -> String {
    match kind {
        Kind::PrimaryKey { columns, best_first } => {
            // Rows of a key that differ in version are merged, and never just dropped.
            let same = columns.replace(", generation", if *table == "keys" { ", version" } else { "" });
            let is_missing = format!(
                "NOT EXISTS (SELECT FROM pg_index WHERE indrelid = 'leasehold.{table}'::regclass AND indisprimary)"
            );
            format!(
                "IF {} OR {is_missing} THEN
                     DELETE FROM leasehold.{table} WHERE ctid IN (
                         SELECT ctid FROM (SELECT ctid, row_number() OVER (PARTITION BY {same} ORDER BY {best_first})
                                           FROM leasehold.{table}) ranked WHERE row_number > 1);
                 END IF;
                 IF {is_missing} THEN
                     ALTER TABLE leasehold.{table} ADD PRIMARY KEY ({columns});
                 END IF;",
                same != *columns
            )
        }
        Kind::Index { name, on } => format!(
            "IF (SELECT NOT indisvalid FROM pg_index WHERE indexrelid = to_regclass('leasehold.{name}')) THEN
                 DROP INDEX leasehold.{name};
             END IF;
             CREATE INDEX IF NOT EXISTS {name} ON leasehold.{table} {on};"
        ),
        Kind::Trigger { .. } => String::new(),
    }
}
