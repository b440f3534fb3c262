//! How a run is asked for, goes to a runner, and ends.

use super::stopping::TIMED_OUT;
use crate::rules::{
    Ask, Context, Event, EventKind, Head, LeaseId, LeaseState, Lock, Note, Offer, Outcome,
    Progress, Refusal, Reply, Run, RunState, Text, Trigger, acquire::Past,
};

impl Lock {
    pub(in crate::rules) fn trigger(
        &mut self,
        trigger: &Trigger,
        context: &mut Context,
    ) -> Result<Reply, Refusal> {
        let (now, request) = (context.now, trigger.request);
        let earlier = match self.note(request, now) {
            Some(Note::Triggered { revision }) => Some(revision),
            _ => self.run_mut(&trigger.run_id).map(|run| run.revision),
        };
        if let Some(revision) = earlier {
            self.confirm(context);
            return Ok(Reply::Triggered(revision));
        }
        self.check_enabled()?;
        context.check_granting()?;
        if !self.has_runner(now) && self.record.holders.is_empty() {
            return Err(Refusal::NoRunner);
        } else if self.is_taken() {
            return Err(self.held(now));
        }
        let job = self.record.job.as_ref().ok_or(Refusal::NoRunner)?;
        let run = Run {
            id: trigger.run_id.clone(),
            triggered_by: Some(trigger.actor.clone()),
            on_behalf_of: trigger.on_behalf_of.clone(),
            arguments: job.policy.complete(&trigger.arguments)?,
            triggered: now,
            ..Run::default()
        };
        let revision = context.next_revision();
        self.add_run(run, context);
        self.remember(request, Note::Triggered { revision }, context);
        Ok(Reply::Triggered(revision))
    }

    pub(in crate::rules) fn next_run(
        &mut self,
        offer: &Offer,
        ask: &Ask,
        context: &mut Context,
    ) -> Result<Reply, Refusal> {
        self.check_same_caller(ask)?;
        let past = self.past(ask, context.now);
        if past == Past::Ended {
            return Err(Refusal::Lost);
        }
        let held = self.record.position(ask.id).map(|place| &self.record.holders[place]);
        let held = held.map(|holder| holder.run_id.clone().ok_or(Refusal::IdInUse)).transpose()?;
        let is_late = self.late_run_in_line(context.now).is_some();
        if is_late && self.record.holders.is_empty() && self.line.head() == Head::Unknown {
            return Ok(Reply::Reload);
        }
        let steady = self.steady(offer, context.now);
        let has_joined = steady.is_none() && self.hear_from(offer, &ask.terms.owner, context)?;
        let fits = |run| offer.policy.arguments_for(run).is_some();
        let may_start = self.record.holders.is_empty()
            && fits(self.waiting_run().unwrap_or(&Run::default()))
            && self.record.stopping_run().is_none()
            && self.check_enabled().and(context.check_granting()).is_ok();
        if may_start && self.pending_run().is_none() {
            self.start_late_run(context);
        }
        let outlook = Box::new(self.record.job.get_or_insert_default().outlook(
            has_joined,
            steady,
            context.now,
        ));
        let (run_id, grant) = match (held, self.pending_run().map(|run| run.id.clone())) {
            (Some(id), _) => (id, self.renew(ask.id, None, Some(ask.call_id), context)?),
            (None, Some(id)) if may_start => (id.clone(), self.grant(ask, Some(id), context)),
            _ => return Ok(Reply::Idle(outlook)),
        };
        let run = self.run_mut(&run_id).ok_or(Refusal::Lost)?;
        if run.state == RunState::Pending {
            run.arguments = offer.policy.arguments_for(run).unwrap_or_default();
            run.alert_at = run.alert_at.or(offer.policy.alert_after.map(|span| context.now + span));
        }
        (run.state, run.started) = (RunState::Running, Some(grant.lease.acquired));
        (run.runner, run.runner_id) = (Some(grant.lease.owner.clone()), Some(offer.id));
        run.token = grant.lease.token;
        run.keeps_output |= offer.policy.keep_output;
        let run = Box::new(run.clone());
        if let Some(job) = self.record.job.as_mut().filter(|_| run.triggered_by.is_none()) {
            job.missed = None;
        }
        Ok(Reply::Started(run, grant, outlook))
    }

    /// A run that is stopping still has its lease, and may say how far the stopping has come.
    pub(in crate::rules) fn report_progress(
        &mut self,
        id: LeaseId,
        progress: &Progress,
        context: &Context,
    ) -> Result<Reply, Refusal> {
        let run = self.record.position(id).and(self.holding_run_mut()).ok_or(Refusal::Lost)?;
        run.progress = Some(progress.clone());
        self.touch(context);
        Ok(Reply::Nothing)
    }

    /// Records what an event of a run's lease means for the run: it is stopping, or the attempt is over.
    pub(in crate::rules) fn end_run(&mut self, event: &Event) {
        let (Some(job), Some(lease)) = (&mut self.record.job, &event.lease) else { return };
        let is_its_own = |run: &Run| {
            // Work that took the key again has a new token.
            event.run_id.as_ref() == Some(&run.id)
                && (run.token == lease.token || run.work.is_some())
        };
        let Some(place) = job.runs.iter().position(is_its_own) else { return };
        if let Some(runner) = job.runner_mut(job.runs[place].runner_id) {
            runner.note_end(event);
        }
        job.offered = event.time;
        let run = &mut job.runs[place];
        let may_retry = (run.state == RunState::Running || run.work.is_some())
            && self.record.disabled.is_none();
        if run.state == RunState::Running {
            (run.state, run.message) = match (event.kind, event.outcome) {
                _ if run.timed_out => (RunState::Failed, Some(TIMED_OUT.into())),
                (EventKind::Released, Some(Outcome::Succeeded)) => {
                    (RunState::Succeeded, event.message.clone())
                }
                (EventKind::Released, _) => (RunState::Failed, event.message.clone()),
                (EventKind::Revoked, _) if event.actor.is_none() => {
                    (RunState::Lost, event.message.clone())
                }
                (EventKind::Revoked, _) => (RunState::Lost, Some("its lease was revoked".into())),
                _ => (RunState::Lost, Some("its lease expired".into())),
            };
        }
        (run.ended, run.is_owed) = (Some(event.time), false);
        // How work exits once it has lost its lease says nothing of the run.
        run.exit_code = event.exit_code.filter(|_| run.state != RunState::Lost);
        if lease.state != LeaseState::Ended {
            run.told_to_stop.get_or_insert(event.time);
            run.retry_at = None;
            return;
        }
        // An expiry says nothing of the work. A Release does, and so does an operator who forces it.
        run.work.take_if(|_| event.kind != EventKind::Expired);
        if run.state != RunState::Succeeded && may_retry {
            run.plan_retry(job.policy.retries, event.time);
        }
    }

    pub(in crate::rules) fn offer_run_again(&mut self, run_id: &Text) {
        if let Some(run) = self.run_mut(run_id) {
            *run = run.unstarted();
        }
    }
}
