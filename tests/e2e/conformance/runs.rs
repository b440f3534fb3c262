//! What the cases about jobs share: one job, and an operator's calls on it.

use std::time::Duration;

use leasehold_proto::v1::{GetJobRequest, Job, Run, RunState, StopRunRequest, TriggerRequest};
use leasehold_tests::conformance::Spell;
use leasehold_tests::conformance::protocol::{Offer, Work};
use leasehold_tests::{Server, eventually, eventually_some, within};

pub const JOB: &str = "report";

pub fn on_demand(ttl: Duration, work: Work) -> Offer {
    let (job, ttl) = (JOB.into(), ttl.as_secs_f64());
    let (max_hold, retries, cron, isolated, params, keep_output) = Default::default();
    Offer { job, ttl, max_hold, retries, cron, isolated, params, keep_output, work }
}

/// A run starts as soon as the key lets it.
pub fn each_second(ttl: Duration, work: Work) -> Offer {
    Offer { cron: Some("@every 1s".into()), ..on_demand(ttl, work) }
}

pub struct Operator<'a>(pub &'a Server);

impl Operator<'_> {
    pub async fn job(&self) -> Job {
        let request = GetJobRequest { job: JOB.into(), ..Default::default() };
        let answer = within("GetJob", self.0.jobs().get_job(request)).await;
        answer.ok().and_then(|answer| answer.into_inner().job).unwrap_or_default()
    }

    pub async fn wait_for_runners(&self, count: usize) {
        eventually("the runners", async || self.job().await.runners.len() == count).await;
    }

    /// Presses the button until it works.
    pub async fn trigger(&self) {
        let request = TriggerRequest { job: JOB.into(), ..Default::default() };
        let is_accepted = async || self.0.jobs().trigger(request.clone()).await.is_ok();
        eventually("a trigger to be accepted", is_accepted).await;
    }

    /// The run whose latest attempt is this work, once `is_ready` holds for it.
    pub async fn run(&self, spell: &Spell, is_ready: impl Fn(&Run) -> bool) -> Run {
        eventually_some("the run", async || {
            self.job().await.runs.into_iter().find(|run| run.token == spell.token && is_ready(run))
        })
        .await
    }

    pub async fn ended_run(&self, spell: &Spell) -> Run {
        self.run(spell, |run| run.state() != RunState::Running).await
    }

    pub async fn stop(&self, spell: &Spell) {
        let run_id = self.run(spell, |_| true).await.run_id;
        let request = StopRunRequest { job: JOB.into(), run_id, ..Default::default() };
        within("StopRun", self.0.jobs().stop_run(request)).await.unwrap();
    }
}
