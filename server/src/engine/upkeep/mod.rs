//! The work that no caller asks for. Every server does all of it, so none is a leader.

mod expiry;
mod failures;
mod heartbeat;
mod hints;
mod survey;
mod tidy;

use std::time::{Duration, Instant};

pub(super) use failures::Failures;
#[cfg(test)]
pub(super) use heartbeat::{CUT_OFF_AFTER, beat_every};
pub(super) use hints::Outbox;
pub use survey::Survey;

use super::Engine;
use crate::store;

const READ_SETTINGS_EVERY: Duration = Duration::from_millis(500);

/// Spaces out a scan that slows down while an open transaction keeps old rows, so that its share of
/// the database stays the same. It goes by the quickest of the last few, since any one may be held up.
#[derive(Default)]
struct Pace([Duration; 3]);

impl Pace {
    const REST_PER_SCAN: u32 = 50;
    const LONGEST_REST: Duration = Duration::from_secs(300);

    async fn time<T>(&mut self, scan: impl Future<Output = T>) -> T {
        let start = Instant::now();
        let result = scan.await;
        self.0 = [self.0[1], self.0[2], start.elapsed()];
        result
    }

    async fn rest(&self, at_least: Duration) {
        let scan = self.0.into_iter().min().unwrap_or_default();
        tokio::time::sleep((scan * Self::REST_PER_SCAN).clamp(at_least, Self::LONGEST_REST)).await;
    }
}

impl Engine {
    /// Starts the background work. Calls are served from the first heartbeat on.
    pub async fn start(&self) {
        self.spawn(self.clone().beat());
        self.spawn(self.clone().follow_settings());
        self.spawn(self.clone().sweep());
        self.spawn(self.clone().sweep_stragglers());
        self.spawn(self.clone().review_lines());
        self.spawn(self.clone().delete_lapsed());
        self.spawn(self.clone().trim_history());
        self.spawn(self.clone().survey_jobs());
        self.spawn(self.clone().write_sightings());
        self.spawn(self.clone().forget_rests());
        self.spawn(self.clone().poll());
        self.spawn(self.clone().send_hints());
        self.spawn(self.clone().hear_hints());
    }

    /// Apart from the heartbeat, which a stalled file system must not hold up.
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

    /// Logs an error of `work` if it takes an operator, or has lasted while the database was there.
    pub(super) fn or_log<T>(
        &self,
        work: &'static str,
        result: Result<T, store::Error>,
    ) -> Option<T> {
        self.0.failures.note(work, result.as_ref().err());
        result.ok()
    }
}
