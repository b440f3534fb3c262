//! Runs the scripts in `scenarios/`. A line is `TIME CALLER COMMAND KEYS OPTIONS -> WHAT HAPPENS`,
//! and a blank line starts afresh. A caller's name stands for its lease id too.

use std::{collections::HashMap, fs, path::Path, time::Duration};

use super::{
    ask, id, key, release,
    world::{Step, World},
};
use crate::rules::*;

/// Midnight, 1 January 2030.
const START: Time = Time(1_893_456_000_000_000);

#[test]
fn scenarios_play_as_written() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/rules/tests/scenarios");
    let (mut played, mut wrong) = (0, Vec::new());
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let mut player = Player::default();
        for (number, line) in (1..).zip(fs::read_to_string(&path).unwrap().lines()) {
            if line.is_empty() {
                player = Player::default();
            } else if !line.starts_with('#') {
                let (step, expected) = line.split_once(" -> ").unwrap();
                let happened = player.play(step);
                played += 1;
                if happened != expected {
                    wrong.push(format!("{}:{number}: {line}\n    but: {happened}", path.display()));
                }
            }
        }
    }
    assert!(played > 0 && wrong.is_empty(), "{}", wrong.join("\n"));
}

#[derive(Default)]
struct Player {
    world: World,
    /// Each caller's calls for a lease.
    call_ids: HashMap<String, Vec<CallId>>,
    lines: u64,
}

struct Options<'a>(HashMap<&'a str, &'a str>);

impl Options<'_> {
    fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    fn text(&self, name: &str) -> Option<Text> {
        self.0.get(name).map(|value| value.replace('_', " ").into())
    }

    fn span(&self, name: &str) -> Option<Duration> {
        self.0.get(name).map(|value| humantime::parse_duration(value).unwrap())
    }

    /// Such as `params=customer,depth:1`.
    fn entries(&self, name: &str) -> impl Iterator<Item = (Text, Option<Text>)> {
        let entries = self.0.get(name).into_iter().flat_map(|list| list.split(','));
        entries.map(|entry| match entry.split_once(':') {
            Some((name, value)) => (name.into(), Some(value.into())),
            None => (entry.into(), None),
        })
    }

    fn number(&self, name: &str) -> Option<usize> {
        self.0.get(name).map(|value| value.parse().unwrap())
    }
}

impl Player {
    fn play(&mut self, line: &str) -> String {
        self.lines += 1;
        let words: Vec<_> = line.split_whitespace().collect();
        self.world.now = START + humantime::parse_duration(words[0]).unwrap();
        let mut told = Vec::new();
        for key in Vec::from_iter(self.world.locks.keys().cloned()) {
            let step = self.world.apply(&Command::Sweep { key: key.clone(), dead: Vec::new() });
            told.extend(step.events.iter().map(tell_event));
            if step.wrote && self.world.locks[&key].version == Revision::default() {
                told.push(format!("{} deleted", key.as_str()));
            }
        }
        match words[1..] {
            ["tick"] => {}
            ["pause", span] => {
                self.world.paused_until = self.world.now + humantime::parse_duration(span).unwrap()
            }
            ["rows", most, "reserving", some] => {
                self.world.extra_rows = Some((most.parse().unwrap(), some.parse().unwrap()))
            }
            ["health", job] => told
                .push(tell_health(self.world.locks[&key(job)].record.job_health(self.world.now))),
            ["latest", job] => {
                let runs = &self.world.locks[&key(job)].record.job.as_ref().unwrap().runs;
                let Run { state, message, .. } = runs.last().unwrap();
                told.push(
                    format!("{state:?}: {}", message.as_deref().unwrap_or("")).to_lowercase(),
                );
            }
            [caller, verb, keys, ref options @ ..] => {
                let options = options.iter().map(|word| word.split_once('=').unwrap_or((word, "")));
                let command = self.command(caller, verb, keys, &Options(options.collect()));
                let several = command.keys().len() > 1;
                let step = self.world.call(command);
                told.push(match step.result {
                    Ok(Reply::Triggered(revision)) => self.tell_run(keys, revision),
                    _ => tell_result(&step, several),
                });
            }
            _ => panic!("cannot read {line:?}"),
        }
        for (command, step) in self.world.serve() {
            let owner = &command.ask().unwrap().terms.owner;
            told.push(format!("{owner} {}", tell_result(&step, command.keys().len() > 1)));
        }
        if told.is_empty() { "nothing".into() } else { told.join(", ") }
    }

