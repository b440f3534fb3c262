//! A seeded simulation in virtual time of the real rules, the real lanes and the client's real
//! renewal schedule. Postgres, the network and the tasks around them are models.
//!
//! Messages are lost, repeated and delayed. Servers crash, freeze and lose the database. The
//! database is rewound, and its standbys are promoted. The promises are checked after every step.
//! Then the faults stop, and everyone must make progress.

mod client;
mod database;
mod failover;
mod heartbeat;
mod promises;
mod roster;
mod server;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use client::Client;
use database::Database;
use fastrand::Rng;
use promises::Promises;
use roster::Bug;
use server::Server;

use crate::rules::{Mode, Time, tests::for_each_seed};

const SERVERS: usize = 3;
const CLIENTS: usize = 10;
const KEYS: [&str; 4] = ["a", "b", "c", "job"];
/// The longest TTL in use, and so the pause after a rewind.
const MAX_TTL: Duration = Duration::from_secs(3);

#[test]
fn the_promises_hold_under_faults_and_all_make_progress_after() {
    for_each_seed(0..12, |seed| _ = Simulation::new(seed).run());
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(Simulation::new(1).run(), Simulation::new(1).run());
}

#[test]
fn a_commit_that_ignores_versions_is_caught() {
    assert_caught("exclusion", |simulation| simulation.database.ignores_versions = true);
}

#[test]
fn a_rewind_with_no_pause_is_caught() {
    assert_caught("both believe", |simulation| {
        simulation.pause = Duration::ZERO;
        rewind_often(simulation);
    });
}

#[test]
fn a_failover_that_one_server_alone_vouches_for_is_caught() {
    assert_caught("grants resume", |this| this.database.bug = Some(Bug::OneWitnessIsEnough));
}

#[test]
fn a_server_that_commits_before_another_has_seen_it_is_caught() {
    assert_caught("grants resume", |this| this.database.bug = Some(Bug::AdmitsWithNoSponsor));
}

/// The usual faults seldom erase a grant that is still believed in.
fn rewind_often(simulation: &mut Simulation) {
    let backup = simulation.database.tables.clone();
    simulation.after(Duration::from_millis(500), |this| {
        this.database.rewind(backup, this.clock(), this.pause);
        this.after(MAX_TTL, rewind_often);
    });
}

/// Some seed must panic with `complaint`. Other seeds may notice the planted bug in another way
/// first.
fn assert_caught(complaint: &str, plant: fn(&mut Simulation)) {
    let fails = |seed| {
        let run = std::panic::catch_unwind(|| {
            let mut simulation = Simulation::new(seed);
            plant(&mut simulation);
            simulation.run()
        });
        run.is_err_and(|panic| {
            panic.downcast_ref::<String>().is_some_and(|text| text.contains(complaint))
        })
    };
    assert!((0..50).any(fails), "no seed showed the planted bug");
}

type Action = Box<dyn FnOnce(&mut Simulation)>;

