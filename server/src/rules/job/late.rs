//! Late runs: a retry, and the run that makes up for a missed time.
//!
//! A late run stands in the key's line from the time at which it is due, while a runner is connected.
//! It has no row there: it goes after the waiters who came before that time, and before the others.

use crate::rules::{Context, Head, Lock, Run, Time};

impl Lock {
    /// Since when a late run has stood in line, if one does.
    pub(in crate::rules) fn late_run_in_line(&self, now: Time) -> Option<Time> {
        let due = self.record.job.as_ref()?.late_run_due(now);
        due.filter(|&due| due <= now && self.has_runner(now))
    }

    /// Makes the late run pending if it is first in line. A runner must take it in the same step.
    pub(super) fn start_late_run(&mut self, context: &mut Context) {
        let now = context.now;
        let Some(due) = self.late_run_in_line(now) else { return };
        match self.line.head() {
            Head::Nobody => {}
            Head::Waiter(head) if head.since >= due => {}
            _ => return,
        }
        let (job, ready) = (self.record.job.get_or_insert_default(), Some(now));
        if let Some(run) = job.runs.iter_mut().find(|run| run.retry_at.is_some()) {
            *run = Run { ready, ..run.next_attempt() };
        } else {
            let id = format!("late-{}", now.0).into();
            let run = Run {
                id,
                triggered: due,
                ready,
                is_owed: true,
                is_catch_up: true,
                ..Run::default()
            };
            self.add_run(run, context);
        }
    }
}
