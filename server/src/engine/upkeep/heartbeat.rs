//! The heartbeat. It keeps this server's waiters alive, and tells whether the database is there.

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
    store::{self, CheckIn},
};

/// A server that cannot beat for this long sends its waiters away, before their places lapse.
pub const CUT_OFF_AFTER: Duration = Duration::from_secs(2);
const REPEAT_COMPLAINT: Duration = Duration::from_secs(30);

/// From the start of one beat to that of the next. It hurries after a failure, while a server awaits
/// admission, and while places are kept for waiters that were sent away, since a beat then lengthens
/// the server's life only so far.
pub fn beat_every(is_hurried: bool) -> Duration {
    Duration::from_millis(if is_hurried { 250 } else { 1000 })
}

impl Engine {
    pub(super) async fn beat(self) {
        // By cause, since the first failure of an outage is often not the one that lasts.
        let mut complaints: HashMap<String, Instant> = HashMap::new();
        let (mut failing_since, mut was_admitted) = (None, true);
        loop {
            let sent = Instant::now();
            let at_most = self.places_kept_until().unwrap_or(sent + limits::LONGEST_HOLD_UP);
            let mut check_in = pin!(self.0.store.check_in(at_most, failing_since.is_some()));
            let cut_off = *failing_since.get_or_insert(sent) + CUT_OFF_AFTER;
            let check_in = match timeout_at(cut_off.into(), &mut check_in).await {
                Ok(check_in) => check_in,
                Err(_) => {
                    self.with_every_lane(|lane| lane.send_waiters_away(Instant::now()));
                    check_in.await
                }
            };
            match &check_in {
                Ok(check_in) => {
                    failing_since = None;
                    self.hear(check_in);
                    if std::mem::replace(&mut was_admitted, check_in.is_admitted) && !was_admitted {
                        tracing::info!("{}", store::Error::NotAdmitted);
                    }
                    if complaints.drain().next().is_some() {
                        tracing::info!("the database is back");
                    }
                }
                Err(error) => {
                    complaints.retain(|_, at| at.elapsed() < REPEAT_COMPLAINT);
                    complaints.entry(error.to_string()).or_insert_with(|| {
                        tracing::warn!(error = error.with_advice(), "the database is unavailable");
                        Instant::now()
                    });
                }
            }
            let ready = check_in.as_ref().is_ok_and(|check_in| check_in.is_admitted);
            self.0.ready.send_if_modified(|was| std::mem::replace(was, ready) != ready);
            let some_apply = check_in.is_ok_and(|check_in| check_in.some_apply);
            let is_hurried = !ready || some_apply || self.places_kept_until().is_some();
            sleep_until((sent + beat_every(is_hurried)).into()).await;
        }
    }

    fn hear(&self, check_in: &CheckIn) {
        self.with_every_lane(|lane| lane.heard_heartbeat(check_in.alive_until));
        self.0.started.store(true, Relaxed);
        self.0.hints.others_watch.store(check_in.others_watch, Relaxed);
        if self.0.paused.swap(check_in.paused, Relaxed) && !check_in.paused {
            tracing::info!("grants have resumed");
        }
    }

    fn places_kept_until(&self) -> Option<Instant> {
        let (now, mut ends) = (Instant::now(), Vec::new());
        self.for_each_lane(|_, lane| ends.extend(lane.places_kept_until(now)));
        ends.into_iter().min()
    }
}
