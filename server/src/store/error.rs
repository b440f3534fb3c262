//! What can go wrong between a server and Postgres. No message holds a password.

use std::time::Duration;

use sqlx::postgres::{PgDatabaseError, PgSeverity};

/// The SQLSTATE of `sql/check_whole.sql`.
const NOT_WHOLE: &str = "LH002";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the database URL {0}")]
    Url(String),
    #[error("cannot reach a primary: {0}")]
    NoPrimary(String),
    #[error("Postgres did not answer within {0:?}")]
    Timeout(Duration),
    #[error("Postgres: {}", plainly(.0))]
    Sql(sqlx::Error),
    #[error("Postgres committed with a warning, so a standby may not have the commit: {0}")]
    Unconfirmed(String),
    #[error("the commit was confirmed by a Postgres that has since restarted or been replaced")]
    Outlived,
    #[error(
        "this server may commit once another has seen it, or all others have been silent for a \
         minute; if they are gone, `leasehold recovery end` ends the wait"
    )]
    NotAdmitted,
    #[error("{0}")]
    Unsupported(String),
    #[error("{0}")]
    Unmigrated(String),
    #[error("{0}")]
    NotWhole(String),
    #[error("the database holds a value that this server cannot read: {0}")]
    Unreadable(String),
    #[error("the limit of {0} namespaces is reached")]
    TooManyNamespaces(u64),
}

impl Error {
    /// Whether waiting may cure it.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::NoPrimary(_) | Self::Timeout(_) | Self::Unconfirmed(_) => true,
            Self::Outlived | Self::NotAdmitted | Self::NotWhole(_) => true,
            // Class 42 is a missing right or object, which takes an operator.
            Self::Sql(_) => !self.code().is_some_and(|code| code.starts_with("42")),
            _ => false,
        }
    }

    /// For an operator who reads a server's log.
    pub fn with_advice(&self) -> String {
        match self {
            Self::NotWhole(flaw) => {
                format!("{flaw}; unless a restore is under way, run `leasehold doctor`")
            }
            _ => self.to_string(),
        }
    }

    pub fn is_a_missing_right(&self) -> bool {
        self.code().as_deref() == Some("42501")
    }

    /// Whether Postgres cancelled the statement, as it does at `statement_timeout`.
    pub fn was_cancelled(&self) -> bool {
        self.code().as_deref() == Some("57014")
    }

    /// Whether the statement is known not to have begun. Postgres gives `idle_session_timeout` as
    /// its reason only between statements. A connection that merely broke proves nothing.
    pub(super) fn came_before_the_statement(&self) -> bool {
        self.code().as_deref() == Some("57P05")
    }

    /// Whether text would fare better: a pooler has mislaid a prepared statement after all, or there
    /// are warnings, which only text can tell from a commit's.
    pub(super) fn speaks_against_preparing(&self) -> bool {
        matches!(self, Self::Unconfirmed(_))
            || matches!(self.code().as_deref(), Some("26000" | "42P05"))
    }

    /// Whether the tables are not whole, or a schema, an object or a right is missing.
    pub(super) fn may_be_of_the_schema(&self) -> bool {
        matches!(self, Self::NotWhole(_))
            || self.code().is_some_and(|code| code.starts_with("42") || code == "3F000")
    }

    /// Whether Postgres refused the statement and kept the session.
    pub(super) fn spared_the_session(&self) -> bool {
        let Self::Sql(sqlx::Error::Database(error)) = self else {
            return matches!(self, Self::NotWhole(_));
        };
        // A pooler reports the loss of its own connection as an error of class 08.
        error.try_downcast_ref::<PgDatabaseError>().is_some_and(|error| {
            error.severity() == PgSeverity::Error && !error.code().starts_with("08")
        })
    }

    /// Whether the host has stopped taking writes, so that the primary may be elsewhere.
    pub(super) fn is_read_only(&self) -> bool {
        self.code().as_deref() == Some("25006")
    }

    /// The SQLSTATE, if Postgres gave one.
    pub(super) fn code(&self) -> Option<String> {
        match self {
            Self::Sql(sqlx::Error::Database(error)) => error.code().map(Into::into),
            _ => None,
        }
    }
}

/// sqlx adds a line number of Postgres's own source code, which readers take for one of theirs.
pub(super) fn plainly(error: &sqlx::Error) -> String {
    error.as_database_error().map_or_else(|| error.to_string(), |error| error.message().into())
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        match error.as_database_error().filter(|error| error.code().as_deref() == Some(NOT_WHOLE)) {
            Some(error) => Self::NotWhole(error.message().into()),
            None => Self::Sql(error),
        }
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Unreadable(error.to_string())
    }
}
