//! The one way that leases are taken: repeats under one id, and leaves nothing held if cancelled.

use std::{
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use leasehold_proto::reason;

use crate::{
    Client, Error, Guard, Held, Loss, Result, Rpc,
    lease::{
        renewal::{self, Grant, Releases},
        terms::{fresh_id, from_proto},
    },
    proto::{BatchRenewRequest, Lease, ReleaseRequest, RenewRequest},
    transport::{Lane, breaker::Admission, is_outage},
};

/// The longest wait that the service takes in one call.
const LONGEST_WAIT: Duration = Duration::from_secs(24 * 60 * 60);

/// How long to wait in line.
#[derive(Clone, Copy)]
pub(crate) enum Wait {
    No,
    Until(Instant),
    Forever,
}

impl Wait {
    pub(crate) fn at_most(limit: Duration) -> Self {
        if limit.is_zero() {
            return Self::No;
        }
        Instant::now().checked_add(limit).map_or(Self::Forever, Self::Until)
    }

    fn left(self) -> Duration {
        match self {
            Self::No => Duration::ZERO,
            Self::Until(end) => end.saturating_duration_since(Instant::now()),
            Self::Forever => Duration::MAX,
        }
    }

    fn end(self) -> Option<Instant> {
        if let Self::Until(end) = self { Some(end) } else { None }
    }
}

/// Told that the caller is about to wait, and for whom. `None` is for a pause in grants.
#[derive(Clone)]
pub(crate) struct OnWait(pub(crate) Arc<Tell>);

type Tell = dyn Fn(Option<&Held>) + Send + Sync;

impl OnWait {
    pub(crate) fn for_holder(tell: impl Fn(&Held) + Send + Sync + 'static) -> Self {
        Self(Arc::new(move |held| held.into_iter().for_each(&tell)))
    }
}

impl fmt::Debug for OnWait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("OnWait")
    }
}

/// Leases that may be held, and are released in the background unless this is settled first.
pub(crate) struct Unreleased {
    releases: Arc<Releases>,
    requests: Vec<ReleaseRequest>,
}

impl Unreleased {
    pub(crate) fn new(client: &Client, requests: Vec<ReleaseRequest>) -> Self {
        Self { releases: client.keeper.releases.clone(), requests }
    }

    /// Notes that a call for these keys may reach the service.
    pub(crate) fn cover(&mut self, keys: &[String], lease_id: &str) {
        let request = |key: &String| ReleaseRequest {
            key: key.clone(),
            lease_id: lease_id.to_owned(),
            unused: true,
            ..Default::default()
        };
        self.requests = keys.iter().map(request).collect();
    }

    pub(crate) fn requests(&self) -> Vec<ReleaseRequest> {
        self.requests.clone()
    }

    pub(crate) fn settle(&mut self) {
        self.requests.clear();
    }
}

impl Drop for Unreleased {
    fn drop(&mut self) {
        self.releases.push(std::mem::take(&mut self.requests), None);
    }
}

/// A call that grants leases.
pub(crate) trait Asking: Rpc {
    /// Whether some of the keys are of use without the rest.
    const PARTIAL: bool = false;

    fn keys(&self) -> &[String];
    fn max_hold(&self) -> Option<prost_types::Duration>;
    fn for_attempt(&self, lease_id: &str, wait: Duration) -> Self;
    fn granted(response: Self::Response) -> (Vec<Lease>, Option<prost_types::Duration>);
}

pub(crate) async fn acquire<R: Asking>(
    client: &Client,
    request: R,
    wait: Wait,
    on_wait: Option<OnWait>,
) -> Result<Vec<Guard>> {
    let (transport, started) = (&client.transport, Instant::now());
    let result = match transport.circuit.admit(started) {
        Ok(admission) => {
            let try_first = on_wait.is_some() || admission == Admission::Trial;
            Acquisition { client, request, wait, on_wait, try_first }.run().await
        }
        Err(open) => Err(open),
    };
    if result.as_ref().is_err_and(is_outage) {
        transport.circuit.failed(Instant::now());
    }
    transport.metrics.acquired(started.elapsed(), result.as_ref().err());
    result
}

struct Acquisition<'a, R> {
    client: &'a Client,
    request: R,
    wait: Wait,
    on_wait: Option<OnWait>,
    /// Whether to get a quick answer before joining the line.
    try_first: bool,
}

