//! The rules' values as the contract's messages. No lease id can pass through here.

use std::time::Duration;

use leasehold_proto::v1;
use prost_types::Timestamp;

use crate::{
    limits,
    rules::{
        EarlierAttempt, Event, EventKind, Grant, Key, Lease, LeaseState, Metadata, Mode, Namespace,
        Outcome, Outlook, Record, Run, RunState, Schedule, Text, Time,
    },
    store::LockView,
};

pub(super) fn time(time: Time) -> Option<Timestamp> {
    let (seconds, micros) = (time.0.div_euclid(1_000_000), time.0.rem_euclid(1_000_000));
    (time != Time::NEVER).then_some(Timestamp { seconds, nanos: micros as i32 * 1000 })
}

pub(super) fn duration(span: Duration) -> prost_types::Duration {
    prost_types::Duration {
        seconds: span.as_secs() as i64,
        nanos: span.subsec_micros() as i32 * 1000,
    }
}

fn text(text: &Option<Text>) -> String {
    text.as_deref().unwrap_or_default().into()
}

fn mode(mode: Mode) -> i32 {
    match mode {
        Mode::Exclusive => v1::Mode::Exclusive.into(),
        Mode::Shared => v1::Mode::Shared.into(),
    }
}

pub(super) fn grant(namespace: &Namespace, grant: &Grant) -> v1::Lease {
    lease(namespace, &grant.key, &grant.lease)
}

pub(super) fn lease(namespace: &Namespace, key: &Key, lease: &Lease) -> v1::Lease {
    let state = match lease.state {
        LeaseState::Held => v1::LeaseState::Held,
        LeaseState::Revoked => v1::LeaseState::Revoked,
        LeaseState::Cooling => v1::LeaseState::Cooling,
        LeaseState::Ended => v1::LeaseState::Ended,
    };
    v1::Lease {
        namespace: namespace.as_str().into(),
        key: key.as_str().into(),
        owner: lease.owner.to_string(),
        token: lease.token.0,
        mode: mode(lease.mode),
        acquire_time: time(lease.acquired),
        renew_time: time(lease.renewed.unwrap_or(lease.acquired)),
        expire_time: time(lease.expires),
        ttl: Some(duration(lease.ttl.get())),
        metadata: lease.metadata.as_ref().map(Metadata::entries).unwrap_or_default(),
        state: state.into(),
    }
}

pub(super) fn lock(namespace: &Namespace, view: &LockView) -> v1::Lock {
    let LockView { key, record, waiter_count, waiters } = view;
    let waiters = waiters.iter().map(|waiter| v1::Waiter {
        owner: waiter.owner.to_string(),
        mode: mode(waiter.mode),
        enqueue_time: time(waiter.since),
    });
    v1::Lock {
        namespace: namespace.as_str().into(),
        key: key.as_str().into(),
        holders: record.holders.iter().map(|holder| lease(namespace, key, &holder.lease)).collect(),
        waiter_count: *waiter_count as i32,
        waiters: waiters.collect(),
        disabled: record.disabled.is_some(),
        disabled_reason: text(&record.disabled),
        transitions: record.transitions,
    }
}

/// Each kind of event, as the rules and the contract name it.
pub(super) const KINDS: [(EventKind, v1::EventKind); 12] = [
    (EventKind::Acquired, v1::EventKind::Acquired),
    (EventKind::Released, v1::EventKind::Released),
    (EventKind::Expired, v1::EventKind::Expired),
    (EventKind::Revoked, v1::EventKind::Revoked),
    (EventKind::Disabled, v1::EventKind::Disabled),
    (EventKind::Enabled, v1::EventKind::Enabled),
    (EventKind::Triggered, v1::EventKind::Triggered),
    (EventKind::Forgotten, v1::EventKind::Forgotten),
    (EventKind::Skipped, v1::EventKind::Skipped),
    (EventKind::Lapsed, v1::EventKind::Lapsed),
    (EventKind::Deleted, v1::EventKind::Deleted),
    (EventKind::Rescheduled, v1::EventKind::Rescheduled),
];

pub(super) fn event(namespace: &Namespace, event: &Event) -> v1::Event {
    let kind = KINDS.iter().find(|(kind, _)| *kind == event.kind);
    let kind = kind.map_or(v1::EventKind::Unspecified, |(_, kind)| *kind);
    let outcome = match event.outcome {
        None => v1::Outcome::Unspecified,
        Some(Outcome::Succeeded) => v1::Outcome::Succeeded,
        Some(Outcome::Failed) => v1::Outcome::Failed,
    };
    v1::Event {
        revision: event.revision.0,
        event_time: time(event.time),
        kind: kind.into(),
        key: event.key.as_str().into(),
        lease: event.lease.as_ref().map(|one| lease(namespace, &event.key, one)),
        outcome: outcome.into(),
        message: text(&event.message),
        actor: text(&event.actor),
        run_id: text(&event.run_id),
        exit_code: event.exit_code,
        once: text(&event.once),
        waited: event.waiting_since.map(|since| duration(event.time.since(since))),
        on_behalf_of: text(&event.on_behalf_of),
    }
}

