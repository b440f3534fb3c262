//! The names of libpq's options.

/// Each option that has an effect, with the variable that stands in for it.
pub(super) const USED: &[(&str, &str)] = &[
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("dbname", "PGDATABASE"),
    ("fallback_application_name", ""),
    ("gssencmode", "PGGSSENCMODE"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("min_protocol_version", "PGMINPROTOCOLVERSION"),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("replication", ""),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("requiressl", "PGREQUIRESSL"),
    ("service", "PGSERVICE"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslkey", "PGSSLKEY"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
    ("user", "PGUSER"),
];

/// The options that are passed over.
///
/// A server always looks for a primary, has deadlines of its own and speaks UTF-8. The rest tune
/// ways of logging in that it refuses by name when Postgres asks for them.
pub(super) const NEEDLESS: &[&str] = &[
    "client_encoding",
    "connect_timeout",
    "gssdelegation",
    "gsslib",
    "keepalives",
    "keepalives_count",
    "keepalives_idle",
    "keepalives_interval",
    "krbsrvname",
    "load_balance_hosts",
    "max_protocol_version",
    "oauth_client_id",
    "oauth_client_secret",
    "oauth_issuer",
    "oauth_scope",
    "sslcompression",
    "sslkeylogfile",
    "sslpassword",
    "target_session_attrs",
    "tcp_user_timeout",
];

/// JDBC's, sqlx's, asyncpg's and node-postgres's names for libpq's options.
const SYNONYMS: &[(&str, &str)] = &[
    ("ApplicationName", "application_name"),
    ("channelBinding", "channel_binding"),
    ("connectTimeout", "connect_timeout"),
    ("database", "dbname"),
    ("gssEncMode", "gssencmode"),
    ("keepalive", "keepalives"),
    ("keepAlive", "keepalives"),
    ("loadBalanceHosts", "load_balance_hosts"),
    ("requireAuth", "require_auth"),
    ("ssl-ca", "sslrootcert"),
    ("ssl-cert", "sslcert"),
    ("ssl-key", "sslkey"),
    ("ssl-mode", "sslmode"),
    ("ssl-root-cert", "sslrootcert"),
    ("sslNegotiation", "sslnegotiation"),
    ("username", "user"),
];

pub(super) fn all() -> impl Iterator<Item = &'static str> {
    USED.iter().map(|(name, _)| *name).chain(NEEDLESS.iter().copied())
}

/// libpq's name for an option, which another driver may spell otherwise.
pub(super) fn known(name: &str) -> Option<&'static str> {
    let synonym = || SYNONYMS.iter().find(|(theirs, _)| *theirs == name).map(|(_, ours)| *ours);
    all().find(|known| *known == name).or_else(synonym)
}
