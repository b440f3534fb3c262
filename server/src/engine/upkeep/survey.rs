//! How all jobs are doing, for metrics. Each server looks by itself, so any of them can be asked.

use std::{sync::Arc, time::Duration};

use super::Pace;
use crate::{
    engine::Engine,
    limits,
    rules::{Health, Key, Namespace},
    store,
    sync::Locked,
};

const SURVEY_EVERY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Survey {
    /// How many jobs have each of `Health::TROUBLES`.
    pub counts: [u64; Health::TROUBLES.len()],
    /// At most `JOBS_IN_METRICS`, those in trouble first.
    pub jobs: Vec<(Namespace, Key, Health)>,
}

impl Engine {
    /// The latest. A server that is cut off reports no jobs, or its old news would outvote others'.
    pub fn survey(&self) -> Arc<Survey> {
        if *self.0.ready.borrow() { self.0.survey.locked().clone() } else { Arc::default() }
    }

    pub(super) async fn survey_jobs(self) {
        let mut pace = Pace::default();
        loop {
            self.until_ready().await;
            if let Some(survey) = self.or_log("surveying jobs", pace.time(self.take_survey()).await)
            {
                *self.0.survey.locked() = Arc::new(survey);
            }
            pace.rest(SURVEY_EVERY).await;
        }
    }

    async fn take_survey(&self) -> Result<Survey, store::Error> {
        let (mut survey, mut after) = (Survey::default(), None);
        loop {
            let page = self.0.store.job_health(after.as_ref(), limits::DEFAULT_PAGE_SIZE).await?;
            let is_last = page.len() < limits::DEFAULT_PAGE_SIZE;
            after = page.last().map(|(namespace, key, _)| (namespace.clone(), key.clone()));
            for (count, trouble) in survey.counts.iter_mut().zip(Health::TROUBLES) {
                *count +=
                    page.iter().filter(|(.., health)| (trouble.applies)(health)).count() as u64;
            }
            survey.jobs.extend(page);
            if survey.jobs.len() > limits::JOBS_IN_METRICS {
                let is_well =
                    |health: &_| !Health::TROUBLES.iter().any(|one| (one.applies)(health));
                survey.jobs.sort_by_key(|(.., health)| is_well(health));
                survey.jobs.truncate(limits::JOBS_IN_METRICS);
            }
            if is_last {
                return Ok(survey);
            }
        }
    }
}
