//! What operators do to jobs.

use crate::rules::{Context, EventKind, Lock, Refusal, Reply, Run, RunState, Text};

impl Lock {
    pub(in crate::rules) fn stop_run(
        &mut self,
        id: &Text,
        reason: &Option<Text>,
        actor: &Text,
        context: &mut Context,
    ) -> Result<Reply, Refusal> {
        let is_stopping = self.record.stopping_run() == Some(id);
        let run = self.run_mut(id).ok_or(Refusal::NoSuchRun)?;
        let changed = if is_stopping { run.stopped_by.is_none() } else { run.is_active() };
        if is_stopping {
            run.stopped_by.get_or_insert_with(|| actor.clone());
            (run.is_last_attempt, run.retry_at) = (true, None);
        } else if run.is_active() {
            run.stopped_by = Some(actor.clone());
            let why = reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
            let why = format!("stopped by {actor}{why}");
            if let Run { state: RunState::Running, token, .. } = *run {
                run.end(RunState::Lost, &why, context.now);
                self.revoke(token, false, reason, actor, context)?;
            } else {
                self.call_off(id, RunState::Skipped, &why, context);
            }
            self.record.job.iter_mut().for_each(|job| job.offered = context.now);
        }
        self.confirm(context);
        let run = Box::new(self.run_mut(id).ok_or(Refusal::NoSuchRun)?.clone());
        Ok(Reply::Stopped { run, is_stopping: self.record.stopping_run() == Some(id), changed })
    }

    pub(in crate::rules) fn delete_job(
        &mut self,
        reason: &Option<Text>,
        actor: &Text,
        context: &mut Context,
    ) -> Result<Reply, Refusal> {
        let Some(job) = &self.record.job else {
            self.confirm(context);
            return Ok(Reply::Found(false));
        };
        let is_at_work = self.record.holding_run().is_some() || job.keyless_run().is_some();
        if is_at_work || job.runners(context.now).next().is_some() {
            return Err(Refusal::JobInUse);
        }
        self.skip_waiting_run("the job was deleted", context);
        self.record.job = None;
        let event = self.emit(EventKind::Deleted, context);
        (event.message, event.actor) = (reason.clone(), Some(actor.clone()));
        Ok(Reply::Found(true))
    }

    pub(in crate::rules) fn skip_waiting_run(&mut self, why: &str, context: &mut Context) {
        if let Some(id) = self.waiting_run().map(|run| run.id.clone()) {
            self.call_off(&id, RunState::Skipped, why, context);
        }
    }
}
