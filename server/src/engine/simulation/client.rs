//! A simulated client. It asks for locks of every kind, and renews them with the real client's
//! schedule.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    time::{Duration, Instant},
};

use leasehold_client::renewal::{self, Change, Schedule};

use super::{
    KEYS, MAX_TTL, SERVERS, Simulation,
    server::{Request, Response},
};
use crate::rules::{
    Acquire, Command, Grant, LeaseId, Mode, Offer, Once, Outcome, Refusal, Release, Reply, Text,
    tests::{ask, id, key, release},
};

const WAIT: Duration = Duration::from_secs(8);
const REQUEST_DEADLINE: Duration = Duration::from_millis(1500);

struct Held {
    id: LeaseId,
    grant: Grant,
    deadline: Instant,
}

pub struct Client {
    schedule: Schedule,
    /// The leases that the client has, by their numbers in the schedule.
    held: BTreeMap<u64, Held>,
    /// The number of the request whose answer the client waits for.
    asking: Option<u64>,
    timer: Option<Instant>,
    pub grants: usize,
    pub losses: usize,
}

impl Client {
    pub fn new(seed: u64) -> Self {
        Self {
            schedule: Schedule::new(seed),
            held: BTreeMap::new(),
            asking: None,
            timer: None,
            grants: 0,
            losses: 0,
        }
    }

    /// The leases that the client believes it holds.
    pub fn beliefs(&self, now: Instant) -> impl Iterator<Item = &Grant> {
        self.held.values().filter(move |held| now < held.deadline).map(|held| &held.grant)
    }
}

impl Simulation {
    pub(super) fn idle_then_ask(&mut self, client: usize) {
        let pause = self.millis(0..300);
        self.after(pause, move |this| {
            if this.busy {
                let command = this.pick_lock(client);
                this.send_request(client, command);
            }
        });
    }

    fn pick_lock(&mut self, client: usize) -> Command {
        let ttl = self.millis(500..MAX_TTL.as_millis() as u64);
        let mut ask = ask(&format!("client {client}"), id(self.actions), ttl);
        let mut keys = KEYS[..3].iter().map(|name| key(name)).collect::<Vec<_>>();
        self.rng.shuffle(&mut keys);
        let mut count = 1;
        match self.rng.u32(..20) {
            // Work items, which have no lines, and so are often free and often change hands.
            14.. => {
                self.promises.counts.insert(ask.id, 1);
                let keys = ["item 1", "item 2", "item 3"].map(key).into();
                return Command::Claim { keys, count: 1, ask: Box::new(ask) };
            }
            0 | 9 => {
                let count = self.rng.usize(1..4);
                self.promises.counts.insert(ask.id, count);
                return Command::Claim { keys, count, ask: Box::new(ask) };
            }
            1 | 2 => {
                let schedule = crate::rules::Schedule::new("* * * * * *", "").ok();
                let offer =
                    Box::new(Offer { id: id(client as u64), schedule, policy: Default::default() });
                return Command::NextRun { key: key("job"), offer, ask: Box::new(ask) };
            }
            3 | 10 | 11 => count = self.rng.usize(2..4),
            4 | 5 => ask.terms.mode = Mode::Shared,
            6 => (ask.terms.mode, ask.terms.limit) = (Mode::Shared, Some(2)),
            7 => {
                let remember = self.rng.bool().then(|| self.millis(1..2000));
                ask.terms.once = Some(Once { mark: self.mark(), remember });
                ask.terms.mode = if self.rng.bool() { Mode::Shared } else { Mode::Exclusive };
            }
            8 => (ask.terms.min_hold, ask.terms.max_hold) = (Some(ttl / 4), Some(ttl * 4)),
            _ => {}
        }
        keys.truncate(count);
        Command::Acquire(Box::new(Acquire {
            keys,
            ask,
            wait: self.rng.u32(..4) > 0,
            lines_joined: 0,
        }))
    }

    pub(super) fn mark(&self) -> Text {
        format!("v{}", self.elapsed.as_secs() / 10).into()
    }

    /// Sends the command to some server, and again to another if there is no clear answer.
    fn send_request(&mut self, client: usize, command: Command) {
        let (server, sent) = (self.rng.usize(..SERVERS), self.now());
        let waits = matches!(&command, Command::Acquire(acquire) if acquire.wait);
        let wait = if waits { WAIT } else { Duration::ZERO };
        let (asked, number) = (command.clone(), self.next_number());
        self.clients[client].asking = Some(number);
        let on_response = Rc::new(move |this: &mut Self, response| {
            if this.clients[client].asking.take_if(|asking| *asking == number).is_some() {
                this.on_response(client, asked.clone(), sent, response);
            }
        });
        // Sometimes send a copy to a second server, as a proxy that hedges would.
        let is_claim = matches!(command, Command::Claim { .. });
        let hedges = self.fault(if is_claim { 80 } else { 20 });
        let servers = BTreeSet::from([server, (server + usize::from(hedges)) % SERVERS]);
        for &server in &servers {
            self.call(
                server,
                Request {
                    number,
                    command: command.clone(),
                    wait,
                    on_response: on_response.clone(),
                },
            );
        }
        if self.fault(10) {
            let delay = self.millis(0..200);
            self.after(delay, move |this| this.withdraw(client, number, command));
        }
        let cancels = self.fault(10);
        let patience = if cancels { self.millis(0..20) } else { wait + REQUEST_DEADLINE };
        self.after(patience, move |this| {
            if this.clients[client].asking == Some(number) {
                servers.into_iter().for_each(|server| this.hang_up(server, number));
                on_response(this, Err(cancels.then_some(Refusal::Lost)));
            }
        });
    }

