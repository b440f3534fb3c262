//! A server's settings: their names, defaults and meaning.

mod sources;
mod values;

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use config::{Config, Value};
use leasehold_proto::text::quoted;
use tracing::level_filters::LevelFilter;

pub(crate) use self::sources::parse_toml;
pub(crate) use self::values::endpoint;
use crate::postgres::{Secret, Source};
use crate::shares::Caps;
use crate::{Error, limits};

/// Every setting with its default, in the order shown. An empty value means "not set".
const DEFAULTS: &[(&str, &str)] = &[
    ("listen", "127.0.0.1:7420"),
    ("database_url", ""),
    ("database_url_file", ""),
    ("database_password_file", ""),
    ("database_connections", "8"),
    ("migrate", "true"),
    ("recovery_pause", "30s"),
    ("max_ttl", "24h"),
    ("history_age", "7d"),
    ("history_events", "1000000"),
    ("max_waiters_per_key", "10000"),
    ("max_calls", "50000"),
    ("max_watchers", "10000"),
    ("max_connections", "20000"),
    ("max_buffered_bytes", "268435456"),
    ("max_namespaces", "10000"),
    ("namespace_caps", ""),
    ("callers_file", ""),
    ("allow_unauthenticated", "false"),
    ("allowed_hosts", ""),
    ("tls_cert_file", ""),
    ("tls_key_file", ""),
    ("tls_client_ca_file", ""),
    ("tls_require_client_cert", "false"),
    ("log_level", "info"),
    ("log_format", "text"),
    ("otlp_endpoint", ""),
    ("otlp_signals", "traces,metrics"),
];

/// The settings of one server. `Display` shows them as TOML, with their origins and without secrets.
#[derive(Clone)]
pub struct Settings {
    pub(crate) listen: String,
    database: Option<Source>,
    pub(crate) database_connections: usize,
    pub(crate) migrate: bool,
    pub(crate) recovery_pause: Duration,
    pub(crate) max_ttl: Duration,
    pub(crate) history_age: Duration,
    pub(crate) history_events: u64,
    pub(crate) max_waiters_per_key: u32,
    pub(crate) max_calls: usize,
    pub(crate) max_watchers: usize,
    pub(crate) max_connections: usize,
    pub(crate) max_buffered_bytes: usize,
    pub(crate) max_namespaces: u64,
    pub(crate) namespace_caps: Caps,
    pub(crate) callers_file: Option<PathBuf>,
    pub(crate) allow_unauthenticated: bool,
    pub(crate) allowed_hosts: Vec<String>,
    pub(crate) tls: Option<TlsFiles>,
    pub(crate) log_level: LevelFilter,
    pub(crate) log_json: bool,
    pub(crate) otlp_endpoint: Option<http::Uri>,
    pub(crate) otlp_signals: Vec<Signal>,
    given: Given,
}

#[derive(Clone)]
pub(crate) struct TlsFiles {
    pub(crate) cert: PathBuf,
    pub(crate) key: PathBuf,
    pub(crate) client_ca: Option<PathBuf>,
    pub(crate) require_client_cert: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Signal {
    Traces,
    Metrics,
}

impl Signal {
    pub(crate) const ALL: [Self; 2] = [Self::Traces, Self::Metrics];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Traces => "traces",
            Self::Metrics => "metrics",
        }
    }
}

impl Settings {
    /// Reads the defaults, then the TOML `file`, then the environment, then `flags`, which are pairs
    /// of a setting's name and its value.
    pub fn load(file: Option<&Path>, flags: &[(&str, &str)]) -> Result<Self, Error> {
        sources::merge(file, std::env::vars_os(), flags)
            .and_then(|config| Self::read(Given(config)))
            .map_err(Error::Settings)
    }

