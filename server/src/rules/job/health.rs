//! What alerts ask about a job.

use crate::rules::{Record, Run, Time};

/// A job that is disabled is neither overdue nor without a runner.
#[derive(Clone, Copy, Debug, Default)]
pub struct Health {
    pub last_success: Option<Time>,
    pub overdue: bool,
    pub without_runner: bool,
    pub stopping: bool,
    pub too_long: bool,
    pub runners_disagree: bool,
}

/// One thing that can be wrong with a job, and the end of its metrics' names.
pub struct Trouble {
    pub name: &'static str,
    pub about: &'static str,
    pub applies: fn(&Health) -> bool,
}

impl Health {
    pub const TROUBLES: [Trouble; 5] = [
        Trouble {
            name: "overdue",
            about: "a scheduled time has had no success",
            applies: |health| health.overdue,
        },
        Trouble {
            name: "without_runner",
            about: "no runner is connected",
            applies: |health| health.without_runner,
        },
        Trouble {
            name: "stopping",
            about: "a run was told to stop, and its work has not ended",
            applies: |health| health.stopping,
        },
        Trouble {
            name: "too_long",
            about: "a run has gone on for longer than its runner's alert_after",
            applies: |health| health.too_long,
        },
        Trouble {
            name: "runners_disagree",
            about: "the runners differ in schedule, catch-up, retries or parameters",
            applies: |health| health.runners_disagree,
        },
    ];
}

impl Record {
    pub fn job_health(&self, now: Time) -> Health {
        let Some(job) = &self.job else { return Health::default() };
        let last_success = job.runs.iter().map(Run::succeeded).fold(job.succeeded, Option::max);
        let last_time = job.runs.iter().map(Run::past_time).fold(job.past_time, Option::max);
        let is_enabled = self.disabled.is_none();
        Health {
            last_success,
            overdue: is_enabled && job.schedule.is_some() && last_time > last_success,
            without_runner: is_enabled && job.runners(now).next().is_none(),
            stopping: self.stopping_run().is_some(),
            too_long: job.runs.iter().any(|run| run.is_too_long(now)),
            runners_disagree: job.disagreement(now).is_some(),
        }
    }
}
