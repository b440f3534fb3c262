//! Random commands of every kind. `World` checks each commit against the ledger; this adds what only
//! callers can see.

use std::{collections::HashMap, time::Duration};

use fastrand::Rng;

use super::{
    ask, for_each_seed, id, key, release,
    world::{Step, World},
};
use crate::{limits, rules::*};

const STEPS: u64 = 400;

#[test]
fn random_commands_keep_the_promises() {
    for_each_seed(0..40, |seed| {
        let mut trial = Trial::new(seed);
        (1..=STEPS).for_each(|step| trial.step(step));
        trial.finish();
    });
}

struct Trial {
    rng: Rng,
    world: World,
    asked: Vec<Command>,
    /// Until when each lease was promised, or must stay for its `min_hold`.
    promised: HashMap<Token, Time>,
    kept: HashMap<Token, Time>,
    grants: usize,
    /// The runners in the order in which they first called, and when each last did.
    runners: Vec<(Offer, Time)>,
    /// When each id was released without holding its key.
    withdrawn: HashMap<(Key, LeaseId), Time>,
}

impl Trial {
    fn new(seed: u64) -> Self {
        let (mut world, asked, promised, kept, runners, withdrawn) =
            <(World, _, _, _, _, _)>::default();
        world.now = Time(1 << 50);
        world.extra_rows = [None, Some((3, 1)), Some((2, 2)), Some((0, 0))][seed as usize % 4];
        Self {
            rng: Rng::with_seed(seed),
            world,
            asked,
            promised,
            kept,
            grants: 0,
            runners,
            withdrawn,
        }
    }

    fn step(&mut self, number: u64) {
        self.world.now = self.world.now + Duration::from_millis(self.rng.u64(..300));
        if self.rng.u32(..100) == 0 {
            self.world.now = self.world.now + limits::RUNNER_LIFE;
        }
        if self.rng.u32(..200) == 0 {
            self.world.paused_until = self.world.now + Duration::from_secs(1);
        }
        let command = self.command(number);
        let id = command.ask().map(|ask| ask.id);
        let was_in_line =
            self.world.waiting.iter().any(|other| other.ask().map(|ask| ask.id) == id);
        let was_withdrawal = matches!(&command, Command::Release(release)
            if self.world.locks[&release.key].line.get(release.id).is_some());
        let mut locks = command.keys().iter().filter_map(|key| self.world.locks.get(key));
        let was_due = locks.any(|lock| lock.record.next_change() <= self.world.now);
        let step = self.world.call(command.clone());
        if step.result.is_err() && !was_in_line {
            assert_eq!(step.wrote, was_due, "a refusal wrote: {command:?}");
        }
        self.check(&command, &step);
        self.check_job(&command, &step);
        if let (Command::Release(release), Ok(Reply::Found(false))) = (&command, &step.result)
            && was_withdrawal
        {
            self.withdrawn.insert((release.key.clone(), release.id), self.world.now);
            for other in 0..self.rng.u64(..12) {
                let other = super::id(number << 8 | other | 1 << 60);
                self.world.call(Command::Release(super::release(release.key.clone(), other)));
            }
        }
        self.world.serve().iter().for_each(|(command, step)| self.check(command, step));
    }

    fn check(&mut self, command: &Command, step: &Step) {
        for event in &step.events {
            let Some(lease) = &event.lease else { continue };
            if event.kind == EventKind::Acquired {
                assert!(event.time >= self.world.paused_until, "granted in a pause: {event:?}");
                let ask = command.ask().unwrap();
                let withdrawn = self.withdrawn.get(&(event.key.clone(), ask.id));
                assert!(
                    withdrawn.is_none_or(|&at| event.time >= at + limits::ENDED_MEMORY),
                    "withdrawn but granted: {event:?}"
                );
                self.kept.insert(lease.token, event.time + ask.terms.min_hold.unwrap_or_default());
                self.grants += 1;
            } else if event.kind == EventKind::Revoked
                || matches!(
                    command,
                    Command::GiveBack { .. } | Command::Release(Release { unused: true, .. })
                )
            {
                self.kept.remove(&lease.token);
            } else if lease.state == LeaseState::Ended {
                assert!(
                    self.kept.get(&lease.token) <= Some(&event.time),
                    "before min_hold: {event:?}"
                );
            }
            // A release ends the promise.
            let promised =
                self.promised.remove(&lease.token).filter(|_| event.kind == EventKind::Expired);
            assert!(promised <= Some(event.time), "ended before its promised time: {event:?}");
        }
        if let Ok(Reply::Granted(grants)) = &step.result {
            assert!(grants.iter().all(|grant| grant.lease.expires > self.world.now));
            assert!(
                matches!(command, Command::Claim { .. }) || grants.len() == command.keys().len()
            );
            self.promised
                .extend(grants.iter().map(|grant| (grant.lease.token, grant.lease.expires)));
        }
    }

