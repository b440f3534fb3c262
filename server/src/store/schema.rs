//! The migrations, which change tables, and the functions, which are installed after them. All are
//! in the schema `leasehold`, apart from an application's own objects.

mod damage;
mod parts;
mod repair;

use std::{fmt::Write, time::Duration};

pub use repair::Repaired;
use sqlx::Row;

use super::{Error, Store, pool::DEADLINE, sql_call::Quoted};

const OLDEST_POSTGRES: i32 = 15;
/// "leasehol" in ASCII.
const ADVISORY_LOCK: i64 = 0x6c65_6173_6568_6f6c;
const MIGRATION_DEADLINE: Duration = Duration::from_secs(300);

struct Migration {
    sql: &'static str,
    /// A server must know this many migrations to serve once this one is applied. A migration that
    /// older servers can live with keeps the previous migration's number, so that upgrades can
    /// roll.
    oldest_reader: i32,
}

const MIGRATIONS: &[Migration] = &[
    Migration { sql: include_str!("../../migrations/0001_locks.sql"), oldest_reader: 1 },
    Migration { sql: include_str!("../../migrations/0002_commit.sql"), oldest_reader: 2 },
    Migration { sql: include_str!("../../migrations/0003_upkeep.sql"), oldest_reader: 3 },
    Migration { sql: include_str!("../../migrations/0004_generations.sql"), oldest_reader: 3 },
    Migration { sql: include_str!("../../migrations/0005_outputs.sql"), oldest_reader: 3 },
    Migration { sql: include_str!("../../migrations/0006_departures.sql"), oldest_reader: 3 },
    Migration { sql: include_str!("../../migrations/0007_seal.sql"), oldest_reader: 3 },
    Migration { sql: include_str!("../../migrations/0008_roster.sql"), oldest_reader: 3 },
    Migration { sql: include_str!("../../migrations/0009_sightings.sql"), oldest_reader: 3 },
    Migration { sql: include_str!("../../migrations/0010_tally.sql"), oldest_reader: 3 },
    Migration { sql: include_str!("../../migrations/0011_acts.sql"), oldest_reader: 3 },
    Migration { sql: include_str!("../../migrations/0012_issuer_keys.sql"), oldest_reader: 3 },
];
const KNOWN: i32 = MIGRATIONS.len() as i32;

/// The version of the SQL functions. A server installs its functions only over an earlier edition,
/// so each edition must still serve what earlier servers call.
pub(super) const EDITION: i32 = 2;
/// Each file comes after the files whose functions it uses.
const FUNCTIONS: &[&str] = &[
    include_str!("sql/rows.sql"),
    include_str!("sql/durability.sql"),
    include_str!("sql/seal.sql"),
    include_str!("sql/load.sql"),
    include_str!("sql/roster.sql"),
    include_str!("sql/commit_rows.sql"),
    include_str!("sql/commit.sql"),
    include_str!("sql/recovery.sql"),
    include_str!("sql/heartbeat.sql"),
    include_str!("sql/expiry.sql"),
    include_str!("sql/acts.sql"),
    include_str!("sql/retention.sql"),
    include_str!("sql/locks.sql"),
    include_str!("sql/jobs.sql"),
    include_str!("sql/sightings.sql"),
    include_str!("sql/events.sql"),
    include_str!("sql/search.sql"),
    include_str!("sql/hints.sql"),
    include_str!("sql/view.sql"),
    include_str!("sql/release_0_1_1.sql"),
    include_str!("sql/release_0_1_0.sql"),
];

fn functions() -> String {
    format!(
        "CREATE OR REPLACE FUNCTION leasehold.check_complete(p_edition integer, p_thorough boolean)
         RETURNS void LANGUAGE plpgsql STABLE SET jit = off SET lock_timeout = '3s' AS {};\n{}",
        Quoted(&parts::check_complete()),
        FUNCTIONS.concat()
    )
}

