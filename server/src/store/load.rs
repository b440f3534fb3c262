//! Reads the keys of a batch, in one snapshot.

use sqlx::{Row, postgres::PgRow};

use super::{
    Asker, Error, Store,
    call::{Call, Value},
    turns::Turns,
};
use crate::{
    limits,
    rules::{Key, LeaseId, Line, Lock, Mark, Memo, Namespace, Note, Revision, Text, Time, Waiter},
};

/// How much of a line is read. It makes a hand-off cost the same however many wait.
const FRONT: usize = 8;

/// Each item of the other lists goes with its key's place in `keys`.
#[derive(Debug, Default)]
pub struct Load {
    pub keys: Vec<Key>,
    /// So many of them are read however large a round that makes, up to `CALL_BYTES`.
    pub required: usize,
    /// Whose rows in line and memos to find.
    pub ids: Vec<(usize, LeaseId)>,
    pub marks: Vec<(usize, Text)>,
    /// All marks and memos that were written after this version are wanted too.
    pub newer_than: Vec<(usize, Revision)>,
}

#[derive(Debug, Default)]
pub struct Loaded {
    pub clock: Time,
    pub paused_until: Time,
    pub revision: Revision,
    /// One for each key asked for, or for as many of the first as fit a round.
    pub locks: Vec<Lock>,
}

impl Store {
    pub async fn load(&self, namespace: &Namespace, load: Load) -> Result<Loaded, Error> {
        let Load { keys, required, ids, marks, newer_than } = load;
        let call = Call::of("load_keys")
            .with("p_namespace", namespace)
            .with("p_server", self.0.server.0)
            .with("p_keys", Value::texts(keys.iter().map(Key::as_str)))
            .with("p_front", FRONT)
            .with("p_bytes", limits::ROUND_BYTES as u64)
            .with("p_required", required)
            .with("p_id_places", Value::places(ids.iter().map(|(place, _)| *place)))
            .with("p_ids", Value::texts(ids.iter().map(|(_, id)| id.to_string())))
            .with("p_mark_places", Value::places(marks.iter().map(|(place, _)| *place)))
            .with("p_marks", Value::texts(marks.iter().map(|(_, mark)| &**mark)))
            .with("p_news_places", Value::places(newer_than.iter().map(|(place, _)| *place)))
            .with(
                "p_news_after",
                Value::Bigints(newer_than.iter().map(|(_, after)| after.0).collect()),
            )
            .with("p_required_bytes", limits::CALL_BYTES as u64);
        let rows = self.0.pool.query(&call).await?;
        let [clock, space, rows @ ..] = &rows[..] else {
            return Err(Error::Unreadable("leasehold.cluster is empty".into()));
        };
        let mut locks = self.assemble(keys, rows).await?;
        let records = locks.iter_mut().map(|lock| (namespace, &lock.key, &mut lock.record));
        self.add_last_seen(records.collect(), Asker::Round).await?;
        Ok(Loaded {
            clock: Time(clock.try_get("until")?),
            paused_until: Time(space.try_get("until")?),
            revision: Revision(space.try_get("revision")?),
            locks,
        })
    }

    async fn assemble(&self, keys: Vec<Key>, rows: &[PgRow]) -> Result<Vec<Lock>, Error> {
        let mut locks: Vec<Lock> = keys.into_iter().map(Lock::absent).collect();
        let mut lines = vec![(Vec::new(), Vec::new()); locks.len()];
        let mut turns = Turns::default();
        for row in rows {
            let place = row.try_get::<i32, _>("place")? as usize - 1;
            let Some(lock) = locks.get_mut(place) else { continue };
            let revision = || row.try_get("revision").map(Revision);
            let until = || row.try_get("until").map(|time: Option<i64>| Time(time.unwrap_or(0)));
            let body = || row.try_get::<&str, _>("body");
            match row.try_get("kind")? {
                "key" => {
                    let state = body()?;
                    *lock = stored(lock.key.clone(), revision()?, state, row.try_get("name")?)?;
                    turns.spend(state.len()).await;
                }
                "cut" => locks.truncate(place + 1),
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
                    let (front, others) = &mut lines[place];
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
