//! Flags that several commands share.

mod connection;

use std::ffi::OsString;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser;
use leasehold_client::Client;

pub use self::connection::Connection;
use crate::duration;
use crate::failure::Failure;

/// The flags of a command that holds leases.
#[derive(clap::Args)]
pub struct Holder {
    /// How long the key stays taken after this holder dies [default: 15s]
    #[arg(long, value_name = "DURATION", value_parser = duration::parse_positive)]
    pub ttl: Option<Duration>,
    /// The name that others see [default: HOST:PID]
    #[arg(long, value_name = "NAME", env = "LEASEHOLD_OWNER")]
    owner: Option<String>,
    /// Shown with the lease; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_entry)]
    pub metadata: Vec<(String, String)>,
    #[command(flatten)]
    connection: Connection,
}

impl Holder {
    pub fn client(&self) -> Result<Client, Failure> {
        let builder = self.connection.builder(&self.connection.endpoint);
        let owner = self.owner.as_ref().filter(|owner| !owner.is_empty());
        Ok(set(builder, owner, |builder, owner| builder.owner(owner)).build()?)
    }
}

pub fn parse_entry(text: &str) -> Result<(String, String), &'static str> {
    let entry = text.split_once('=').filter(|(name, _)| !name.is_empty());
    entry.map(|(name, value)| (name.into(), value.into())).ok_or("expected NAME=VALUE")
}

/// The command to run under a lease, and its bounds.
#[derive(clap::Args)]
#[group(id = "wrapped")]
pub struct Command {
    /// Stop the command so that the lease ends within this time
    #[arg(long, value_name = "DURATION", value_parser = duration::parse_positive)]
    pub max_hold: Option<Duration>,
    /// The time between TERM and KILL; less when the lease is about to end
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration::parse)]
    pub grace: Duration,
    /// The command and its arguments
    #[arg(last = true, required = true)]
    pub command: Vec<OsString>,
}

/// The flags that make work run once.
#[derive(clap::Args)]
#[group(id = "mark")]
pub struct Once {
    /// Pass over a key for which a command has already succeeded with this mark
    // An unset shell variable must not quietly turn the mark off.
    #[arg(long, value_name = "MARK", value_parser = NonEmptyStringValueParser::new())]
    pub once: Option<String>,
    /// How long the mark stays done [default: until it is forgotten]
    #[arg(long, value_name = "DURATION", requires = "once")]
    #[arg(value_parser = duration::parse_positive)]
    pub remember: Option<Duration>,
}

/// Calls a builder's setter with each value that was given: none, one or several.
pub fn set<B, T>(
    builder: B,
    values: impl IntoIterator<Item = T>,
    setter: impl FnMut(B, T) -> B,
) -> B {
    values.into_iter().fold(builder, setter)
}
