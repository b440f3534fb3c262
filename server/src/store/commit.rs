//! The commit: writes what a round decided, in one statement, for each group of keys whose versions
//! are still those that the round saw. The SQL is `commit_round` in `sql/commit.sql`.
//!
//! A server may freeze between deciding and committing, so Postgres makes the checks, by its own
//! clock. A group conflicts if one of its keys has a new version, is reserved by another server, or
//! is past its `Change::deadline`.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::Row;

use super::{
    Error, Store,
    sql_call::{SqlCall, Value, micros},
    yielder::Yielder,
};
use crate::rules::{Event, Key, LeaseId, Lock, Namespace, Revision, Text, Time};

/// The SQLSTATE with which a commit rolls back after it has begun to write: a deadline passed
/// meanwhile, or a key's row kept moving.
const DECIDE_AGAIN: &str = "LH001";

#[derive(Debug)]
pub struct Commit<'a> {
    /// The time that the decisions assumed. The commit is stale if the database's clock is behind
    /// it.
    pub decided: Time,
    /// The pause in grants that the decisions assumed. The commit is stale if it has changed.
    pub paused_until: Time,
    /// The namespace's revision at the load, if there was one.
    pub loaded: Option<Revision>,
    pub changes: Vec<Change<'a>>,
    /// In revision order, each with its group. None for an event whose group is not being
    /// committed.
    pub events: Vec<Option<(usize, &'a Event)>>,
    /// How many revisions the events and tickets use.
    pub revisions: usize,
}

/// One key to write.
#[derive(Debug)]
pub struct Change<'a> {
    pub lock: &'a Lock,
    /// The keys of a group commit together or not at all.
    pub group: usize,
    /// From this time on, by the database's clock, the decision is too old and the group conflicts.
    pub deadline: Time,
    /// If the group conflicts, reserve the key for so long: other servers' commits then conflict on
    /// it.
    pub reserve: Option<Duration>,
}

#[derive(Debug)]
pub enum Committed {
    /// All groups but those in `conflicts` are on disk. `base` is the new version of their keys,
    /// from which the commit's new revisions are counted.
    Done { clock: Time, base: Revision, conflicts: Vec<usize> },
    /// Nothing was written, and the round must be decided again: the database's clock was behind
    /// the round's time, the pause had changed, a heartbeat had to come first, or Postgres rolled
    /// back with `DECIDE_AGAIN`. A decision that arrives too late is not this, but a conflict in
    /// `Done`.
    DecideAgain,
}

/// What `commit_round` answers.
#[derive(Deserialize)]
#[serde(tag = "outcome", rename_all = "lowercase")]
enum Outcome {
    /// There is no `base` if every group conflicted.
    Done {
        clock: Time,
        #[serde(default)]
        base: Revision,
        era: Option<i64>,
        conflicts: Vec<usize>,
    },
    Stale,
    /// The namespace is new, and would exceed `max_namespaces`.
    Full,
    /// A heartbeat must come first: none has checked for lost commits since Postgres started, or
    /// this server is not admitted to commit.
    Unchecked,
}

impl Store {
    async fn encode(&self, namespace: &Namespace, commit: &Commit<'_>) -> Result<SqlCall, Error> {
        let changes = &commit.changes;
        let bigints = |of: fn(&Change) -> i64| Value::Bigints(changes.iter().map(of).collect());
        let flags =
            |of: fn(&Lock) -> bool| Value::Flags(changes.iter().map(|one| of(one.lock)).collect());
        let (mut states, mut renewals, mut rows) = (Vec::new(), Vec::new(), SideRows::default());
        let mut yielder = Yielder::default();
        for change in changes {
            // A key sends its record, or only renewals if many share it and nothing else has
            // changed. A key that `is_deleted` sends neither.
            let (lock, apart) = (change.lock, change.lock.renewals_to_store());
            let state =
                (!lock.is_deleted && apart.is_none()).then(|| json(&lock.record)).transpose()?;
            yielder.spend(state.as_ref().map_or(0, String::len)).await;
            states.push(state);
            renewals.push(apart.map(json).transpose()?);
            rows.add(change)?;
        }
        if renewals.iter().all(Option::is_none) {
            renewals.clear();
        }
        let call = SqlCall::of("commit_round")
            .with("p_namespace", namespace)
            .with("p_server", self.0.server.0)
            .with("p_max_namespaces", self.0.max_namespaces)
            .with("p_decided", commit.decided)
            .with("p_paused_until", commit.paused_until)
            .with("p_loaded", commit.loaded.map(|revision| revision.0))
            .with("p_revisions", commit.revisions)
            .with("p_look_first", needs_precheck(changes))
            .with("p_keys", Value::texts(changes.iter().map(|one| one.lock.key.as_str())))
            .with("p_groups", Value::Integers(changes.iter().map(|one| one.group as i32).collect()))
            .with("p_versions", bigints(|one| one.lock.version.0))
            .with("p_deadlines", bigints(|one| one.deadline.0))
            .with(
                "p_due",
                bigints(|one| one.lock.record.next_change().min(one.lock.record.idle_at()).0),
            )
            .with("p_in_use", flags(|lock| lock.record.in_use()))
            .with("p_has_line", flags(|lock| lock.record.waiting > 0))
            .with("p_is_job", flags(|lock| lock.record.job.is_some()))
            .with("p_states", Value::Texts(states))
            .with("p_renewals", Value::Texts(renewals))
            .with("p_event_count", commit.events.len())
            .with("p_events", Value::Text(Some(event_lines(&commit.events)?)))
            .with("p_waiters", Value::json_list(&rows.waiters)?)
            .with("p_marks", Value::json_list(&rows.marks)?)
            .with("p_memos", Value::json_list(&rows.memos)?)
            .with("p_deletions", Value::json_list(&rows.deletions)?)
            .with("p_reservations", Value::json_list(&rows.reservations)?);
        Ok(call)
    }

