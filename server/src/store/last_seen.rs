//! When the runners of steady jobs last polled. Such a poll does not rewrite its job's record, so
//! each read of a job adds these last-seen times. Their table is called `sightings`.
//!
//! The record does not instead name a server that the runner is connected to. That would have to be
//! undone when the runner left, and polls that move between servers would rewrite the job each
//! time.

use std::time::Duration;

use sqlx::Row;

use super::{
    Error, Store,
    pool::DEADLINE,
    sql_call::{SqlCall, Value},
};
use crate::rules::{Key, LeaseId, Namespace, Record, Time};

/// One runner of one job.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct RunnerName {
    pub namespace: Namespace,
    pub key: Key,
    pub id: LeaseId,
}

/// Who needs the times. Readers share half the pool, and a round must not wait behind them.
pub enum ReadFor {
    Round,
    Reader,
}

impl Store {
    /// Records that the runners polled `age` ago.
    pub async fn write_last_seen(
        &self,
        runners: &[RunnerName],
        age: Duration,
    ) -> Result<(), Error> {
        let call = of_runners("write_last_seen", runners);
        let call = call.with("p_server", self.0.server.0).with("p_age", age);
        self.0.pool.run(call.select(), DEADLINE).await.map(drop)
    }

    /// Adds the last-seen times to the records' runners. Sends no statement unless a runner is
    /// steady.
    pub async fn add_last_seen(
        &self,
        records: Vec<(&Namespace, &Key, &mut Record)>,
        read_for: ReadFor,
    ) -> Result<(), Error> {
        let (mut names, mut polls) = (Vec::new(), Vec::new());
        for (namespace, key, record) in records {
            for (id, polled) in record.steady_runners() {
                names.push(RunnerName { namespace: namespace.clone(), key: key.clone(), id });
                polls.push(polled);
            }
        }
        if names.is_empty() {
            return Ok(());
        }
        let call = of_runners("read_last_seen", &names);
        let rows = match read_for {
            ReadFor::Round => self.0.pool.query(&call).await?,
            ReadFor::Reader => self.read(call.select(), DEADLINE).await?,
        };
        for (polled, row) in polls.into_iter().zip(rows) {
            let seen: Option<i64> = row.try_get(0)?;
            *polled = Time(seen.unwrap_or(0)).max(*polled);
        }
        Ok(())
    }
}

fn of_runners(function: &'static str, runners: &[RunnerName]) -> SqlCall {
    SqlCall::of(function)
        .with("p_namespaces", Value::texts(runners.iter().map(|one| one.namespace.as_str())))
        .with("p_keys", Value::texts(runners.iter().map(|one| one.key.as_str())))
        .with("p_runners", Value::texts(runners.iter().map(|one| one.id.to_string())))
}
