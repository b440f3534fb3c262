//! Checks the fields of requests, once, before they can join a batch.

use std::{
    collections::{BTreeMap, HashSet},
    fmt::Display,
    time::Duration,
};

use humantime::format_duration;
use leasehold_proto::v1;
use tonic::Status;
use uuid::Uuid;

use super::{Api, Scope, fit::reworded, status::invalid};
use crate::{
    limits,
    rules::{
        Ask, Command, Key, LeaseId, Metadata, Mode, Once, Outcome, Release, Terms, Text, Time, Ttl,
    },
};

type Span = Option<prost_types::Duration>;

pub(super) fn bad<P: Display>(field: &'static str) -> impl FnOnce(P) -> Status {
    move |problem| invalid(field, problem)
}

pub(super) fn key(field: &'static str, key: &str) -> Result<Key, Status> {
    Key::new(key).map_err(bad(field))
}

/// None if empty.
pub(super) fn optional_key(text: &str) -> Result<Option<Key>, Status> {
    (!text.is_empty()).then(|| key("key", text)).transpose()
}

/// A key named twice counts once.
pub(super) fn keys(keys: &[String]) -> Result<Vec<Key>, Status> {
    let mut seen = HashSet::new();
    let distinct: Vec<_> = keys.iter().enumerate().filter(|(_, key)| seen.insert(*key)).collect();
    count("keys", distinct.len())?;
    let check = |(place, key): (usize, &String)| {
        Key::new(key).map_err(|problem| {
            invalid("keys", format!("has a bad key at index {place}: it {problem}"))
        })
    };
    distinct.into_iter().map(check).collect()
}

pub(super) fn count(field: &'static str, count: usize) -> Result<(), Status> {
    match count {
        0..=limits::KEYS_PER_CALL => Ok(()),
        _ => Err(invalid(
            field,
            format!("has {count} items; the limit is {}", limits::KEYS_PER_CALL),
        )),
    }
}

pub(super) fn prefix(prefix: String) -> Result<String, Status> {
    Key::check_prefix(&prefix).map(|()| prefix).map_err(bad("prefix"))
}

/// None if empty.
pub(super) fn text(field: &'static str, text: &str, limit: usize) -> Result<Option<Text>, Status> {
    if text.len() > limit {
        Err(invalid(field, format!("is {} bytes long; the limit is {limit}", text.len())))
    } else if text.contains('\0') {
        Err(invalid(field, "must not contain a NUL, which Postgres cannot store"))
    } else {
        Ok((!text.is_empty()).then(|| text.into()))
    }
}

pub(super) fn name(field: &'static str, name: &str) -> Result<Option<Text>, Status> {
    text(field, name, limits::NAME_BYTES)
}

pub(super) fn message(field: &'static str, message: &str) -> Result<Option<Text>, Status> {
    text(field, message, limits::MESSAGE_BYTES)
}

/// The error does not quote the value, which may be a secret.
pub(super) fn uuid(field: &'static str, text: &str) -> Result<Uuid, Status> {
    let uuid = Uuid::try_parse(text).ok().filter(|uuid| !uuid.is_nil());
    uuid.ok_or_else(|| {
        invalid(field, if text.is_empty() { "is required" } else { "must be a fresh UUID" })
    })
}

pub(super) fn uuid_or_new(field: &'static str, text: &str) -> Result<Uuid, Status> {
    if text.is_empty() { Ok(Uuid::new_v4()) } else { uuid(field, text) }
}

pub(super) fn not_negative<T: TryFrom<i64>>(
    field: &'static str,
    number: impl Into<i64>,
) -> Result<T, Status> {
    let number = Some(number.into()).filter(|number| *number >= 0);
    number
        .and_then(|number| number.try_into().ok())
        .ok_or_else(|| invalid(field, "must not be negative"))
}

/// None if negative or malformed. The conversion in prost panics on the least number of seconds.
fn duration(span: prost_types::Duration) -> Option<Duration> {
    let nanos = u32::try_from(span.nanos).ok().filter(|nanos| *nanos < 1_000_000_000)?;
    Some(Duration::new(span.seconds.try_into().ok()?, nanos))
}

pub(super) fn span(
    field: &'static str,
    span: Span,
    min: Duration,
    max: Duration,
) -> Result<Option<Duration>, Status> {
    let check = |span| {
        let span = duration(span).filter(|span| (min..=max).contains(span));
        let [min, max] = [min, max].map(format_duration);
        span.ok_or_else(|| invalid(field, format!("must be between {min} and {max}")))
    };
    span.map(check).transpose()
}

pub(super) fn time(
    field: &'static str,
    time: Option<prost_types::Timestamp>,
) -> Result<Option<Time>, Status> {
    let check = |time: prost_types::Timestamp| {
        let time = jiff::Timestamp::new(time.seconds, time.nanos);
        time.map(|time| Time(time.as_microsecond())).map_err(|_| invalid(field, "is not a time"))
    };
    time.map(check).transpose()
}

pub(super) fn wait(wait: Span) -> Result<Duration, Status> {
    Ok(span("wait", wait, Duration::ZERO, limits::MAX_WAIT)?.unwrap_or_default())
}

