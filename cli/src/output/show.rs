//! The contract's messages in words and rows.

use std::time::Duration;

use jiff::Timestamp;
use leasehold_proto::v1::{
    Attempt, Event, Lease, LeaseState, Lock, Mode, Outcome, Recovery, Run, RunState,
};

use super::Table;

/// RFC 3339 in UTC, to the second.
pub fn time(time: Option<prost_types::Timestamp>) -> String {
    let time = time.and_then(|time| Timestamp::from_second(time.seconds).ok());
    time.map(|time| time.to_string()).unwrap_or_default()
}

fn to_the_millisecond(span: prost_types::Duration) -> humantime::FormattedDuration {
    let span = Duration::try_from(span).unwrap_or_default();
    humantime::format_duration(Duration::from_millis(span.as_millis() as u64))
}

/// An enum value without its prefix: `EVENT_KIND_ACQUIRED` is "acquired".
pub fn word(name: &str) -> String {
    name.rsplit('_').next().unwrap_or(name).to_lowercase()
}

pub fn mode(mode: Mode) -> String {
    if mode == Mode::Shared { "shared" } else { "exclusive" }.into()
}

/// Joins the parts that say something.
pub fn details(parts: impl IntoIterator<Item = Option<String>>) -> String {
    let parts = parts.into_iter().flatten().filter(|part| !part.is_empty());
    parts.collect::<Vec<_>>().join(", ")
}

pub fn lock_table() -> Table<7> {
    Table::new(["KEY", "STATE", "OWNER", "TOKEN", "SINCE", "EXPIRES", "WAITERS"])
}

/// A row for each holder, or one for the bare key.
pub fn add_lock(table: &mut Table<7>, lock: &Lock) {
    let waiters = lock.waiter_count.to_string();
    if lock.holders.is_empty() {
        let state = if lock.disabled { "disabled" } else { "free" };
        table.row([&lock.key, state, "", "", "", "", &waiters].map(String::from));
    }
    for lease in &lock.holders {
        table.row([
            lock.key.clone(),
            state(lease) + if lock.disabled { ",disabled" } else { "" },
            lease.owner.clone(),
            lease.token.to_string(),
            time(lease.acquire_time),
            time(lease.expire_time),
            waiters.clone(),
        ]);
    }
}

fn state(lease: &Lease) -> String {
    match (lease.state(), lease.mode()) {
        (LeaseState::Held, Mode::Shared) => "shared".into(),
        (state, _) => word(state.as_str_name()),
    }
}

pub fn event_table() -> Table<6> {
    Table::with_widths(["TIME", "EVENT", "KEY", "OWNER", "TOKEN", "DETAILS"], [20, 9, 0, 0, 16, 0])
}

pub fn event_row(event: &Event) -> [String; 6] {
    let lease = event.lease.as_ref();
    let outcome = event.outcome();
    [
        time(event.event_time),
        word(event.kind().as_str_name()),
        event.key.clone(),
        lease.map(|lease| lease.owner.clone()).unwrap_or_default(),
        lease.map(|lease| lease.token.to_string()).unwrap_or_default(),
        details([
            (outcome != Outcome::Unspecified).then(|| word(outcome.as_str_name())),
            event.waited.map(|span| format!("waited {}", to_the_millisecond(span))),
            event.exit_code.map(|code| format!("exit code {code}")),
            (!event.once.is_empty()).then(|| format!("once {}", event.once)),
            (!event.actor.is_empty()).then(|| format!("by {}", event.actor)),
            (!event.on_behalf_of.is_empty())
                .then(|| format!("on behalf of {}", event.on_behalf_of)),
            Some(event.message.clone()),
        ]),
    ]
}

pub fn recovery(recovery: &Recovery) -> String {
    let state = match (recovery.paused, time(recovery.resume_time)) {
        (true, end) => format!("grants are paused until {end}"),
        (false, end) if end.is_empty() => "grants are not paused".into(),
        (false, end) => format!("grants are not paused; the last pause ended at {end}"),
    };
    if recovery.reason.is_empty() { state } else { format!("{state} ({})", recovery.reason) }
}

pub fn run_state(run: &Run) -> String {
    match run.retry_time {
        _ if run.stopping => "stopping".into(),
        None if run.timed_out => "timed out".into(),
        _ if !run.stopped_by.is_empty() => "stopped".into(),
        Some(_) => "retrying".into(),
        None => word(run.state().as_str_name()),
    }
}

/// Who or what started the run.
pub fn run_starter(run: &Run) -> String {
    match (run.catch_up, run.scheduled, run.on_behalf_of.as_str()) {
        (true, ..) => "catch-up".into(),
        (_, true, _) => "schedule".into(),
        (.., "") => run.triggered_by.clone(),
        (.., person) => format!("{} on behalf of {person}", run.triggered_by),
    }
}

/// How far a run has come, unless it got to its end.
pub fn run_progress(run: &Run) -> Option<String> {
    let progress = run.progress.as_ref().filter(|_| run.state() != RunState::Succeeded)?;
    let percent = progress.fraction.map(|fraction| format!("at {:.0}%", fraction * 100.0));
    Some(details([percent, Some(progress.message.clone())]))
}

/// How a run ended, as far as it has.
pub fn run_result(run: &Run) -> String {
    // The state already says so.
    let stopper = run.message.strip_prefix("stopped ").filter(|_| !run.stopped_by.is_empty());
    let message = stopper.unwrap_or(&run.message);
    details([
        (run.attempt > 1).then(|| format!("attempt {}", run.attempt)),
        run.retry_time.map(|at| format!("from {}", time(Some(at)))),
        Some(result(run.exit_code, message)),
    ])
}

pub fn attempt_result(attempt: &Attempt) -> String {
    result(attempt.exit_code, &attempt.message)
}

fn result(exit_code: Option<i32>, message: &str) -> String {
    details([exit_code.map(|code| format!("exit code {code}")), Some(message.into())])
}
