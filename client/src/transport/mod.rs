//! Gets a call to some server: attempts, timeouts, failover and retries.

mod addresses;
mod affinity;
pub(crate) mod breaker;
mod credentials;
pub(crate) mod local;
mod proxies;
pub(crate) mod retry;
mod rpc;
mod servers;
mod tls;
mod waiting;

use std::{
    error::Error as _,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

pub(crate) use affinity::Affinity;
pub use breaker::Breaker;
use breaker::Circuit;
pub use credentials::Credentials;
use local::Local;
pub(crate) use proxies::PastProxies;
use retry::Backoff;
pub use retry::Retry;
pub use rpc::Rpc;
pub use servers::Connection;
pub(crate) use servers::{Lane, Route, Servers};
pub use tls::Tls;
use tokio::time::{sleep, timeout};

use crate::{Error, Result, telemetry::Metrics};

/// A late answer still saves a lease, so no setting makes the background give up sooner than this.
const SHORTEST_BACKGROUND_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) enum Backend {
    Service(Arc<Servers>),
    Local(Local),
}

pub(crate) struct Transport {
    pub(crate) backend: Backend,
    pub(crate) namespace: String,
    pub(crate) retry: Retry,
    pub(crate) request_timeout: Duration,
    pub(crate) circuit: Arc<Circuit>,
    pub(crate) metrics: Metrics,
    /// Counts the service's answers, which show a waiter that it is still there.
    pub(crate) answers: AtomicU64,
}

impl Transport {
    pub(crate) fn servers(&self) -> Result<&Arc<Servers>> {
        match &self.backend {
            Backend::Service(servers) => Ok(servers),
            Backend::Local(_) => Err(Error::Config("this call needs the lock service".into())),
        }
    }

    pub(crate) fn server_count(&self) -> usize {
        self.servers().map_or(1, |servers| servers.len())
    }

    pub(crate) fn backoff(&self, policy: Retry, until: Option<Instant>) -> Backoff {
        Backoff::new(policy, self.server_count(), until)
    }

    /// Waits before the next attempt, or returns the error if there is not to be one.
    pub(crate) async fn pause(&self, backoff: &mut Backoff, error: Error) -> Result<()> {
        if error.is_unavailable() { self.persist(backoff, error).await } else { Err(error) }
    }

    /// As [`Transport::pause`], for a call that also waits for a full server to have room.
    pub(crate) async fn persist(&self, backoff: &mut Backoff, error: Error) -> Result<()> {
        let delay = error.may_pass().then(|| backoff.next(Instant::now())).flatten();
        let Some(delay) = delay else { return Err(error) };
        tracing::debug!(%error, ?delay, "trying again");
        self.metrics.retried();
        sleep(delay).await;
        Ok(())
    }

    /// Makes a call, with failover and retries.
    pub(crate) async fn call<R: Rpc>(&self, mut request: R) -> Result<R::Response> {
        request.prepare(&self.namespace);
        let mut backoff = self.backoff(self.retry, None);
        let mut in_doubt = false;
        loop {
            let mut sent = false;
            match self.outwait(&mut request, &mut backoff, || sent = true).await {
                Ok(response) => return Ok(response),
                Err(error) if sent && !R::REPEATABLE => return Err(error),
                Err(Error::Lost(_)) if in_doubt && R::LOST_ON_REPEAT => {
                    let doubt = "the lease has ended, perhaps by an attempt that got no answer";
                    return Err(Error::unavailable(doubt));
                }
                // Reporting the limit would say that the call had no effect.
                Err(Error::LimitReached(limit)) if in_doubt => {
                    let doubt = format!("an attempt got no answer, and now {limit}");
                    self.pause(&mut backoff, Error::unavailable(doubt)).await?;
                }
                Err(error) => self.pause(&mut backoff, error).await?,
            }
            in_doubt |= sent;
        }
    }

