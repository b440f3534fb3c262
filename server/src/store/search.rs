//! Searches of the history. Each page does a bounded amount of work, and says where the next
//! starts.

use std::ops::Range;

use serde::Serialize;
use sqlx::Row;

use super::{
    Error, Store,
    events::{decode, lines},
    pool::DEADLINE,
    sql_call::{SqlCall, Value},
};
use crate::{
    limits,
    rules::{Event, EventKind, Key, Namespace, Revision, Text, Time},
};

/// An event must pass every field of the filter.
pub struct Filter {
    pub key: Option<Key>,
    pub prefix: String,
    pub times: Range<Time>,
    /// Empty for every kind.
    pub kinds: Vec<EventKind>,
    pub actor: Option<Text>,
}

/// Events, newest first.
#[derive(Default)]
pub struct SearchPage {
    pub events: Vec<Event>,
    /// The revision at which the next page starts, if there may be more.
    pub next: Option<Revision>,
}

/// The time from which a namespace's history has no gap, and why it has nothing reliable before.
#[derive(Clone, Copy)]
pub enum Horizon {
    /// The namespace does not exist.
    Unused,
    /// The namespace was created then, or earlier events have been trimmed.
    Begins(Time),
    /// The database failed over or was restored, and may have lost commits.
    Rewound(Time),
}

impl Horizon {
    pub fn covers(self, time: Time) -> bool {
        matches!(self, Self::Begins(start) | Self::Rewound(start) if start <= time)
    }
}

impl Filter {
    pub const ALL_TIMES: Range<Time> = Time(0)..Time::NEVER;

    pub fn of_key(key: Option<Key>) -> Self {
        Self { key, prefix: String::new(), times: Self::ALL_TIMES, kinds: Vec::new(), actor: None }
    }

    fn passes(&self, event: &Event) -> bool {
        self.key.as_ref().is_none_or(|key| *key == event.key)
            && event.key.as_str().starts_with(&self.prefix)
            && self.times.contains(&event.time)
            && (self.kinds.is_empty() || self.kinds.contains(&event.kind))
            && self.actor.as_ref().is_none_or(|wanted| is_by(event, wanted))
    }

    fn passes_a_whole_chain(&self) -> bool {
        self.times.end == Time::NEVER && self.kinds.is_empty() && self.actor.is_none()
    }

