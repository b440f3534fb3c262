//! Random runners, operators and outages around one job that catches up and retries.

use std::{collections::HashMap, time::Duration};

use fastrand::Rng;
use serde_json::Value;

use super::{
    ask, for_each_seed, id, key, release,
    world::{Step, World},
};
use crate::{limits, rules::*};

const STEPS: u64 = 500;
const RETRIES: u32 = 2;
const CATCH_UP: Duration = Duration::from_secs(100);
const START: Time = Time(1 << 50);

#[test]
fn runs_are_made_up_for_and_tried_again_only_within_their_terms() {
    play(false);
}

#[test]
fn a_server_that_drops_the_new_fields_causes_no_run_too_many() {
    play(true);
}

fn play(with_old_server: bool) {
    let counts = std::sync::Mutex::new([0, 0]);
    // Seed 18 gives a retry back just as its count of attempts is dropped.
    for_each_seed(15..20, |seed| {
        let mut trial = Trial { rng: Rng::with_seed(seed), with_old_server, ..Trial::default() };
        trial.world.now = START;
        (1..=STEPS).for_each(|number| trial.step(number));
        let mut counts = counts.lock().unwrap();
        *counts = [counts[0] + trial.retried, counts[1] + trial.made_up];
    });
    assert!(counts.into_inner().unwrap().iter().all(|count| *count > 0), "nothing was tested");
}

#[derive(Default)]
struct Trial {
    rng: Rng,
    world: World,
    with_old_server: bool,
    last_start: Option<Command>,
    runs: HashMap<Text, Seen>,
    /// The scheduled time of the last run that did any work.
    last_time: Time,
    retried: usize,
    made_up: usize,
}

/// What the events have told of a run.
#[derive(Default)]
struct Seen {
    scheduled: Option<Time>,
    failures: u32,
    failed: Time,
    is_under_way: bool,
    is_stopping: bool,
    is_over: bool,
}

impl Trial {
    fn step(&mut self, number: u64) {
        let millis = if self.rng.u32(..25) == 0 { 200_000 } else { 4000 };
        self.world.now = self.world.now + Duration::from_millis(self.rng.u64(..millis));
        if self.rng.u32(..100) == 0 {
            self.world.paused_until = self.world.now + Duration::from_secs(40);
        }
        let command = self.command(number);
        let step = self.world.call(command.clone());
        step.events.iter().for_each(|event| self.note(event));
        self.check_start(command, &step);
        if self.with_old_server && self.rng.u32(..10) == 0 {
            self.rewrite_as_the_first_release();
        }
    }

    fn note(&mut self, event: &Event) {
        let Some(run_id) = event.run_id.clone() else { return };
        let seen = self.runs.entry(run_id).or_default();
        match event.kind {
            EventKind::Released | EventKind::Expired => {
                // Work that outlived its lease and took the key again is still the same attempt.
                seen.failures += u32::from(std::mem::take(&mut seen.is_under_way));
                seen.failed = event.time;
                // A success that is reported after the order to stop does not count.
                let was_stopping = std::mem::take(&mut seen.is_stopping);
                seen.is_over |= event.outcome == Some(Outcome::Succeeded) && !was_stopping;
                self.last_time = self.last_time.max(seen.scheduled.unwrap_or_default());
            }
            EventKind::Revoked => {
                seen.is_stopping = true;
                seen.is_over |= event.actor.is_some();
            }
            EventKind::Skipped | EventKind::Lapsed => seen.is_over = true,
            _ => {}
        }
    }

