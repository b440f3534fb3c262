//! Reads of `events`: forwards for Watch, and backwards along one key's chain.
//!
//! A commit writes one row for all its events. Each event names the previous event of its key, so a
//! key's history needs no index on `events`.

use sqlx::{Row, postgres::PgRow};

use super::{Error, Store, pool::DEADLINE, sql_call::SqlCall};
use crate::{
    limits,
    rules::{Event, Key, Namespace, Revision},
};

/// The most commits in one page for Watch.
const PAGE_ROWS: usize = 500;

#[derive(Debug)]
pub struct EventPage {
    /// False if events since the revision asked for may be missing.
    pub continues: bool,
    /// The revision after which the next page starts. After a gap, the namespace's present
    /// revision.
    pub through: Revision,
    /// The namespace's count of events at `through`.
    pub total: i64,
    pub more: bool,
    pub events: Vec<Event>,
}

impl Store {
    /// A page of the events after the revision `after`. Each row has the namespace's count of
    /// events so far, so a gap shows whoever deleted the rows.
    ///
    /// `total` is the count from the page that ended at `after`. Without it, a history that begins
    /// only after that revision may be taken for a gap.
    pub async fn events_after(
        &self,
        namespace: &Namespace,
        after: Revision,
        total: Option<i64>,
    ) -> Result<EventPage, Error> {
        let call = SqlCall::of("event_page")
            .with("p_namespace", namespace)
            .with("p_after", after)
            .with("p_total", total)
            .with("p_limit", PAGE_ROWS)
            .with("p_bytes", limits::MESSAGE_CUT_BYTES as u64);
        let rows = self.read(call.select(), DEADLINE).await?;
        let (header, rows) = rows.split_first().ok_or(sqlx::Error::RowNotFound)?;
        let gap = EventPage {
            continues: false,
            through: Revision(header.try_get("revision")?),
            total: header.try_get("total")?,
            more: false,
            events: Vec::new(),
        };
        if !header.try_get::<bool, _>("continues")? {
            return Ok(gap);
        }
        let (mut through, mut total) = (after.0, header.try_get::<i64, _>("total_before")?);
        let (mut events, mut bytes) = (Vec::new(), 0);
        for row in rows {
            let (last, base): (i64, i64) = (row.try_get(0)?, row.try_get(1)?);
            let total_after: i64 = row.try_get("total")?;
            // The counts need no check if the cursor points into this row's commit.
            if base > through && total + (last - base) != total_after {
                return Ok(gap);
            }
            (through, total) = (last, total_after);
            bytes += row.try_get::<&str, _>(3)?.len();
            for (revision, line) in lines(row)?.filter(|(revision, _)| *revision > after.0) {
                events.extend(decode(row, revision, line)?);
            }
        }
        Ok(if rows.len() == PAGE_ROWS || bytes >= limits::MESSAGE_CUT_BYTES {
            EventPage { continues: true, through: Revision(through), total, more: true, events }
        } else if total == gap.total {
            EventPage { continues: true, events, ..gap }
        } else {
            gap
        })
    }

    /// Up to `limit` of a key's events, newest first. `from` is the revision of one of them.
    pub async fn key_history(
        &self,
        namespace: &Namespace,
        key: &Key,
        from: Option<Revision>,
        limit: usize,
    ) -> Result<Vec<Event>, Error> {
        let call = SqlCall::of("key_history")
            .with("p_namespace", namespace)
            .with("p_key", key)
            .with("p_from", from.map(|from| from.0))
            .with("p_limit", limit);
        let mut events = Vec::new();
        for row in self.read(call.select(), DEADLINE).await? {
            events.extend(
                decode(&row, row.try_get(0)?, row.try_get(3)?)?.filter(|event| event.key == *key),
            );
        }
        Ok(events)
    }
}

/// The lines of a row (revision, base, voided, body), each with its event's revision.
pub(super) fn lines(row: &PgRow) -> Result<impl Iterator<Item = (i64, &str)>, Error> {
    Ok((row.try_get::<i64, _>(1)? + 1..).zip(row.try_get::<&str, _>(3)?.split('\n')))
}

/// The event on a line. None if the line is empty, or its group conflicted and so is in `voided`.
pub(super) fn decode(row: &PgRow, revision: i64, line: &str) -> Result<Option<Event>, Error> {
    if line.is_empty() {
        return Ok(None);
    }
    let (group, previous, mut event): (i32, Revision, Event) = serde_json::from_str(line)?;
    if row.try_get::<Option<Vec<i32>>, _>(2)?.is_some_and(|voided| voided.contains(&group)) {
        return Ok(None);
    }
    (event.revision, event.previous) = (Revision(revision), previous);
    event.resolve(Revision(row.try_get(1)?));
    Ok(Some(event))
}