impl Store {
    /// Checks that Postgres and the schema suit this server, migrating first if `migrate` allows.
    pub async fn prepare(&self, migrate: bool) -> Result<(), Error> {
        let pool = &self.0.pool;
        let row = pool
            .row_unguarded(format!(
                "SELECT current_setting('server_version_num')::integer / 10000,
                        current_setting('server_encoding'), {}",
                parts::is_begun()
            ))
            .await?;
        check_postgres(row.try_get(0)?, row.try_get(1)?)?;
        let (mut version, mut oldest_reader) = (0, 0);
        let is_begun = row.try_get(2)?;
        if is_begun {
            self.0.pool.gate.note_schema();
            self.check_complete(false).await?;
            let query = "SELECT max(version), max(oldest_reader) FROM leasehold.migrations";
            let row = pool.row_unguarded(query.into()).await?;
            (version, oldest_reader) = (row.try_get(0)?, row.try_get(1)?);
        } else {
            self.check_first_installation().await?;
        }
        let mut edition = 0;
        if version >= KNOWN {
            let query = "SELECT coalesce(max(edition), 0) FROM leasehold.editions";
            edition = pool.row_unguarded(query.into()).await?.try_get(0)?;
        }
        if oldest_reader > KNOWN {
            Err(Error::Unsupported(format!(
                "the schema (version {version}) is newer than this server can use: it knows version \
                 {KNOWN} and needs to know {oldest_reader}; upgrade Leasehold"
            )))
        } else if edition >= EDITION {
            Ok(())
        } else if migrate {
            let first = if is_begun { parts::check_complete_here(true) } else { installation() };
            self.change_schema(&(first + &migrations())).await?;
            self.0.pool.gate.note_schema();
            Ok(())
        } else if version >= KNOWN {
            let problem =
                "the schema's functions are older than this server's: run `leasehold migrate`";
            Err(Error::Unmigrated(problem.into()))
        } else {
            Err(Error::Unmigrated(format!(
                "the schema is at version {version} and this server needs {KNOWN}: run `leasehold migrate`"
            )))
        }
    }

    /// Fails unless the tables are complete. Prefers the installed check, which may know of later
    /// migrations.
    async fn check_complete(&self, thorough: bool) -> Result<(), Error> {
        let pool = &self.0.pool;
        let is_installed = "SELECT to_regproc('leasehold.check_complete') IS NOT NULL";
        let sql = match pool.row_unguarded(is_installed.into()).await?.try_get(0)? {
            true => format!("SELECT leasehold.check_complete(0, {thorough})"),
            false => format!("DO {}", Quoted(&parts::check_complete_here(thorough))),
        };
        let deadline = if thorough { MIGRATION_DEADLINE } else { DEADLINE };
        let sql = format!("SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = '3s'; {sql}");
        pool.run_unguarded(sql, deadline).await.map(drop)
    }

    /// Refuses to install the schema while a restore may be under way. A restore begins with no
    /// schema, or drops it, and an installation would get in its way.
    async fn check_first_installation(&self) -> Result<(), Error> {
        let problem = if self.0.pool.gate.has_seen_schema() {
            "the schema has gone: restore it, or run `leasehold migrate` to start afresh"
        } else if self.is_being_restored().await? {
            "there is no schema yet, and pg_restore is connected to the database"
        } else {
            return Ok(());
        };
        Err(Error::Incomplete(problem.into()))
    }

