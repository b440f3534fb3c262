//! What `leasehold doctor` asks of the database. None of it changes any data.

mod writes;

use std::time::{Duration, Instant};

use serde::{Deserialize, de::DeserializeOwned};
use sqlx::{PgConnection, Row};
use tokio::time::timeout;
pub use writes::{Backlog, Freezing};

use super::{Error, Hint, Store, hints::CHANNEL, pool::DEADLINE};
use crate::postgres::{Miss, Protection};

const ECHO_WITHIN: Duration = Duration::from_secs(3);

pub struct Visit {
    pub host: String,
    pub outcome: Result<Primary, (Obstacle, String)>,
}

pub struct Primary {
    pub protection: Protection,
    /// Tells one Postgres from another.
    pub postmaster: String,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Obstacle {
    ReadOnly,
    Unreachable,
    Tls,
    Login,
    NoDatabase,
    Full,
    Other,
}

#[derive(Deserialize)]
pub struct Rights {
    pub role: String,
    pub may_migrate: bool,
    /// The languages of the schema's functions that the role may not use.
    pub languages: Vec<String>,
    pub missing: Vec<String>,
}

#[derive(Deserialize)]
pub struct Standbys {
    pub are_awaited: bool,
    pub physical: u32,
    /// How many standbys may be synchronous. Postgres tells a plain role how many there are, but
    /// not which are synchronous.
    pub may_confirm: u32,
}

#[derive(Deserialize)]
pub struct LongestLease {
    pub namespace: String,
    pub key: String,
    pub ttl_millis: u64,
}

/// The limit on connections that is nearest to being reached.
#[derive(Deserialize)]
pub struct ConnectionLimit {
    pub name: String,
    pub most: i64,
    pub used: i64,
}

/// What keeps vacuum from removing dead rows.
#[derive(Deserialize)]
pub struct OldTransaction {
    pub name: String,
    /// The statement that would end the transaction.
    pub cure: String,
    /// None if the transaction is another role's, whose age Postgres hides.
    pub seconds: Option<u64>,
    pub transactions: i64,
}

/// The signs of a rewind that a server could not see.
pub struct Blindness {
    pub timeline: bool,
    pub system: bool,
    pub canary: bool,
}

impl Store {
    /// Connects to each host once.
    pub async fn visit_hosts(&self) -> Result<Vec<Visit>, Error> {
        let (hosts, mut visits) = (&self.0.connector.hosts, Vec::<Visit>::new());
        for target in hosts.read().await?.targets {
            let outcome = match hosts.visit::<PgConnection>(&target).await {
                Ok(it) => Ok(Primary { protection: it.protection, postmaster: it.postmaster }),
                Err(miss) => Err((obstacle(&miss), miss.to_string())),
            };
            // A URL with a + has two readings, of which one is enough.
            let host = target.to_string();
            match visits.iter_mut().find(|visit| visit.host == host) {
                Some(earlier) if outcome.is_ok() => earlier.outcome = outcome,
                Some(_) => {}
                None => visits.push(Visit { host, outcome }),
            }
        }
        Ok(visits)
    }

    pub async fn rights(&self) -> Result<Rights, Error> {
        self.query_row(
            "SELECT current_user AS role,
                    CASE WHEN n.oid IS NULL THEN has_database_privilege(current_database(), 'CREATE')
                         ELSE has_schema_privilege(n.oid, 'CREATE') AND NOT EXISTS (
                             SELECT FROM pg_class WHERE relnamespace = n.oid AND NOT pg_has_role(relowner, 'USAGE'))
                    END AS may_migrate,
                    ARRAY(SELECT name FROM unnest(ARRAY['sql', 'plpgsql']) name
                          WHERE NOT has_language_privilege(name, 'USAGE')) AS languages,
                    ARRAY(SELECT 'USAGE on the schema' WHERE NOT has_schema_privilege(n.oid, 'USAGE')
                          UNION ALL
                          SELECT verb || ' on ' || relname
                          FROM pg_class c, unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) verb
                          WHERE relnamespace = n.oid AND relkind = 'r' AND NOT has_table_privilege(c.oid, verb)
                            AND (relname NOT IN ('migrations', 'editions') OR verb = 'SELECT')
                          UNION ALL
                          SELECT 'EXECUTE on ' || proname FROM pg_proc p
                          WHERE pronamespace = n.oid AND NOT has_function_privilege(p.oid, 'EXECUTE')) AS missing
             FROM (SELECT) one LEFT JOIN pg_namespace n ON nspname = 'leasehold'",
        )
        .await
    }

