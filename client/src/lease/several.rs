//! Taking several keys: all of them, or whichever are free.

use std::{collections::HashSet, time::Duration};

use crate::{
    Client, Guards, Held, MAX_BATCH, Result,
    lease::{
        acquisition::{self, Asking, OnWait, Wait},
        terms::{Terms, terms_setters, to_proto},
    },
    proto::{AcquireAllRequest, AcquireAllResponse, ClaimRequest, ClaimResponse, Lease, Mode},
};

impl Client {
    /// Starts to take up to 1,000 keys, all or none. Callers cannot deadlock, whatever order they
    /// name the keys in. A key named twice counts once.
    pub fn lock_all(&self, keys: impl IntoIterator<Item: Into<String>>) -> LockAllBuilder {
        let request = AcquireAllRequest { keys: distinct(keys), ..Default::default() };
        LockAllBuilder { client: self.clone(), request, terms: Terms::default(), on_wait: None }
    }

    /// Starts to take whichever of the keys are free, in the order given. There may be any number.
    pub fn claim(&self, keys: impl IntoIterator<Item: Into<String>>) -> ClaimBuilder {
        ClaimBuilder {
            client: self.clone(),
            keys: distinct(keys),
            request: ClaimRequest::default(),
            terms: Terms::default(),
            count: usize::MAX,
        }
    }
}

fn distinct(keys: impl IntoIterator<Item: Into<String>>) -> Vec<String> {
    let mut seen = HashSet::new();
    keys.into_iter().map(Into::into).filter(|key| seen.insert(key.clone())).collect()
}

/// The options of [`Client::lock_all`].
///
/// Cancelling any of its acquisitions leaves every line, and releases a grant that was on its way.
#[derive(Clone, Debug)]
#[must_use]
pub struct LockAllBuilder {
    client: Client,
    request: AcquireAllRequest,
    terms: Terms,
    on_wait: Option<OnWait>,
}

impl LockAllBuilder {
    terms_setters!(terms);

    /// Shares each key with other shared holders.
    pub fn shared(mut self) -> Self {
        self.request.set_mode(Mode::Shared);
        self
    }

    /// Calls `tell` once, with the holder of a busy key, if the caller has to wait.
    pub fn on_wait(mut self, tell: impl Fn(&Held) + Send + Sync + 'static) -> Self {
        self.on_wait = Some(OnWait::for_holder(tell));
        self
    }

    /// Waits in every key's line for as long as it takes, holding none of them meanwhile.
    pub async fn acquire(self) -> Result<Guards> {
        self.take(Wait::Forever).await
    }

    /// Takes the keys if all are free. Otherwise the error is [`Error::Held`](crate::Error::Held).
    pub async fn try_acquire(self) -> Result<Guards> {
        self.take(Wait::No).await
    }

    /// Waits for at most `limit`, and then gives [`Error::Held`](crate::Error::Held).
    pub async fn acquire_within(self, limit: Duration) -> Result<Guards> {
        self.take(Wait::at_most(limit)).await
    }

    async fn take(self, wait: Wait) -> Result<Guards> {
        let request = AcquireAllRequest {
            owner: self.terms.owner(&self.client),
            ttl: self.terms.ttl.map(to_proto),
            max_hold: self.terms.max_hold.map(to_proto),
            metadata: self.terms.metadata,
            ..self.request
        };
        let guards = acquisition::acquire(&self.client, request, wait, self.on_wait).await?;
        Ok(guards.into_iter().collect())
    }
}

/// The options of [`Client::claim`].
#[derive(Clone, Debug)]
#[must_use]
pub struct ClaimBuilder {
    client: Client,
    keys: Vec<String>,
    request: ClaimRequest,
    terms: Terms,
    count: usize,
}

impl ClaimBuilder {
    terms_setters!(terms);

    /// The most keys to take. The default is all that are free.
    pub fn count(self, count: u32) -> Self {
        Self { count: count as usize, ..self }
    }

    /// Passes over keys that were released with this mark and
    /// [`Report::succeeded`](crate::Report::succeeded).
    pub fn once(mut self, mark: impl Into<String>) -> Self {
        self.request.once = mark.into();
        self
    }

    /// How long the `once` mark stays done. The default is until an operator forgets it.
    pub fn remember(mut self, remember: Duration) -> Self {
        self.request.remember = Some(to_proto(remember));
        self
    }

    /// Takes the free keys, which may be none. It never waits. If it fails or is cancelled, it
    /// releases whatever it had taken.
    pub async fn try_acquire(self) -> Result<Guards> {
        let request = ClaimRequest {
            owner: self.terms.owner(&self.client),
            ttl: self.terms.ttl.map(to_proto),
            max_hold: self.terms.max_hold.map(to_proto),
            metadata: self.terms.metadata,
            ..self.request
        };
        let mut guards = Vec::new();
        for keys in self.keys.chunks(MAX_BATCH) {
            let count = (self.count - guards.len()).min(keys.len()) as i32;
            if count == 0 {
                break;
            }
            let request = ClaimRequest { keys: keys.to_vec(), count, ..request.clone() };
            guards.extend(acquisition::acquire(&self.client, request, Wait::No, None).await?);
        }
        Ok(guards.into_iter().collect())
    }
}

impl Asking for AcquireAllRequest {
    fn keys(&self) -> &[String] {
        &self.keys
    }

    fn max_hold(&self) -> Option<prost_types::Duration> {
        self.max_hold
    }

    fn for_attempt(&self, lease_id: &str, wait: Duration) -> Self {
        Self { lease_id: lease_id.to_owned(), wait: Some(to_proto(wait)), ..self.clone() }
    }

    fn granted(response: AcquireAllResponse) -> (Vec<Lease>, Option<prost_types::Duration>) {
        (response.leases, response.valid_for)
    }
}

impl Asking for ClaimRequest {
    const PARTIAL: bool = true;

    fn keys(&self) -> &[String] {
        &self.keys
    }

    fn max_hold(&self) -> Option<prost_types::Duration> {
        self.max_hold
    }

    fn for_attempt(&self, lease_id: &str, _: Duration) -> Self {
        Self { lease_id: lease_id.to_owned(), ..self.clone() }
    }

    fn granted(response: ClaimResponse) -> (Vec<Lease>, Option<prost_types::Duration>) {
        (response.leases, response.valid_for)
    }
}
