//! Jobs: a key with runners, a schedule and a record of runs. A run holds the key's ordinary lease.

mod arguments;
mod clock;
mod control;
mod health;
mod late;
mod runners;
mod start;
mod steady;
mod stopping;

pub use self::{health::Health, runners::Outlook, steady::Steady, stopping::Stop};
use super::{Context, EventKind, Head, Job, Lock, Run, RunState, Text, Time};
use crate::limits;

impl Job {
    /// Makes room by the time of ending, or the times that a long run caused to be skipped would push
    /// it out as it ends. The latest that started stays, since it tells what went wrong.
    fn record(&mut self, run: Run) {
        let latest = self.runs.iter().rposition(Run::has_started);
        let runs = self.runs.iter().enumerate();
        let spare = runs.filter(|(place, run)| !run.is_active() && Some(*place) != latest);
        if self.runs.len() >= limits::RUNS_KEPT
            && let Some((oldest, _)) = spare.min_by_key(|(_, run)| run.ended)
        {
            let dropped = self.runs.remove(oldest);
            self.succeeded = self.succeeded.max(dropped.succeeded());
            self.past_time = self.past_time.max(dropped.past_time());
        }
        self.runs.push(run);
    }
}

impl Lock {
    fn pending_run(&self) -> Option<&Run> {
        self.record.job.as_ref()?.in_state(RunState::Pending)
    }

    pub(super) fn run_to_retry(&self) -> Option<&Run> {
        self.record.job.as_ref()?.runs.iter().find(|run| run.retry_at.is_some())
    }

    /// The run that keeps the key from others. One that waits for a runner who is not there does not.
    pub(super) fn run_about_to_start(&self, now: Time) -> Option<&Run> {
        self.pending_run().filter(|_| self.has_runner(now))
    }

    /// Whether a new run would be in another's way.
    fn is_taken(&self) -> bool {
        !self.record.holders.is_empty()
            || self.line.head() != Head::Nobody
            || self.waiting_run().is_some()
    }

    fn run_mut(&mut self, id: &Text) -> Option<&mut Run> {
        self.record.job.as_mut()?.runs.iter_mut().find(|run| run.id == *id)
    }

    /// Adds a run that is pending, or that will never start.
    fn add_run(&mut self, mut run: Run, context: &mut Context) {
        run.revision = context.next_revision();
        self.report_unstarted(&run, context);
        self.record.job.get_or_insert_default().record(run);
    }

    /// Ends the run if it waits, for a runner or for its next attempt.
    fn call_off(&mut self, id: &Text, state: RunState, why: &str, context: &mut Context) {
        let Some(run) = self.run_mut(id) else { return };
        if run.retry_at.is_some() {
            *run = Run { work: run.work, ..run.next_attempt() };
        }
        if run.state == RunState::Pending {
            run.end(state, why, context.now);
            let run = run.clone();
            self.report_unstarted(&run, context);
        }
    }

    fn report_unstarted(&mut self, run: &Run, context: &mut Context) {
        let (kind, actor) = match run.state {
            RunState::Skipped => (EventKind::Skipped, run.stopped_by.clone()),
            RunState::Lapsed => (EventKind::Lapsed, None),
            _ => (EventKind::Triggered, run.triggered_by.clone()),
        };
        let event = self.emit(kind, context);
        (event.run_id, event.message, event.actor) =
            (Some(run.id.clone()), run.message.clone(), actor);
        event.on_behalf_of = run.on_behalf_of.clone().filter(|_| kind == EventKind::Triggered);
    }
}
