//! Notices a frozen server behind a proxy, while calls wait on it.
//!
//! Pings reach only the proxy, and one that hashes goes on sending the namespace's waiters to that
//! server. A health check that names the namespace goes there too.

use std::{
    future::pending,
    sync::{Arc, Mutex},
    time::Instant,
};

use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};
use tonic::transport::Channel;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use super::{Route, Servers};
use crate::{
    Error,
    builder::{PING_INTERVAL, PING_TIMEOUT},
    locked,
};

/// Proxies allow as few as 100 streams on a connection. A probe that queued for one would time out.
const MOST_CALLS: usize = 96;

/// The probes that the waiting calls of one connection share.
#[derive(Default)]
pub(super) struct Probes {
    last_sent: Mutex<Option<Instant>>,
    unanswered: Notify,
}

impl Probes {
    /// Whether the caller is to send the next.
    fn take_turn(self: &Arc<Self>) -> bool {
        let mut last_sent = locked(&self.last_sent);
        // Each call under way has a copy of the route, and so of this `Arc`.
        let is_due = Arc::strong_count(self) < MOST_CALLS
            && last_sent.is_none_or(|sent| sent.elapsed() >= PING_INTERVAL);
        if is_due {
            *last_sent = Some(Instant::now());
        }
        is_due
    }
}

impl Servers {
    /// Ends once the server behind the route has left a probe unanswered. A refusal is an answer.
    pub(crate) async fn silence(&self, route: &Route, channel: Channel) -> Error {
        if !route.names_namespace {
            return pending().await;
        }
        let check =
            |request, connection| async move { HealthClient::new(connection).check(request).await };
        let probing = async {
            loop {
                sleep(PING_INTERVAL).await;
                if route.probes.take_turn() {
                    let probe =
                        self.send(true, channel.clone(), HealthCheckRequest::default(), check);
                    if Box::pin(timeout(PING_TIMEOUT, probe)).await.is_err() {
                        return route.probes.unanswered.notify_waiters();
                    }
                }
            }
        };
        tokio::select! {
            () = probing => {}
            () = route.probes.unanswered.notified() => {}
        }
        Error::unavailable("the server stopped answering")
    }
}