struct Simulation {
    rng: Rng,
    start: Instant,
    elapsed: Duration,
    agenda: BTreeMap<(Duration, u64), Action>,
    actions: u64,
    faulty: bool,
    /// Whether clients and the operator still start anything.
    busy: bool,
    /// The database's clock runs at this rate.
    rate: f64,
    pause: Duration,
    database: Database,
    backup: Option<database::Tables>,
    promises: Promises,
    answered: failover::Answered,
    /// The request ids of all Triggers so far.
    triggers: Vec<u64>,
    servers: Vec<Server>,
    clients: Vec<Client>,
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            start: Instant::now(),
            elapsed: Duration::ZERO,
            agenda: BTreeMap::new(),
            actions: 0,
            faulty: true,
            busy: true,
            rate: 0.9996 + rng.f64() * 0.0008,
            pause: MAX_TTL,
            database: Database::default(),
            backup: None,
            promises: Promises::default(),
            answered: failover::Answered::default(),
            triggers: Vec::new(),
            servers: (1..=SERVERS)
                .map(|number| Server::new(number as i64, number as u64))
                .collect(),
            clients: (0..CLIENTS).map(|_| Client::new(rng.u64(..))).collect(),
            rng,
        }
    }

    /// Returns a fingerprint of the run.
    fn run(mut self) -> (u64, i64) {
        (0..SERVERS).for_each(|server| self.boot(server));
        (0..CLIENTS).for_each(|client| self.idle_then_ask(client));
        self.make_trouble();
        self.run_for(40);
        // A string of failovers can pause grants for nearly all of those 40 s.
        while self.clients.iter().map(|client| client.grants).sum::<usize>() < 10 {
            assert!(self.elapsed < Duration::from_secs(100), "too little work");
            self.run_for(10);
        }

        self.faulty = false;
        // The last freeze ends, and then the wait of a call that it held up.
        self.run_for(16);
        self.enable_all();
        self.clients.iter_mut().for_each(|client| (client.grants, client.losses) = (0, 0));
        self.run_for(30);
        for (number, client) in self.clients.iter().enumerate() {
            assert!(client.grants > 0, "client {number} made no progress");
            assert_eq!(client.losses, 0, "client {number} lost a lease without a fault");
        }

        self.repeat_triggers();
        self.busy = false;
        self.run_for(90);
        self.database.assert_clean();
        assert!(self.servers.iter().all(Server::is_idle), "a server still has calls");
        (self.actions, self.database.tables.revision.0)
    }

    fn run_for(&mut self, seconds: u64) {
        let end = self.elapsed + Duration::from_secs(seconds);
        while let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= end) {
            self.elapsed = next.key().0;
            next.remove()(self);
            self.check_beliefs();
            let clock = self.clock();
            self.promises.check(&mut self.database, clock);
            self.answered.assert_covered(&self.database, clock, self.pause);
        }
        self.elapsed = end;
    }

    /// The leases that clients believe they hold must be compatible. Each must also be live in the
    /// database, unless a rewind erased it.
    fn check_beliefs(&self) {
        let beliefs: Vec<_> = (self.clients.iter().flat_map(|client| client.beliefs(self.now())))
            .filter(|belief| !self.promises.cut_short.contains(&belief.lease.token))
            .collect();
        for (index, one) in beliefs.iter().enumerate() {
            for other in beliefs[..index].iter().filter(|other| other.key == one.key) {
                let share = one.lease.mode == Mode::Shared && other.lease.mode == Mode::Shared;
                assert!(
                    share,
                    "exclusion: {one:?} and {other:?} both believe that they hold the key"
                );
            }
            self.database.assert_live(one, self.clock());
        }
    }

    fn make_trouble(&mut self) {
        if !self.faulty {
            return;
        }
        let server = self.rng.usize(..SERVERS);
        match self.rng.u32(..22) {
            0..2 => self.crash(server),
            2..4 => self.servers[server].frozen_until = self.elapsed + self.millis(100..6000),
            4..7 => self.backup = Some(self.database.tables.clone()),
            7 => {
                let clock = self.clock();
                if let Some(backup) = self.backup.take() {
                    self.database.rewind(backup, clock, self.pause);
                }
            }
            8 => self.servers[server].cut_off_until = self.elapsed + self.millis(1000..7000),
            9 => self.servers[server].slow_until = self.elapsed + self.millis(2000..12_000),
            10..12 => self.fail_over(),
            _ => self.operate(server),
        }
        let delay = self.millis(100..1500);
        self.after(delay, Self::make_trouble);
    }

    fn now(&self) -> Instant {
        self.start + self.elapsed
    }

    fn clock(&self) -> Time {
        self.clock_at(self.now())
    }

    fn clock_at(&self, instant: Instant) -> Time {
        Time(1_893_456_000_000_000) + (instant - self.start).mul_f64(self.rate)
    }

    fn millis(&mut self, range: std::ops::Range<u64>) -> Duration {
        Duration::from_micros(self.rng.u64(range.start * 1000..range.end * 1000))
    }

    /// True in `percent` of the cases, while there are faults.
    fn fault(&mut self, percent: u32) -> bool {
        self.faulty && self.rng.u32(..100) < percent
    }

    fn latency(&mut self) -> Duration {
        if self.fault(2) { self.millis(50..2500) } else { self.millis(0..4) }
    }

    fn after(&mut self, delay: Duration, action: impl FnOnce(&mut Self) + 'static) {
        self.actions += 1;
        self.agenda.insert((self.elapsed + delay, self.actions), Box::new(action));
    }

    /// A message between a client and a server. It may come late, twice or never.
    fn send(&mut self, deliver: impl FnOnce(&mut Self) + Clone + 'static) {
        let copies = usize::from(!self.fault(3)) + usize::from(self.fault(3));
        for _ in 0..copies {
            let latency = self.latency();
            self.after(latency, deliver.clone());
        }
    }
}
