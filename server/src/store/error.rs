//! What can go wrong in the store. No message holds a password.

use std::time::Duration;

use crate::postgres;

/// The SQLSTATE of `sql/check_complete.sql`.
const INCOMPLETE: &str = "LH002";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Postgres(postgres::Error),
    #[error("the commit was confirmed by a Postgres that has since restarted or been replaced")]
    EraEnded,
    #[error(
        "this server may commit once another has seen it, or all others have been silent for a \
         minute; if they are gone, `leasehold recovery end` ends the wait"
    )]
    NotAdmitted,
    #[error("{0}")]
    Unsupported(String),
    #[error("{0}")]
    Unmigrated(String),
    /// The tables lack a part or the seal, as during a restore. Messages say "not whole".
    #[error("{0}")]
    Incomplete(String),
    #[error("the database holds a value that this server cannot read: {0}")]
    Unreadable(String),
    #[error("the limit of {0} namespaces is reached")]
    TooManyNamespaces(u64),
}

impl Error {
    pub fn timeout(deadline: Duration) -> Self {
        Self::Postgres(postgres::Error::Timeout(deadline))
    }

    pub fn is_timeout(&self) -> bool {
        matches!(self, Self::Postgres(postgres::Error::Timeout(_)))
    }

    /// Whether a retry may succeed without an operator's help.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Postgres(error) => error.is_transient(),
            Self::EraEnded | Self::NotAdmitted | Self::Incomplete(_) => true,
            _ => false,
        }
    }

    /// The message with advice, for an operator who reads a server's log.
    pub fn with_advice(&self) -> String {
        match self {
            Self::Incomplete(flaw) => {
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

    /// Whether the tables are incomplete, or a schema, an object or a right is missing.
    pub(super) fn may_be_a_schema_fault(&self) -> bool {
        matches!(self, Self::Incomplete(_))
            || self.code().is_some_and(|code| code.starts_with("42") || code == "3F000")
    }

    /// The SQLSTATE, if Postgres gave one.
    pub(super) fn code(&self) -> Option<String> {
        match self {
            Self::Postgres(error) => error.code(),
            _ => None,
        }
    }
}

impl From<postgres::Error> for Error {
    fn from(error: postgres::Error) -> Self {
        match &error {
            postgres::Error::Sql(sqlx::Error::Database(cause))
                if cause.code().as_deref() == Some(INCOMPLETE) =>
            {
                Self::Incomplete(cause.message().into())
            }
            _ => Self::Postgres(error),
        }
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        postgres::Error::Sql(error).into()
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Unreadable(error.to_string())
    }
}
