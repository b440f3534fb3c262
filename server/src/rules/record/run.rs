//! One run of a job, through all its attempts.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    limits,
    rules::{LeaseId, Revision, Text, Time, Token, Ttl, types::is_default},
};

/// A server of 0.1.0 cannot read a key with any other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RunState {
    #[default]
    Pending,
    Running,
    Succeeded,
    Failed,
    Lost,
    Skipped,
    Lapsed,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Run {
    pub id: Text,
    pub state: RunState,
    /// That of its first event.
    pub revision: Revision,
    /// Nobody: the schedule.
    pub triggered_by: Option<Text>,
    pub triggered: Time,
    pub started: Option<Time>,
    pub ended: Option<Time>,
    pub runner: Option<Text>,
    pub runner_id: Option<LeaseId>,
    pub token: Token,
    pub exit_code: Option<i32>,
    pub message: Option<Text>,
    /// Since when it could start, if that is later than `triggered`.
    #[serde(skip_serializing_if = "is_default")]
    pub(in crate::rules) ready: Option<Time>,
    /// It is for a scheduled time, and no attempt at that has done any work.
    #[serde(skip_serializing_if = "is_default")]
    pub(in crate::rules) is_owed: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub is_catch_up: bool,
    /// How many attempts came before this one. The last few are in `earlier`.
    #[serde(skip_serializing_if = "is_default")]
    pub failures: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub earlier: Vec<EarlierAttempt>,
    /// When the next attempt may start. Until it does, the run is stored as failed or lost.
    #[serde(skip_serializing_if = "is_default")]
    pub retry_at: Option<Time>,
    #[serde(skip_serializing_if = "is_default")]
    pub stopped_by: Option<Text>,
    #[serde(skip_serializing_if = "is_default")]
    pub keeps_output: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(in crate::rules) work: Option<Work>,
    /// When this attempt's work was told to stop.
    #[serde(skip_serializing_if = "is_default")]
    pub told_to_stop: Option<Time>,
    #[serde(skip_serializing_if = "is_default")]
    pub timed_out: bool,
    /// It is not tried again, however this attempt ends.
    #[serde(skip_serializing_if = "is_default")]
    pub(in crate::rules) is_last_attempt: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub arguments: Arguments,
    #[serde(skip_serializing_if = "is_default")]
    pub on_behalf_of: Option<Text>,
    /// What this attempt last reported.
    #[serde(skip_serializing_if = "is_default")]
    pub progress: Option<Progress>,
    /// From then on the run has taken too long.
    #[serde(skip_serializing_if = "is_default")]
    pub(in crate::rules) alert_at: Option<Time>,
}

/// A value for each name.
pub type Arguments = BTreeMap<Text, Text>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    pub message: Option<Text>,
    pub fraction: Option<f64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct EarlierAttempt {
    pub state: RunState,
    pub started: Option<Time>,
    pub ended: Option<Time>,
    pub runner: Option<Text>,
    pub token: Token,
    pub exit_code: Option<i32>,
    pub message: Option<Text>,
}

/// The lease of a run whose runner attends it, and has not said that the work has ended.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::rules) struct Work {
    pub id: LeaseId,
    pub ttl: Ttl,
    /// The work has outlived its lease, and counts as going on until then.
    #[serde(default, skip_serializing_if = "is_default")]
    pub keyless_until: Option<Time>,
}

impl Run {
    pub fn resolve(&mut self, base: Revision) {
        self.revision.resolve(base);
        self.token.resolve(base);
        self.earlier.iter_mut().for_each(|attempt| attempt.token.resolve(base));
    }

    /// The run as it will be once its retry is due.
    pub fn next_attempt(&self) -> Self {
        let cut = |text: &Text| text[..text.floor_char_boundary(limits::ATTEMPT_NOTE_BYTES)].into();
        let mut next = self.unstarted();
        next.earlier.drain(..(next.earlier.len() + 1).saturating_sub(limits::ATTEMPTS_KEPT));
        next.earlier.push(EarlierAttempt {
            state: self.state,
            started: self.started,
            ended: self.ended,
            runner: self.runner.clone(),
            token: self.token,
            exit_code: self.exit_code,
            message: self.message.as_ref().map(cut),
        });
        Self { failures: self.failures + 1, ..next }
    }

    pub(in crate::rules) fn unstarted(&self) -> Self {
        Self {
            state: RunState::Pending,
            started: None,
            ended: None,
            runner: None,
            runner_id: None,
            token: Token::default(),
            exit_code: None,
            message: None,
            retry_at: None,
            work: None,
            told_to_stop: None,
            timed_out: false,
            progress: None,
            ..self.clone()
        }
    }

    pub(in crate::rules) fn end(&mut self, state: RunState, why: &str, now: Time) {
        (self.state, self.ended, self.message) = (state, Some(now), Some(why.into()));
    }

    /// Plans another attempt after this one has failed, if the run has any left.
    pub(in crate::rules) fn plan_retry(&mut self, retries: u32, now: Time) {
        let delay = limits::FIRST_RETRY_DELAY.saturating_mul(2u32.saturating_pow(self.failures));
        let at = now + delay.min(limits::LONGEST_RETRY_DELAY);
        self.retry_at = (self.failures < retries && !self.is_last_attempt).then_some(at);
    }

    /// In this attempt or an earlier one.
    pub fn has_started(&self) -> bool {
        self.started.is_some() || self.failures > 0
    }

    pub(in crate::rules) fn is_active(&self) -> bool {
        self.ended.is_none() || self.retry_at.is_some()
    }

    pub fn is_too_long(&self, now: Time) -> bool {
        self.is_active() && self.alert_at.is_some_and(|time| time <= now)
    }

    pub(in crate::rules) fn succeeded(&self) -> Option<Time> {
        self.ended.filter(|_| self.state == RunState::Succeeded)
    }

    /// Its scheduled time, once it is over. It counts against the job until a success ends after it.
    pub(in crate::rules) fn past_time(&self) -> Option<Time> {
        (self.triggered_by.is_none() && !self.is_active()).then_some(self.triggered)
    }

    /// When it stops waiting for a runner.
    pub(in crate::rules) fn lapses(&self) -> Time {
        match (self.state, self.retry_at) {
            (RunState::Pending, _) => self.ready.unwrap_or(self.triggered) + limits::RUN_PATIENCE,
            (_, Some(at)) => at + limits::RETRY_PATIENCE,
            _ => Time::NEVER,
        }
    }
}
