//! Who offers to run a job, and whose terms count.

use leasehold_proto::text::quoted;

use super::Steady;
use crate::{
    limits,
    rules::{
        Context, Event, EventKind, Job, LeaseId, Lock, Note, Offer, Policy, Refusal, Reply,
        RunState, Schedule, Text, Time, record::Runner,
    },
};

/// What a runner is told of its job with each poll.
#[derive(Clone, Debug, PartialEq)]
pub struct Outlook {
    /// Whether this very poll made it a runner of the job.
    pub has_joined: bool,
    pub schedule: Option<Schedule>,
    pub next: Option<Time>,
    /// When a retry or a missed time is or was due.
    pub late_run: Option<Time>,
    pub disagreement: Option<String>,
    pub steady: Option<Steady>,
}

impl Offer {
    /// What all runners of a job should have in common, in words.
    fn terms(&self) -> String {
        let Policy { catch_up, retries, .. } = self.policy;
        let catch_up = catch_up.map(humantime::format_duration);
        let catch_up = catch_up.map(|within| format!(", catch-up {within}")).unwrap_or_default();
        let retries = if retries > 0 { format!(", retries {retries}") } else { String::new() };
        let parameters = self.policy.parameters_in_words();
        let parameters = parameters.map(|words| format!(", {words}")).unwrap_or_default();
        format!("{}{catch_up}{retries}{parameters}", in_words(&self.schedule))
    }

    fn agrees_with(&self, other: &Self) -> bool {
        (self.policy.catch_up, self.policy.retries) == (other.policy.catch_up, other.policy.retries)
            && self.policy.parameters == other.policy.parameters
            && has_same_times(&self.schedule, &other.schedule)
    }
}

fn in_words(schedule: &Option<Schedule>) -> String {
    match schedule {
        Some(schedule) => format!("{} in {}", quoted(schedule.written()), schedule.zone),
        None => "no schedule".into(),
    }
}

fn has_same_times(one: &Option<Schedule>, other: &Option<Schedule>) -> bool {
    one.as_ref().map(Schedule::meaning) == other.as_ref().map(Schedule::meaning)
}

impl Runner {
    /// A runner does not poll while it works, so what becomes of its lease is the only news of it.
    pub(super) fn note_end(&mut self, event: &Event) {
        match (event.kind, &event.lease) {
            (EventKind::Released, _) => self.set_seen(event.time),
            // It is busy until it lets go, or the lease expires.
            (EventKind::Revoked, Some(lease)) => {
                self.set_seen(self.last_seen().min(event.time));
                self.stay_until(lease.expires);
            }
            _ => {}
        }
    }

    pub(super) fn stay_until(&mut self, time: Time) {
        self.set_seen(self.last_seen().max(Time(time.0 - limits::RUNNER_LIFE.as_micros() as i64)));
    }

    fn set_seen(&mut self, time: Time) {
        (self.seen, self.polled) = (time, None);
    }

    fn is_there(&self, now: Time, busy: Option<LeaseId>) -> bool {
        self.last_seen() + limits::RUNNER_LIFE > now || Some(self.offer.id) == busy
    }
}

impl Job {
    /// Those that called lately, or are busy with a run.
    pub fn runners(&self, now: Time) -> impl Iterator<Item = &Runner> {
        let busy = self.busy_runner();
        self.runners.iter().filter(move |runner| runner.is_there(now, busy))
    }

    /// Names the runner whose terms count, and one that differs from it.
    pub fn disagreement(&self, now: Time) -> Option<String> {
        let newest = self.runners(now).last()?;
        let other = self.runners(now).find(|runner| !runner.offer.agrees_with(&newest.offer))?;
        let (terms, other_terms) = (newest.offer.terms(), other.offer.terms());
        Some(format!(
            "the runners disagree: {} joined last, so its terms count ({terms}), and not those of {} ({})",
            quoted(&newest.owner),
            quoted(&other.owner),
            if other_terms == terms { "other defaults" } else { &other_terms },
        ))
    }

    pub(super) fn outlook(&self, has_joined: bool, steady: Option<Steady>, now: Time) -> Outlook {
        Outlook {
            has_joined,
            schedule: self.schedule.clone(),
            next: self.next,
            late_run: self.late_run_due(now),
            disagreement: self.disagreement(now),
            steady,
        }
    }

