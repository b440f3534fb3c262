//! An issuer's latest keys, which a task keeps fresh and shares through the database.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, SetOnce, mpsc, watch};
use tokio::time::{Instant, timeout};

use super::{KeySet, KeySource};
use crate::store::{self, Store};
use crate::{limits, reload};

/// How often keys are fetched unasked, and so how long a withdrawn key is still trusted.
const FETCH_EVERY: Duration = Duration::from_secs(60);
const READ_FILE_EVERY: Duration = Duration::from_secs(1);
/// The rest after a fetch that failed or that a call asked for. It bounds the issuer's load.
const REST: Duration = Duration::from_secs(5);
/// An issuer that is back still counts as down for this long, while holders get new JWTs.
const CATCH_UP: Duration = Duration::from_secs(300);
/// Calls that may wait for one fetch. Nobody knows yet who sent them.
const MOST_WAITING: usize = 1000;

/// The task ends with the last clone.
#[derive(Clone)]
pub(super) struct Keyring {
    state: watch::Receiver<State>,
    asks: mpsc::Sender<()>,
    waiting: Arc<Semaphore>,
    is_fetched: bool,
}

#[derive(Clone, Default)]
struct State {
    /// The last good keys, and when the issuer gave them.
    keys: Option<(Arc<KeySet>, Instant)>,
    /// Why the latest attempt failed, if it did.
    failure: Option<String>,
    failed_at: Option<Instant>,
    rests_until: Option<Instant>,
}

impl Keyring {
    pub(super) fn open(source: KeySource, store: Arc<SetOnce<Store>>) -> Self {
        let (sender, state) = watch::channel(State::default());
        let (asks, asked) = mpsc::channel(1);
        let is_fetched = source.url().is_some();
        tokio::spawn(async move {
            tokio::select! {
                () = keep_fresh(&source, &sender, asked) => {}
                never = share(&source, &sender, &store) => match never {},
            }
        });
        Self { state, asks, waiting: Arc::new(Semaphore::new(MOST_WAITING)), is_fetched }
    }

    /// The keys, and whether the issuer is down. A file tells nothing about that.
    pub(super) fn present(&self) -> (Option<Arc<KeySet>>, bool) {
        let state = self.state.borrow();
        let is_down = self.is_fetched && state.failed_at.is_some_and(|at| at.elapsed() < CATCH_UP);
        (state.keys.as_ref().map(|(keys, _)| keys.clone()), is_down)
    }

    /// Asks for the keys and waits for news. False if it is too soon to ask.
    pub(super) async fn refresh(&self) -> bool {
        let mut state = self.state.clone();
        let may_ask = {
            let state = state.borrow_and_update();
            state.failure.is_none() && state.rests_until.is_none_or(|end| end <= Instant::now())
        };
        let Some(_place) = self.waiting.try_acquire().ok().filter(|_| may_ask) else {
            return false;
        };
        // If the channel is full, another call has asked.
        let _ = self.asks.try_send(());
        state.changed().await.is_ok()
    }
}

async fn keep_fresh(
    source: &KeySource,
    state: &watch::Sender<State>,
    mut asks: mpsc::Receiver<()>,
) {
    let issuer = source.issuer.as_str();
    let record_failing = reload::gauge(format!("keys of {issuer}"));
    let (period, rest) = match source.url() {
        Some(_) => (FETCH_EVERY, REST),
        None => (READ_FILE_EVERY, READ_FILE_EVERY),
    };
    let mut was_asked = false;
    loop {
        let (result, now) = (source.read().await, Instant::now());
        let pause = if result.is_ok() { period } else { rest };
        record_failing(result.is_err());
        // This reading answers those who asked meanwhile.
        let _ = asks.try_recv();
        state.send_modify(|state| {
            state.rests_until = was_asked.then(|| now + rest);
            match result {
                Ok(keys) => {
                    let is_same = state.keys.as_ref().is_some_and(|(old, _)| old.text == keys.text);
                    if state.failure.take().is_some() || !is_same {
                        tracing::info!(issuer, keys = keys.count(), "read an issuer's keys");
                    }
                    state.keys = Some((Arc::new(keys), now));
                }
                Err(cause) => {
                    if state.failure.as_ref() != Some(&cause) {
                        tracing::warn!(issuer, cause, "cannot read an issuer's keys");
                    }
                    (state.failure, state.failed_at) = (Some(cause), Some(now));
                }
            }
        });
        was_asked = match timeout(pause, asks.recv()).await {
            Ok(None) => return record_failing(false),
            asked => asked.is_ok(),
        };
    }
}

/// Keeps fetched keys in the database, for a server that starts while the issuer is down.
async fn share(
    source: &KeySource,
    state: &watch::Sender<State>,
    store: &SetOnce<Store>,
) -> Infallible {
    let Some(url) = source.url() else { return std::future::pending().await };
    let (store, mut changes) = (store.wait().await, state.subscribe());
    loop {
        match exchange(url, state, store).await {
            Ok(()) => drop(changes.changed().await),
            Err(cause) => {
                tracing::debug!(issuer = source.issuer, %cause, "cannot share an issuer's keys");
                tokio::time::sleep(REST).await;
            }
        }
    }
}

async fn exchange(
    url: &str,
    state: &watch::Sender<State>,
    store: &Store,
) -> Result<(), store::Error> {
    let State { keys, failure, .. } = state.borrow().clone();
    if let Some((keys, fetched)) = &keys {
        store.save_issuer_keys(url, &keys.text, fetched.elapsed()).await?;
        if failure.is_none() {
            return Ok(());
        }
    }
    let stored = store.issuer_keys(url, limits::ISSUER_OUTAGE).await?.and_then(|(text, age)| {
        Some((KeySet::parse(text).ok()?, Instant::now().checked_sub(age)?))
    });
    let Some((stored, fetched)) = stored else { return Ok(()) };
    state.send_if_modified(|state| {
        let own = state.keys.as_ref();
        let is_news = own.is_none_or(|(own, at)| own.text != stored.text && *at < fetched);
        if is_news {
            state.keys = Some((Arc::new(stored), fetched));
        }
        is_news
    });
    Ok(())
}
