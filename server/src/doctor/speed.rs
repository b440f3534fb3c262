//! What would slow a server down.

use std::time::Duration;

use humantime::format_duration;

use super::{Verdict, error, ok, warning};
use crate::store::examine::{ConnectionLimit, OldTransaction};
use crate::store::{self, Store};

/// A transaction is old after this long, or after this many others.
pub(super) const OLD_AGE: Duration = Duration::from_secs(60);
pub(super) const OLD_TRANSACTIONS: u32 = 100_000;
const SLOW_COMMIT: Duration = Duration::from_millis(50);
const COMMITS: usize = 5;

pub(super) fn connections(
    ConnectionLimit { name, most, used }: &ConnectionLimit,
    wanted: usize,
) -> Verdict {
    let free = (most - used).max(0);
    let summary =
        format!("{name} leaves room for {free} more of {most}, and a server opens up to {wanted}");
    match free >= wanted as i64 {
        true => ok(summary),
        false => warning(
            summary,
            "Raise that limit, or lower database_connections. Leave room for a rollout's extra server.",
        ),
    }
}

pub(super) fn pooler(is_pooled: bool, hears_hints: bool) -> Verdict {
    match (is_pooled, hears_hints) {
        (_, false) => warning(
            "notifications do not arrive, as behind a pooler in transaction mode; servers will poll, \
             which slows hand-offs and watches",
            "Connect to Postgres directly, or to a pool in session mode.",
        ),
        (true, true) => {
            ok("there is one, in session mode; allow it database_connections for each server")
        }
        (false, true) => ok("none is seen, and notifications arrive"),
    }
}

pub(super) fn transactions(old: Option<OldTransaction>) -> Verdict {
    let Some(OldTransaction { name, cure, seconds, transactions }) = old else {
        return ok("no old one holds back vacuum");
    };
    let age = match seconds.map(Duration::from_secs).filter(|age| *age >= OLD_AGE) {
        Some(age) => format_duration(age).to_string(),
        None => format!("{transactions} transactions"),
    };
    warning(
        format!("{name} has held back vacuum for {age}, so the tables grow and calls slow down"),
        format!("Have its owner finish it. If it is abandoned, run: {cure}"),
    )
}

/// The median, or none if a commit did not end.
pub(super) async fn time_commits(store: &Store) -> Result<Option<Duration>, store::Error> {
    let mut times = Vec::new();
    for _ in 0..COMMITS {
        match store.time_a_commit().await {
            Err(error) if error.is_timeout() => return Ok(None),
            time => times.push(time?),
        }
    }
    times.sort();
    Ok(Some(times[COMMITS / 2]))
}

pub(super) fn commits(median: Option<Duration>) -> Verdict {
    let remedy = "Look at the WAL's disk, the synchronous standby, and the distance to Postgres.";
    match median {
        None => error("a commit did not end in the time that a server allows", remedy),
        Some(time) if time > SLOW_COMMIT => warning(
            format!("one takes {time:.1?}, and every grant and renewal waits for one"),
            remedy,
        ),
        Some(time) => ok(format!("one takes {time:.1?}")),
    }
}
