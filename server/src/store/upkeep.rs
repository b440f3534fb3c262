//! The statements of background work: finding keys that are due, dead waiters and old history.

use std::time::Duration;

use sqlx::{Row, postgres::PgRow};

use super::{
    Error, Store,
    keys::{key, namespace},
    pool::{DEADLINE, last},
    sql_call::{SqlCall, Value},
};
use crate::{
    limits,
    rules::{Key, LeaseId, Namespace, Time, Waiter},
};

/// How long a due key is left to the server that took it, before another server may take it.
const GRACE: Duration = Duration::from_millis(500);
/// The deadline of a scan that passes over all the old rows that an open transaction keeps.
const SCAN_DEADLINE: Duration = Duration::from_secs(40);

/// The namespaces in which to look for due keys.
pub enum Among<'a> {
    Only(&'a Namespace),
    AllBut(&'a [Namespace]),
}

/// Keys that are due: time alone has changed them, as when a lease runs out.
pub struct Due {
    pub keys: Vec<(Namespace, Key)>,
    /// The time from which the next scan goes on.
    pub reached: Time,
    /// How long it is until the next key may be due. Zero if more are due already.
    pub next_in: Duration,
}

/// Several rounds' worth, since a scan of many rows is followed by a long sleep.
const DEAD_PER_REVIEW: usize = 16 * limits::KEYS_PER_CALL;
/// How many rows of each table one statement deletes. That takes a few milliseconds.
const LAPSED_PER_STEP: usize = 1000;

impl Store {
    /// Takes the keys that have come due since `from`, for this server to sweep. With no `from`,
    /// the scan starts at the present.
    pub async fn take_due(&self, from: Option<Time>, among: Among<'_>) -> Result<Due, Error> {
        let (only, except) = match among {
            Among::Only(namespace) => (namespace.into(), &[][..]),
            Among::AllBut(namespaces) => (Value::Text(None), namespaces),
        };
        let call = SqlCall::of("take_due_among")
            .with("p_only", only)
            .with("p_except", Value::texts(except.iter().map(Namespace::as_str)))
            .with("p_from", from.map(|from| from.0))
            .with("p_limit", limits::KEYS_PER_CALL)
            .with("p_grace", GRACE);
        let row = last(self.step(call).await?)?;
        let mut keys = Vec::new();
        if row.try_get::<i64, _>("taken")? > 0 {
            let call = SqlCall::of("taken_keys").with("p_ticket", row.try_get::<i64, _>("ticket")?);
            for row in self.step(call).await? {
                keys.push((namespace(&row)?, key(&row)?));
            }
        }
        let next_in = row.try_get::<Option<i64>, _>("next_in")?;
        let next_in = next_in.map_or(GRACE, |micros| Duration::from_micros(micros.max(0) as u64));
        Ok(Due { keys, reached: Time(row.try_get("reached")?), next_in })
    }

    /// The first time from `from` on at which a key came due, if that is more than `slack` ago.
    pub async fn oldest_due(&self, from: Time, slack: Duration) -> Result<Option<Time>, Error> {
        let call = SqlCall::of("oldest_due").with("p_from", from).with("p_slack", slack);
        let row = last(self.read(call.select(), SCAN_DEADLINE).await?)?;
        Ok(row.try_get::<Option<i64>, _>(0)?.map(Time))
    }

    /// Each line in which this server has rows, and some waiters of servers that have been dead a
    /// while.
    pub async fn lines_to_review(&self) -> Result<Vec<(Namespace, Key, Option<LeaseId>)>, Error> {
        let call = SqlCall::of("lines_to_review")
            .with("p_server", self.0.server.0)
            .with("p_since", limits::SERVER_LIFE / 2)
            .with("p_limit", DEAD_PER_REVIEW);
        let rows = self.read(call.select(), SCAN_DEADLINE).await?;
        rows.iter()
            .map(|row| {
                let dead: Option<&str> = row.try_get("dead_waiter")?;
                let dead: Option<Waiter> = dead.map(serde_json::from_str).transpose()?;
                Ok((namespace(row)?, key(row)?, dead.map(|waiter| waiter.id)))
            })
            .collect()
    }

    /// Deletes some marks, memos and last-seen times that lapsed at `from` or later. Returns the
    /// next `from`, if there may be more.
    pub async fn delete_lapsed(&self, from: Time) -> Result<Option<Time>, Error> {
        let call =
            SqlCall::of("delete_lapsed").with("p_from", from).with("p_limit", LAPSED_PER_STEP);
        Ok(last(self.step(call).await?)?.try_get::<Option<i64>, _>(0)?.map(Time))
    }

    /// Some namespaces that have events past either limit, or have nothing left and can be deleted.
    pub async fn namespaces_to_trim(
        &self,
        age: Duration,
        events: u64,
    ) -> Result<Vec<String>, Error> {
        let call = SqlCall::of("namespaces_to_trim").with("p_age", age).with("p_events", events);
        Ok(last(self.step(call).await?)?.try_get(0)?)
    }

    /// Deletes some of the events past either limit. True if there may be more.
    pub async fn trim(&self, namespace: &str, age: Duration, events: u64) -> Result<bool, Error> {
        let call = SqlCall::of("trim")
            .with("p_namespace", namespace)
            .with("p_age", age)
            .with("p_events", events);
        Ok(last(self.step(call).await?)?.try_get(0)?)
    }

    /// Runs a bounded step of background work. The step has its own time limit, as a read does: a
    /// role's `statement_timeout` that is meant for quick calls would cancel the same step for
    /// ever.
    async fn step(&self, call: SqlCall) -> Result<Vec<PgRow>, Error> {
        let limit = DEADLINE.as_millis() * 3 / 4;
        let sql = format!("SET LOCAL statement_timeout = {limit}; {}", call.select());
        self.0.pool.run(sql, DEADLINE).await
    }
}