    fn adopt(&mut self, schedule: &Option<Schedule>, now: Time) {
        if *schedule != self.schedule {
            self.schedule = schedule.clone();
            self.next = schedule.as_ref().map(|schedule| schedule.next_after(now));
        }
    }

    pub(super) fn runner_mut(&mut self, id: Option<LeaseId>) -> Option<&mut Runner> {
        self.runners.iter_mut().find(|runner| Some(runner.offer.id) == id)
    }

    fn busy_runner(&self) -> Option<LeaseId> {
        self.in_state(RunState::Running)?.runner_id
    }
}

impl Lock {
    pub(super) fn has_runner(&self, now: Time) -> bool {
        self.record.job.as_ref().is_some_and(|job| job.runners(now).next().is_some())
    }

    pub(in crate::rules) fn leave_job(&mut self, runner: LeaseId, context: &mut Context) -> Reply {
        self.follow_newest_runner(Some(runner), context);
        Reply::Nothing
    }

    /// Returns whether the runner is new to the job's list.
    pub(super) fn hear_from(
        &mut self,
        offer: &Offer,
        owner: &Text,
        context: &mut Context,
    ) -> Result<bool, Refusal> {
        let (now, limit) = (context.now, limits::RUNNERS_PER_JOB);
        let note = self.note(offer.id, now);
        let job = self.record.job.get_or_insert_default();
        let joined = match note {
            Some(Note::Runner { joined }) => joined,
            // No two alike, or one that returns would not know its place.
            _ => job.runners.last().map_or(now, |newest| now.max(Time(newest.joined.0 + 1))),
        };
        let listed = job.runners.len();
        if let Some(runner) = job.runner_mut(Some(offer.id)) {
            runner.offer = offer.clone();
            runner.set_seen(now);
        } else if job.runners(now).count() >= limit {
            return Err(Refusal::TooMany { what: "runners of one job", limit });
        } else {
            let (offer, owner) = (offer.clone(), owner.clone());
            let runner = Runner { offer, owner, joined, seen: now, polled: None };
            job.runners.insert(job.runners.partition_point(|other| other.joined <= joined), runner);
        }
        let has_joined = job.runners.len() > listed;
        if std::mem::replace(&mut job.offered, now) == Time::default() {
            // A new job's first schedule is no change.
            job.adopt(&offer.schedule, now);
        }
        self.follow_newest_runner(None, context);
        self.record.job.iter_mut().for_each(|job| job.mark_steady(offer.id, now));
        Ok(has_joined)
    }

    /// Drops the runners that are gone, and takes the schedule and policy of the newest that is left.
    pub(super) fn follow_newest_runner(&mut self, leaving: Option<LeaseId>, context: &mut Context) {
        let Some(job) = &mut self.record.job else { return };
        let (now, busy) = (context.now, job.busy_runner());
        let is_gone = |one: &mut Runner| Some(one.offer.id) == leaving || !one.is_there(now, busy);
        let gone: Vec<_> = job.runners.extract_if(.., is_gone).collect();
        if let Some(Runner { offer, owner, .. }) = job.runners.last().cloned() {
            let before = job.schedule.clone();
            job.policy = offer.policy;
            job.adopt(&offer.schedule, now);
            if !has_same_times(&before, &offer.schedule) {
                let (old, new) = (in_words(&before), in_words(&offer.schedule));
                let change =
                    format!("from {old} to {new}, as the runner {} has it", quoted(&owner));
                self.emit(EventKind::Rescheduled, context).message = Some(change.into());
            }
        }
        for Runner { offer, joined, .. } in gone {
            self.remember(offer.id, Note::Runner { joined }, context);
        }
        self.lapse_if_no_runner_fits(context);
        self.touch(context);
    }

    /// After a rollout has changed the parameters, a retry would otherwise block the job for an hour.
    fn lapse_if_no_runner_fits(&mut self, context: &mut Context) {
        let (Some(job), Some(run)) = (&self.record.job, self.waiting_run()) else { return };
        let fits = |runner: &Runner| runner.offer.policy.arguments_for(run).is_some();
        if !job.runners.is_empty() && !job.runners.iter().any(fits) {
            self.lapse_because("no runner has the parameters that its arguments are for", context);
        }
    }
}