fn metadata(map: BTreeMap<String, String>) -> Result<Option<Metadata>, Status> {
    let all: String = map.iter().flat_map(|(name, value)| [name.as_str(), value]).collect();
    text("metadata", &all, limits::METADATA_BYTES)?;
    if map.len() > limits::METADATA_ENTRIES {
        let limit = limits::METADATA_ENTRIES;
        return Err(invalid(
            "metadata",
            format!("has {} entries; the limit is {limit}", map.len()),
        ));
    }
    Ok(Metadata::new(&map))
}

impl Api {
    fn ttl(&self, ttl: Span) -> Result<Option<Ttl>, Status> {
        let check = |ttl| Ttl::new(duration(ttl).unwrap_or_default(), self.max_ttl);
        ttl.map(check).transpose().map_err(bad("ttl"))
    }

    /// The lease that a request asks for, and its secret id. Other calls for a lease have a part of
    /// Acquire's fields, and come here as one.
    pub(super) fn ask(
        &self,
        scope: &Scope,
        request: v1::AcquireRequest,
    ) -> Result<(Ask, String), Status> {
        let secret = uuid_or_new("lease_id", &request.lease_id)?;
        let mode = match v1::Mode::try_from(request.mode) {
            Ok(v1::Mode::Shared) => Mode::Shared,
            Ok(v1::Mode::Exclusive | v1::Mode::Unspecified) => Mode::Exclusive,
            Err(_) => return Err(invalid("mode", "must be MODE_EXCLUSIVE or MODE_SHARED")),
        };
        let limit: u32 = not_negative("limit", request.limit)?;
        if limit as usize > limits::HOLDERS_PER_KEY {
            return Err(invalid("limit", format!("must be at most {}", limits::HOLDERS_PER_KEY)));
        } else if limit > 0 && mode != Mode::Shared {
            return Err(invalid("limit", "needs MODE_SHARED"));
        }
        let max_hold = span("max_hold", request.max_hold, limits::MIN_TTL, limits::MAX_SPAN)?;
        // A dead holder must not keep a key for longer than any lease could.
        let longest = max_hold.unwrap_or(Duration::MAX).min(self.max_ttl);
        let min_hold = span("min_hold", request.min_hold, Duration::ZERO, longest)?;
        let remember =
            span("remember", request.remember, Duration::from_millis(1), limits::MAX_SPAN)?;
        let once = name("once", &request.once)?.map(|mark| Once { mark, remember });
        if remember.is_some() && once.is_none() {
            return Err(invalid("remember", "needs a `once` mark"));
        }
        let owner = name("owner", &request.owner)?;
        let default_ttl =
            || Ttl::new(limits::DEFAULT_TTL.min(self.max_ttl), self.max_ttl).map_err(bad("ttl"));
        let terms = Terms {
            owner_given: owner.is_some(),
            owner: owner.unwrap_or_else(|| scope.label()),
            ttl: self.ttl(request.ttl)?.map_or_else(default_ttl, Ok)?,
            mode,
            limit: (limit > 0).then_some(limit),
            metadata: metadata(request.metadata)?,
            max_hold,
            min_hold,
            once,
            actor: scope.name(),
        };
        let lease_id =
            if request.lease_id.is_empty() { secret.to_string() } else { request.lease_id };
        Ok((Ask { id: LeaseId::of(secret), call_id: self.engine.next_call_id(), terms }, lease_id))
    }

    pub(super) fn renewal(&self, request: &v1::RenewRequest) -> Result<Command, Status> {
        Ok(Command::Renew {
            key: key("key", &request.key)?,
            id: LeaseId::of(uuid("lease_id", &request.lease_id)?),
            ttl: self.ttl(request.ttl)?,
        })
    }
}

pub(super) fn release(scope: &Scope, request: &v1::ReleaseRequest) -> Result<Command, Status> {
    Ok(Command::Release(Release {
        key: key("key", &request.key)?,
        id: LeaseId::of(uuid("lease_id", &request.lease_id)?),
        outcome: match v1::Outcome::try_from(request.outcome) {
            Ok(v1::Outcome::Unspecified) => None,
            Ok(v1::Outcome::Succeeded) => Some(Outcome::Succeeded),
            Ok(v1::Outcome::Failed) => Some(Outcome::Failed),
            Err(_) => {
                return Err(invalid("outcome", "must be OUTCOME_SUCCEEDED or OUTCOME_FAILED"));
            }
        },
        message: message("message", &request.message)?,
        exit_code: request.exit_code,
        actor: scope.name(),
        unused: request.unused,
    }))
}

/// The commands of a batch call, whose requests must all be in its namespace.
pub(super) fn batch<T>(
    scope: &Scope,
    requests: &[T],
    namespace: fn(&T) -> &str,
    command: impl Fn(&T) -> Result<Command, Status>,
) -> Result<Vec<Command>, Status> {
    count("requests", requests.len())?;
    let check = |(place, request): (usize, &T)| {
        let command = match namespace(request) {
            own if own.is_empty() || own == scope.namespace.as_str() => command(request),
            _ => Err(invalid("namespace", "must be empty or that of the call")),
        };
        command.map_err(|status| {
            reworded(&status, &format!("requests[{place}]: {}", status.message()))
        })
    };
    requests.iter().enumerate().map(check).collect()
}