    async fn is_being_restored(&self) -> Result<bool, Error> {
        let query = "SELECT EXISTS (SELECT FROM pg_stat_activity
                     WHERE datname = current_database() AND application_name = 'pg_restore')";
        match self.0.pool.row_unguarded(query.into()).await {
            // Some hosts hide the sessions.
            Err(error) if error.is_a_missing_right() => Ok(false),
            row => Ok(row?.try_get(0)?),
        }
    }

    /// Sends one message with one transaction, so that a server that freezes meanwhile holds up no
    /// other.
    async fn change_schema(&self, statements: &str) -> Result<(), Error> {
        let body =
            format!("BEGIN PERFORM pg_advisory_xact_lock({ADVISORY_LOCK}); {statements} END");
        // A role's own limit may be too short for any migration.
        let sql = format!("SET LOCAL statement_timeout = 0; DO {}", Quoted(&body));
        self.0.pool.run_unguarded(sql, MIGRATION_DEADLINE).await.map(drop)
    }

    /// Lets `role` serve, now and after later migrations, without letting it change the schema.
    pub async fn grant_to(&self, role: &str) -> Result<(), Error> {
        let role = format!("\"{}\"", role.replace('"', "\"\""));
        let rights = "SELECT, INSERT, UPDATE, DELETE";
        let sql = format!(
            "SELECT pg_advisory_xact_lock({ADVISORY_LOCK});
             GRANT USAGE ON SCHEMA leasehold TO {role};
             GRANT {rights} ON ALL TABLES IN SCHEMA leasehold TO {role};
             GRANT EXECUTE ON ALL ROUTINES IN SCHEMA leasehold TO {role};
             ALTER DEFAULT PRIVILEGES IN SCHEMA leasehold GRANT EXECUTE ON ROUTINES TO {role};
             ALTER DEFAULT PRIVILEGES IN SCHEMA leasehold GRANT {rights} ON TABLES TO {role}"
        );
        self.0.pool.run_unguarded(sql, DEADLINE).await.map(drop)
    }
}

fn check_postgres(major: i32, encoding: &str) -> Result<(), Error> {
    let problem = if major < OLDEST_POSTGRES {
        format!("Postgres {major} is too old: Leasehold needs {OLDEST_POSTGRES} or newer")
    } else if !["UTF8", "SQL_ASCII"].contains(&encoding) {
        format!("the database's encoding is {encoding}, which cannot hold every key: use UTF8")
    } else {
        return Ok(());
    };
    Err(Error::Unsupported(problem))
}

/// SQL that creates the schema, unless another server or a restore has begun to meanwhile.
fn installation() -> String {
    format!(
        "IF {} THEN
             {}
         ELSE
             IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'leasehold') THEN
                 CREATE SCHEMA leasehold;
             END IF;
             CREATE TABLE leasehold.migrations (version integer PRIMARY KEY, oldest_reader integer NOT NULL);
         END IF;",
        parts::is_begun(),
        parts::check_complete_here(true)
    )
}

/// SQL that applies the missing migrations, and then installs the functions if their edition is
/// newer.
fn migrations() -> String {
    let mut body = String::new();
    for (version, Migration { sql, oldest_reader }) in (1..).zip(MIGRATIONS) {
        let _ = write!(
            body,
            "IF NOT EXISTS (SELECT FROM leasehold.migrations WHERE version = {version}) THEN
                 {} EXECUTE {};
                 INSERT INTO leasehold.migrations VALUES ({version}, {oldest_reader});
             END IF;",
            parts::drop_tables_of(version),
            Quoted(sql)
        );
    }
    let _ = write!(
        body,
        "IF NOT EXISTS (SELECT FROM leasehold.editions WHERE edition >= {EDITION}) THEN
             EXECUTE {};
             INSERT INTO leasehold.editions VALUES ({EDITION});
         END IF;",
        Quoted(&functions())
    );
    body
}

#[cfg(test)]
mod tests {
    use sha2::{Digest, Sha256};

    use super::{EDITION, check_postgres, functions};

    /// If the edition has been released, raise it. Then put the new digest here.
    #[test]
    fn the_functions_change_only_with_their_edition() {
        let digest = format!("{:x}", Sha256::digest(functions()));
        assert_eq!((EDITION, &digest[..16]), (2, "e1311766cb1a875e"));
    }

    #[test]
    fn an_old_postgres_or_a_narrow_encoding_is_refused_by_name() {
        assert!(check_postgres(15, "UTF8").is_ok());
        assert!(
            check_postgres(14, "UTF8").unwrap_err().to_string().contains("Postgres 14 is too old")
        );
        assert!(check_postgres(18, "LATIN1").unwrap_err().to_string().contains("LATIN1"));
    }
}
