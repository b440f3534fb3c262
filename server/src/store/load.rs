//! The load: reads what a round needs to know of its keys, in one snapshot. The SQL is `load_keys`
//! in `sql/load.sql`.

use sqlx::{Row, postgres::PgRow};

use super::{
    Error, ReadFor, Store,
    sql_call::{SqlCall, Value},
    yielder::Yielder,
};
use crate::{
    limits,
    rules::{Key, LeaseId, Line, Lock, Mark, Memo, Namespace, Note, Revision, Text, Time, Waiter},
};

/// How many live waiters are read from the front of a line. So a hand-off costs the same however
/// many wait.
const FRONT: usize = 8;

/// What to load. Each item of `ids`, `marks` and `newer_than` has its key's index in `keys`.
#[derive(Debug, Default)]
pub struct Load {
    pub keys: Vec<Key>,
    /// The first so many keys are read even past `ROUND_BYTES`, up to `CALL_BYTES`.
    pub required: usize,
    /// The lease ids whose rows in line and memos are wanted.
    pub ids: Vec<(usize, LeaseId)>,
    pub marks: Vec<(usize, Text)>,
    /// Keys for which all marks and memos that were written after this version are wanted too.
    pub newer_than: Vec<(usize, Revision)>,
}

#[derive(Debug, Default)]
pub struct Loaded {
    pub clock: Time,
    pub paused_until: Time,
    /// The namespace's revision.
    pub revision: Revision,
    /// One for each key asked for, in order. Fewer if the load stopped at its size limit.
    pub locks: Vec<Lock>,
}

impl Store {
    pub async fn load(&self, namespace: &Namespace, load: Load) -> Result<Loaded, Error> {
        let Load { keys, required, ids, marks, newer_than } = load;
        let call = SqlCall::of("load_keys")
            .with("p_namespace", namespace)
            .with("p_server", self.0.server.0)
            .with("p_keys", Value::texts(keys.iter().map(Key::as_str)))
            .with("p_front", FRONT)
            .with("p_bytes", limits::ROUND_BYTES as u64)
            .with("p_required", required)
            .with("p_id_places", Value::indexes(ids.iter().map(|(index, _)| *index)))
            .with("p_ids", Value::texts(ids.iter().map(|(_, id)| id.to_string())))
            .with("p_mark_places", Value::indexes(marks.iter().map(|(index, _)| *index)))
            .with("p_marks", Value::texts(marks.iter().map(|(_, mark)| &**mark)))
            .with("p_news_places", Value::indexes(newer_than.iter().map(|(index, _)| *index)))
            .with(
                "p_news_after",
                Value::Bigints(newer_than.iter().map(|(_, after)| after.0).collect()),
            )
            .with("p_required_bytes", limits::CALL_BYTES as u64);
        let rows = self.0.pool.query(&call).await?;
        let [clock, namespace_row, rows @ ..] = &rows[..] else {
            return Err(Error::Unreadable("leasehold.cluster is empty".into()));
        };
        let mut locks = self.assemble(keys, rows).await?;
        let records = locks.iter_mut().map(|lock| (namespace, &lock.key, &mut lock.record));
        self.add_last_seen(records.collect(), ReadFor::Round).await?;
        Ok(Loaded {
            clock: Time(clock.try_get("until")?),
            paused_until: Time(namespace_row.try_get("until")?),
            revision: Revision(namespace_row.try_get("revision")?),
            locks,
        })
    }

    async fn assemble(&self, keys: Vec<Key>, rows: &[PgRow]) -> Result<Vec<Lock>, Error> {
        let mut locks: Vec<Lock> = keys.into_iter().map(Lock::absent).collect();
        let mut lines = vec![(Vec::new(), Vec::new()); locks.len()];
        let mut yielder = Yielder::default();
        for row in rows {
            // The SQL calls a key's index its place.
            let index = row.try_get::<i32, _>("place")? as usize - 1;
            let Some(lock) = locks.get_mut(index) else { continue };
            let revision = || row.try_get("revision").map(Revision);
            let until = || row.try_get("until").map(|time: Option<i64>| Time(time.unwrap_or(0)));
            let body = || row.try_get::<&str, _>("body");
            match row.try_get("kind")? {
                "key" => {
                    let state = body()?;
                    *lock = stored(lock.key.clone(), revision()?, state, row.try_get("name")?)?;
                    yielder.spend(state.len()).await;
                }
                // The load stopped at its size limit, after this key.
                "cut" => locks.truncate(index + 1),
                "mark" => {
                    let mark = Mark { done_until: until()?, ..Mark::default() };
                    lock.marks.insert(row.try_get::<&str, _>("name")?.into(), mark);
                }
                "memo" => {
                    let id = LeaseId::decode(row.try_get("name")?);
                    let id = id.ok_or_else(|| Error::Unreadable("a memo's id".into()))?;
                    let mut note: Note = serde_json::from_str(body()?)?;
                    note.resolve(revision()?);
                    lock.memos.insert(id, Memo { note, until: until()?, changed: false });
                }
                kind @ ("front" | "waiter") => {
                    let mut waiter: Waiter = serde_json::from_str(body()?)?;
                    waiter.ticket = revision()?;
                    waiter.alive_until =
                        if waiter.server == self.0.server { Time::NEVER } else { until()? };
                    let (front, others) = &mut lines[index];
                    if kind == "front" { front } else { others }.push(waiter);
                }
                kind => return Err(Error::Unreadable(format!("a row of the kind {kind}"))),
            }
        }
        for (lock, (front, others)) in locks.iter_mut().zip(lines) {
            let truncated = front.len() == FRONT && lock.record.waiting as usize > FRONT;
            lock.line = Line::new(front, truncated, others);
        }
        Ok(locks)
    }
}

pub(super) fn stored(
    key: Key,
    version: Revision,
    state: &str,
    renewals: Option<&str>,
) -> Result<Lock, Error> {
    let renewals = renewals.map(serde_json::from_str).transpose()?.unwrap_or_default();
    Ok(Lock::stored(key, version, serde_json::from_str(state)?, renewals))
}
