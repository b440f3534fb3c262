//! What can go wrong between a server and Postgres. No message holds a password.

use std::time::Duration;

use sqlx::postgres::{PgDatabaseError, PgSeverity};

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
}

impl Error {
    /// Whether waiting may cure the error.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Url(_) => false,
            Self::NoPrimary(_) | Self::Timeout(_) | Self::Unconfirmed(_) => true,
            // Class 42 is a missing right or object, which takes an operator.
            Self::Sql(_) => !self.code().is_some_and(|code| code.starts_with("42")),
        }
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

    /// Whether Postgres refused the statement and kept the session.
    pub fn spared_the_session(&self) -> bool {
        let Self::Sql(sqlx::Error::Database(error)) = self else { return false };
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
    pub fn code(&self) -> Option<String> {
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

/// A demand in the connection string that a host does not meet.
pub(super) fn unmet(text: impl Into<String>) -> sqlx::Error {
    sqlx::Error::InvalidArgument(text.into())
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        Self::Sql(error)
    }
}