    fn read(given: Given) -> Result<Self, String> {
        use values::{boolean, count, duration, list, one_of, optional};
        let second = Duration::from_secs(1);
        Ok(Self {
            listen: given.get("listen", values::address)?,
            database: given.database()?,
            database_connections: given.get("database_connections", values::connections)?,
            migrate: given.get("migrate", boolean)?,
            recovery_pause: given.get("recovery_pause", duration(Duration::ZERO))?,
            max_ttl: given.get("max_ttl", duration(second))?,
            history_age: given.get("history_age", duration(second))?,
            history_events: given.get("history_events", count)?,
            max_waiters_per_key: given.get("max_waiters_per_key", count)?,
            max_calls: given.get("max_calls", count)?,
            max_watchers: given.get("max_watchers", count)?,
            max_connections: given
                .get("max_connections", values::at_least(limits::FEWEST_CONNECTIONS))?,
            max_buffered_bytes: given
                .get("max_buffered_bytes", values::at_least(limits::FEWEST_BUFFERED_BYTES))?,
            max_namespaces: given.get("max_namespaces", count)?,
            namespace_caps: Caps::from_iter(given.get("namespace_caps", list(values::cap))?),
            callers_file: given.path("callers_file")?,
            allow_unauthenticated: given.get("allow_unauthenticated", boolean)?,
            allowed_hosts: given.get("allowed_hosts", list(values::host))?,
            tls: given.tls()?,
            log_level: given.get("log_level", one_of(values::LOG_LEVELS))?,
            log_json: given.get("log_format", one_of(&[("text", false), ("json", true)]))?,
            otlp_endpoint: given.get("otlp_endpoint", optional(values::endpoint))?,
            otlp_signals: given.get(
                "otlp_signals",
                list(one_of(&Signal::ALL.map(|signal| (signal.name(), signal)))),
            )?,
            given,
        })
    }

    pub(crate) fn database(&self) -> Result<&Source, Error> {
        self.database.as_ref().ok_or_else(|| {
            Error::Settings(
                "no database is set: pass --database-url or set LEASEHOLD_DATABASE_URL \
                 (`leasehold dev` brings its own)"
                    .into(),
            )
        })
    }

    /// Whether callers have to prove who they are.
    pub(crate) fn authenticates(&self) -> bool {
        self.callers_file.is_some() || self.tls.as_ref().is_some_and(|tls| tls.client_ca.is_some())
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (key, _) in DEFAULTS {
            let (text, origin) = self.given.entry(key);
            let line = format!("{key} = {}", values::as_toml(&values::masked(key, &text)));
            writeln!(f, "{line:<44} # {origin}")?;
        }
        Ok(())
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Each setting as text, with where it came from.
#[derive(Clone)]
struct Given(Config);

impl Given {
    fn entry(&self, key: &str) -> (String, String) {
        let config::ValueKind::Table(table) = &self.0.cache.kind else { return Default::default() };
        let value = table.get(key);
        let origin = value.and_then(Value::origin).unwrap_or_default();
        (value.map(Value::to_string).unwrap_or_default(), origin.to_owned())
    }

    fn get<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<T, String> {
        let (text, origin) = self.entry(key);
        parse(text.trim()).map_err(|problem| {
            format!("{key} = {} (from {origin}): {problem}", quoted(&values::masked(key, &text)))
        })
    }

    fn path(&self, key: &str) -> Result<Option<PathBuf>, String> {
        self.get(key, values::optional(values::path))
    }

    fn database(&self) -> Result<Option<Source>, String> {
        let file = || values::optional(|path| Secret::from_file(values::path(path)?));
        let direct = self.get("database_url", values::optional(|url| Ok(Secret::fixed(url))))?;
        let filed = self.get("database_url_file", file())?;
        let password = self.get("database_password_file", file())?;
        let key = if direct.is_some() { "database_url" } else { "database_url_file" };
        let Some(url) = direct.or(filed) else { return Ok(None) };
        let source = Source { url, password };
        // Without the value, since masking cannot find the password in every malformed URL.
        source.read().map_err(|error| format!("{key} (from {}): {error}", self.entry(key).1))?;
        Ok(Some(source))
    }

    fn tls(&self) -> Result<Option<TlsFiles>, String> {
        let client_ca = self.path("tls_client_ca_file")?;
        let require_client_cert = self.get("tls_require_client_cert", values::boolean)?;
        let needs = |key: &str, other: &str| {
            Err(format!("{key} (from {}) needs {other} too", self.entry(key).1))
        };
        if require_client_cert && client_ca.is_none() {
            return needs("tls_require_client_cert", "tls_client_ca_file");
        }
        match (self.path("tls_cert_file")?, self.path("tls_key_file")?) {
            (Some(cert), Some(key)) => {
                Ok(Some(TlsFiles { cert, key, client_ca, require_client_cert }))
            }
            (Some(_), None) => needs("tls_cert_file", "tls_key_file"),
            (None, Some(_)) => needs("tls_key_file", "tls_cert_file"),
            (None, None) if client_ca.is_some() => needs("tls_client_ca_file", "tls_cert_file"),
            (None, None) => Ok(None),
        }
    }
}
