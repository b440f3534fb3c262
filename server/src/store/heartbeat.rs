//! This server's heartbeat. It keeps the server alive and on the roster, and checks for signs of a
//! rewind: a restore or failover that has lost confirmed commits. The SQL is `beat` in
//! `sql/heartbeat.sql`, and `sql/roster.sql` explains the roster.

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
    evidence::Evidence,
    pool::{DEADLINE, Pool},
    sql_call::{SqlCall, Value},
};
use crate::{
    limits,
    rules::{Namespace, Revision, Time},
    sync::Locked,
};

/// A heartbeat older than this is not sent as evidence. A silent server's row is deleted after a
/// day, which would look like a rewind.
const HEARTBEAT_MEMORY: Duration = Duration::from_secs(12 * 3600);
/// A new primary whose clock is further ahead of the old primary's would end leases early.
const CLOCK_TOLERANCE: Duration = Duration::from_millis(250);
const CLOCK_JUMPED: &str = "the database's clock has jumped ahead";
/// How long a stopping server tries to leave the roster. If it fails, another strikes it off later.
const LEAVE_WITHIN: Duration = Duration::from_secs(1);

pub(super) struct HeartbeatState {
    /// A connection of its own, so that a busy server is not taken for a dead one.
    pool: Pool,
    /// Locked throughout a heartbeat, so that each carries the evidence of the one before.
    last: tokio::sync::Mutex<Option<ClockEstimate>>,
    evidence: Mutex<Evidence>,
    seat: OnceLock<String>,
    watching: AtomicBool,
    awaits_admission: AtomicBool,
    has_left: AtomicBool,
}

/// The database's clock, as heartbeats have read it.
#[derive(Clone, Copy)]
struct ClockEstimate {
    received: Instant,
    /// The best estimate of the clock at `received`.
    clock: Time,
    /// The latest that the clock can have been at `received`.
    at_most: Time,
}

impl ClockEstimate {
    fn clock_at(self, instant: Instant) -> Time {
        self.clock + instant.saturating_duration_since(self.received)
    }

    fn is_surely_behind(self, read: Time, received: Instant) -> bool {
        read > self.at_most + (received - self.received) + CLOCK_TOLERANCE
    }
}

impl HeartbeatState {
    pub fn new(pool: Pool) -> Self {
        let (last, evidence, seat, watching, awaits_admission, has_left) = Default::default();
        Self { pool, last, evidence, seat, watching, awaits_admission, has_left }
    }

    /// Adds a commit to the evidence. A caller may be answered from the commit only if this
    /// succeeds.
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
            .ok_or(Error::EraEnded)
    }
}

pub struct HeartbeatReply {
    /// Until when other servers count this one's waiters as alive.
    pub alive_until: Instant,
    /// Whether another server has watchers, and so wants hints of new events.
    pub others_watch: bool,
    pub paused: bool,
    /// Whether this server may commit.
    pub is_admitted: bool,
    /// Whether any server waits to be admitted, which takes two heartbeats of an admitted server.
    pub any_awaits_admission: bool,
    /// Whether grants are paused until this server vouches that the database has all its commits.
    is_witness: bool,
}

impl Store {
    /// Takes effect with the next heartbeat.
    pub fn set_watching(&self, watching: bool) {
        self.0.heartbeat.watching.store(watching, Relaxed);
    }

    /// Sets this server's seat: its boot, network namespace and address. No two live processes
    /// share a seat, so taking one proves that its last holder has ended. Where the kernel does not
    /// tell, the seat is the server's own id, which proves nothing.
    pub fn take_seat(&self, address: SocketAddr) {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id");
        let seat = match (boot, fs::read_link("/proc/self/ns/net")) {
            (Ok(boot), Ok(network)) => format!("{} {} {address}", boot.trim(), network.display()),
            _ => self.0.server.0.to_string(),
        };
        self.0.heartbeat.seat.get_or_init(|| seat);
    }

    /// Sends a heartbeat. However late it arrives, it keeps this server alive no longer than
    /// `at_most`.
    pub async fn heartbeat(
        &self,
        at_most: Instant,
        was_cut_off: bool,
    ) -> Result<HeartbeatReply, Error> {
        let last = timeout(DEADLINE, self.0.heartbeat.last.lock()).await;
        let mut last = last.map_err(|_| Error::timeout(DEADLINE))?;
        let reply = self.send_heartbeat(&mut last, at_most, was_cut_off).await?;
        // A witness learns of the new era in one heartbeat, and vouches in the next.
        if reply.is_witness {
            self.send_heartbeat(&mut last, at_most, false).await
        } else {
            Ok(reply)
        }
    }

