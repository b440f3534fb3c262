//! What can go wrong, and how the service's statuses map to it.

use std::{collections::HashMap, error::Error as _, time::SystemTime};

use leasehold_proto::{ERROR_DOMAIN, reason};
use tonic::{Code, Status};
use tonic_types::StatusExt;

/// The result of a call to the service.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Only real contention is [`Error::Held`]: an outage never looks like a busy key.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Others hold the key, or are ahead in line.
    #[error("{}", .0.message)]
    Held(Box<Held>),
    /// The work with this `once` mark has been done.
    #[error("{0}")]
    AlreadyDone(String),
    /// An operator disabled the key.
    #[error("{0}")]
    Disabled(String),
    /// The lease is no longer ours.
    #[error("the lease was lost: {0}")]
    Lost(Loss),
    /// No runner of the job is connected.
    #[error("{0}")]
    NoRunner(String),
    /// No runner has ever offered the job.
    #[error("{0}")]
    NoSuchJob(String),
    /// The run is not among the job's recent runs.
    #[error("{0}")]
    NoSuchRun(String),
    /// The job cannot be deleted while a runner is connected.
    #[error("{0}")]
    JobInUse(String),
    /// The history cannot tell who held the key at that time. The message says why.
    #[error("{0}")]
    HistoryIncomplete(String),
    /// No server gave an answer within the retry policy. The call may have taken effect.
    #[error("the lock service is unavailable: {message}")]
    #[non_exhaustive]
    Unavailable {
        /// What went wrong with the last attempt.
        message: String,
        /// The server's reason, such as `RECOVERING`, if a server answered.
        reason: Option<String>,
    },
    /// The [circuit breaker](crate::Breaker) is open, so nothing was sent.
    #[error("the lock service is unavailable: the circuit breaker is open")]
    CircuitOpen,
    /// The request is malformed. The message names the field.
    #[error("{0}")]
    Invalid(String),
    /// The caller is not authenticated, or its role does not allow the call.
    #[error("{0}")]
    Denied(String),
    /// The service is at one of its limits. The message names it.
    #[error("{0}")]
    LimitReached(String),
    /// The client's own settings are wrong.
    #[error("{0}")]
    Config(String),
    /// Any other status.
    #[error("{code:?}: {message}")]
    #[non_exhaustive]
    Other {
        /// The status's code.
        code: Code,
        /// The status's message.
        message: String,
    },
}

/// Who stands between a caller and a key.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Held {
    /// The key that is busy.
    pub key: String,
    /// Its holder's name. `None` if the key is between holders.
    pub owner: Option<String>,
    /// Its holder's token.
    pub token: Option<i64>,
    /// When its holder was granted it, by the database's clock.
    pub since: Option<SystemTime>,
    /// When that lease ends unless it is renewed, by the database's clock.
    pub until: Option<SystemTime>,
    /// How many wait in line.
    pub waiters: u32,
    /// All of this in a sentence.
    pub message: String,
}

/// How a lease was lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Loss {
    /// The guard's own deadline passed.
    #[error("no renewal was confirmed in time")]
    Expired,
    /// The service no longer honours the lease.
    #[error("the service says that it was revoked or has ended")]
    Ended,
    /// The lease was held for as long as its `max_hold` allows.
    #[error("it reached its longest allowed hold")]
    MaxHold,
    /// Its holder stopped renewing it on purpose.
    #[error("its holder gave it up")]
    Abandoned,
}

impl Error {
    /// Whether the service could not be reached, so that the same call may work later.
    pub fn is_unavailable(&self) -> bool {
        matches!(self, Self::Unavailable { .. } | Self::CircuitOpen)
    }

    /// Whether it is an outage or a full server, both of which pass.
    pub(crate) fn may_pass(&self) -> bool {
        self.is_unavailable() || matches!(self, Self::LimitReached(_))
    }

    pub(crate) fn unavailable(message: impl Into<String>) -> Self {
        Self::Unavailable { message: message.into(), reason: None }
    }

    pub(crate) fn other(code: Code, message: impl Into<String>) -> Self {
        Self::Other { code, message: message.into() }
    }