    fn tell_run(&self, job: &str, revision: Revision) -> String {
        let mut runs = self.world.locks[&key(job)].record.job.iter().flat_map(|job| &job.runs);
        match runs.find(|run| run.revision == revision) {
            Some(run) => format!("run {:?}", run.state).to_lowercase(),
            None => "run long past".into(),
        }
    }

    fn command(&mut self, caller: &str, verb: &str, keys: &str, options: &Options) -> Command {
        let keys: Vec<_> = keys.split(',').map(key).collect();
        let (key, actor) = (keys[0].clone(), Text::from(caller));
        let id_of =
            |name: &str| id(name.bytes().fold(0, |number, byte| number << 8 | u64::from(byte)));
        let id = id_of(caller);
        match verb {
            "acquire" => {
                let ask = self.ask(caller, id, options);
                Command::Acquire(Box::new(Acquire {
                    keys,
                    ask,
                    wait: options.has("wait"),
                    lines_joined: 0,
                }))
            }
            "claim" => {
                let count = options.number("count").unwrap_or(keys.len());
                Command::Claim { keys, count, ask: Box::new(self.ask(caller, id, options)) }
            }
            "renew" => {
                let ttl = options.span("ttl").map(|ttl| Ttl::new(ttl, Duration::MAX).unwrap());
                Command::Renew { key, id, ttl }
            }
            "release" => {
                let outcome = options.has("succeeded").then_some(Outcome::Succeeded);
                Command::Release(Release {
                    outcome,
                    unused: options.has("unused"),
                    ..release(key, id)
                })
            }
            "hangs-up" => {
                let call_id = self.call_ids[caller][options.number("call").unwrap_or(1) - 1];
                Command::GiveBack { keys, id, call_id, ticket: None }
            }
            "revoke" => {
                let holders = &self.world.locks[&key].record.holders;
                let token = holders.first().map_or(Revision(1), |holder| holder.lease.token);
                Command::Revoke {
                    key,
                    token,
                    immediate: options.has("immediate"),
                    reason: None,
                    actor,
                }
            }
            "disable" => Command::Disable { key, reason: "testing".into(), actor },
            "enable" => Command::Enable { key, reason: None, actor },
            "forget" => Command::Forget { key, mark: options.text("once").unwrap(), actor },
            "trigger" => {
                let arguments =
                    options.entries("args").map(|(name, value)| (name, value.unwrap())).collect();
                Command::Trigger(crate::rules::Trigger {
                    arguments,
                    ..super::trigger(key, actor.clone(), id, actor)
                })
            }
            "offer" => {
                let schedule = options.text("cron").map(|cron| Schedule::new(&cron, "").unwrap());
                let retries = options.number("retries").unwrap_or(0) as u32;
                let policy = Policy {
                    catch_up: options.span("catch_up"),
                    retries,
                    keep_output: false,
                    parameters: options
                        .entries("params")
                        .map(|(name, default)| crate::rules::Parameter { name, default })
                        .collect(),
                    alert_after: options.span("alert_after"),
                };
                let offer = Box::new(Offer { id: id_of(&caller[..1]), schedule, policy });
                Command::NextRun { key, offer, ask: Box::new(self.ask(caller, id, options)) }
            }
            "stop" => {
                Command::StopRun { key, run_id: options.text("run").unwrap(), reason: None, actor }
            }
            "attend" => {
                let stop = options.has("timed_out").then_some(Stop::TimedOut);
                Command::AttendRun {
                    key,
                    id,
                    stop: stop.or(options.has("stopping").then_some(Stop::Lost)),
                }
            }
            "delete" => Command::DeleteJob { key, reason: None, actor },
            "leave" => Command::LeaveJob { key, runner: id },
            _ => panic!("unknown command {verb:?}"),
        }
    }

    fn ask(&mut self, caller: &str, id: LeaseId, options: &Options) -> Ask {
        let owner = options.text("owner").unwrap_or(caller.into());
        let mut ask = ask(&owner, id, options.span("ttl").unwrap_or(Duration::from_secs(10)));
        ask.call_id = CallId(self.lines);
        self.call_ids.entry(caller.into()).or_default().push(ask.call_id);
        if options.has("shared") || options.has("limit") {
            ask.terms.mode = Mode::Shared;
        }
        ask.terms.limit = options.number("limit").map(|limit| limit as u32);
        (ask.terms.max_hold, ask.terms.min_hold) =
            (options.span("max_hold"), options.span("min_hold"));
        ask.terms.once =
            options.text("once").map(|mark| Once { mark, remember: options.span("remember") });
        ask
    }
}

