//! Background work, which no caller asks for. Every server does all of it, so none is a leader.
//! Servers share the rows by `SKIP LOCKED`, and work in bounded steps.

mod expiry;
mod failures;
mod heartbeat;
mod hints;
mod job_stats;
mod retention;

use std::time::{Duration, Instant};

pub(super) use failures::Failures;
#[cfg(test)]
pub(super) use heartbeat::{CUT_OFF_AFTER, heartbeat_interval};
pub(super) use hints::Outbox;
pub use job_stats::JobStats;

use super::Engine;
use crate::store;

const READ_SETTINGS_EVERY: Duration = Duration::from_millis(500);

/// Spaces out a scan that slows down while an open transaction keeps old rows, so that the scan's
/// share of the database's time stays the same. It holds the last three scans' durations and goes
/// by the shortest, since any one scan may have been held up.
#[derive(Default)]
struct Throttle([Duration; 3]);

impl Throttle {
    const SLEEP_PER_SCAN: u32 = 50;
    const LONGEST_SLEEP: Duration = Duration::from_secs(300);

    async fn time<T>(&mut self, scan: impl Future<Output = T>) -> T {
        let start = Instant::now();
        let result = scan.await;
        self.0 = [self.0[1], self.0[2], start.elapsed()];
        result
    }

    async fn sleep(&self, at_least: Duration) {
        let scan = self.0.into_iter().min().unwrap_or_default();
        tokio::time::sleep((scan * Self::SLEEP_PER_SCAN).clamp(at_least, Self::LONGEST_SLEEP))
            .await;
    }
}

impl Engine {
    /// Starts the background work. Calls are served from the first heartbeat on.
    pub async fn start(&self) {
        self.spawn(self.clone().send_heartbeats());
        self.spawn(self.clone().follow_settings());
        self.spawn(self.clone().sweep());
        self.spawn(self.clone().sweep_stragglers());
        self.spawn(self.clone().sweep_lines());
        self.spawn(self.clone().delete_lapsed());
        self.spawn(self.clone().trim_history());
        self.spawn(self.clone().refresh_job_stats());
        self.spawn(self.clone().flush_last_seen());
        self.spawn(self.clone().expire_poll_cache());
        self.spawn(self.clone().poll_versions());
        self.spawn(self.clone().send_hints());
        self.spawn(self.clone().receive_hints());
    }

    /// A task apart from the heartbeat, which a stalled file system must not hold up.
    async fn follow_settings(self) {
        loop {
            tokio::time::sleep(READ_SETTINGS_EVERY).await;
            self.0.store.follow_settings().await;
        }
    }

    async fn until_ready(&self) {
        if !*self.0.ready.borrow() {
            // The heartbeat reports an outage, so failures count afresh after one.
            self.0.failures.forget();
        }
        // The sender lives as long as the engine.
        let _ = self.readiness().wait_for(|ready| *ready).await;
    }

    /// Turns the result of background work into an Option. An error is logged if only an operator
    /// can cure it, or if it has lasted while the database was up.
    pub(super) fn or_log<T>(
        &self,
        work: &'static str,
        result: Result<T, store::Error>,
    ) -> Option<T> {
        self.0.failures.note(work, result.as_ref().err());
        result.ok()
    }
}
