//! Logs the failures of background work, which has no caller to tell.

use std::{
    collections::HashMap,
    sync::Mutex,
    time::{Duration, Instant},
};

use crate::{store, sync::Locked};

/// How long work may fail with a transient error before that is logged. By then the heartbeat has
/// noticed any outage, and reports it for all the work.
const LOG_AFTER: Duration = Duration::from_secs(8);
const REMIND_EVERY: Duration = Duration::from_secs(60);

/// The kinds of work whose last try failed, each with the time from which a failure is logged.
#[derive(Default)]
pub struct Failures(Mutex<HashMap<&'static str, Instant>>);

impl Failures {
    pub(super) fn note(&self, work: &'static str, error: Option<&store::Error>) {
        let (mut failing, now) = (self.0.locked(), Instant::now());
        let Some(error) = error else {
            failing.remove(work);
            return;
        };
        let grace = if error.is_transient() { LOG_AFTER } else { Duration::ZERO };
        let log_from = failing.entry(work).or_insert(now + grace);
        if now < *log_from {
            tracing::debug!(work, %error, "background work failed");
        } else {
            *log_from = now + REMIND_EVERY;
            tracing::error!(work, %error, "background work keeps failing");
        }
    }

    pub(super) fn forget(&self) {
        self.0.locked().clear();
    }
}