fn run_state(state: RunState) -> i32 {
    let state = match state {
        RunState::Pending => v1::RunState::Pending,
        RunState::Running => v1::RunState::Running,
        RunState::Succeeded => v1::RunState::Succeeded,
        RunState::Failed => v1::RunState::Failed,
        RunState::Lost => v1::RunState::Lost,
        RunState::Skipped => v1::RunState::Skipped,
        RunState::Lapsed => v1::RunState::Lapsed,
    };
    state.into()
}

fn attempt((number, attempt): (u32, &EarlierAttempt)) -> v1::Attempt {
    v1::Attempt {
        attempt: number as i32,
        state: run_state(attempt.state),
        start_time: attempt.started.and_then(time),
        end_time: attempt.ended.and_then(time),
        runner: text(&attempt.runner),
        token: attempt.token.0,
        exit_code: attempt.exit_code,
        message: text(&attempt.message),
    }
}

pub(super) fn run(run: &Run, is_stopping: bool) -> v1::Run {
    if is_stopping {
        let mut running = run.clone();
        (running.state, running.ended, running.retry_at) = (RunState::Running, None, None);
        return v1::Run { stopping: true, ..self::run(&running, false) };
    } else if let Some(at) = run.retry_at {
        return v1::Run { retry_time: time(at), ..self::run(&run.next_attempt(), false) };
    }
    let first_kept = (run.failures + 1).saturating_sub(run.earlier.len() as u32);
    v1::Run {
        run_id: run.id.to_string(),
        state: run_state(run.state),
        scheduled: run.triggered_by.is_none(),
        triggered_by: text(&run.triggered_by),
        trigger_time: time(run.triggered),
        start_time: run.started.and_then(time),
        end_time: run.ended.and_then(time),
        runner: text(&run.runner),
        token: run.token.0,
        exit_code: run.exit_code,
        message: text(&run.message),
        attempt: run.failures as i32 + 1,
        earlier_attempts: (first_kept..).zip(&run.earlier).map(attempt).collect(),
        retry_time: None,
        catch_up: run.is_catch_up,
        stopped_by: text(&run.stopped_by),
        keeps_output: run.keeps_output,
        stopping: false,
        stop_time: run.told_to_stop.and_then(time),
        timed_out: run.timed_out,
        args: run
            .arguments
            .iter()
            .map(|(name, value)| (name.to_string(), value.to_string()))
            .collect(),
        on_behalf_of: text(&run.on_behalf_of),
        progress: (run.progress.as_ref())
            .map(|it| v1::Progress { message: text(&it.message), fraction: it.fraction }),
        too_long: false,
    }
}

/// One of the record's runs, as it stands now.
pub(super) fn run_in(record: &Record, one: &Run, now: Time) -> v1::Run {
    v1::Run { too_long: one.is_too_long(now), ..run(one, record.stopping_run() == Some(&one.id)) }
}

/// The schedule as it was written, and its zone.
fn schedule(schedule: &Option<Schedule>) -> (String, String) {
    let texts = |one: &Schedule| (one.written().to_string(), one.zone.to_string());
    schedule.as_ref().map(texts).unwrap_or_default()
}

fn warnings(schedule: &Option<Schedule>, disagreement: Option<String>) -> Vec<String> {
    disagreement.into_iter().chain(schedule.iter().flat_map(Schedule::warnings)).collect()
}

/// An answer to NextRun that has no run.
pub(super) fn outlook(outlook: &Outlook) -> v1::NextRunResponse {
    v1::NextRunResponse {
        next_run_time: outlook.next.and_then(time),
        time_zone: schedule(&outlook.schedule).1,
        warnings: warnings(&outlook.schedule, outlook.disagreement.clone()),
        ..Default::default()
    }
}

pub(super) fn job(namespace: &Namespace, view: &LockView, now: Time) -> Option<v1::Job> {
    let job = view.record.job.as_ref()?;
    let runners = job.runners(now).map(|one| {
        let (schedule, time_zone) = schedule(&one.offer.schedule);
        v1::Runner {
            owner: one.owner.to_string(),
            join_time: time(one.joined),
            schedule,
            time_zone,
        }
    });
    let runs = job.runs.iter().rev().map(|one| run_in(&view.record, one, now));
    let parameters = job.policy.parameters.iter().map(|one| v1::Parameter {
        name: one.name.to_string(),
        default_value: one.default.as_deref().map(Into::into),
    });
    let later = |last: &Time| Some(job.schedule.as_ref()?.next_after(*last));
    let times = std::iter::successors(job.next, later).take(limits::NEXT_TIMES_SHOWN);
    let health = view.record.job_health(now);
    let (written, time_zone) = schedule(&job.schedule);
    Some(v1::Job {
        namespace: namespace.as_str().into(),
        name: view.key.as_str().into(),
        schedule: written,
        time_zone,
        next_run_time: job.next.and_then(time),
        runners: runners.collect(),
        runs: runs.collect(),
        lock: Some(lock(namespace, view)),
        next_run_times: times.map_while(time).collect(),
        catch_up: job.policy.catch_up.map(duration),
        retries: job.policy.retries as i32,
        keep_output: job.policy.keep_output,
        last_success_time: health.last_success.and_then(time),
        overdue: health.overdue,
        runners_disagree: health.runners_disagree,
        warnings: warnings(&job.schedule, job.disagreement(now)),
        parameters: parameters.collect(),
    })
}
