//! The heartbeat's loop. Each heartbeat extends this server's life: the time until which other
//! servers honour its waiters' places in line, normally `limits::SERVER_LIFE` ahead. Heartbeats
//! also show whether the database can be reached.

use std::{
    collections::HashMap,
    pin::pin,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use tokio::time::{sleep_until, timeout_at};

use crate::{
    engine::Engine,
    limits,
    store::{self, HeartbeatReply},
};

/// A server whose heartbeats fail for this long is cut off. It redirects its waiters, so that they
/// reach another server before their places in line lapse.
pub const CUT_OFF_AFTER: Duration = Duration::from_secs(2);
const REPEAT_WARNING_AFTER: Duration = Duration::from_secs(30);

/// The time from the start of one heartbeat to that of the next. Heartbeats are fast after a
/// failure, while any server awaits admission, and while the rows of redirected waiters are kept,
/// since each heartbeat then extends this server's life only a little.
pub fn heartbeat_interval(is_fast: bool) -> Duration {
    Duration::from_millis(if is_fast { 250 } else { 1000 })
}

impl Engine {
    pub(super) async fn send_heartbeats(self) {
        // Keyed by the error's text, since the first error of an outage is often not the one that
        // lasts.
        let mut warnings: HashMap<String, Instant> = HashMap::new();
        let (mut failing_since, mut was_admitted) = (None, true);
        loop {
            let sent = Instant::now();
            let at_most = self.redirected_rows_deadline().unwrap_or(sent + limits::LONGEST_HOLD_UP);
            let mut reply = pin!(self.0.store.heartbeat(at_most, failing_since.is_some()));
            let cut_off = *failing_since.get_or_insert(sent) + CUT_OFF_AFTER;
            let reply = match timeout_at(cut_off.into(), &mut reply).await {
                Ok(reply) => reply,
                Err(_) => {
                    self.with_every_lane(|lane| lane.redirect_waiters(Instant::now()));
                    reply.await
                }
            };
            match &reply {
                Ok(reply) => {
                    failing_since = None;
                    self.apply_heartbeat(reply);
                    if std::mem::replace(&mut was_admitted, reply.is_admitted) && !was_admitted {
                        tracing::info!("{}", store::Error::NotAdmitted);
                    }
                    if warnings.drain().next().is_some() {
                        tracing::info!("the database is back");
                    }
                }
                Err(error) => {
                    warnings.retain(|_, at| at.elapsed() < REPEAT_WARNING_AFTER);
                    warnings.entry(error.to_string()).or_insert_with(|| {
                        tracing::warn!(error = error.with_advice(), "the database is unavailable");
                        Instant::now()
                    });
                }
            }
            let ready = reply.as_ref().is_ok_and(|reply| reply.is_admitted);
            self.0.ready.send_if_modified(|was| std::mem::replace(was, ready) != ready);
            let any_awaits_admission = reply.is_ok_and(|reply| reply.any_awaits_admission);
            let is_fast =
                !ready || any_awaits_admission || self.redirected_rows_deadline().is_some();
            sleep_until((sent + heartbeat_interval(is_fast)).into()).await;
        }
    }

    fn apply_heartbeat(&self, reply: &HeartbeatReply) {
        self.with_every_lane(|lane| lane.heartbeat_succeeded(reply.alive_until));
        self.0.started.store(true, Relaxed);
        self.0.hints.others_watch.store(reply.others_watch, Relaxed);
        if self.0.paused.swap(reply.paused, Relaxed) && !reply.paused {
            tracing::info!("grants have resumed");
        }
    }

    fn redirected_rows_deadline(&self) -> Option<Instant> {
        let (now, mut ends) = (Instant::now(), Vec::new());
        self.for_each_lane(|_, lane| ends.extend(lane.redirected_rows_deadline(now)));
        ends.into_iter().min()
    }
}