    pub async fn has_fsync(&self) -> Result<bool, Error> {
        self.value("current_setting('fsync')::boolean").await
    }

    pub async fn standbys(&self) -> Result<Standbys, Error> {
        self.query_row(
            "SELECT current_setting('synchronous_standby_names') <> '' AS are_awaited,
                    count(*) FILTER (WHERE NOT EXISTS (
                        SELECT FROM pg_replication_slots WHERE active_pid = pid AND slot_type = 'logical')) AS physical,
                    count(*) FILTER (WHERE coalesce(sync_state, 'sync') IN ('sync', 'quorum')) AS may_confirm
             FROM pg_stat_replication",
        )
        .await
    }

    pub async fn longest_lease(&self) -> Result<Option<LongestLease>, Error> {
        let lease = self.query_row(
            "SELECT namespace, key,
                    greatest(extract(epoch FROM expire_time - renew_time) * 1000, 0)::bigint AS ttl_millis
             FROM leasehold.leases ORDER BY 3 DESC LIMIT 1",
        );
        match lease.await {
            // There is no schema yet.
            Err(error) if error.code().as_deref() == Some("42P01") => Ok(None),
            result => result,
        }
    }

    pub async fn blindness(&self) -> Result<Blindness, Error> {
        let is_refused = async |call| match self.value::<String>(call).await {
            Err(Error::Incomplete(_)) => Ok(true),
            Err(Error::Postgres(error)) if error.spared_the_session() => Ok(true),
            result => result.map(|_| false),
        };
        let is_logged = "EXISTS (SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                         WHERE nspname = 'leasehold' AND relname = 'canary' AND relpersistence <> 'u')";
        Ok(Blindness {
            timeline: is_refused("pg_walfile_name(pg_current_wal_lsn())").await?,
            system: is_refused("(pg_control_system()).system_identifier::text").await?,
            canary: self.value(is_logged).await?,
        })
    }

    /// A pooler sets a client's `application_name` with SET, since it opened the session earlier.
    pub async fn is_pooled(&self) -> Result<bool, Error> {
        self.value("(SELECT source = 'session' FROM pg_settings WHERE name = 'application_name')")
            .await
    }

    pub async fn hears_hints(&self) -> Result<bool, Error> {
        let Some(mut listener) = self.listen().await? else { return Ok(false) };
        // Not `send_hints`, since the schema may not be installed yet.
        let sql = format!("SELECT pg_notify('{CHANNEL}', 'echo {}')", self.0.server.0);
        self.0
            .pool
            .run_unguarded(format!("SET LOCAL synchronous_commit = off; {sql}"), DEADLINE)
            .await?;
        let echo = async {
            while listener.next().await? != Hint::Echo {}
            Ok(true)
        };
        timeout(ECHO_WITHIN, echo).await.unwrap_or(Ok(false))
    }

