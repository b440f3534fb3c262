//! The stored output of runs, and the health of all jobs. Even the writes here count as reads,
//! which have only half the pool, so that no amount of output can keep a Renew waiting for a
//! connection.

use std::time::Duration;

use base64::{Engine, engine::general_purpose::STANDARD};
use sqlx::Row;

use super::{
    Error, ReadFor, Store, keys,
    pool::{DEADLINE, last},
    sql_call::SqlCall,
};
use crate::{
    limits,
    rules::{Health, Key, Namespace, Record, Time, Token},
};

/// A part of the output of one attempt at a run.
pub struct Piece {
    /// How many bytes of output came before `data`.
    pub offset: i64,
    pub data: Vec<u8>,
}

impl Store {
    pub async fn append_output(
        &self,
        namespace: &Namespace,
        key: &Key,
        token: Token,
        piece: &Piece,
    ) -> Result<(), Error> {
        let call = of_job("append_output", namespace, key)
            .with("p_token", token)
            .with("p_offset", piece.offset)
            .with("p_base64", STANDARD.encode(&piece.data).as_str())
            .with("p_bytes", limits::OUTPUT_BYTES)
            .with("p_kept", limits::OUTPUTS_KEPT);
        self.read(call.select(), DEADLINE).await.map(drop)
    }

    /// The output that is still stored from `offset` on.
    pub async fn output(
        &self,
        namespace: &Namespace,
        key: &Key,
        token: Token,
        offset: i64,
    ) -> Result<Piece, Error> {
        let call =
            of_job("read_output", namespace, key).with("p_token", token).with("p_offset", offset);
        let Some(row) = self.read(call.select(), DEADLINE).await?.pop() else {
            return Ok(Piece { offset, data: Vec::new() });
        };
        let (size, data): (i64, Vec<u8>) = (row.try_get("size")?, row.try_get("data")?);
        Ok(Piece { offset: size - data.len() as i64, data })
    }

    pub async fn delete_outputs(
        &self,
        namespace: &Namespace,
        key: &Key,
        through: Token,
    ) -> Result<(), Error> {
        let call = of_job("delete_outputs", namespace, key).with("p_through", through);
        self.read(call.select(), DEADLINE).await.map(drop)
    }

    pub async fn has_server_before_0_1_2(&self) -> Result<bool, Error> {
        let call = SqlCall::of("has_server_before_0_1_2");
        Ok(last(self.read(call.select(), DEADLINE).await?)?.try_get(0)?)
    }

    /// Deletes some output that is older than `age`. True if there may be more.
    pub async fn trim_outputs(&self, age: Duration) -> Result<bool, Error> {
        let call = SqlCall::of("trim_outputs").with("p_age", age);
        Ok(last(self.read(call.select(), DEADLINE).await?)?.try_get(0)?)
    }

    pub async fn job_health(
        &self,
        after: Option<&(Namespace, Key)>,
        limit: usize,
    ) -> Result<Vec<(Namespace, Key, Health)>, Error> {
        let call = SqlCall::of("jobs_after")
            .with("p_namespace", after.map_or("", |(namespace, _)| namespace.as_str()))
            .with("p_key", after.map_or("", |(_, key)| key.as_str()))
            .with("p_limit", limit);
        let (mut jobs, mut clock) = (Vec::new(), Time::default());
        for row in self.read(call.select(), DEADLINE).await? {
            let record: Record = serde_json::from_str(row.try_get("state")?)?;
            jobs.push((keys::namespace(&row)?, keys::key(&row)?, record));
            clock = Time(row.try_get("clock")?);
        }
        let records = jobs.iter_mut().map(|(namespace, key, record)| (&*namespace, &*key, record));
        self.add_last_seen(records.collect(), ReadFor::Reader).await?;
        let health =
            |(namespace, key, record): (_, _, Record)| (namespace, key, record.job_health(clock));
        Ok(jobs.into_iter().map(health).collect())
    }
}

fn of_job(function: &'static str, namespace: &Namespace, key: &Key) -> SqlCall {
    SqlCall::of(function).with("p_namespace", namespace).with("p_key", key)
}
