//! What time alone does to a job.

use crate::{
    limits,
    rules::{Context, Lock, Run, RunState, Time},
};

impl Lock {
    pub(in crate::rules) fn settle_job(&mut self, context: &mut Context) {
        let now = context.now;
        self.settle_keyless_work(context);
        if self.waiting_run().is_some_and(|run| run.lapses() <= now) {
            self.lapse(context);
        }
        let deserted = self.record.job.as_ref().and_then(|job| job.deserted());
        if deserted.is_some_and(|time| time <= now) {
            self.follow_newest_runner(None, context);
        }
        if self.record.job.take_if(|job| job.forgotten() <= now).is_some() {
            self.touch(context);
        }
        while let Some(due) = self.record.job.as_ref().and_then(|job| job.next)
            && due <= now
        {
            self.reach(due, context);
        }
    }

    fn reach(&mut self, due: Time, context: &mut Context) {
        let now = context.now;
        let is_paused = context.check_granting().is_err() && self.record.holders.is_empty();
        // An earlier time that the pause holds up gives way to this one.
        let is_outdated = is_paused && self.pending_run().is_some_and(|run| run.is_owed);
        if is_outdated || !self.has_runner(now) {
            self.lapse(context);
        }
        // Of the times that passed while no server ran, only the first is recorded.
        let recent = Time(now.0 - limits::RUN_PATIENCE.as_micros() as i64);
        let is_disabled = self.record.disabled.is_some();
        let id = format!("cron-{}", due.0 / 1_000_000).into();
        let mut run = Run { id, triggered: due, is_owed: true, ..Run::default() };
        if due <= recent {
            run.end(RunState::Lapsed, "no server was running at its time", now);
        } else if is_disabled {
            run.end(RunState::Skipped, "the job is disabled", now);
        } else if self.is_taken() {
            run.end(RunState::Skipped, self.obstacle(context), now);
        }
        let is_missed = !is_disabled && (due <= recent || (is_paused && run.ended.is_some()));
        let job = self.record.job.get_or_insert_default();
        let schedule = job.schedule.as_ref();
        job.next = schedule.map(|schedule| schedule.next_after(due.max(recent)));
        if is_missed {
            job.missed = schedule.map(|schedule| schedule.last_from(due, recent));
        }
        self.add_run(run, context);
    }

    /// What is in the way of a scheduled time that finds the key taken.
    fn obstacle(&self, context: &Context) -> &'static str {
        if self.record.stopping_run().is_some() {
            "the run before it was still stopping"
        } else if self.record.holding_run().is_some() {
            "the job was still running"
        } else if context.check_granting().is_err() && self.record.holders.is_empty() {
            "grants were paused"
        } else if self.pending_run().is_some() {
            "no runner had started the run before it"
        } else if self.run_to_retry().is_some() {
            "the run before it was waiting to be tried again"
        } else {
            "its key was taken"
        }
    }

    /// For a runner, or for its next attempt. There is at most one.
    pub(super) fn waiting_run(&self) -> Option<&Run> {
        self.pending_run().or(self.run_to_retry())
    }

    fn lapse(&mut self, context: &mut Context) {
        let is_held_up = context.check_granting().is_err() && self.has_runner(context.now);
        let why = if is_held_up { "grants were paused" } else { "no runner started it in time" };
        self.lapse_because(why, context);
    }

    pub(super) fn lapse_because(&mut self, why: &str, context: &mut Context) {
        let Some(run) = self.waiting_run().cloned() else { return };
        self.call_off(&run.id, RunState::Lapsed, why, context);
        if let Some(job) = self.record.job.as_mut().filter(|_| run.is_owed) {
            job.missed = job.missed.max(Some(run.triggered));
        }
    }
}