    pub async fn connection_limit(&self) -> Result<ConnectionLimit, Error> {
        self.query_row(
            "WITH others AS (SELECT datid, usesysid FROM pg_stat_activity
                             WHERE datid IS NOT NULL AND usesysid IS NOT NULL AND pid <> pg_backend_pid())
             SELECT name, most, used FROM pg_roles r, pg_database d, LATERAL (VALUES
                 ('max_connections',
                  current_setting('max_connections')::integer - CASE WHEN rolsuper THEN 0
                      ELSE current_setting('superuser_reserved_connections')::integer
                           + coalesce(current_setting('reserved_connections', true)::integer, 0) END,
                  (SELECT count(*) FROM others)),
                 ('the role''s CONNECTION LIMIT', CASE WHEN NOT rolsuper THEN rolconnlimit END,
                  (SELECT count(*) FROM others WHERE usesysid = r.oid)),
                 ('the database''s CONNECTION LIMIT', CASE WHEN NOT rolsuper THEN datconnlimit END,
                  (SELECT count(*) FROM others WHERE datid = d.oid))) limits (name, most, used)
             WHERE rolname = session_user AND datname = current_database() AND most >= 0
             ORDER BY most - used LIMIT 1",
        )
        .await
    }

    /// The transaction that most holds vacuum back, if it is past either limit. Writers come first:
    /// a writer holds back every database, and makes every reader seem as old as itself.
    pub async fn old_transaction(
        &self,
        age: Duration,
        transactions: u32,
    ) -> Result<Option<OldTransaction>, Error> {
        self.query_row(&format!(
            "SELECT * FROM (
                 SELECT 'the session with pid ' || pid AS name, format('SELECT pg_terminate_backend(%s)', pid) AS cure,
                        extract(epoch FROM clock_timestamp() - xact_start)::bigint AS seconds,
                        greatest(age(backend_xid), age(backend_xmin)) AS transactions, backend_xid AS writes
                 FROM pg_stat_activity
                 WHERE pid <> pg_backend_pid() AND usesysid IS NOT NULL AND (backend_xid IS NOT NULL
                     OR backend_xmin IS NOT NULL AND coalesce(datname = current_database(), true))
                 UNION ALL
                 SELECT 'a prepared transaction in ' || database, format('ROLLBACK PREPARED %L', gid),
                        extract(epoch FROM clock_timestamp() - prepared)::bigint, age(transaction), transaction
                 FROM pg_prepared_xacts
                 UNION ALL
                 SELECT 'the replication slot ' || slot_name, format('SELECT pg_drop_replication_slot(%L)', slot_name),
                        NULL, age(xmin), NULL
                 FROM pg_replication_slots WHERE xmin IS NOT NULL) holders
             WHERE seconds >= {} OR transactions >= {transactions}
             ORDER BY age(writes) DESC NULLS LAST, transactions DESC LIMIT 1",
            age.as_secs()
        ))
        .await
    }

    /// Only a transaction that wrote waits for the disk and the standby, so this one writes
    /// something in a subtransaction and rolls that back.
    pub async fn time_a_commit(&self) -> Result<Duration, Error> {
        let sql = "DO $$ BEGIN
                       IF current_setting('synchronous_commit') <> 'remote_apply' THEN
                           SET LOCAL synchronous_commit = on;
                       END IF;
                       BEGIN
                           PERFORM lo_create(0);
                           RAISE EXCEPTION 'taken back';
                       EXCEPTION WHEN raise_exception THEN NULL;
                       END;
                   END $$";
        let start = Instant::now();
        self.0.pool.run_unguarded(sql.into(), DEADLINE).await.map(|_| start.elapsed())
    }

    /// The query's one row, with a field for each column.
    async fn query_row<T: DeserializeOwned>(&self, query: &str) -> Result<T, Error> {
        self.value(&format!("(SELECT it FROM ({query}) it)")).await
    }

    async fn value<T: DeserializeOwned>(&self, expression: &str) -> Result<T, Error> {
        let sql = format!(
            "SET LOCAL statement_timeout = '3s'; SET LOCAL jit = off;
             SELECT coalesce(to_json({expression})::text, 'null')"
        );
        Ok(serde_json::from_str(self.0.pool.row_unguarded(sql).await?.try_get(0)?)?)
    }
}

fn obstacle(miss: &Miss) -> Obstacle {
    match miss {
        Miss::ReadOnly => Obstacle::ReadOnly,
        Miss::Silent | Miss::Failed(sqlx::Error::Io(_)) => Obstacle::Unreachable,
        Miss::Failed(sqlx::Error::Tls(_)) => Obstacle::Tls,
        Miss::Failed(sqlx::Error::Database(error)) => match error.code().as_deref() {
            Some("28000" | "28P01" | "42501") => Obstacle::Login,
            Some("3D000") => Obstacle::NoDatabase,
            Some("53300") => Obstacle::Full,
            _ => Obstacle::Other,
        },
        Miss::Failed(_) => Obstacle::Other,
    }
}
