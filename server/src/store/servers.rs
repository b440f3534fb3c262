//! This server's heartbeat, which also looks for signs of a rewind and keeps the server on the roster.

use std::{
    fs,
    net::SocketAddr,
    sync::{
        Mutex, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use serde_json::json;
use sqlx::Row;
use tokio::time::timeout;

use super::{
    Error, Store,
    call::{Call, Value},
    evidence::Evidence,
    pool::{DEADLINE, Pool},
};
use crate::{
    limits,
    rules::{Namespace, Revision, Time},
    sync::Locked,
};

/// A silent server's row is deleted after a day, so an older beat proves nothing by being gone.
const BEAT_MEMORY: Duration = Duration::from_secs(12 * 3600);
/// A new primary whose clock is further ahead of the old one's would end leases early.
const CLOCK_TOLERANCE: Duration = Duration::from_millis(250);
const CLOCK_JUMPED: &str = "the database's clock has jumped ahead";
/// A server that fails to leave the roster is struck off later, so it does not try for long.
const LEAVE_WITHIN: Duration = Duration::from_secs(1);

pub(super) struct Pulse {
    /// Its own connection, so that a busy server is not taken for a dead one.
    pool: Pool,
    /// Held through a beat, so that each carries the evidence of the one before.
    last: tokio::sync::Mutex<Option<Reading>>,
    evidence: Mutex<Evidence>,
    seat: OnceLock<String>,
    watching: AtomicBool,
    awaits_admission: AtomicBool,
    has_left: AtomicBool,
}

/// The database's clock, as a beat read it.
#[derive(Clone, Copy)]
struct Reading {
    heard: Instant,
    /// At that instant, as well as it is known.
    clock: Time,
    /// The latest that it can have been then.
    at_most: Time,
}

impl Reading {
    fn clock_at(self, instant: Instant) -> Time {
        self.clock + instant.saturating_duration_since(self.heard)
    }

    fn is_surely_behind(self, read: Time, heard: Instant) -> bool {
        read > self.at_most + (heard - self.heard) + CLOCK_TOLERANCE
    }
}

impl Pulse {
    pub fn new(pool: Pool) -> Self {
        let (last, evidence, seat, watching, awaits_admission, has_left) = Default::default();
        Self { pool, last, evidence, seat, watching, awaits_admission, has_left }
    }

    /// A caller may be answered from a commit only after this.
    pub fn accept_commit(
        &self,
        namespace: &Namespace,
        era: i64,
        base: Revision,
    ) -> Result<(), Error> {
        self.evidence
            .locked()
            .accept_commit(namespace, era, base)
            .then_some(())
            .ok_or(Error::Outlived)
    }
}

pub struct CheckIn {
    /// Until when other servers count this one's waiters as alive.
    pub alive_until: Instant,
    /// Whether another server has watchers, and so wants hints of new events.
    pub others_watch: bool,
    pub paused: bool,
    /// Whether this server may commit.
    pub is_admitted: bool,
    /// Whether some server waits to be admitted, which takes two beats of another.
    pub some_apply: bool,
    /// Whether grants are paused until this server vouches.
    is_witness: bool,
}

impl Store {
    /// Takes effect with the next heartbeat.
    pub fn set_watching(&self, watching: bool) {
        self.0.pulse.watching.store(watching, Relaxed);
    }

    /// Says where this server listens. No two live processes share a seat, so taking one proves
    /// that its last holder has ended. Where the kernel does not tell, the seat is this server's alone.
    pub fn take_seat(&self, address: SocketAddr) {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id");
        let seat = match (boot, fs::read_link("/proc/self/ns/net")) {
            (Ok(boot), Ok(network)) => format!("{} {} {address}", boot.trim(), network.display()),
            _ => self.0.server.0.to_string(),
        };
        self.0.pulse.seat.get_or_init(|| seat);
    }

    /// It keeps this server's waiters alive no longer than `at_most`, however late it arrives.
    pub async fn check_in(&self, at_most: Instant, was_cut_off: bool) -> Result<CheckIn, Error> {
        let last = timeout(DEADLINE, self.0.pulse.last.lock()).await;
        let mut last = last.map_err(|_| Error::timeout(DEADLINE))?;
        let check_in = self.beat(&mut last, at_most, was_cut_off).await?;
        // A witness learns of the new era in one beat, and vouches in the next.
        if check_in.is_witness { self.beat(&mut last, at_most, false).await } else { Ok(check_in) }
    }

    async fn beat(
        &self,
        reading: &mut Option<Reading>,
        at_most: Instant,
        was_cut_off: bool,
    ) -> Result<CheckIn, Error> {
        let (pulse, pause, asked) = (&self.0.pulse, self.0.recovery_pause, Instant::now());
        // Others count on it that a server which has left never vouches.
        if pulse.has_left.load(Relaxed) {
            return Err(Error::NotAdmitted);
        }
        let last = reading.filter(|last| last.heard.elapsed() < BEAT_MEMORY);
        let sent = pulse.evidence.locked().clone();
        let commits = sent.commits.iter().map(|((namespace, era), revision)| {
            json!({ "namespace": namespace.as_str(), "era": era, "revision": revision })
        });
        // With no pause to shorten, nobody should wait for admission.
        let seat = pulse.seat.get().filter(|_| !pause.is_zero());
        let call = Call::of("beat")
            .with("p_server", self.0.server.0)
            .with("p_beat", last.map_or(0, |_| sent.beat))
            .with("p_commits", Value::json_list(&Vec::from_iter(commits))?)
            .with("p_watching", pulse.watching.load(Relaxed))
            .with("p_life", limits::SERVER_LIFE)
            .with("p_alive_at_most", last.map(|last| last.clock_at(at_most).0))
            .with("p_was_cut_off", was_cut_off)
            .with("p_pause", pause)
            .with("p_era", sent.era)
            .with("p_seat", Value::Text(seat.cloned()));
        let row = self.beat_if_whole(&pulse.pool, &call).await?;

        let (heard, read) = (Instant::now(), Time(row.try_get("clock")?));
        let (mut sign, is_witness) = (row.try_get("rewind")?, row.try_get("is_witness")?);
        if is_witness && last.is_some_and(|last| last.is_surely_behind(read, heard)) {
            sign = Some(CLOCK_JUMPED);
            self.pause_grants(pause, CLOCK_JUMPED).await?;
        }
        if let Some(sign) = sign {
            tracing::warn!(sign, ?pause, "the database may have been rewound; pausing new grants");
        }
        // A slow beat says little about the clock, so it corrects the last reading only as it must.
        let at_most = read + (heard - asked);
        let clock = last.map_or(read, |last| last.clock_at(heard).clamp(read, at_most));
        *reading = Some(Reading { heard, clock, at_most });
        pulse.evidence.locked().accept_beat(&sent, row.try_get("new_beat")?, row.try_get("era")?);
        let is_admitted: bool = row.try_get("is_admitted")?;
        pulse.awaits_admission.store(!is_admitted, Relaxed);
        Ok(CheckIn {
            alive_until: heard + Time(read.0 + row.try_get::<i64, _>("life")?).since(clock),
            others_watch: row.try_get("others_watch")?,
            paused: row.try_get("paused")?,
            is_admitted,
            some_apply: row.try_get("some_apply")?,
            is_witness,
        })
    }

    /// A beat that does not lengthen this server's life.
    pub(super) async fn beat_out_of_turn(&self) -> Result<CheckIn, Error> {
        self.check_in(Instant::now(), true).await
    }

    /// Follows a commit that was turned away. A server that awaits admission beats often enough as it is.
    pub(super) async fn ask_to_commit(&self) -> Result<(), Error> {
        let is_admitted = !self.0.pulse.awaits_admission.load(Relaxed)
            && self.beat_out_of_turn().await?.is_admitted;
        is_admitted.then_some(()).ok_or(Error::NotAdmitted)
    }

    /// Takes this server off the roster for good, so that no failover waits for it.
    pub async fn leave(&self) {
        let pulse = &self.0.pulse;
        pulse.has_left.store(true, Relaxed);
        if pulse.evidence.locked().beat == 0 {
            return;
        }
        let call = Call::of("leave_roster").with("p_server", self.0.server.0);
        let left = timeout(LEAVE_WITHIN, pulse.pool.run_for_row(call.select())).await;
        if let Err(error) = left.unwrap_or(Err(Error::timeout(LEAVE_WITHIN))) {
            tracing::info!(%error, "could not tell the database that this server has stopped");
        }
    }
}