fn tell_time(time: Time) -> String {
    format!("{}s", time.since(START).as_secs_f64())
}

fn tell_health(health: Health) -> String {
    let state = if health.overdue { "overdue" } else { "well" };
    let notes = [
        (health.without_runner, " without a runner"),
        (health.stopping, " but stopping"),
        (health.too_long, " but too long"),
        (health.runners_disagree, " but divided"),
    ];
    notes.iter().filter(|note| note.0).fold(state.into(), |told, note| told + note.1)
}

fn tell_event(event: &Event) -> String {
    let kind = format!("{:?}", event.kind).to_lowercase();
    match &event.lease {
        Some(lease) if lease.state == LeaseState::Cooling => {
            format!("{} {kind} but cooling", lease.owner)
        }
        Some(lease) => format!("{} {kind}", lease.owner),
        None => format!("run {kind}"),
    }
}

fn tell_result(step: &Step, name_keys: bool) -> String {
    let reply = match &step.result {
        Ok(reply) => reply,
        Err(refusal) => return tell_refusal(refusal),
    };
    let until = reply.expiry().map(|end| format!(" until {}", tell_time(end))).unwrap_or_default();
    match reply {
        Reply::Granted(grants) if grants.is_empty() => "none".into(),
        Reply::Granted(grants) => {
            let keys: Vec<_> = grants.iter().map(|grant| grant.key.as_str()).collect();
            let keys = if name_keys { format!(" {}", keys.join(",")) } else { String::new() };
            format!("{}{keys}{until}", if step.events.is_empty() { "renewed" } else { "granted" })
        }
        Reply::Waiting(_, lines) if name_keys => {
            format!("waiting for {}", Vec::from_iter(lines.iter().map(Key::as_str)).join(","))
        }
        Reply::Waiting(..) => "waiting".into(),
        Reply::Found(found) => found.to_string(),
        Reply::Revoked { lease, .. } => {
            format!("{} revoked until {}", lease.owner, tell_time(lease.expires))
        }
        Reply::Started(run, ..) if !run.arguments.is_empty() => {
            format!("started{until} with {:?}", run.arguments).replace('"', "")
        }
        Reply::Started(run, ..) if run.failures > 0 => {
            format!("started{until} as attempt {}", run.failures + 1)
        }
        Reply::Started(run, ..) if run.is_catch_up => {
            format!("started{until} for {}", tell_time(run.triggered))
        }
        Reply::Started(..) => format!("started{until}"),
        Reply::Stopped { is_stopping: true, .. } => "run stopping".into(),
        Reply::Stopped { run, .. } => format!("run {:?}", run.state).to_lowercase(),
        Reply::Attended(None) => "go on".into(),
        Reply::Attended(Some(Stop::Lost)) => "stop".into(),
        Reply::Attended(Some(Stop::TimedOut)) => "stop: timed out".into(),
        Reply::Idle(_) if step.events.iter().any(|event| event.kind == EventKind::Rescheduled) => {
            "rescheduled".into()
        }
        Reply::Idle(outlook) if outlook.steady.is_some() && !step.wrote => "steady".into(),
        _ if step.wrote => "ok".into(),
        _ => "no change".into(),
    }
}

fn tell_refusal(refusal: &Refusal) -> String {
    match refusal {
        Refusal::Held(held) => match (&held.holder, &held.run, &held.next) {
            (Some(lease), ..) => format!("held by {}", lease.owner),
            (_, None, Some(next)) => format!("held for {next}"),
            _ => "held for a run".into(),
        },
        Refusal::Done { .. } => "already done".into(),
        Refusal::Disabled { .. } => "disabled".into(),
        Refusal::Lost => "lost".into(),
        Refusal::Recovering { .. } => "recovering".into(),
        Refusal::Superseded => "superseded".into(),
        Refusal::IdInUse => "id in use".into(),
        Refusal::NoRunner => "no runner".into(),
        Refusal::NoSuchRun => "no such run".into(),
        Refusal::Arguments(problem) => problem.replace('"', ""),
        Refusal::JobInUse => "job in use".into(),
        Refusal::TooMany { what, .. } => format!("over {what}"),
    }
}