    /// A job keeps its key only for a runner that is there, and follows the newest of those.
    fn check_job(&mut self, command: &Command, step: &Step) {
        let now = self.world.now;
        let job = self.world.locks.get(&key("d")).and_then(|lock| lock.record.job.as_ref());
        if let Err(Refusal::Held(held)) = &step.result {
            let has_runner = job.is_some_and(|job| job.runners(now).next().is_some());
            let is_real =
                held.holders > 0 || held.waiters > 0 || (held.run.is_some() && has_runner);
            assert!(is_real, "busy with nobody there: {held:?}");
        }
        let (Command::NextRun { offer, .. }, Ok(_)) = (command, &step.result) else { return };
        match self.runners.iter_mut().find(|(known, _)| known.id == offer.id) {
            Some((_, seen)) => *seen = now,
            None => self.runners.push((*offer.clone(), now)),
        }
        let present = self.runners.iter().rposition(|(_, seen)| *seen + limits::RUNNER_LIFE > now);
        // A newer one that has been silent may still count, if it is busy with a run.
        let mut newest = self.runners[present.unwrap()..].iter();
        let schedule = &job.unwrap().schedule;
        assert!(
            newest.any(|(offer, _)| offer.schedule == *schedule),
            "an old schedule: {schedule:?}"
        );
    }

    /// With no more calls every waiter is answered, and all but the job is cleaned up.
    fn finish(&mut self) {
        let keys = Vec::from_iter(self.world.locks.keys().cloned());
        for key in keys.iter().cloned() {
            self.world.apply(&Command::Enable { key, reason: None, actor: "o".into() });
        }
        for _ in 0..60 {
            self.world.now = self.world.now + Duration::from_secs(5);
            for key in &keys {
                self.world.apply(&Command::Sweep { key: key.clone(), dead: Vec::new() });
            }
            self.world.serve();
        }
        assert!(self.world.waiting.is_empty(), "stuck: {:?}", self.world.waiting);
        assert!(
            self.world
                .locks
                .values()
                .all(|lock| lock.record.job.is_some() || lock.record == Record::default())
        );
        assert!(self.grants >= 10, "only {} grants", self.grants);
    }

    fn command(&mut self, number: u64) -> Command {
        let rng = &mut self.rng;
        let (any_key, actor) = (key(["a", "b", "c", "d"][rng.usize(..4)]), Text::from("o"));
        let earlier = rng.choice(self.asked.iter().rev().take(8).collect::<Vec<_>>()).cloned();
        let Some(mut earlier) = earlier.filter(|_| rng.u32(..100) >= 35) else {
            return self.new_ask(number);
        };
        let (key, id) = (rng.choice(earlier.keys()).unwrap().clone(), earlier.ask().unwrap().id);
        match rng.u32(..100) {
            0..20 => Command::Renew { key, id, ttl: None },
            20..58 => {
                let outcome = rng.bool().then_some(Outcome::Succeeded);
                let unused = outcome.is_none() && rng.u8(..8) == 0;
                Command::Release(Release { outcome, unused, ..release(key, id) })
            }
            58..66 => earlier.give_back().unwrap(),
            66..76 => {
                match &mut earlier {
                    Command::Acquire(acquire) => acquire.ask.call_id = CallId(number),
                    Command::Claim { ask, .. } | Command::NextRun { ask, .. } => {
                        ask.call_id = CallId(number)
                    }
                    _ => unreachable!(),
                }
                earlier
            }
            76..81 => {
                let holder = self.world.locks[&key].record.holders.first();
                let token = holder.map_or(Revision(1), |holder| holder.lease.token);
                Command::Revoke { key, token, immediate: rng.bool(), reason: None, actor }
            }
            81..83 => Command::Disable { key: any_key, reason: "why".into(), actor },
            83..93 => Command::Enable { key: any_key, reason: None, actor },
            93..97 => Command::Forget { key, mark: "v1".into(), actor },
            _ => {
                let number = rng.u64(..4);
                let (run_id, request) = (number.to_string().into(), super::id(number | 1 << 58));
                Command::Trigger(super::trigger(super::key("d"), run_id, request, actor))
            }
        }
    }

    fn new_ask(&mut self, number: u64) -> Command {
        let rng = &mut self.rng;
        let mut keys = ["a", "b", "c", "d"].map(key).to_vec();
        rng.shuffle(&mut keys);
        let mut ask = ask(
            &format!("o{}", rng.u32(..3)),
            id(number),
            Duration::from_millis(rng.u64(100..2000)),
        );
        ask.call_id = CallId(number);
        let (terms, kind) = (&mut ask.terms, rng.u32(..10));
        match rng.u32(..8) {
            0 => terms.max_hold = Some(Duration::from_secs(1)),
            1 => terms.min_hold = Some(Duration::from_secs(1)),
            2 | 6 if !matches!(kind, 1 | 2) => {
                let remember = rng.bool().then(|| Duration::from_millis(rng.u64(1..3000)));
                terms.once = Some(Once { mark: ["v1", "v2"][rng.usize(..2)].into(), remember });
                terms.mode = if kind > 2 && rng.bool() { Mode::Shared } else { Mode::Exclusive };
            }
            3..6 if kind > 1 => {
                (terms.mode, terms.limit) = (Mode::Shared, rng.bool().then(|| rng.u32(1..4)))
            }
            _ => {}
        }
        let command = match kind {
            0 => Command::Claim { keys, count: rng.usize(1..4), ask: Box::new(ask) },
            1 => {
                let runner = rng.u64(..3);
                let schedule = Schedule::new(&format!("*/{} * * * * *", runner + 1), "").ok();
                let offer = Box::new(Offer {
                    id: id(runner | 1 << 59),
                    schedule,
                    policy: Policy::default(),
                });
                Command::NextRun { key: key("d"), offer, ask: Box::new(ask) }
            }
            _ => {
                keys.truncate(if kind == 2 { 3 } else { 1 });
                Command::Acquire(Box::new(Acquire { keys, ask, wait: rng.bool(), lines_joined: 0 }))
            }
        };
        self.asked.push(command.clone());
        command
    }
}