    /// LIKE patterns for a stored event, which must match all of the first list and any of the
    /// second. A lease's metadata can match the actor's pattern, so `passes` checks each event
    /// again.
    fn patterns(&self) -> Result<[Vec<String>; 2], Error> {
        let mut all = Vec::new();
        if let Some(key) = &self.key {
            all.push(format!(r#"%,{{"k":{}%"#, stored(key)?));
        }
        if !self.prefix.is_empty() {
            all.push(format!(r#"%,{{"k":{}%"#, stored_start(&self.prefix)?));
        }
        if let Some(actor) = &self.actor {
            all.push(format!(r#"%,"actor":{}%"#, stored_start(actor)?));
        }
        let kind = |kind| Ok(format!(r#"%,"y":{},"t":%"#, stored(kind)?));
        Ok([all, self.kinds.iter().map(kind).collect::<Result<_, Error>>()?])
    }
}

/// The actor of a JWT is `caller (subject)`, and the caller's name alone finds all its subjects.
fn is_by(event: &Event, actor: &str) -> bool {
    let rest = event.actor.as_ref().and_then(|own| own.strip_prefix(actor));
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(" ("))
}

/// As [`stored`], without the closing quote.
fn stored_start(text: &str) -> Result<String, Error> {
    let mut pattern = stored(&text)?;
    pattern.pop();
    Ok(pattern)
}

/// A value's JSON, as a LIKE pattern that matches only itself.
fn stored(value: &impl Serialize) -> Result<String, Error> {
    Ok(serde_json::to_string(value)?.replace('\\', r"\\").replace('%', r"\%").replace('_', r"\_"))
}

impl Store {
    /// Up to `limit` events, backwards from the revision `from`. Past the oldest event that is
    /// kept, the search goes on through the table of operators' acts.
    pub async fn search(
        &self,
        namespace: &Namespace,
        filter: &Filter,
        mut from: Option<Revision>,
        limit: usize,
    ) -> Result<SearchPage, Error> {
        let Some(key) = &filter.key else { return self.scan(namespace, filter, from, limit).await };
        if from.is_none() && filter.times.end != Time::NEVER {
            from = self.grant_after(namespace, key, filter.times.end).await?.map(|it| it.revision);
        }
        let steps = if filter.passes_a_whole_chain() { limit } else { limits::PAGE_SIZE };
        let mut page = SearchPage::default();
        for (step, event) in (0..).zip(self.key_history(namespace, key, from, steps + 1).await?) {
            let is_wanted = filter.passes(&event);
            if event.revision.0 <= filter.times.start.0 {
                return Ok(page);
            } else if step == steps || (is_wanted && page.events.len() == limit) {
                return Ok(SearchPage { next: Some(event.revision), ..page });
            }
            from = Some(Revision(event.revision.0 - 1));
            page.events.extend(is_wanted.then_some(event));
        }
        let operator_acts = self.scan(namespace, filter, from, limit - page.events.len()).await?;
        page.events.extend(operator_acts.events);
        Ok(SearchPage { next: operator_acts.next, ..page })
    }

    /// Scans the namespace's events, and then its operators' acts. With a key in the filter it
    /// scans only the acts, since `search` has followed the key's chain of events.
    async fn scan(
        &self,
        namespace: &Namespace,
        filter: &Filter,
        from: Option<Revision>,
        limit: usize,
    ) -> Result<SearchPage, Error> {
        let [all, any] = filter.patterns()?;
        let call = SqlCall::of("search_events")
            .with("p_namespace", namespace)
            .with("p_from", from.map_or(i64::MAX, |from| from.0))
            .with("p_since", filter.times.start)
            .with("p_until", filter.times.end)
            .with("p_lag", limits::COMMIT_LAG)
            .with("p_all", Value::texts(all.into_iter()))
            .with("p_any", Value::texts(any.into_iter()))
            .with("p_only_acts", filter.key.is_some())
            .with("p_limit", limit)
            .with("p_bytes", limits::SEARCH_BYTES);
        let mut page = SearchPage::default();
        for row in self.read(call.select(), DEADLINE).await? {
            let revision = row.try_get(0)?;
            match row.try_get(3)? {
                Some(line) => {
                    page.events
                        .extend(decode(&row, revision, line)?.filter(|it| filter.passes(it)));
                }
                None => page.next = Some(Revision(revision)),
            }
        }
        Ok(page)
    }

    /// A grant of the key soon after `time`, if one is quickly found. A walk back along the key's
    /// chain to `time` can start at that grant, and so skip all that a busy key has done since.
    pub async fn grant_after(
        &self,
        namespace: &Namespace,
        key: &Key,
        time: Time,
    ) -> Result<Option<Event>, Error> {
        let call = SqlCall::of("first_commit_like")
            .with("p_namespace", namespace)
            .with("p_after", time + limits::COMMIT_LAG)
            .with("p_pattern", format!(r#"%,{{"k":{},"y":"acquired"%"#, stored(key)?).as_str())
            .with("p_bytes", limits::SEARCH_BYTES);
        let Some(row) = self.read(call.select(), DEADLINE).await?.pop() else { return Ok(None) };
        for (revision, line) in lines(&row)? {
            if let Some(event) = decode(&row, revision, line)?
                && (&event.key, event.kind) == (key, EventKind::Acquired)
            {
                return Ok(Some(event).filter(|grant| grant.time > time));
            }
        }
        Ok(None)
    }

    /// Revisions stand for times here: no event's time is above its revision.
    pub async fn horizon(&self, namespace: &Namespace) -> Result<Horizon, Error> {
        let call = SqlCall::of("namespace_row").with("p_name", namespace);
        let query = format!("SELECT greatest(born, trimmed), history_start FROM {call}");
        let Some(row) = self.read(query, DEADLINE).await?.pop() else { return Ok(Horizon::Unused) };
        let (begins, continues) = (Time(row.try_get(0)?), Time(row.try_get(1)?));
        Ok(if continues > begins { Horizon::Rewound(continues) } else { Horizon::Begins(begins) })
    }
}
