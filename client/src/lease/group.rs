//! Several leases, run under and released together. A single guard is the case of one.

use std::{
    future,
    ops::Deref,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};

use crate::{
    Client, Error, Guard, Loss, MAX_BATCH, Report, Result,
    lease::acquisition::Unreleased,
    proto::BatchReleaseRequest,
    transport::{Lane, within},
};

/// The time that a release gets even if its lease is about to lapse.
const SHORTEST_RELEASE: Duration = Duration::from_secs(1);

/// Several guards. Use them as one, or iterate to take them apart and finish them one by one.
/// Collect any guards into one to release them in a few calls.
#[derive(Debug, Default)]
#[must_use = "dropping guards releases their leases"]
pub struct Guards(Vec<Guard>);

impl Guards {
    /// The token of one of the keys.
    pub fn token(&self, key: &str) -> Option<i64> {
        self.iter().find(|guard| guard.key() == key).map(Guard::token)
    }

    /// The earliest [`Guard::deadline`]. `None` if there are no guards.
    pub fn deadline(&self) -> Option<Instant> {
        self.iter().map(Guard::deadline).min()
    }

    /// Whether any lease is lost.
    pub fn is_lost(&self) -> bool {
        self.iter().any(Guard::is_lost)
    }

    /// Waits until any lease is lost. Cancelling it changes nothing.
    pub async fn lost(&self) -> Loss {
        expiring(self, Duration::ZERO).await
    }

    /// As [`Guard::expiring`], for the first lease that it is true of.
    pub async fn expiring(&self, lead: Duration) -> Loss {
        expiring(self, lead).await
    }

    /// As [`Guard::run`]: the loss of any lease stops the work.
    pub async fn run<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        run(self, work).await
    }

    /// Releases every lease with no outcome. See [`Guards::release_with`].
    pub async fn release(self) -> Result<()> {
        self.release_with(Report::default()).await
    }

    /// As [`Guard::release_with`]. A lost lease is an error, but the others are still released.
    pub async fn release_with(self, report: Report) -> Result<()> {
        release(&self.iter().collect::<Vec<_>>(), &report).await
    }
}

impl Deref for Guards {
    type Target = [Guard];

    fn deref(&self) -> &[Guard] {
        &self.0
    }
}

impl From<Guard> for Guards {
    fn from(guard: Guard) -> Self {
        Self(vec![guard])
    }
}

impl FromIterator<Guard> for Guards {
    fn from_iter<I: IntoIterator<Item = Guard>>(guards: I) -> Self {
        Self(guards.into_iter().collect())
    }
}

impl IntoIterator for Guards {
    type Item = Guard;
    type IntoIter = std::vec::IntoIter<Guard>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl<'a> IntoIterator for &'a Guards {
    type Item = &'a Guard;
    type IntoIter = std::slice::Iter<'a, Guard>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.iter()
    }
}

async fn expiring(guards: &[Guard], lead: Duration) -> Loss {
    let mut each: FuturesUnordered<_> = guards.iter().map(|guard| guard.expiring(lead)).collect();
    match each.next().await {
        Some(loss) => loss,
        None => future::pending().await,
    }
}

pub(crate) async fn run<T>(guards: &[Guard], work: impl Future<Output = T>) -> Result<T> {
    let ensure_held = || guards.iter().try_for_each(Guard::ensure_held);
    let mut work = pin!(work);
    // The clock is read around every poll: timers lag after a pause, and work may block its thread.
    let checked = future::poll_fn(|context| {
        ensure_held()?;
        work.as_mut().poll(context).map(|output| ensure_held().map(|()| output))
    });
    tokio::select! {
        biased;
        output = checked => output,
        loss = expiring(guards, Duration::ZERO) => Err(Error::Lost(loss)),
    }
}

pub(crate) async fn release(guards: &[&Guard], report: &Report) -> Result<()> {
    let mut result = Ok(());
    let mut held = Vec::new();
    for &guard in guards {
        guard.report_any_time_limit(report).await;
        match guard.close() {
            None => held.push(guard),
            Some(loss) => {
                // The service may not have ended it yet, and then the outcome still counts.
                guard.client.keeper.releases.push(vec![guard.release_request(report)], None);
                result = Err(Error::Lost(loss));
            }
        }
    }
    held.sort_by_key(|guard| Arc::as_ptr(&guard.client.keeper));
    let mut calls = Vec::new();
    for of_client in held.chunk_by(|a, b| Arc::ptr_eq(&a.client.keeper, &b.client.keeper)) {
        for batch in of_client.chunks(MAX_BATCH) {
            let client = &batch[0].client;
            let requests = batch.iter().map(|guard| guard.release_request(report)).collect();
            let deadline = batch.iter().map(|guard| guard.deadline()).max();
            calls.push(release_batch(client, Unreleased::new(client, requests), deadline));
        }
    }
    join_all(calls).await.into_iter().fold(result, Result::and)
}

async fn release_batch(
    client: &Client,
    mut unreleased: Unreleased,
    deadline: Option<Instant>,
) -> Result<()> {
    let transport = &client.transport;
    let until = deadline.max(Some(Instant::now() + SHORTEST_RELEASE));
    let mut backoff = transport.backoff(transport.retry, until);
    let request = BatchReleaseRequest { requests: unreleased.requests(), ..Default::default() };
    let response = loop {
        let left = until.map(|until| until.saturating_duration_since(Instant::now()));
        let left = left.unwrap_or_default().max(SHORTEST_RELEASE);
        let attempt = transport.attempt(Lane::Calls, request.clone(), Some(left / 2), || ());
        match within(left, attempt).await {
            Ok(response) => break response,
            Err(error) => transport.persist(&mut backoff, error).await?,
        }
    };
    unreleased.settle();
    let all_held = response.responses.iter().all(|response| response.released);
    if all_held { Ok(()) } else { Err(Error::Lost(Loss::Ended)) }
}
