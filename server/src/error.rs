//! Why a server could not start.

use std::io;

/// Why a server could not start, or a migration could not run. No message shows a secret.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting, or a file that one names, is wrong.
    #[error("{0}")]
    Settings(String),
    /// The address could not be listened on.
    #[error("cannot listen on {address}")]
    #[non_exhaustive]
    Listen {
        /// As the settings give it.
        address: String,
        /// What the system answered.
        source: io::Error,
    },
    /// The database cannot be used.
    #[error("{0}")]
    Database(String),
}

/// An error and its sources, in one line.
pub(crate) fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
