//! A simulated server: a real lane, driven as `driver` and `upkeep` drive it.

use std::{
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::oneshot;

use super::{CLIENTS, KEYS, Simulation, database::Statement};
use crate::{
    engine::{
        Answer, Error,
        call::Call,
        driver::BACKOFF_AFTER_FAILURE,
        lane::{CallIds, Lane, Round},
    },
    rules::{
        CallId, Command, Key, Namespace, Refusal, Reply, ServerId, Time,
        tests::{id, key},
    },
    store::{self, Committed, Evidence},
};

const UPKEEP_EVERY: Duration = Duration::from_millis(100);
const STORE_DEADLINE: Duration = Duration::from_secs(4);

/// What a caller gets: a reply with its `valid_for`, a refusal, or `Err(None)` for UNAVAILABLE.
pub type Response = Result<(Reply, Duration), Option<Refusal>>;
type OnResponse = Rc<dyn Fn(&mut Simulation, Response)>;

#[derive(Clone)]
pub struct Request {
    /// Shared by the copies that the network makes.
    pub number: u64,
    pub command: Command,
    pub wait: Duration,
    pub on_response: OnResponse,
}

struct Handler {
    request: Request,
    received: Instant,
    answer: oneshot::Receiver<Result<Answer, Error>>,
}

pub struct Server {
    pub id: ServerId,
    /// Stands for the address at which the server listens.
    pub seat: u64,
    pub lane: Lane,
    pub evidence: Evidence,
    call_ids: CallIds,
    handlers: Vec<Handler>,
    is_in_round: bool,
    timer: Option<Instant>,
    pub frozen_until: Duration,
    /// Until then the server cannot reach the database.
    pub cut_off_until: Duration,
    /// Until then the server's heartbeats are slow.
    pub slow_until: Duration,
}

impl Server {
    pub fn new(id: i64, seat: u64) -> Self {
        let call_ids = CallIds::starting_at((id as u64) << 32);
        let lane = Lane::new(ServerId(id), 100, call_ids.clone());
        Self {
            id: ServerId(id),
            lane: if id % 2 == 0 { lane.with_tiny_limits() } else { lane },
            seat,
            evidence: Evidence::default(),
            call_ids,
            handlers: Vec::new(),
            is_in_round: false,
            timer: None,
            frozen_until: Duration::ZERO,
            cut_off_until: Duration::ZERO,
            slow_until: Duration::ZERO,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.handlers.is_empty() && self.lane.waiters() == 0
    }
}

impl Simulation {
    pub(super) fn crash(&mut self, at: usize) {
        let seat = if self.rng.bool() { self.servers[at].seat } else { self.rng.u64(..) };
        let successor = Server::new(self.actions as i64 + 100, seat);
        let crashed = std::mem::replace(&mut self.servers[at], successor);
        for Handler { request: Request { on_response, command, .. }, .. } in crashed.handlers {
            self.abandon(&command);
            self.send(move |simulation| on_response(simulation, Err(None)));
        }
        self.boot(at);
    }

    pub(super) fn boot(&mut self, at: usize) {
        self.database.keep_alive(self.servers[at].id, self.clock(), Time::NEVER);
        self.on_server(at, Duration::ZERO, move |this| this.heartbeat(at));
        self.upkeep(at, 0);
    }

    fn abandon(&mut self, command: &Command) {
        let clock = self.clock();
        self.promises.abandoned.extend(command.ask().map(|ask| (ask.call_id, clock)));
    }

    /// Runs `act` on the server's present process after `delay`, or once the process thaws. The
    /// server then answers its callers, and starts a round if it can.
    pub(super) fn on_server(
        &mut self,
        at: usize,
        delay: Duration,
        act: impl FnOnce(&mut Self) + 'static,
    ) {
        self.on_process(at, self.servers[at].id, delay, Box::new(act));
    }

    pub(super) fn on_process(
        &mut self,
        at: usize,
        id: ServerId,
        delay: Duration,
        act: super::Action,
    ) {
        self.after(delay, move |this| {
            let frozen_for = this.servers[at].frozen_until.saturating_sub(this.elapsed);
            if this.servers[at].id != id {
                return;
            } else if !frozen_for.is_zero() {
                return this.on_process(at, id, frozen_for, act);
            }
            act(this);
            this.answer_callers(at);
            this.start_round(at);
        });
    }

    pub(super) fn call(&mut self, at: usize, request: Request) {
        self.send(move |this| {
            this.on_server(at, Duration::ZERO, move |this| this.handle(at, request))
        });
    }

    pub(super) fn hang_up(&mut self, at: usize, number: u64) {
        let drop_handlers = move |this: &mut Self| {
            let (now, Server { handlers, lane, .. }) = (this.now(), &mut this.servers[at]);
            let dropped = handlers.extract_if(.., |handler| handler.request.number == number);
            dropped
                .filter_map(|one| one.request.command.give_back())
                .for_each(|give_back| lane.cancel(give_back, None, now));
        };
        self.send(move |this| this.on_server(at, Duration::ZERO, drop_handlers));
    }

    /// Makes an operator's call or a Trigger, and does not wait for the answer.
    pub(super) fn operate(&mut self, at: usize) {
        let job = key("job");
        let (key, actor) = (key(KEYS[self.rng.usize(..KEYS.len())]), "operator".into());
        let command = match (self.rng.u32(..15), self.database.first_token(&key)) {
            (0, _) => Command::Disable { key, reason: "why".into(), actor },
            (1..3, Some(token)) => {
                let immediate = self.rng.u32(..4) == 0;
                self.promises.cut_short.extend(immediate.then_some(token));
                Command::Revoke { key, token, immediate, reason: None, actor }
            }
            (3..6, _) => {
                self.triggers.push(self.actions);
                trigger(self.actions)
            }
            (6, _) => Command::Forget { key, mark: self.mark(), actor },
            (7, _) => {
                let run_id = self.database.latest_run(&job).unwrap_or_default();
                Command::StopRun { key: job, run_id, reason: None, actor }
            }
            (8, _) => {
                // A job that has a runner cannot be deleted.
                for runner in (0..CLIENTS).map(|client| id(client as u64)) {
                    self.submit(at, Command::LeaveJob { key: job.clone(), runner });
                }
                Command::DeleteJob { key: job, reason: None, actor }
            }
            _ => Command::Enable { key, reason: None, actor },
        };
        self.submit(at, command);
    }

    /// Repeats every Trigger. By now the job has run so often that it keeps no record of their
    /// runs.
    pub(super) fn repeat_triggers(&mut self) {
        for request in std::mem::take(&mut self.triggers) {
            self.submit(0, trigger(request));
            self.run_for(1);
        }
    }

    pub(super) fn enable_all(&mut self) {
        for key in KEYS.map(key) {
            self.submit(0, Command::Enable { key, reason: None, actor: "operator".into() });
        }
    }

    fn upkeep(&mut self, at: usize, tick: u64) {
        let (clock, lane) = (self.clock(), &mut self.servers[at].lane);
        let changed =
            lane.awaited().filter(|(key, version)| self.database.version(key) != *version);
        Vec::from_iter(changed.map(|(key, _)| key.clone()))
            .iter()
            .for_each(|key| lane.recheck(key));
        let mut sweeps: Vec<(Key, _)> = Vec::new();
        if tick.is_multiple_of(5) {
            sweeps.extend(self.database.due(clock).into_iter().map(|key| (key, Vec::new())));
        }
        if tick.is_multiple_of(30) {
            let lines = self.database.lines(clock).into_iter();
            sweeps.extend(lines.filter(|(key, dead)| !dead.is_empty() || !lane.is_awaited(key)));
        }
        sweeps.into_iter().for_each(|(key, dead)| self.submit(at, Command::Sweep { key, dead }));
        self.on_server(at, UPKEEP_EVERY, move |this| this.upkeep(at, tick + 1));
    }

    fn submit(&mut self, at: usize, command: Command) {
        let call = Call::new(command, self.now());
        self.servers[at].lane.submit(call);
    }

    fn handle(&mut self, at: usize, mut request: Request) {
        let (received, server) = (self.now(), &mut self.servers[at]);
        match &mut request.command {
            Command::Acquire(acquire) => acquire.ask.call_id = server.call_ids.next(),
            Command::Claim { ask, .. } | Command::NextRun { ask, .. } => {
                ask.call_id = server.call_ids.next()
            }
            _ => {}
        }
        let (sender, answer) = oneshot::channel();
        let wait_until = (!request.wait.is_zero()).then(|| received + request.wait);
        server.lane.submit(Call {
            answer: Some(sender),
            wait_until,
            ..Call::new(request.command.clone(), received)
        });
        server.handlers.push(Handler { request, received, answer });
    }

    fn answer_callers(&mut self, at: usize) {
        let now = self.now();
        for mut handler in std::mem::take(&mut self.servers[at].handlers) {
            let Ok(result) = handler.answer.try_recv() else {
                self.servers[at].handlers.push(handler);
                continue;
            };
            let is_redirected = matches!(result, Err(Error::CutOff));
            let was_answered = result.is_ok();
            let response = match result.and_then(|answer| answer.unless_expired(now)) {
                Ok(answer) => {
                    if let (Command::Release(release), Reply::Found(false)) =
                        (&handler.request.command, &answer.reply)
                        && release.unused
                    {
                        let lease = (release.key.clone(), release.id);
                        self.promises.withdrawn.entry(lease).or_insert(answer.reading.clock);
                    }
                    let valid_for = answer.safe_until().map(|until| until - handler.received);
                    Ok((answer.reply, valid_for.unwrap_or_default()))
                }
                Err(Error::Refused(refusal)) => {
                    if let Refusal::Held(held) = &refusal {
                        let since = self.clock_at(handler.received);
                        self.promises.assert_contended(&held.key, self.servers[at].id, since);
                    }
                    Err(Some(refusal))
                }
                Err(_) => Err(None),
            };
            if is_redirected {
                self.abandon(&handler.request.command);
            } else if let (Err(None), Some(give_back)) =
                (&response, handler.request.command.give_back())
                && was_answered
            {
                self.servers[at].lane.cancel(give_back, None, now);
            }
            let on_response = handler.request.on_response;
            self.send(move |this| on_response(this, response));
        }
    }

    fn start_round(&mut self, at: usize) {
        let (now, server) = (self.now(), &mut self.servers[at]);
        if server.is_in_round {
            return;
        }
        let id = server.id;
        let Some(mut plan) = server.lane.plan(now) else {
            let timer = server.lane.next_timer();
            if let Some(timer) =
                timer.filter(|_| std::mem::replace(&mut server.timer, timer) != timer)
            {
                self.on_server(at, timer - now, move |this| this.servers[at].timer = None);
            }
            return;
        };
        server.is_in_round = true;
        let Some(mut load) = plan.take_load() else {
            let round = server.lane.decide(plan, None, now);
            return self.commit(at, round, None);
        };
        if self.fault(5) {
            // As if the first call's keys were too large.
            load.required = 0;
        }
        let run = move |this: &mut Self| this.database.load(id, &load, this.clock());
        let calls = plan.calls();
        self.ask_database(at, calls, run, move |this, loaded| {
            let (sent, now, clock) = (now, this.now(), loaded.clock);
            let round = this.servers[at].lane.decide(plan, Some((loaded, sent)), now);
            this.commit(at, round, Some(clock));
        });
    }

    fn commit(&mut self, at: usize, round: Round, loaded_at: Option<Time>) {
        let (id, sent) = (self.servers[at].id, self.now());
        let Some(statement) = round.commit().map(|commit| Statement::new(id, commit, loaded_at))
        else {
            return self.settle(at, round, None);
        };
        let run = move |this: &mut Self| {
            let (clock, roster) = (this.clock(), &this.database.tables.roster);
            let era = roster.may_commit(id).then_some(roster.era)?;
            Some((this.database.commit(statement, clock), era))
        };
        self.ask_database(at, round.calls(), run, move |this, answer| {
            let Some((done, era)) = answer else {
                return this.fail(
                    at,
                    round.calls(),
                    store::Error::NotAdmitted,
                    BACKOFF_AFTER_FAILURE,
                );
            };
            if let Committed::Done { base, clock, .. } = done {
                let namespace = Namespace::new("default").unwrap();
                if !this.servers[at].evidence.accept_commit(&namespace, era, base) {
                    return this.fail(at, round.calls(), store::Error::EraEnded, Duration::ZERO);
                }
                this.answered.add(&this.database, base, clock);
            }
            this.settle(at, round, Some((done, sent)))
        });
    }

    fn settle(&mut self, at: usize, round: Round, committed: Option<(Committed, Instant)>) {
        let now = self.now();
        self.servers[at].is_in_round = false;
        for (id, key) in self.servers[at].lane.settle(round, committed, now).next_waiters {
            if let Some(to) = self.servers.iter().position(|server| server.id == id)
                && !self.fault(30)
            {
                let latency = self.latency();
                self.on_server(to, latency, move |this| this.servers[to].lane.recheck(&key));
            }
        }
    }

    /// Sends a statement. It may fail before or after it has run, and may run after the server has
    /// given up on it.
    fn ask_database<T: 'static>(
        &mut self,
        at: usize,
        calls: Vec<CallId>,
        run: impl FnOnce(&mut Self) -> T + 'static,
        then: impl FnOnce(&mut Self, T) + 'static,
    ) {
        let (id, there, back) = (self.servers[at].id, self.latency(), self.latency());
        let is_cut_off = self.elapsed < self.servers[at].cut_off_until;
        if !is_cut_off && !self.fault(1) {
            return self.after(there, move |this| {
                let result = run(this);
                this.on_process(at, id, back, Box::new(move |this| then(this, result)));
            });
        }
        let (lands, fails) = (self.millis(0..1000), self.millis(0..1000));
        let error = match self.rng.u32(..4) {
            0 => store::Error::Unreadable("a lasting error".into()),
            _ => store::Error::timeout(STORE_DEADLINE),
        };
        if !is_cut_off && self.rng.bool() {
            self.after(lands, move |this| drop(run(this)));
        }
        self.fail(at, calls, error, fails);
    }

    fn fail(&mut self, at: usize, calls: Vec<CallId>, error: store::Error, delay: Duration) {
        self.on_server(at, delay, move |this| {
            let (now, server) = (this.now(), &mut this.servers[at]);
            server.lane.fail(&calls, &Error::Store(Arc::new(error)), now);
            server.is_in_round = false;
        });
    }
}

fn trigger(request: u64) -> Command {
    let (run_id, request) = (request.to_string().into(), id(request | 1 << 58));
    Command::Trigger(crate::rules::tests::trigger(key("job"), run_id, request, "button".into()))
}
