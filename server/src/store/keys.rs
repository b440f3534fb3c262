//! Reads of `keys` outside a round: for Get, List, snapshots, jobs, and polling versions.

use std::{collections::VecDeque, time::Duration};

use sqlx::{Row, postgres::PgRow};

use super::{
    Error, Store,
    load::stored,
    pool::DEADLINE,
    sql_call::{SqlCall, Value},
};
use crate::{
    limits,
    rules::{Key, Namespace, Record, Revision, Time, Waiter},
};

/// Reading a whole namespace takes as long as it is large.
const SNAPSHOT_DEADLINE: Duration = Duration::from_secs(40);

/// What a row costs in memory beyond its key's state.
const ROW_BYTES: i64 = 256;

/// Where a read stops: at so many keys, or once past so many bytes.
#[derive(Clone, Copy)]
pub struct ReadLimit {
    pub keys: usize,
    pub bytes: usize,
}

#[derive(Clone, Debug)]
pub enum Selection {
    Key(Key),
    /// The keys that are held, awaited or disabled.
    Prefix(String),
    Jobs,
}

/// A key as readers see it.
#[derive(Debug)]
pub struct LockView {
    pub key: Key,
    pub record: Record,
    /// Counts only the waiters of live servers.
    pub waiter_count: i64,
    pub waiters: Vec<Waiter>,
}

impl LockView {
    pub fn free(key: Key) -> Self {
        Self { key, record: Record::default(), waiter_count: 0, waiters: Vec::new() }
    }

    pub fn in_use(&self) -> bool {
        !self.record.holders.is_empty() || self.waiter_count > 0 || self.record.disabled.is_some()
    }
}

/// Keys in order, all as of one revision. Rows are decoded one at a time, since decoding triples
/// their size.
pub struct LockRows {
    pub clock: Time,
    pub revision: Revision,
    /// Whether the read's limit has left some keys out.
    pub more: bool,
    rows: VecDeque<PgRow>,
}

impl LockRows {
    pub fn remaining(&self) -> usize {
        self.rows.len()
    }
}

impl Iterator for LockRows {
    type Item = Result<LockView, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.rows.pop_front().map(|row| {
            let waiters: Option<&str> = row.try_get("waiters")?;
            let (version, state) = (Revision(row.try_get("version")?), row.try_get("state")?);
            let lock = stored(key(&row)?, version, state, row.try_get("renewals")?)?;
            Ok(LockView {
                key: lock.key,
                record: lock.record,
                waiter_count: row.try_get("waiter_count")?,
                waiters: waiters.map(serde_json::from_str).transpose()?.unwrap_or_default(),
            })
        })
    }
}

impl Store {
    pub async fn locks(
        &self,
        namespace: &Namespace,
        selection: &Selection,
        after: Option<&Key>,
        read_limit: Option<ReadLimit>,
    ) -> Result<LockRows, Error> {
        let call = read_locks(namespace, selection, after)
            .with("p_limit", read_limit.map(|read_limit| read_limit.keys as i64))
            .with("p_bytes", read_limit.map(|read_limit| read_limit.bytes as i64));
        let deadline = if read_limit.is_some() { DEADLINE } else { SNAPSHOT_DEADLINE };
        let mut rows = self.read(call.select(), deadline).await?;
        let last = rows.pop().ok_or(sqlx::Error::RowNotFound)?;
        Ok(LockRows {
            clock: Time(last.try_get("clock")?),
            revision: Revision(last.try_get("version")?),
            more: last.try_get("more")?,
            rows: rows.into(),
        })
    }

    /// About how many bytes `locks` would hold with no limit.
    pub async fn size(&self, namespace: &Namespace, selection: &Selection) -> Result<usize, Error> {
        let query = format!(
            "SELECT sum({ROW_BYTES} + coalesce(octet_length(state), 0) + coalesce(octet_length(waiters), 0))
             FROM {}",
            read_locks(namespace, selection, None)
        );
        let row = super::pool::last(self.read(query, SNAPSHOT_DEADLINE).await?)?;
        Ok(row.try_get::<i64, _>(0)? as usize)
    }

    /// The indexes of the items that are no longer at the revision given. An item is a key with its
    /// version, or else a namespace with its revision.
    pub async fn changed(
        &self,
        known: &[(Namespace, Option<Key>, Revision)],
    ) -> Result<Vec<usize>, Error> {
        let keys = known.iter().map(|(_, key, _)| key.as_ref().map_or("", Key::as_str));
        let call = SqlCall::of("changed")
            .with("p_namespaces", Value::texts(known.iter().map(|(name, ..)| name.as_str())))
            .with("p_keys", Value::texts(keys))
            .with("p_revisions", Value::Bigints(known.iter().map(|(.., at)| at.0).collect()));
        let rows = self.0.pool.query(&call).await?;
        rows.iter().map(|row| Ok(row.try_get::<i32, _>(0)? as usize - 1)).collect()
    }

    pub async fn namespaces(&self, after: &str, limit: usize) -> Result<Vec<Namespace>, Error> {
        let call = SqlCall::of("namespaces_after").with("p_name", after);
        let query = format!("SELECT name AS namespace FROM {call} LIMIT {limit}");
        self.read(query, DEADLINE).await?.iter().map(namespace).collect()
    }
}

fn read_locks(namespace: &Namespace, selection: &Selection, after: Option<&Key>) -> SqlCall {
    let call = SqlCall::of("read_locks")
        .with("p_namespace", namespace)
        .with("p_waiters_shown", limits::WAITERS_SHOWN);
    let prefix = match selection {
        Selection::Key(key) => return call.with("p_key", key),
        Selection::Prefix(prefix) => prefix.as_str(),
        Selection::Jobs => "",
    };
    call.with("p_after", after.map_or("", Key::as_str))
        .with("p_from", prefix)
        .with("p_before", prefix_end(prefix).as_str())
        .with("p_jobs", matches!(selection, Selection::Jobs))
}

pub(super) fn key(row: &PgRow) -> Result<Key, Error> {
    Key::new(row.try_get("key")?).map_err(Error::Unreadable)
}

pub(super) fn namespace(row: &PgRow) -> Result<Namespace, Error> {
    Namespace::new(row.try_get("namespace")?).map_err(Error::Unreadable)
}

/// Above every key that starts with `prefix`, and below every greater key that does not.
pub(super) fn prefix_end(prefix: &str) -> String {
    let longer_than_a_key = limits::KEY_BYTES / char::MAX.len_utf8() + 1;
    prefix.chars().chain(std::iter::repeat_n(char::MAX, longer_than_a_key)).collect()
}

#[cfg(test)]
mod tests {
    use super::prefix_end;

    #[test]
    fn a_prefix_ends_after_all_its_keys_and_before_the_next() {
        let last = |prefix: &str| format!("{prefix}{}", "\u{10ffff}".repeat(128));
        for (prefix, next) in [("jobs/", "jobs0"), ("\u{d7ff}", "\u{e000}"), ("a\u{10ffff}", "b")] {
            assert!(last(prefix) < prefix_end(prefix) && prefix_end(prefix).as_str() < next);
        }
        assert!(last("") < prefix_end(""));
    }
}