impl<R: Asking> Acquisition<'_, R> {
    async fn run(mut self) -> Result<Vec<Guard>> {
        let transport = &self.client.transport;
        let mut lost_grants = transport.backoff(transport.retry, self.wait.end());
        loop {
            match self.under_id(&fresh_id()).await {
                // The grant ended before it reached us, and its id cannot be used again.
                Err(Error::Lost(_)) => {
                    let error = Error::unavailable("each lease ended before its grant arrived");
                    transport.pause(&mut lost_grants, error).await?;
                }
                Err(Error::Held(_)) if !self.wait.left().is_zero() => {}
                result => return result,
            }
        }
    }

    fn join_line(&mut self, held: Option<&Held>) {
        self.try_first = false;
        if let Some(OnWait(tell)) = self.on_wait.take() {
            tell(held);
        }
    }

    async fn under_id(&mut self, lease_id: &str) -> Result<Vec<Guard>> {
        let transport = &self.client.transport;
        let mut backoff = transport.backoff(transport.retry, self.wait.end());
        let mut unreleased = Unreleased::new(self.client, Vec::new());
        // Whether an attempt went unanswered, and so may yet be granted.
        let mut in_doubt = false;
        loop {
            let left = self.wait.left().min(LONGEST_WAIT);
            let trying = self.try_first && !left.is_zero();
            let wait = if trying { Duration::ZERO } else { left };
            let mut request = self.request.for_attempt(lease_id, wait);
            let (mut sent, keys) = (None, self.request.keys());
            let on_send = || {
                unreleased.cover(keys, lease_id);
                in_doubt |= sent.replace(Instant::now()).is_some();
            };
            let started = Instant::now();
            let error = match transport.outwait(&mut request, &mut backoff, on_send).await {
                Ok(response) => {
                    let (leases, valid_for) = R::granted(response);
                    let (asked, max_hold) = (leases.len(), self.request.max_hold());
                    let answer = Answer { sent: sent.unwrap_or(started), valid_for, max_hold };
                    let guards = answer.guard(self.client, lease_id, leases).await?;
                    // Coming back with none would say that nothing is free.
                    let needed = if R::PARTIAL { asked.min(1) } else { asked };
                    if guards.len() < needed {
                        return Err(Error::Lost(Loss::Ended));
                    }
                    unreleased.settle();
                    return Ok(guards);
                }
                Err(error) => error,
            };
            match error {
                Error::Held(held) if trying => self.join_line(Some(&held)),
                // A try is refused during a recovery, but a waiter sits it out.
                _ if trying && error.has_reason(reason::RECOVERING) => self.join_line(None),
                _ if error.is_unavailable() => {
                    in_doubt |= sent.is_some();
                    if !wait.is_zero() && was_waiting(started.elapsed(), &error) {
                        backoff.reset();
                    }
                    transport.pause(&mut backoff, error).await?;
                }
                refusal => {
                    if !in_doubt {
                        unreleased.settle();
                    }
                    return Err(refusal);
                }
            }
        }
    }
}

/// Whether a call that a server turned away had been standing in line, so that earlier failures no
/// longer count against the retry policy. A dead database is found out within 5 s.
fn was_waiting(lasted: Duration, error: &Error) -> bool {
    let enough = if error.has_reason(reason::STOPPING) { 500 } else { 5000 };
    matches!(error, Error::Unavailable { reason: Some(_), .. })
        && lasted > Duration::from_millis(enough)
}

/// The timing of a call that granted leases.
pub(crate) struct Answer {
    pub(crate) sent: Instant,
    pub(crate) valid_for: Option<prost_types::Duration>,
    pub(crate) max_hold: Option<prost_types::Duration>,
}

impl Answer {
    /// Makes guards that are born with their full time. Leases that have already ended are left out.
    pub(crate) async fn guard(
        self,
        client: &Client,
        lease_id: &str,
        leases: Vec<Lease>,
    ) -> Result<Vec<Guard>> {
        let Some(first) = leases.first() else { return Ok(Vec::new()) };
        let grant = Grant {
            sent: self.sent,
            valid_for: from_proto(self.valid_for),
            ttl: from_proto(first.ttl),
            max_hold: Some(from_proto(self.max_hold)).filter(|max_hold| !max_hold.is_zero()),
        };
        let mut grants = vec![Some(grant); leases.len()];
        if grant.is_stale(Instant::now()) {
            match renew(client, lease_id, &leases, grant).await {
                Ok(renewed) => grants = renewed,
                Err(error) if Instant::now() >= grant.deadline() => return Err(error),
                Err(_) => {}
            }
        }
        let guard =
            |(lease, grant): (_, Option<_>)| Some(Guard::new(client, lease_id, lease, grant?));
        Ok(leases.into_iter().zip(grants).filter_map(guard).collect())
    }
}

async fn renew(
    client: &Client,
    lease_id: &str,
    leases: &[Lease],
    grant: Grant,
) -> Result<Vec<Option<Grant>>> {
    let transport = &client.transport;
    let renewal = |lease: &Lease| RenewRequest {
        key: lease.key.clone(),
        lease_id: lease_id.to_owned(),
        ..Default::default()
    };
    let requests = leases.iter().map(renewal).collect();
    let request = BatchRenewRequest { requests, ..Default::default() };
    let mut backoff = transport.backoff(transport.retry, Some(Instant::now() + grant.span() / 4));
    loop {
        let sent = Instant::now();
        match transport.attempt(Lane::Calls, request.clone(), None, || ()).await {
            Ok(answer) => {
                let renewed = |valid_for| Grant { sent, valid_for, ..grant };
                let each = answer.responses.iter().map(renewal::valid_for);
                return Ok(each.map(|valid_for| valid_for.map(renewed)).collect());
            }
            Err(error) => transport.pause(&mut backoff, error).await?,
        }
    }
}
