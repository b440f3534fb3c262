//! What an operator does to a job.

use crate::{
    Client, Result,
    proto::{DeleteJobRequest, GetJobRequest, Run, RunState, StopRunRequest},
};

impl Client {
    /// Stops the job's present run, which is then not tried again. `None` if there is no such run.
    /// Its runner finds out at once, and keeps the key until the work has ended.
    /// If this is cancelled, the run may still stop.
    pub async fn stop_run(
        &self,
        job: impl Into<String>,
        reason: impl Into<String>,
    ) -> Result<Option<Run>> {
        let job = job.into();
        let found = self.call(GetJobRequest { job: job.clone(), ..Default::default() }).await?.job;
        let mut runs = found.unwrap_or_default().runs.into_iter();
        let present = runs.find(|run| matches!(run.state(), RunState::Pending | RunState::Running));
        let Some(Run { run_id, .. }) = present else { return Ok(None) };
        let request = StopRunRequest { job, run_id, reason: reason.into(), ..Default::default() };
        Ok(self.call(request).await?.run.filter(|run| !run.stopped_by.is_empty()))
    }

    /// Deletes a job with its runs and their output, and tells whether there was one. It is refused
    /// with [`Error::JobInUse`](crate::Error::JobInUse) while a runner is connected. If this is
    /// cancelled, the job may still be deleted.
    pub async fn delete_job(
        &self,
        job: impl Into<String>,
        reason: impl Into<String>,
    ) -> Result<bool> {
        let (job, reason) = (job.into(), reason.into());
        Ok(self.call(DeleteJobRequest { job, reason, ..Default::default() }).await?.deleted)
    }
}
