//! Taking one key.

use std::{slice, time::Duration};

use tonic::Code;

use crate::{
    Client, Error, Guard, Held, Result,
    lease::{
        acquisition::{self, Asking, OnWait, Wait},
        terms::{Terms, count_to_proto, terms_setters, to_proto},
    },
    proto::{AcquireRequest, AcquireResponse, Lease, Mode},
};

impl Client {
    /// Starts to take a key. The lease is exclusive unless it is made [shared](LockBuilder::shared).
    /// It is not re-entrant: a second acquisition waits for the first, even from the same task.
    pub fn lock(&self, key: impl Into<String>) -> LockBuilder {
        LockBuilder {
            client: self.clone(),
            request: AcquireRequest { key: key.into(), ..Default::default() },
            terms: Terms::default(),
            limit: None,
            on_wait: None,
        }
    }
}

/// The options of one acquisition, from [`Client::lock`] or [`Locker::lock`](crate::Locker::lock).
///
/// Cancelling any of its acquisitions leaves the line, and releases a grant that was on its way.
/// That grant counts as unused, so `min_hold` does not keep the key.
#[derive(Clone, Debug)]
#[must_use]
pub struct LockBuilder {
    client: Client,
    request: AcquireRequest,
    pub(crate) terms: Terms,
    limit: Option<u32>,
    pub(crate) on_wait: Option<OnWait>,
}

impl LockBuilder {
    terms_setters!(terms);

    /// Shares the key with other shared holders, as a reader does.
    pub fn shared(mut self) -> Self {
        self.request.set_mode(Mode::Shared);
        self
    }

    /// Shares the key among at most this many holders: a semaphore.
    pub fn limit(mut self, holders: u32) -> Self {
        self.limit = Some(holders);
        self.shared()
    }

    /// Keeps the key taken for this long from the grant, even if it is released sooner.
    pub fn min_hold(mut self, min_hold: Duration) -> Self {
        self.request.min_hold = Some(to_proto(min_hold));
        self
    }

    /// Names the work, so that it is done once. After a holder has released with
    /// [`Report::succeeded`](crate::Report::succeeded), callers with the same key and mark get
    /// [`Error::AlreadyDone`].
    pub fn once(mut self, mark: impl Into<String>) -> Self {
        self.request.once = mark.into();
        self
    }

    /// How long the `once` mark stays done. The default is until an operator forgets it.
    pub fn remember(mut self, remember: Duration) -> Self {
        self.request.remember = Some(to_proto(remember));
        self
    }

    /// Calls `tell` once, with the holder, if the caller has to wait. It costs one more call then.
    pub fn on_wait(mut self, tell: impl Fn(&Held) + Send + Sync + 'static) -> Self {
        self.on_wait = Some(OnWait::for_holder(tell));
        self
    }

    /// Waits in line for as long as it takes. An outage ends the wait as the retry policy says.
    pub async fn acquire(self) -> Result<Guard> {
        self.take(Wait::Forever).await
    }

    /// Takes the key if it is free and nobody is in line. Otherwise the error is [`Error::Held`].
    pub async fn try_acquire(self) -> Result<Guard> {
        self.take(Wait::No).await
    }

    /// Waits in line for at most `limit`, and then gives [`Error::Held`]. A silent server can add
    /// the request timeout to that; for a hard bound, cancel the call.
    pub async fn acquire_within(self, limit: Duration) -> Result<Guard> {
        self.take(Wait::at_most(limit)).await
    }

    async fn take(self, wait: Wait) -> Result<Guard> {
        // On the wire, zero means no limit at all.
        if self.limit == Some(0) {
            return Err(Error::Invalid("limit: must be at least 1".into()));
        }
        let request = AcquireRequest {
            owner: self.terms.owner(&self.client),
            ttl: self.terms.ttl.map(to_proto),
            max_hold: self.terms.max_hold.map(to_proto),
            metadata: self.terms.metadata,
            limit: self.limit.map_or(0, count_to_proto),
            ..self.request
        };
        let guard = acquisition::acquire(&self.client, request, wait, self.on_wait).await?.pop();
        guard.ok_or_else(|| Error::other(Code::Internal, "the grant came with no lease"))
    }
}

impl Asking for AcquireRequest {
    fn keys(&self) -> &[String] {
        slice::from_ref(&self.key)
    }

    fn max_hold(&self) -> Option<prost_types::Duration> {
        self.max_hold
    }

    fn for_attempt(&self, lease_id: &str, wait: Duration) -> Self {
        Self { lease_id: lease_id.to_owned(), wait: Some(to_proto(wait)), ..self.clone() }
    }

    fn granted(response: AcquireResponse) -> (Vec<Lease>, Option<prost_types::Duration>) {
        (response.lease.into_iter().collect(), response.valid_for)
    }
}
