//! A server's life: the parts are wired, the database is awaited, and at the end all is drained.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use humantime::format_duration;
use leasehold_proto::text::quoted;
use tokio::net::TcpListener;
use tokio::sync::SetOnce;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::api::Api;
use crate::auth::{Authenticator, Callers};
use crate::engine::{self, Engine};
use crate::net::{self, Health, Listener, Router, Tls};
use crate::shares::Shares;
use crate::store::{self, Repaired, Store};
use crate::telemetry::{Telemetry, logs};
use crate::{Error, Settings};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(1);

/// How often the log repeats that the database is awaited, while the cause stays the same.
const REMINDER: Duration = Duration::from_secs(30);

impl Settings {
    /// Checks the files that the settings name.
    pub fn check(&self) -> Result<(), Error> {
        self.callers_file.as_deref().map(Callers::check).transpose().map_err(Error::Settings)?;
        self.tls.as_ref().map(Tls::check).transpose().map_err(Error::Settings)?;
        Ok(())
    }

    /// Checks that a server could start, and listens on its address.
    pub async fn bind(&self) -> Result<TcpListener, Error> {
        self.database()?;
        self.check()?;
        net::bind(self).await
    }
}

/// Serves on `listener` until `stop` completes, then drains for at most a few seconds. Leases stay.
///
/// A database that cannot be reached is waited for; meanwhile calls get `UNAVAILABLE`. This installs
/// the process's meter provider, and a logger unless there is one.
pub async fn serve(
    settings: Settings,
    listener: TcpListener,
    stop: impl Future<Output = ()>,
) -> Result<(), Error> {
    logs::install(&settings);
    let address = listener
        .local_addr()
        .map_err(|source| Error::Listen { address: settings.listen.clone(), source })?;
    net::check_exposure(&settings, address)?;
    let telemetry = Telemetry::install(&settings).map_err(Error::Settings)?;
    let ready_store = Arc::new(SetOnce::new());
    let authenticator =
        Authenticator::new(&settings, ready_store.clone()).map_err(Error::Settings)?;
    let tls = settings.tls.clone().map(Tls::follow).transpose().map_err(Error::Settings)?;
    announce(&settings, address);

    let store = open_store(&settings)?;
    store.take_seat(address);
    let shares = Shares::new(settings.namespace_caps.clone());
    let engine = Engine::new(store.clone(), &shares, engine_options(&settings));
    let stopping = CancellationToken::new();
    let health = Health::new(engine.readiness(), stopping.clone());
    let api = Api::new(engine.clone(), settings.max_ttl);
    let router = Router::new(&settings, api, authenticator, health, &telemetry);
    let mut listener = Listener::new(listener, tls, router, &settings, &shares);

    let start = async {
        patiently(None, || store.prepare(settings.migrate)).await?;
        engine.start().await;
        let _ = ready_store.set(store.clone());
        if let Ok(Some(cause)) = store.blind_spot().await {
            let remedy = "so grants pause after every start of Postgres, until it is known to have lost nothing";
            tracing::warn!(cause, "the signs of a rewind cannot all be seen, {remedy}");
        }
        tracing::info!("the database is ready");
        std::future::pending::<Result<Infallible, Error>>().await
    };
    let result = tokio::select! {
        never = listener.accept() => match never {},
        failed = start => failed.map(|never| match never {}),
        () = stop => Ok(()),
    };

    tracing::info!("stopping");
    stopping.cancel();
    // First, or a closed connection would look like a waiter that gave up its place.
    engine.drain();
    // Leaving begins before the address is freed, which a successor takes as proof of this server's end.
    tokio::join!(biased; store.leave(), listener.drain());
    telemetry.finish().await;
    result
}

/// Brings the schema up to date, waiting up to `patience` for the database. With `grant_to`, that
/// role gets what a server needs, short of changing the schema.
pub async fn migrate(
    settings: &Settings,
    grant_to: Option<&str>,
    patience: Duration,
) -> Result<(), Error> {
    logs::install(settings);
    let store = open_store(settings)?;
    patiently(Instant::now().checked_add(patience), || store.prepare(true)).await?;
    if let Some(role) = grant_to {
        store.grant_to(role).await.map_err(|error| Error::Database(error.to_string()))?;
    }
    Ok(())
}

/// Mends a schema that `doctor` finds damaged, waiting up to `patience` for the database. It gives a
/// line for each thing that it did, which may quote users' text, and none if the schema was whole.
pub async fn repair(settings: &Settings, patience: Duration) -> Result<Vec<String>, Error> {
    logs::install(settings);
    let store = open_store(settings)?;
    let repaired = patiently(Instant::now().checked_add(patience), || store.repair()).await?;
    let Some(Repaired { flaw, merged }) = repaired else { return Ok(Vec::new()) };
    let mut lines = vec![format!("found: {flaw}")];
    lines.extend(merged.iter().map(|(key, is_disabled)| {
        let state = if *is_disabled { ", which is disabled" } else { "" };
        format!("merged the rows of {}{state}", quoted(key))
    }));
    lines.push(format!("repaired; grants pause for {}", format_duration(settings.recovery_pause)));
    Ok(lines)
}

fn announce(settings: &Settings, address: std::net::SocketAddr) {
    let (tls, authentication) = (settings.tls.is_some(), settings.authenticates());
    let version = env!("CARGO_PKG_VERSION");
    tracing::info!(%address, tls, authentication, version, "listening");
    if address.ip().to_canonical().is_loopback() {
        return;
    }
    if !authentication {
        tracing::warn!("authentication is off: anyone who reaches this port can revoke any lock");
    } else if !tls {
        tracing::warn!("TLS is off: API keys cross the network unencrypted unless a proxy adds it");
    }
}

pub(crate) fn open_store(settings: &Settings) -> Result<Store, Error> {
    let source = settings.database()?.clone();
    for note in source.read().into_iter().flat_map(|info| info.notes) {
        tracing::info!("{note}");
    }
    let options = store::Options {
        source,
        connections: settings.database_connections,
        migrate: settings.migrate,
        recovery_pause: settings.recovery_pause,
        max_namespaces: settings.max_namespaces,
    };
    Store::new(options).map_err(|error| Error::Settings(error.to_string()))
}

fn engine_options(settings: &Settings) -> engine::Options {
    engine::Options {
        max_waiters_per_key: settings.max_waiters_per_key,
        max_calls: settings.max_calls,
        max_watchers: settings.max_watchers,
        history_age: settings.history_age,
        history_events: settings.history_events,
    }
}

/// Repeats `attempt` while it fails in a way that waiting may cure.
async fn patiently<T, F: Future<Output = Result<T, store::Error>>>(
    give_up: Option<Instant>,
    attempt: impl Fn() -> F,
) -> Result<T, Error> {
    let mut pause = FIRST_RETRY;
    let mut logged: Option<(String, Instant)> = None;
    loop {
        let error = match attempt().await {
            Ok(result) => return Ok(result),
            Err(error) => error,
        };
        let cause = error.with_advice();
        if !error.is_transient() || give_up.is_some_and(|time| Instant::now() >= time) {
            return Err(Error::Database(cause));
        }
        if logged.as_ref().is_none_or(|(last, time)| *last != cause || time.elapsed() > REMINDER) {
            tracing::warn!(cause, "waiting for the database");
            logged = Some((cause, Instant::now()));
        }
        tokio::time::sleep(pause).await;
        pause = LONGEST_RETRY.min(pause * 2);
    }
}
