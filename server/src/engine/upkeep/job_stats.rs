//! The health of all jobs, for metrics. Each server scans the jobs itself, so any server can be
//! scraped.

use std::{sync::Arc, time::Duration};

use super::Throttle;
use crate::{
    engine::Engine,
    limits,
    rules::{Health, Key, Namespace},
    store,
    sync::Locked,
};

const SCAN_EVERY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct JobStats {
    /// How many jobs have each of `Health::TROUBLES`.
    pub counts: [u64; Health::TROUBLES.len()],
    /// At most `JOBS_IN_METRICS` jobs, with those in trouble first.
    pub jobs: Vec<(Namespace, Key, Health)>,
}

impl Engine {
    /// The result of the latest scan. A server that is cut off reports no jobs, or its stale
    /// figures would override those of other servers in an alert.
    pub fn job_stats(&self) -> Arc<JobStats> {
        if *self.0.ready.borrow() { self.0.job_stats.locked().clone() } else { Arc::default() }
    }

    pub(super) async fn refresh_job_stats(self) {
        let mut throttle = Throttle::default();
        loop {
            self.until_ready().await;
            if let Some(job_stats) =
                self.or_log("surveying jobs", throttle.time(self.scan_jobs()).await)
            {
                *self.0.job_stats.locked() = Arc::new(job_stats);
            }
            throttle.sleep(SCAN_EVERY).await;
        }
    }

    async fn scan_jobs(&self) -> Result<JobStats, store::Error> {
        let (mut job_stats, mut after) = (JobStats::default(), None);
        loop {
            let page = self.0.store.job_health(after.as_ref(), limits::DEFAULT_PAGE_SIZE).await?;
            let is_last = page.len() < limits::DEFAULT_PAGE_SIZE;
            after = page.last().map(|(namespace, key, _)| (namespace.clone(), key.clone()));
            for (count, trouble) in job_stats.counts.iter_mut().zip(Health::TROUBLES) {
                *count +=
                    page.iter().filter(|(.., health)| (trouble.applies)(health)).count() as u64;
            }
            job_stats.jobs.extend(page);
            if job_stats.jobs.len() > limits::JOBS_IN_METRICS {
                let is_well =
                    |health: &_| !Health::TROUBLES.iter().any(|one| (one.applies)(health));
                job_stats.jobs.sort_by_key(|(.., health)| is_well(health));
                job_stats.jobs.truncate(limits::JOBS_IN_METRICS);
            }
            if is_last {
                return Ok(job_stats);
            }
        }
    }
}