    async fn send_heartbeat(
        &self,
        estimate: &mut Option<ClockEstimate>,
        at_most: Instant,
        was_cut_off: bool,
    ) -> Result<HeartbeatReply, Error> {
        let (heartbeat, pause, sent_at) =
            (&self.0.heartbeat, self.0.recovery_pause, Instant::now());
        // A newcomer may be admitted because this server has left, and so will never vouch.
        if heartbeat.has_left.load(Relaxed) {
            return Err(Error::NotAdmitted);
        }
        let last = estimate.filter(|last| last.received.elapsed() < HEARTBEAT_MEMORY);
        let sent = heartbeat.evidence.locked().clone();
        let commits = sent.commits.iter().map(|((namespace, era), revision)| {
            json!({ "namespace": namespace.as_str(), "era": era, "revision": revision })
        });
        // The roster serves only to end a pause early. With a `recovery_pause` of 0, send no seat:
        // that opens the roster, so that no server waits for admission.
        let seat = heartbeat.seat.get().filter(|_| !pause.is_zero());
        let call = SqlCall::of("beat")
            .with("p_server", self.0.server.0)
            .with("p_beat", last.map_or(0, |_| sent.heartbeat))
            .with("p_commits", Value::json_list(&Vec::from_iter(commits))?)
            .with("p_watching", heartbeat.watching.load(Relaxed))
            .with("p_life", limits::SERVER_LIFE)
            .with("p_alive_at_most", last.map(|last| last.clock_at(at_most).0))
            .with("p_was_cut_off", was_cut_off)
            .with("p_pause", pause)
            .with("p_era", sent.era)
            .with("p_seat", Value::Text(seat.cloned()));
        let row = self.heartbeat_if_complete(&heartbeat.pool, &call).await?;

        let (received, read) = (Instant::now(), Time(row.try_get("clock")?));
        let (mut sign, is_witness) = (row.try_get("rewind")?, row.try_get("is_witness")?);
        if is_witness && last.is_some_and(|last| last.is_surely_behind(read, received)) {
            sign = Some(CLOCK_JUMPED);
            self.pause_grants(pause, CLOCK_JUMPED).await?;
        }
        if let Some(sign) = sign {
            tracing::warn!(sign, ?pause, "the database may have been rewound; pausing new grants");
        }
        // A slow heartbeat says little about the clock, so the last estimate moves only as far as
        // it must.
        let at_most = read + (received - sent_at);
        let clock = last.map_or(read, |last| last.clock_at(received).clamp(read, at_most));
        *estimate = Some(ClockEstimate { received, clock, at_most });
        heartbeat.evidence.locked().accept_heartbeat(
            &sent,
            row.try_get("new_beat")?,
            row.try_get("era")?,
        );
        let is_admitted: bool = row.try_get("is_admitted")?;
        heartbeat.awaits_admission.store(!is_admitted, Relaxed);
        Ok(HeartbeatReply {
            alive_until: received + Time(read.0 + row.try_get::<i64, _>("life")?).since(clock),
            others_watch: row.try_get("others_watch")?,
            paused: row.try_get("paused")?,
            is_admitted,
            any_awaits_admission: row.try_get("any_awaits_admission")?,
            is_witness,
        })
    }

    /// A heartbeat outside the schedule, which does not extend this server's life.
    pub(super) async fn extra_heartbeat(&self) -> Result<HeartbeatReply, Error> {
        self.heartbeat(Instant::now(), true).await
    }

    /// Follows a commit whose outcome was `Unchecked`, and fails unless this server is admitted. A
    /// server that awaits admission sends no extra heartbeat, since its own are already fast.
    pub(super) async fn check_admission(&self) -> Result<(), Error> {
        let is_admitted = !self.0.heartbeat.awaits_admission.load(Relaxed)
            && self.extra_heartbeat().await?.is_admitted;
        is_admitted.then_some(()).ok_or(Error::NotAdmitted)
    }

    /// Takes this server off the roster for good, so that no failover waits for it.
    pub async fn leave(&self) {
        let heartbeat = &self.0.heartbeat;
        heartbeat.has_left.store(true, Relaxed);
        if heartbeat.evidence.locked().heartbeat == 0 {
            return;
        }
        let call = SqlCall::of("leave_roster").with("p_server", self.0.server.0);
        let left = timeout(LEAVE_WITHIN, heartbeat.pool.run_for_row(call.select())).await;
        if let Err(error) = left.unwrap_or(Err(Error::timeout(LEAVE_WITHIN))) {
            tracing::info!(%error, "could not tell the database that this server has stopped");
        }
    }
}
