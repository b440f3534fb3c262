//! The lines that pass between the suite and a driver. Times are seconds.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// A command or an event, with the acquisition or watch that it concerns.
#[derive(Debug, Serialize, Deserialize)]
pub struct Line<T> {
    #[serde(default)]
    pub id: u64,
    #[serde(flatten)]
    pub body: T,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case")]
pub enum Op {
    Acquire(Ask),
    Cancel,
    Check,
    Release {
        #[serde(skip_serializing_if = "Option::is_none")]
        outcome: Option<Outcome>,
    },
    Watch {
        prefix: String,
    },
    Work(Task),
    Serve(Offer),
    Trigger(Trigger),
}

/// A run to start and to follow.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trigger {
    pub job: String,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub args: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub on_behalf_of: Option<String>,
}

/// A lock to take, and the work to do under it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Task {
    pub kind: Kind,
    pub keys: Vec<String>,
    pub ttl: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub once: Option<String>,
    pub work: Work,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Lock,
    Shared,
    All,
    Claim,
    Elect,
}

/// A job to serve, and the work of each run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Offer {
    pub job: String,
    pub ttl: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_hold: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retries: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cron: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub isolated: bool,
    /// Each name, and its default if it has one.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub params: BTreeMap<String, Option<String>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub keep_output: bool,
    pub work: Work,
}

/// Work that writes what it does to a ledger.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Work {
    pub ledger: PathBuf,
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub steps: Option<usize>,
    /// It goes on after it has been told to stop.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub stubborn: bool,
    /// It writes its run's arguments as output, and reports progress.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub report: bool,
}

impl Work {
    pub fn of_steps(self, steps: usize) -> Self {
        Self { steps: Some(steps), ..self }
    }

    pub fn stubborn(self) -> Self {
        Self { stubborn: true, ..self }
    }

    /// The file whose existence gives an order, `done` or `fail`, to the work under a token.
    pub fn order_file(&self, token: i64, order: &str) -> PathBuf {
        self.ledger.with_added_extension(format!("{token}.{order}"))
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ask {
    pub key: String,
    pub ttl: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wait: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub once: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_hold: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_hold: Option<f64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub cancellable: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Succeeded,
    Failed,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event {
    Ready,
    Granted { token: i64 },
    Checked { held: bool, remaining: Option<f64> },
    Lost,
    Released,
    Snapshot { keys: Vec<String> },
    Change { kind: String, key: String, token: i64 },
    Worked { count: Option<usize> },
    Served,
    Output { text: String },
    Progress { fraction: Option<f64>, message: String },
    Finished { succeeded: bool },
    Failed(Failure),
}

impl Event {
    pub fn snapshot(locks: Vec<leasehold_proto::v1::Lock>) -> Self {
        Self::Snapshot { keys: locks.into_iter().map(|lock| lock.key).collect() }
    }

    pub fn change(event: leasehold_proto::v1::Event) -> Self {
        let kind = event.kind().as_str_name().trim_start_matches("EVENT_KIND_").to_lowercase();
        Self::Change { kind, key: event.key, token: event.lease.map_or(0, |lease| lease.token) }
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    pub error: Error,
    pub message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
}

impl Failure {
    pub fn new(error: Error, message: impl ToString) -> Self {
        Self { error, message: message.to_string(), owner: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Error {
    Held,
    Lost,
    Unavailable,
    AlreadyDone,
    Disabled,
    Invalid,
    Denied,
    Cancelled,
    Other,
}
