//! Errors and refusals as gRPC statuses: a message for a person, and a reason for a program.

use std::{collections::HashMap, fmt::Display};

use leasehold_proto::{ERROR_DOMAIN, reason};
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use super::fit::{reworded, worded};
use crate::{
    engine::Error,
    rules::{Contention, LeaseState, Refusal},
};

pub(super) fn status(
    code: Code,
    reason: &str,
    message: impl Display,
    facts: &[(&str, String)],
) -> Status {
    reworded(&unworded(code, reason, facts), &message.to_string())
}

fn unworded(code: Code, reason: &str, facts: &[(&str, String)]) -> Status {
    let facts: HashMap<_, _> =
        facts.iter().map(|(name, fact)| (name.to_string(), fact.clone())).collect();
    let details = ErrorDetails::with_error_info(reason, ERROR_DOMAIN, facts);
    Status::with_error_details(code, "", details)
}

pub(crate) fn invalid(field: &str, problem: impl Display) -> Status {
    let message = format!("{field} {problem}");
    status(Code::InvalidArgument, reason::INVALID_FIELD, message, &[("field", field.into())])
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let reason = match error {
            Error::Refused(refusal) => return refused(refusal),
            Error::Limit(reached) => {
                let namespace = reached.namespace.as_str().into();
                let facts = [("limit", reached.limit.into()), ("namespace", namespace)];
                return status(Code::ResourceExhausted, reason::LIMIT_REACHED, reached, &facts);
            }
            Error::Stopping => reason::STOPPING,
            Error::Store(_)
            | Error::ReadsBackedUp(_)
            | Error::TooSlow
            | Error::NotReady
            | Error::CutOff => reason::DATABASE_UNAVAILABLE,
        };
        status(Code::Unavailable, reason, format!("{error}; repeat the call on any server"), &[])
    }
}

fn refused(refusal: Refusal) -> Status {
    match refusal {
        Refusal::Held(contention) => held(&contention),
        Refusal::Done { key, mark } => {
            let facts = [("key", key.as_str().into()), ("once", mark.to_string())];
            worded(&unworded(Code::AlreadyExists, reason::ALREADY_DONE, &facts), |show| {
                format!(r#""{}" is already done on key "{}""#, show(&mark), show(key.as_str()))
            })
        }
        Refusal::Disabled { key, reason } => {
            let facts = [("key", key.as_str().into())];
            worded(&unworded(Code::FailedPrecondition, reason::DISABLED, &facts), |show| {
                let why = if reason.is_empty() {
                    String::new()
                } else {
                    format!(r#": "{}""#, show(&reason))
                };
                format!(r#"key "{}" is disabled{why}"#, show(key.as_str()))
            })
        }
        Refusal::Lost => {
            let message = "the lease expired, was released or revoked, or never was";
            status(Code::NotFound, reason::LEASE_LOST, message, &[])
        }
        Refusal::Recovering { until } => {
            let message =
                format!("grants are paused until {until}, after a database failover or restore");
            status(
                Code::Unavailable,
                reason::RECOVERING,
                message,
                &[("resume_time", until.to_string())],
            )
        }
        Refusal::Superseded => {
            let message =
                "this call has lost its place in line; unless a repeat has it, call again";
            status(Code::Unavailable, reason::SUPERSEDED, message, &[])
        }
        Refusal::IdInUse => {
            invalid("lease_id", "is in use with another owner or mode; make a fresh one")
        }
        Refusal::NoRunner => status(
            Code::FailedPrecondition,
            reason::NO_RUNNER,
            "no runner of this job is connected",
            &[],
        ),
        Refusal::NoSuchRun => {
            let message = "there is no such run among the job's recent runs";
            status(Code::NotFound, reason::NO_SUCH_RUN, message, &[])
        }
        Refusal::Arguments(problem) => invalid("args", problem),
        Refusal::JobInUse => {
            let message = "a runner is connected, and would bring the job back: stop its runners, \
                           and allow 10 s for one that was killed";
            status(Code::FailedPrecondition, reason::JOB_IN_USE, message, &[])
        }
        Refusal::TooMany { what, limit } => {
            let message = format!("the limit is reached: {what} is {limit}");
            status(
                Code::ResourceExhausted,
                reason::LIMIT_REACHED,
                message,
                &[("limit", what.into())],
            )
        }
    }
}

pub(super) fn no_such_job(job: &str) -> Status {
    let message = format!("no runner has offered the job \"{job}\", or it was deleted");
    status(Code::NotFound, reason::NO_SUCH_JOB, message, &[])
}

/// The status of a call that was answered with the wrong kind of reply.
pub(super) fn unexpected() -> Status {
    Status::internal("the rules gave an unexpected reply")
}

fn held(contention: &Contention) -> Status {
    let Contention { key, holder, waiters, .. } = contention;
    let mut facts = vec![("key", key.as_str().into()), ("waiters", waiters.to_string())];
    if let Some(lease) = holder {
        facts.extend([
            ("owner", lease.owner.to_string()),
            ("token", lease.token.0.to_string()),
            ("acquire_time", lease.acquired.to_string()),
            ("expire_time", lease.expires.to_string()),
        ]);
    }
    let line = if *waiters > 0 { format!("; {waiters} in line") } else { String::new() };
    worded(&unworded(Code::Aborted, reason::HELD, &facts), |show| {
        format!(r#"key "{}" {}{line}"#, show(key.as_str()), obstacle(contention, show))
    })
}

fn obstacle(contention: &Contention, show: &dyn Fn(&str) -> String) -> String {
    let Contention { holder, holders, next, run, .. } = contention;
    match (holder, run, next) {
        (Some(lease), ..) if contention.is_stopping => {
            format!(r#"is held by "{}" for a run that is stopping"#, show(&lease.owner))
        }
        (Some(lease), ..) => {
            let note = match lease.state {
                LeaseState::Revoked => " (revoked)".into(),
                LeaseState::Cooling => " (for its min_hold)".into(),
                _ if *holders > 1 => format!(" (and {} more)", holders - 1),
                _ => String::new(),
            };
            let (owner, since, until) = (show(&lease.owner), lease.acquired, lease.expires);
            format!(r#"is held by "{owner}"{note} since {since}, until {until}"#)
        }
        (None, Some((Some(by), at)), _) => {
            format!(r#"is about to run, triggered by "{}" at {at}"#, show(by))
        }
        (None, Some((None, at)), _) => format!("is about to run, as scheduled for {at}"),
        (None, None, Some(next)) => format!(r#"is about to pass to "{}""#, show(next)),
        (None, None, None) => match contention.retry_at.filter(|_| contention.waiters == 0) {
            Some(at) => format!("has a failed run that is to be tried again at {at}"),
            None => "is about to pass to a waiter".into(),
        },
    }
}