    pub(crate) fn has_reason(&self, wanted: &str) -> bool {
        matches!(self, Self::Unavailable { reason: Some(reason), .. } if reason == wanted)
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        // Only a status made on this side, out of a broken connection, has a source.
        if let Some(source) = status.source() {
            return Self::unavailable(root_cause(source).to_string());
        }
        let message = status.message().to_owned();
        let info = status.get_details_error_info().filter(|info| info.domain == ERROR_DOMAIN);
        let (reason, details) = info.map(|info| (info.reason, info.metadata)).unzip();
        match (status.code(), reason.as_deref()) {
            (_, Some(reason::HELD)) => Self::Held(held(message, details.unwrap_or_default())),
            (_, Some(reason::ALREADY_DONE)) => Self::AlreadyDone(message),
            (_, Some(reason::DISABLED)) => Self::Disabled(message),
            (_, Some(reason::LEASE_LOST)) => Self::Lost(Loss::Ended),
            (_, Some(reason::NO_RUNNER)) => Self::NoRunner(message),
            (_, Some(reason::NO_SUCH_JOB)) => Self::NoSuchJob(message),
            (_, Some(reason::NO_SUCH_RUN)) => Self::NoSuchRun(message),
            (_, Some(reason::JOB_IN_USE)) => Self::JobInUse(message),
            (_, Some(reason::HISTORY_INCOMPLETE)) => Self::HistoryIncomplete(message),
            (Code::InvalidArgument | Code::OutOfRange, _) => Self::Invalid(message),
            (Code::Unauthenticated | Code::PermissionDenied, _) => Self::Denied(message),
            (Code::ResourceExhausted, _) => Self::LimitReached(message),
            // Proxies and cut streams give the codes beside UNAVAILABLE.
            (Code::Unavailable | Code::Cancelled | Code::DeadlineExceeded, _)
            | (Code::Unknown | Code::Internal, None) => Self::Unavailable { message, reason },
            (code @ Code::Unimplemented, _) if message.is_empty() => {
                Self::other(code, "the server lacks this call: upgrade it, or check the endpoint")
            }
            (code, _) => Self::Other { code, message },
        }
    }
}

fn held(message: String, mut details: HashMap<String, String>) -> Box<Held> {
    let time = |name| details.get(name)?.parse::<prost_types::Timestamp>().ok()?.try_into().ok();
    Box::new(Held {
        since: time("acquire_time"),
        until: time("expire_time"),
        token: details.get("token").and_then(|token| token.parse().ok()),
        waiters: details.get("waiters").and_then(|count| count.parse().ok()).unwrap_or(0),
        key: details.remove("key").unwrap_or_default(),
        owner: details.remove("owner"),
        message,
    })
}

/// The innermost error. The layers above it say only "transport error".
pub(crate) fn root_cause<'a>(
    mut error: &'a (dyn std::error::Error + 'static),
) -> &'a (dyn std::error::Error + 'static) {
    while let Some(source) = error.source() {
        error = source;
    }
    error
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use tonic_types::ErrorDetails;

    use super::*;

    #[test]
    fn a_refusal_names_the_holder() {
        let details = [("key", "k"), ("owner", "a"), ("token", "7"), ("waiters", "2")]
            .into_iter()
            .chain([("expire_time", "1970-01-01T00:00:10.5Z")])
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .collect::<HashMap<_, _>>();
        let details = ErrorDetails::with_error_info(reason::HELD, ERROR_DOMAIN, details);
        let status = Status::with_error_details(Code::Aborted, "k is held by a", details);
        let Error::Held(held) = status.into() else { panic!("not Held") };
        assert_eq!((held.owner.as_deref(), held.token, held.waiters), (Some("a"), Some(7), 2));
        assert_eq!(held.until, Some(UNIX_EPOCH + Duration::from_millis(10_500)));
    }

    #[test]
    fn a_call_that_an_older_server_lacks_says_to_upgrade() {
        assert!(Error::from(Status::unimplemented("")).to_string().contains("upgrade it"));
    }

    #[test]
    fn a_proxys_status_is_neither_busy_nor_lost() {
        assert!(matches!(Status::aborted("proxy").into(), Error::Other { .. }));
        assert!(matches!(Status::not_found("proxy").into(), Error::Other { .. }));
        assert!(Error::from(Status::unknown("proxy")).is_unavailable());
    }
}
