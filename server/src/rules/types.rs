//! The small types that the rules are written in. Those with limits are checked when they are made.

use std::{cmp::Ordering, fmt, ops::Add, sync::Arc, time::Duration};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha2::{Digest, Sha256};
use uuid::Uuid;

use crate::limits;

/// A caller's text, cheap to copy.
pub type Text = Arc<str>;

/// For serde, which leaves such a field out of the stored JSON.
pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// The name of a lock.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Key(Text);

impl Key {
    pub fn new(key: &str) -> Result<Self, String> {
        if key.is_empty() {
            return Err("is required".into());
        }
        Self::check_prefix(key)?;
        if key.trim().len() != key.len() {
            return Err("must not start or end with a space".into());
        }
        Ok(Self(key.into()))
    }

    pub fn check_prefix(prefix: &str) -> Result<(), String> {
        if prefix.len() > limits::KEY_BYTES {
            Err(format!("is {} bytes long; the limit is {}", prefix.len(), limits::KEY_BYTES))
        } else if prefix.chars().any(char::is_control) {
            Err("must not contain control characters".into())
        } else {
            Ok(())
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// A set of keys with one order of events.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Namespace(Text);

impl Namespace {
    pub fn new(name: &str) -> Result<Self, String> {
        let name = if name.is_empty() { "default" } else { name };
        let allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'_' | b'-');
        if name.len() > limits::NAMESPACE_BYTES || !name.bytes().all(allowed) {
            return Err(format!("must be 1 to {} of a-z 0-9 . _ -", limits::NAMESPACE_BYTES));
        }
        Ok(Self(name.into()))
    }

    /// Stands for no namespace in particular, as in roles. No request can name it.
    pub fn any() -> Self {
        Self("*".into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// A digest of a caller's secret id. The secret itself never passes the API, so neither the
/// database nor its logs can leak it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LeaseId(pub(super) [u8; Self::BYTES]);

impl LeaseId {
    pub(super) const BYTES: usize = 12;

    pub fn of(secret: Uuid) -> Self {
        let mut digest = [0; Self::BYTES];
        digest.copy_from_slice(&Sha256::digest(secret.as_bytes())[..Self::BYTES]);
        Self(digest)
    }

    /// One of `count` places, always the same for this id.
    pub(super) fn pick(self, count: usize) -> usize {
        usize::from(u16::from_be_bytes([self.0[0], self.0[1]])) % count
    }

    pub fn decode(text: &str) -> Option<Self> {
        let mut digest = [0; Self::BYTES];
        (URL_SAFE_NO_PAD.decode_slice(text, &mut digest) == Ok(Self::BYTES)).then_some(Self(digest))
    }
}

impl fmt::Display for LeaseId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = [0; 16];
        URL_SAFE_NO_PAD.encode_slice(self.0, &mut text).map_err(|_| fmt::Error)?;
        formatter.write_str(str::from_utf8(&text).map_err(|_| fmt::Error)?)
    }
}

impl Serialize for LeaseId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for LeaseId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::decode(<&str>::deserialize(deserializer)?).ok_or_else(|| de::Error::custom("bad id"))
    }
}

/// A place in a namespace's order.
///
/// Only the commit knows its first free number, its base. Until then the n-th new revision is held
/// as `-n`, and is also stored so: readers [`resolve`](Self::resolve) it with the base beside it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Revision(pub i64);

/// A grant's fencing token is the revision of its event.
pub type Token = Revision;

impl Revision {
    pub fn provisional(ordinal: usize) -> Self {
        Self(-(ordinal as i64))
    }

    pub fn resolve(&mut self, base: Revision) {
        if self.0 < 0 {
            self.0 = base.0 - self.0;
        }
    }
}

impl Ord for Revision {
    /// Provisional revisions come after all others.
    fn cmp(&self, other: &Self) -> Ordering {
        (self.0 < 0, self.0.unsigned_abs()).cmp(&(other.0 < 0, other.0.unsigned_abs()))
    }
}

impl PartialOrd for Revision {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Microseconds since 1970 by the database's clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub i64);

impl Time {
    pub const NEVER: Self = Self(i64::MAX);

    /// Zero if `earlier` is not earlier.
    pub fn since(self, earlier: Time) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0).max(0) as u64)
    }
}

impl Add<Duration> for Time {
    type Output = Time;

    fn add(self, span: Duration) -> Time {
        Time(self.0.saturating_add(i64::try_from(span.as_micros()).unwrap_or(i64::MAX)))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match jiff::Timestamp::from_microsecond(self.0) {
            Ok(time) => write!(formatter, "{time:.6}"),
            Err(_) => formatter.write_str("never"),
        }
    }
}

/// How long a lease lasts from its grant or renewal, in microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ttl(u64);

impl Ttl {
    pub fn new(ttl: Duration, max: Duration) -> Result<Self, String> {
        let max = max.min(limits::MAX_SPAN);
        if !(limits::MIN_TTL..=max).contains(&ttl) {
            let [min, max] = [limits::MIN_TTL, max].map(humantime::format_duration);
            return Err(format!("must be between {min} and {max} (max_ttl)"));
        }
        Ok(Self(ttl.as_micros() as u64))
    }

    pub fn get(self) -> Duration {
        Duration::from_micros(self.0)
    }
}

/// One run of one server process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ServerId(pub i64);

/// Identifies one call, as opposed to its repeats, which share its lease id. Stored as `attempt`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CallId(pub u64);
