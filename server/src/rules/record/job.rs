//! What is stored for a job, and the times at which that alone changes it. `rules/job/` has its rules.
//!
//! A server of 0.1.0 drops every field that is skipped at its default. So no such field may be all
//! that keeps a run from starting.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::run::{Run, RunState};
use crate::{
    limits,
    rules::{LeaseId, Schedule, Text, Time, types::is_default},
};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Job {
    pub schedule: Option<Schedule>,
    pub next: Option<Time>,
    /// In the order in which they joined.
    pub(in crate::rules) runners: Vec<Runner>,
    /// When a runner was last heard from, not counting steady runners' polls.
    pub(in crate::rules) offered: Time,
    /// Oldest first.
    pub runs: Vec<Run>,
    #[serde(skip_serializing_if = "is_default")]
    pub policy: Policy,
    /// The latest scheduled time that nobody was there to run, until a later one starts.
    #[serde(skip_serializing_if = "is_default")]
    pub(in crate::rules) missed: Option<Time>,
    /// The end of the last successful run that has dropped out of `runs`.
    #[serde(skip_serializing_if = "is_default")]
    pub(in crate::rules) succeeded: Option<Time>,
    /// The latest scheduled time whose run has dropped out of `runs`.
    #[serde(skip_serializing_if = "is_default")]
    pub(in crate::rules) past_time: Option<Time>,
}

/// What a runner says of itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    pub id: LeaseId,
    pub schedule: Option<Schedule>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub policy: Policy,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Policy {
    pub catch_up: Option<Duration>,
    pub retries: u32,
    pub keep_output: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub parameters: Vec<Parameter>,
    #[serde(skip_serializing_if = "is_default")]
    pub alert_after: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Parameter {
    pub name: Text,
    /// None if a trigger must supply it.
    pub default: Option<Text>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Runner {
    pub offer: Offer,
    pub owner: Text,
    pub joined: Time,
    /// It may lie ahead, while the runner winds up a run that was stopped, or is steady.
    pub(in crate::rules) seen: Time,
    /// Set while the runner is steady: its last poll, which then counts in place of `seen`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(in crate::rules) polled: Option<Time>,
}

impl Runner {
    pub(in crate::rules) fn last_seen(&self) -> Time {
        self.polled.unwrap_or(self.seen)
    }
}

impl Job {
    pub(in crate::rules) fn in_state(&self, state: RunState) -> Option<&Run> {
        self.runs.iter().find(|run| run.state == state)
    }

    /// When the late run is or was due, if there is one. A retry goes before a missed time.
    pub(in crate::rules) fn late_run_due(&self, now: Time) -> Option<Time> {
        self.runs.iter().find_map(|run| run.retry_at).or_else(|| {
            let (missed, within) = (self.missed?, self.policy.catch_up?);
            (self.schedule.is_some() && now <= missed + within).then_some(missed)
        })
    }

    pub(super) fn next_change(&self) -> Time {
        let lapses = self.runs.iter().map(Run::lapses);
        let silences = self.runs.iter().filter_map(|run| run.work?.keyless_until);
        let others = self.next.into_iter().chain(self.deserted());
        lapses.chain(silences).chain(others).fold(self.forgotten(), Time::min)
    }

    /// When a pending or late run stops keeping the key, unless a runner is heard from.
    pub(in crate::rules) fn deserted(&self) -> Option<Time> {
        if self.in_state(RunState::Pending).is_none() {
            let is_idle = self.in_state(RunState::Running).is_none();
            self.late_run_due(self.offered).filter(|_| is_idle)?;
        }
        self.runners.iter().map(|runner| runner.last_seen() + limits::RUNNER_LIFE).max()
    }

    pub(in crate::rules) fn forgotten(&self) -> Time {
        let memory = limits::JOB_MEMORY + self.policy.catch_up.unwrap_or_default();
        if self.runs.iter().any(Run::is_active) { Time::NEVER } else { self.offered + memory }
    }
}
