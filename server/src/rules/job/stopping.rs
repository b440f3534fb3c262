//! A run that has been told to stop keeps its key until its work has ended.
//!
//! Its lease is revoked, so it is good for nothing but blocking the key, and each AttendRun moves its
//! expiry on. The run is stored as already over, so that no older server tries it again.
//! Work that has outlived its lease, as in an outage, takes the key again as soon as that is free.

use crate::rules::{
    Ask, CallId, Context, EventKind, Head, Job, LeaseId, LeaseState, Lock, Mode, Record, Reply,
    Run, RunState, Terms, Text, Time, record::Work,
};

pub(super) const TIMED_OUT: &str = "it reached its time limit";

/// Why a run's work must stop.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stop {
    TimedOut,
    Lost,
}

impl Job {
    /// A run whose work goes on with no lease, since the key is taken, awaited or disabled.
    pub(super) fn keyless_run(&self) -> Option<&Run> {
        self.runs.iter().find(|run| run.work.is_some_and(|work| work.keyless_until.is_some()))
    }
}

impl Record {
    /// The id of the run that is stopping. If there are several, it is the one that has the key.
    pub fn stopping_run(&self) -> Option<&Text> {
        let revoked = self.holders.first().filter(|one| one.lease.state == LeaseState::Revoked);
        let keyless = || Some(&self.job.as_ref()?.keyless_run()?.id);
        revoked.and_then(|holder| holder.run_id.as_ref()).or_else(keyless)
    }

    /// The run that has the key, whether it is running or stopping.
    pub fn holding_run(&self) -> Option<&Run> {
        let id = self.holders.first()?.run_id.as_ref()?;
        self.job.as_ref()?.runs.iter().find(|run| run.id == *id)
    }
}

impl Lock {
    pub(in crate::rules) fn attend_run(
        &mut self,
        id: LeaseId,
        stop: Option<Stop>,
        context: &mut Context,
    ) -> Reply {
        if stop.is_some()
            && self.record.position(id).is_none()
            && let Some(Run { work: Some(work), .. }) = self.run_at_work(id)
        {
            work.keyless_until = Some(context.now + work.ttl.get());
            self.touch(context);
            self.settle_keyless_work(context);
        }
        let holder = self.record.holders.first().filter(|one| one.id == id && one.run_id.is_some());
        if let Some(holder) = holder {
            let (is_held, ttl) = (holder.lease.state == LeaseState::Held, holder.lease.ttl);
            let timed_out = stop == Some(Stop::TimedOut) && holder.max_until.is_some();
            if let Some(run) = self.holding_run_mut().filter(|run| run.work.is_none()) {
                // An operator may have stopped it through a server that kept no note of that.
                run.is_last_attempt |= run.state != RunState::Running;
                run.work = Some(Work { id, ttl, keyless_until: None });
                self.touch(context);
            }
            if is_held && stop.is_none() {
                return Reply::Attended(None);
            }
            let lease = &self.record.holders[0].lease;
            self.commit_before = self.commit_before.min(lease.expires);
            self.keep_key_until(lease.expires.max(context.now + ttl.get()), context);
            if is_held {
                self.holding_run_mut().into_iter().for_each(|run| run.timed_out = timed_out);
                let why = if timed_out { TIMED_OUT } else { "its lease was not renewed in time" };
                self.tell_to_stop(why, context);
            }
        }
        let timed_out = self.run_at_work(id).is_some_and(|run| run.timed_out);
        Reply::Attended(Some(if timed_out { Stop::TimedOut } else { Stop::Lost }))
    }

    /// For a lease that has run out. True if it stays on its key: its run has reached `max_hold`, and
    /// its runner attends it and has renewed within a TTL.
    pub(in crate::rules) fn reach_time_limit(
        &mut self,
        place: usize,
        context: &mut Context,
    ) -> bool {
        let holder = &self.record.holders[place];
        let lease = &holder.lease;
        if lease.state != LeaseState::Held || holder.max_until != Some(lease.expires) {
            return false;
        }
        let connected_until = lease.renewed.unwrap_or(lease.acquired) + lease.ttl.get();
        let Some(run) = self.holding_run_mut() else { return false };
        run.timed_out = true;
        let stays = run.work.is_some() && connected_until > context.now;
        if stays {
            self.keep_key_until(connected_until, context);
            self.tell_to_stop(TIMED_OUT, context);
        }
        stays
    }

    /// Notes a Release that came after its lease had expired.
    pub(in crate::rules) fn end_work(&mut self, id: LeaseId) {
        self.run_at_work(id).into_iter().for_each(|run| run.work = None);
    }

    /// Keeps the run that has the key from being tried again.
    pub(in crate::rules) fn forbid_retry(&mut self) {
        self.holding_run_mut().into_iter().for_each(|run| run.is_last_attempt = true);
    }

    /// Gives the key back to work that has outlived its lease, and forgets work that has fallen silent.
    pub(super) fn settle_keyless_work(&mut self, context: &mut Context) {
        let runs = self.record.job.iter_mut().flat_map(|job| &mut job.runs);
        let works = runs.filter_map(|run| run.work.as_mut());
        let silent = works.filter_map(|work| work.keyless_until.take_if(|end| *end <= context.now));
        if silent.count() > 0 {
            self.touch(context);
        }
        let keyless = self.record.job.as_ref().and_then(|job| job.keyless_run()?.work);
        let Some(Work { id, ttl, .. }) = keyless else { return };
        let is_free = self.record.holders.is_empty() && self.line.head() == Head::Nobody;
        if !is_free || self.check_enabled().and(context.check_granting()).is_err() {
            return;
        }
        let Some(run) = self.run_at_work(id) else { return };
        run.work = Some(Work { id, ttl, keyless_until: None });
        run.is_last_attempt |= run.retry_at.is_none();
        // A retry that was called off has no runner of its own.
        let owner = run.runner.clone().or_else(|| run.earlier.last()?.runner.clone());
        let owner = owner.unwrap_or_default();
        let terms = Terms {
            owner,
            owner_given: true,
            ttl,
            mode: Mode::Exclusive,
            limit: None,
            metadata: None,
            max_hold: None,
            min_hold: None,
            once: None,
            actor: None,
        };
        let run_id = run.id.clone();
        self.grant(&Ask { id, call_id: CallId(0), terms }, Some(run_id), context);
        self.tell_to_stop("its work has outlived its lease", context);
    }

    fn tell_to_stop(&mut self, why: &str, context: &mut Context) {
        let holder = &mut self.record.holders[0];
        holder.lease.state = LeaseState::Revoked;
        let id = holder.id;
        self.remember_end(id, false, context.now);
        let event = self.report(0, EventKind::Revoked, context);
        event.message = Some(why.into());
        self.end_run(event);
    }

    fn keep_key_until(&mut self, time: Time, context: &Context) {
        self.record.holders[0].lease.expires = time;
        let runner_id = self.record.holding_run().and_then(|run| run.runner_id);
        if let Some(job) = &mut self.record.job {
            job.offered = context.now;
            job.runner_mut(runner_id).into_iter().for_each(|runner| runner.stay_until(time));
        }
        self.touch(context);
    }

    pub(super) fn holding_run_mut(&mut self) -> Option<&mut Run> {
        let id = self.record.holders.first()?.run_id.clone()?;
        self.run_mut(&id)
    }

    fn run_at_work(&mut self, id: LeaseId) -> Option<&mut Run> {
        let mut runs = self.record.job.as_mut()?.runs.iter_mut();
        runs.find(|run| run.work.is_some_and(|work| work.id == id))
    }
}