    /// After an error, the commit may or may not have happened.
    pub async fn commit(
        &self,
        namespace: &Namespace,
        commit: Commit<'_>,
    ) -> Result<Committed, Error> {
        let call = self.encode(namespace, &commit).await?;
        let row = match self.0.pool.commit(&call).await {
            Err(error) if error.code().as_deref() == Some(DECIDE_AGAIN) => {
                return Ok(Committed::DecideAgain);
            }
            row => row?,
        };
        match serde_json::from_str(row.try_get(0)?)? {
            Outcome::Done { clock, base, era, conflicts } => {
                if let Some(era) = era {
                    self.0.heartbeat.accept_commit(namespace, era, base)?;
                }
                Ok(Committed::Done { clock, base, conflicts })
            }
            Outcome::Stale => Ok(Committed::DecideAgain),
            Outcome::Full => Err(Error::TooManyNamespaces(self.0.max_namespaces)),
            Outcome::Unchecked => self.check_admission().await.map(|()| Committed::DecideAgain),
        }
    }
}

/// Whether the commit must check all versions before it writes any key. Otherwise each key's own
/// write checks its version, which is enough for a group of one key that is not being deleted.
fn needs_precheck(changes: &[Change]) -> bool {
    let mut seen = vec![false; changes.iter().map(|change| change.group + 1).max().unwrap_or(0)];
    changes.iter().any(|one| one.lock.is_deleted || std::mem::replace(&mut seen[one.group], true))
}

/// The writes to tables other than `keys` and `events`, as `sql/commit_rows.sql` reads them.
#[derive(Default)]
struct SideRows<'a> {
    waiters: Vec<Item<'a>>,
    marks: Vec<Item<'a>>,
    memos: Vec<Item<'a>>,
    deletions: Vec<Item<'a>>,
    reservations: Vec<Item<'a>>,
}

#[derive(Serialize)]
struct Item<'a> {
    group: usize,
    key: &'a Key,
    #[serde(flatten)]
    fields: Fields<'a>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Fields<'a> {
    Join { id: LeaseId, ticket: Revision, body: String },
    Leave { id: LeaseId },
    Mark { mark: &'a Text, done_until: Time, forgotten: bool },
    Memo { id: LeaseId, until: Time, note: String },
    Deletion { last_event: Revision },
    Reservation { span: i64 },
}

impl<'a> SideRows<'a> {
    fn add(&mut self, &Change { lock, group, reserve, .. }: &Change<'a>) -> Result<(), Error> {
        let item = |fields| Item { group, key: &lock.key, fields };
        for (id, waiter) in lock.line.changes() {
            self.waiters.push(item(match waiter {
                Some(row) => Fields::Join { id, ticket: row.ticket, body: json(row)? },
                None => Fields::Leave { id },
            }));
        }
        for (mark, state) in lock.marks.iter().filter(|(_, state)| state.changed) {
            let (done_until, forgotten) = (state.done_until, state.forgotten);
            self.marks.push(item(Fields::Mark { mark, done_until, forgotten }));
        }
        for (&id, memo) in lock.memos.iter().filter(|(_, memo)| memo.changed) {
            self.memos.push(item(Fields::Memo { id, until: memo.until, note: json(&memo.note)? }));
        }
        if lock.is_deleted {
            self.deletions.push(item(Fields::Deletion { last_event: lock.record.last_event }));
        }
        self.reservations
            .extend(reserve.map(|span| item(Fields::Reservation { span: micros(span) })));
        Ok(())
    }
}

fn json(value: &impl Serialize) -> Result<String, Error> {
    let mut bytes = Vec::with_capacity(512);
    serde_json::to_writer(&mut bytes, value)?;
    text(bytes)
}

/// One event on each line, since JSON escapes its own newlines. An event that is not being
/// committed leaves an empty line, so that the line numbers still give the revisions.
fn event_lines(events: &[Option<(usize, &Event)>]) -> Result<String, Error> {
    let mut lines = Vec::with_capacity(events.len() * 256);
    for event in events {
        if let Some((group, event)) = event {
            serde_json::to_writer(&mut lines, &(group, event.previous, event))?;
        }
        lines.push(b'\n');
    }
    lines.pop();
    text(lines)
}

fn text(bytes: Vec<u8>) -> Result<String, Error> {
    String::from_utf8(bytes).map_err(|error| Error::Unreadable(error.to_string()))
}