    /// Gives up a call without hanging up. So many other ids are withdrawn with the call's that it
    /// is crowded out of the ended ids in the key's row, and only its memo is left.
    fn withdraw(&mut self, client: usize, number: u64, command: Command) {
        if self.clients[client].asking.take_if(|asking| *asking == number).is_none() {
            return;
        }
        let (server, key) = (self.rng.usize(..SERVERS), command.keys()[0].clone());
        let others = (0..self.rng.u64(..12)).map(|other| id(number << 8 | other | 1 << 60));
        for id in Vec::from_iter([command.ask().unwrap().id].into_iter().chain(others)) {
            let command = Command::Release(Release { unused: true, ..release(key.clone(), id) });
            let (number, on_response) = (self.next_number(), Rc::new(|_: &mut Self, _| {}));
            self.call(server, Request { number, command, wait: Duration::ZERO, on_response });
        }
        self.idle_then_ask(client);
    }

    fn on_response(&mut self, client: usize, command: Command, sent: Instant, response: Response) {
        let (ask, now) = (command.ask().unwrap(), self.now());
        let (grants, valid_for) = match response {
            Ok((Reply::Granted(grants), valid_for)) => (grants, valid_for),
            Ok((Reply::Started(_, grant, _), valid_for)) => (vec![grant], valid_for),
            Err(None | Some(Refusal::Superseded)) => {
                let backoff = self.millis(5..50);
                return self.after(backoff, move |this| this.send_request(client, command));
            }
            _ => return self.idle_then_ask(client),
        };
        let timing = renewal::Grant {
            sent,
            valid_for,
            ttl: ask.terms.ttl.get(),
            max_hold: ask.terms.max_hold,
        };
        for grant in grants {
            let number = self.next_number();
            let client = &mut self.clients[client];
            client.schedule.insert(number, timing, now);
            client.held.insert(number, Held { id: ask.id, grant, deadline: timing.deadline() });
            client.grants += 1;
        }
        self.renew_due(client);
        let work =
            if self.rng.u32(..8) == 0 { self.millis(500..1500) } else { self.millis(0..100) };
        self.after(work, move |this| this.finish_work(client));
    }

    /// Releases the client's leases, unless the client dies instead.
    fn finish_work(&mut self, client: usize) {
        let dies = self.fault(5);
        for (number, Held { id, grant, .. }) in std::mem::take(&mut self.clients[client].held) {
            self.clients[client].schedule.remove(number);
            let (key, outcome) = (grant.key, self.rng.bool().then_some(Outcome::Succeeded));
            let release = Release { outcome, ..release(key, id) };
            if !dies {
                self.tell_any_server(Command::Release(release), |_, _| {});
            }
        }
        self.idle_then_ask(client);
    }

    /// Sends the renewals that the client's schedule has due, and sets the timer for the next.
    fn renew_due(&mut self, client: usize) {
        let now = self.now();
        let tick = self.clients[client].schedule.tick(now);
        tick.lost
            .into_iter()
            .for_each(|(lease, loss)| self.change(client, lease, Change::Lost(loss)));
        for batch in tick.batches {
            for &lease in &batch.leases {
                let (Held { id, grant, .. }, batch) =
                    (&self.clients[client].held[&lease], batch.clone());
                let renew = Command::Renew { key: grant.key.clone(), id: *id, ttl: None };
                self.tell_any_server(renew, move |this, response| {
                    let (now, schedule) = (this.now(), &mut this.clients[client].schedule);
                    if matches!(response, Err(None)) {
                        schedule.failed(&batch, now);
                    } else if let Some(change) =
                        schedule.answered(lease, batch.sent, response.ok().map(|ok| ok.1), now)
                    {
                        this.change(client, lease, change);
                    }
                    this.renew_due(client);
                });
            }
        }
        let Client { schedule, timer, .. } = &mut self.clients[client];
        if let Some(next) = schedule.next_tick()
            && timer.replace(next) != Some(next)
        {
            self.after(next.saturating_duration_since(now), move |this| this.renew_due(client));
        }
    }

    fn change(&mut self, client: usize, lease: u64, change: Change) {
        let client = &mut self.clients[client];
        match change {
            Change::Extended(deadline, _) => {
                client.held.get_mut(&lease).unwrap().deadline = deadline
            }
            Change::Lost(_) => client.losses += usize::from(client.held.remove(&lease).is_some()),
        }
    }

    fn tell_any_server(
        &mut self,
        command: Command,
        on_response: impl Fn(&mut Self, Response) + 'static,
    ) {
        let (server, number) = (self.rng.usize(..SERVERS), self.next_number());
        self.call(
            server,
            Request { number, command, wait: Duration::ZERO, on_response: Rc::new(on_response) },
        );
    }

    fn next_number(&mut self) -> u64 {
        self.actions += 1;
        self.actions
    }
}