    fn check_start(&mut self, command: Command, step: &Step) {
        let Ok(Reply::Started(run, ..)) = &step.result else { return };
        let (now, seen) = (self.world.now, self.runs.get_mut(&run.id).unwrap());
        assert!(now >= self.world.paused_until, "started in a pause: {run:?}");
        assert!(!seen.is_over, "started after it was stopped or had succeeded: {run:?}");
        seen.is_under_way = true;
        if seen.failures > 0 {
            assert!(seen.failures <= RETRIES || self.with_old_server, "too many tries: {run:?}");
            assert!(now >= seen.failed + limits::FIRST_RETRY_DELAY, "retried at once: {run:?}");
            self.retried += 1;
        } else if run.triggered_by.is_none() {
            assert!(run.triggered > self.last_time.max(START), "a time ran twice: {run:?}");
            assert!(now.since(run.triggered) <= CATCH_UP + limits::RUN_PATIENCE, "late: {run:?}");
            seen.scheduled = Some(run.triggered);
            self.made_up += usize::from(run.is_catch_up);
        }
        let runs = &self.world.locks[&key("j")].record.job.as_ref().unwrap().runs;
        let is_under_way = |run: &&Run| run.ended.is_none() || run.retry_at.is_some();
        assert_eq!(runs.iter().filter(is_under_way).count(), 1, "runs side by side: {runs:?}");
        self.last_start = Some(command);
    }

    fn rewrite_as_the_first_release(&mut self) {
        let keep = |object: &mut Value, known: &str| {
            let is_known = |name: &String| known.split(' ').any(|one| one == name);
            object.as_object_mut().unwrap().retain(|name, _| is_known(name));
        };
        let lock = self.world.locks.get_mut(&key("j"));
        let Some(job) = lock.and_then(|lock| lock.record.job.as_mut()) else { return };
        let mut json = serde_json::to_value(&job).unwrap();
        keep(&mut json, "schedule next runners offered runs");
        for runner in json["runners"].as_array_mut().unwrap() {
            keep(runner, "offer owner joined seen");
            keep(&mut runner["offer"], "id schedule");
        }
        let known = "id state revision triggered_by triggered started ended runner runner_id \
                     token exit_code message";
        json["runs"].as_array_mut().unwrap().iter_mut().for_each(|run| keep(run, known));
        *job = serde_json::from_str(&json.to_string()).unwrap();
    }

    fn command(&mut self, number: u64) -> Command {
        let (rng, key, actor) = (&mut self.rng, key("j"), Text::from("o"));
        let mut ask = Box::new(ask("r", id(number), Duration::from_secs(10)));
        ask.call_id = CallId(number);
        ask.terms.max_hold = number.is_multiple_of(3).then_some(Duration::from_secs(6));
        let job = self.world.locks.get(&key).and_then(|lock| lock.record.job.as_ref());
        let run = job.and_then(|job| rng.choice(job.runs.iter().rev().take(2).collect::<Vec<_>>()));
        match (rng.u32(..100), &self.last_start, run) {
            (0..25, Some(start), _) => {
                let outcome = (rng.u32(..3) == 0).then_some(Outcome::Succeeded);
                Command::Release(Release { outcome, ..release(key, start.ask().unwrap().id) })
            }
            (25..28, Some(start), _) => start.give_back().unwrap(),
            (28..32, _, Some(run)) => {
                Command::StopRun { key, run_id: run.id.clone(), reason: None, actor }
            }
            (32..34, ..) => Command::DeleteJob { key, reason: None, actor },
            (34, ..) => Command::Disable { key, reason: "why".into(), actor },
            (35..45, ..) => Command::Enable { key, reason: None, actor },
            (45..48, ..) => {
                let run_id = number.to_string().into();
                Command::Trigger(super::trigger(key, run_id, id(number), actor))
            }
            (48..50, ..) => Command::Claim { keys: vec![key], count: 1, ask },
            (50..62, Some(start), _) => {
                let stop =
                    rng.choice([None, None, Some(Stop::Lost), Some(Stop::TimedOut)]).flatten();
                Command::AttendRun { key, id: start.ask().unwrap().id, stop }
            }
            _ => {
                let policy = Policy {
                    catch_up: Some(CATCH_UP),
                    retries: RETRIES,
                    keep_output: true,
                    ..Policy::default()
                };
                let schedule = Schedule::new("@every 70s", "").ok();
                let offer = Box::new(Offer { id: id(rng.u64(..2) | 1 << 59), schedule, policy });
                Command::NextRun { key, offer, ask }
            }
        }
    }
}