    /// Makes one attempt on the present server, and moves on from that server if it fails. A full
    /// server's refusal had no effect, so the attempt then goes to each other server and address.
    ///
    /// After `patience` other calls move on, while this one goes on waiting for its answer.
    /// `on_send` is called at the moment from which the call may take effect.
    pub(crate) async fn attempt<R: Rpc>(
        &self,
        lane: Lane,
        mut request: R,
        patience: Option<Duration>,
        on_send: impl FnOnce(),
    ) -> Result<R::Response> {
        request.prepare(&self.namespace);
        let servers = match &self.backend {
            Backend::Service(servers) => servers,
            Backend::Local(local) => {
                on_send();
                return request.answer_locally(local).await;
            }
        };
        let (mut on_send, mut refusal) = (Some(on_send), None);
        for server in servers.in_turn() {
            let mut refusals = 0;
            while refusals < servers.address_count(server) {
                let (route, started, mut sent) =
                    (servers.route_to(server, lane), Instant::now(), false);
                let note_send = || {
                    sent = true;
                    if let Some(on_send) = on_send.take() {
                        on_send();
                    }
                };
                match self.send(servers, route, request.clone(), patience, note_send).await {
                    Err(error @ Error::LimitReached(_)) => refusal = Some(error),
                    // A server that is down has no room either.
                    Err(_) if refusal.is_some() && !sent => break,
                    result => return result,
                }
                refusals += 1;
                request.shorten_wait(started.elapsed());
            }
        }
        Err(refusal.unwrap_or_else(|| Error::Config("no endpoint was given".into())))
    }

    /// Sends a request by one route, and notes what its result says of that server.
    async fn send<R: Rpc>(
        &self,
        servers: &Servers,
        route: Route,
        request: R,
        patience: Option<Duration>,
        on_send: impl FnOnce(),
    ) -> Result<R::Response> {
        let limit = match route.lane {
            Lane::Renewals => self.request_timeout.max(SHORTEST_BACKGROUND_TIMEOUT),
            _ => request.wait().saturating_add(self.request_timeout),
        };
        let (wait, started) = (request.wait(), Instant::now());
        let is_connected = AtomicBool::new(false);
        let mut call = pin!(within(limit, async {
            let channel = route.connect().await?;
            on_send();
            let result = tokio::select! {
                biased;
                result = servers.send(route.names_namespace, channel.clone(), request, R::send) => result,
                silence = servers.silence(&route, channel), if !wait.is_zero() => return Err(silence),
            };
            // Only a status made on this side, out of a broken connection, has a source.
            is_connected.store(result.as_ref().is_err_and(|it| it.source().is_none()), Relaxed);
            Ok(result?)
        }));
        let result = match patience {
            None => call.await,
            Some(patience) => match timeout(patience, &mut call).await {
                Ok(result) => result,
                Err(_) => {
                    servers.avoid(&route);
                    call.await
                }
            },
        };
        match &result {
            // A proxy's timeout says nothing against the connection, which other waiters share.
            Err(error)
                if is_connected.load(Relaxed)
                    && waiting::may_be_cut(error, wait, started.elapsed()) => {}
            Err(error) if is_outage(error) => servers.avoid(&route),
            Err(error) if R::MOVES_ON && !matches!(error, Error::Invalid(_)) => {
                self.answered();
                servers.avoid(&route);
            }
            Err(Error::LimitReached(_)) => {
                self.answered();
                servers.pass_over(&route);
            }
            _ => self.answered(),
        }
        result
    }

    fn answered(&self) {
        self.answers.fetch_add(1, Relaxed);
        self.circuit.answered();
    }

    /// A connection to a server that accepts one.
    pub(crate) async fn connection(&self) -> Result<Connection> {
        let servers = self.servers()?;
        let mut backoff = self.backoff(self.retry, None);
        loop {
            let route = servers.route(Lane::Calls);
            match within(self.request_timeout, servers.connect(&route)).await {
                Ok(connection) => return Ok(connection),
                Err(error) => {
                    servers.avoid(&route);
                    self.pause(&mut backoff, error).await?;
                }
            }
        }
    }
}

/// Whether the error tells against the server. During a recovery every server says the same, and
/// a superseded call was answered by a healthy one.
pub(crate) fn is_outage(error: &Error) -> bool {
    use leasehold_proto::reason::{RECOVERING, SUPERSEDED};
    matches!(error, Error::Unavailable { .. })
        && !error.has_reason(RECOVERING)
        && !error.has_reason(SUPERSEDED)
}

/// Gives up on a call after `limit`.
pub(crate) async fn within<T>(limit: Duration, call: impl Future<Output = Result<T>>) -> Result<T> {
    let silence = |_| Err(Error::unavailable(format!("no answer within {limit:.1?}")));
    timeout(limit, call).await.unwrap_or_else(silence)
}
