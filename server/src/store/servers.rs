//! This server's heartbeat, which also looks for signs of a rewind, and the pause that follows one.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use serde_json::json;
use sqlx::Row;

use super::{
    Error, Store,
    call::{Call, Value},
    pool::{Connector, Pool},
};
use crate::{
    limits,
    rules::{Namespace, Revision, Time},
    sync::Locked,
};

/// A silent server's row is deleted after a day, so an older beat proves nothing by being gone.
const BEAT_MEMORY: Duration = Duration::from_secs(12 * 3600);

pub(super) struct Pulse {
    /// Its own connection, so that a busy server is not taken for a dead one.
    pool: Pool,
    last: Mutex<Option<Beat>>,
    /// The latest commits that no beat vouches for yet, by namespace and era. An era is the time
    /// between two starts of Postgres.
    confirmed: Mutex<HashMap<(Namespace, i64), Revision>>,
    watching: AtomicBool,
}

#[derive(Clone, Copy)]
struct Beat {
    number: i64,
    heard: Instant,
    /// The database's clock at that instant, as well as it is known.
    clock: Time,
}

impl Beat {
    fn clock_at(self, instant: Instant) -> Time {
        self.clock + instant.saturating_duration_since(self.heard)
    }
}

impl Pulse {
    pub fn new(connector: Arc<Connector>) -> Self {
        let (last, confirmed, watching) = Default::default();
        Self { pool: Pool::new(connector, 1), last, confirmed, watching }
    }

    pub fn confirmed(&self, namespace: Namespace, era: i64, revision: Revision) {
        let mut confirmed = self.confirmed.locked();
        let latest = confirmed.entry((namespace, era)).or_default();
        *latest = revision.max(*latest);
    }
}

pub struct CheckIn {
    /// Until when other servers count this one's waiters as alive.
    pub alive_until: Instant,
    /// Whether another server has watchers, and so wants hints of new events.
    pub others_watch: bool,
    pub paused: bool,
}

pub struct Recovery {
    pub paused: bool,
    pub until: Option<Time>,
    pub reason: String,
}

impl Store {
    /// Takes effect with the next heartbeat.
    pub fn set_watching(&self, watching: bool) {
        self.0.pulse.watching.store(watching, Relaxed);
    }

    /// It keeps this server's waiters alive no longer than `at_most`, however late it arrives.
    pub async fn check_in(&self, at_most: Instant, was_cut_off: bool) -> Result<CheckIn, Error> {
        let (pulse, asked) = (&self.0.pulse, Instant::now());
        let last = pulse.last.locked().filter(|beat| beat.heard.elapsed() < BEAT_MEMORY);
        let confirmed = pulse.confirmed.locked().clone();
        let commits = confirmed.iter().map(|((namespace, era), revision)| {
            json!({ "namespace": namespace.as_str(), "era": era, "revision": revision })
        });
        let call = Call::of("heartbeat")
            .with("p_server", self.0.server.0)
            .with("p_beat", last.map_or(0, |beat| beat.number))
            .with("p_commits", Value::json_list(&Vec::from_iter(commits))?)
            .with("p_watching", pulse.watching.load(Relaxed))
            .with("p_life", limits::SERVER_LIFE)
            .with("p_alive_at_most", last.map(|beat| beat.clock_at(at_most).0))
            .with("p_was_cut_off", was_cut_off)
            .with("p_pause", self.0.recovery_pause);
        let row = self.beat_if_whole(&pulse.pool, &call).await?;

        // A slow beat says little about the clock, so it corrects the last reading only as it must.
        let (heard, read) = (Instant::now(), Time(row.try_get("clock")?));
        let clock =
            last.map_or(read, |beat| beat.clock_at(heard).clamp(read, read + (heard - asked)));
        *pulse.last.locked() = Some(Beat { number: row.try_get("new_beat")?, heard, clock });
        pulse.confirmed.locked().retain(|commit, latest| confirmed.get(commit) != Some(latest));
        if let Some(sign) = row.try_get::<Option<&str>, _>("rewind")? {
            let pause = self.0.recovery_pause;
            tracing::warn!(sign, ?pause, "the database may have been rewound; pausing new grants");
        }
        Ok(CheckIn {
            alive_until: heard + Time(read.0 + row.try_get::<i64, _>("life")?).since(clock),
            others_watch: row.try_get("others_watch")?,
            paused: row.try_get("paused")?,
        })
    }

    /// A beat out of turn, which does not lengthen this server's life.
    pub(super) async fn notice_restart(&self) -> Result<(), Error> {
        self.check_in(Instant::now(), true).await.map(drop)
    }

    /// Why a restore of this database might look like a plain restart, if it might.
    pub async fn blind_spot(&self) -> Result<Option<String>, Error> {
        Ok(self.0.pool.run_for_row(Call::of("blind_spot").select()).await?.try_get(0)?)
    }

    pub async fn start_recovery(
        &self,
        pause: Option<Duration>,
        reason: &str,
    ) -> Result<Recovery, Error> {
        let pause = pause.unwrap_or(self.0.recovery_pause);
        let call = Call::of("start_recovery").with("p_pause", pause).with("p_reason", reason);
        self.recovery_after(&call.select()).await
    }

    pub async fn end_recovery(&self) -> Result<Recovery, Error> {
        self.recovery_after(&Call::of("end_recovery").select()).await
    }

    pub async fn recovery(&self) -> Result<Recovery, Error> {
        self.recovery_after("").await
    }

    async fn recovery_after(&self, change: &str) -> Result<Recovery, Error> {
        let query = "SELECT paused_until > leasehold.clock(), nullif(paused_until, 0), reason FROM leasehold.cluster";
        let row = self.0.pool.run_for_row(format!("{change}; {query}")).await?;
        let until: Option<i64> = row.try_get(1)?;
        Ok(Recovery { paused: row.try_get(0)?, until: until.map(Time), reason: row.try_get(2)? })
    }
}
