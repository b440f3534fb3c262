//! When runners at rest last polled. Their jobs' records do not say, so each read of a job adds it.

use std::time::Duration;

use sqlx::Row;

use super::{
    Error, Store,
    call::{Call, Value},
    pool::DEADLINE,
};
use crate::rules::{Key, LeaseId, Namespace, Record, Time};

/// One runner of one job.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct RunnerName {
    pub namespace: Namespace,
    pub key: Key,
    pub id: LeaseId,
}

/// Readers share half the pool, and a round must not wait behind them.
pub enum Asker {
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
        let call = of_runners("note_sightings", runners);
        let call = call.with("p_server", self.0.server.0).with("p_age", age);
        self.0.pool.run(call.select(), DEADLINE).await.map(drop)
    }

    /// Brings the records' runners up to date. It sends no statement unless one is at rest.
    pub async fn add_last_seen(
        &self,
        records: Vec<(&Namespace, &Key, &mut Record)>,
        asker: Asker,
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
        let call = of_runners("last_sightings", &names);
        let rows = match asker {
            Asker::Round => self.0.pool.query(&call).await?,
            Asker::Reader => self.read(call.select(), DEADLINE).await?,
        };
        for (polled, row) in polls.into_iter().zip(rows) {
            let seen: Option<i64> = row.try_get(0)?;
            *polled = Time(seen.unwrap_or(0)).max(*polled);
        }
        Ok(())
    }
}

fn of_runners(function: &'static str, runners: &[RunnerName]) -> Call {
    Call::of(function)
        .with("p_namespaces", Value::texts(runners.iter().map(|one| one.namespace.as_str())))
        .with("p_keys", Value::texts(runners.iter().map(|one| one.key.as_str())))
        .with("p_runners", Value::texts(runners.iter().map(|one| one.id.to_string())))
}
