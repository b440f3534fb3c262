//! Finds the primary among the hosts, and connects to it as libpq would.

mod client;
mod login;
mod protection;
mod relay;
mod route;
mod tls;

use std::{collections::HashMap, net::SocketAddr, sync::Mutex, time::Duration};

pub use client::{Client, Listener};
use futures_util::{StreamExt, stream::FuturesUnordered};
use leasehold_proto::dns::Name;
pub use protection::Protection;
pub use relay::Relay;
use route::Route;
use sqlx::Row;
use tokio::{
    task::spawn_blocking,
    time::{sleep, timeout},
};

use super::{
    Error,
    conninfo::{ConnInfo, Host, Source, Target},
};
use crate::sync::Locked;

/// For each address, and for a name's first lookup. A slower lookup serves a later connection.
const CONNECT_DEADLINE: Duration = Duration::from_secs(3);
/// For a caller that connects only once. A resolver gives each name server 5 s.
const WHOLE_LOOKUP: Duration = Duration::from_secs(30);
const TRY_OTHERS_EVERY: Duration = Duration::from_secs(1);

/// A connection to a host that takes writes.
pub struct Session<C> {
    pub client: C,
    /// The relay must be kept for as long as the client.
    pub relay: Option<Relay>,
    pub protection: Protection,
    pub read_committed: bool,
    /// Whether no pooler is in the way. Postgres then got this client's name when the session
    /// began, whereas a pooler sets the name later, or gives its own.
    pub is_direct: bool,
    /// When that Postgres started, which tells it from any other.
    pub postmaster: String,
    pub target: Target,
    /// The session's pid, and a second since 1970 by which it had begun.
    pub process: (i32, i64),
}

/// Why a host gave no session.
#[derive(Debug, thiserror::Error)]
pub enum Miss {
    #[error("it is read-only")]
    ReadOnly,
    #[error("no answer")]
    Silent,
    #[error("{}", super::error::plainly(.0))]
    Failed(#[from] sqlx::Error),
}

pub struct Hosts {
    source: Source,
    /// The index of the host to try first.
    first: Mutex<usize>,
    /// The address that last led to a primary.
    last_address: Mutex<Option<SocketAddr>>,
    names: Mutex<HashMap<(String, u16), Name>>,
}

impl Hosts {
    pub fn new(source: Source) -> Self {
        let (first, last_address, names) = Default::default();
        Self { source, first, last_address, names }
    }

    /// The hosts and the secrets as they are now.
    pub async fn read(&self) -> Result<ConnInfo, Error> {
        let source = self.source.clone();
        spawn_blocking(move || source.read()).await.map_err(|_| sqlx::Error::WorkerCrashed)?
    }

    pub async fn primary<C: Client>(&self) -> Result<Session<C>, Error> {
        // The connection string was sound at the start, so a file has changed and may change again.
        let info = self.read().await.map_err(|error| Error::NoPrimary(error.to_string()))?;
        let (first, count) = (*self.first.locked(), info.targets.len());
        let mut causes = Vec::new();
        for index in (first..first + count).map(|index| index % count) {
            let target = &info.targets[index];
            let found = tokio::select! {
                session = self.reach(target, CONNECT_DEADLINE) => session.map(|session| (index, session)),
                found = self.await_promotion(&info.targets, index) => Ok(found),
            };
            match found {
                Ok((index, session)) => {
                    *self.first.locked() = index;
                    return Ok(session);
                }
                Err(miss) => causes.push(format!("{target}: {miss}")),
            }
            // Connections that begin meanwhile need not wait for this host too.
            let first = &mut *self.first.locked();
            if *first == index {
                *first = (index + 1) % count;
            }
        }
        Err(Error::NoPrimary(causes.join("; ")))
    }

    /// Keeps trying the other hosts while one is slow to answer, as a primary that has died is.
    async fn await_promotion<C: Client>(
        &self,
        targets: &[Target],
        slow: usize,
    ) -> (usize, Session<C>) {
        let others = targets.iter().enumerate().filter(|(index, _)| *index != slow);
        let mut tries = FuturesUnordered::from_iter(others.map(|(index, target)| async move {
            loop {
                sleep(TRY_OTHERS_EVERY).await;
                if let Ok(session) = self.reach(target, CONNECT_DEADLINE).await {
                    return (index, session);
                }
            }
        }));
        match tries.next().await {
            Some(found) => found,
            None => std::future::pending().await,
        }
    }

    /// Connects to one host, however slow the lookup of its name.
    pub async fn visit<C: Client>(&self, target: &Target) -> Result<Session<C>, Miss> {
        self.reach(target, WHOLE_LOOKUP).await
    }

    /// Tries each of a host's addresses. `patience` is for the first lookup of its name.
    async fn reach<C: Client>(
        &self,
        target: &Target,
        patience: Duration,
    ) -> Result<Session<C>, Miss> {
        let mut routes = self.routes(target, patience).await?;
        let last = *self.last_address.locked();
        routes.sort_by_key(|route| route.address() != last);
        let mut worst = Miss::Silent;
        for route in routes {
            match timeout(CONNECT_DEADLINE, session(target, &route)).await {
                Ok(Ok(session)) => {
                    *self.last_address.locked() = route.address();
                    return Ok(session);
                }
                // What a Postgres said tells more than that another address has none.
                Ok(Err(miss))
                    if matches!(worst, Miss::Silent | Miss::Failed(sqlx::Error::Io(_))) =>
                {
                    worst = miss;
                }
                _ => {}
            }
        }
        Err(worst)
    }

    async fn routes(&self, target: &Target, patience: Duration) -> sqlx::Result<Vec<Route>> {
        let port = target.port;
        Ok(match &target.host {
            Host::Socket(directory) => vec![Route::socket(directory)],
            Host::Address(address, _) => vec![Route::Tcp((*address, port).into())],
            Host::Name(host) => {
                let name = (self.names.locked().entry((host.to_string(), port)))
                    .or_insert_with(|| Name::new(host, port))
                    .clone();
                name.addresses(patience).await?.into_iter().map(Route::Tcp).collect()
            }
        })
    }
}

async fn session<C: Client>(target: &Target, route: &Route) -> Result<Session<C>, Miss> {
    let (mut client, relay, protection) = route::connect::<C>(target, route).await?;
    let rows = client.ask(
        "SELECT current_setting('transaction_read_only') = 'off',
                current_setting('transaction_isolation') = 'read committed',
                extract(epoch FROM pg_postmaster_start_time())::text,
                (SELECT setting FROM pg_settings WHERE name = 'application_name' AND source = 'client'),
                pg_backend_pid(), ceil(extract(epoch FROM now()))::bigint",
    );
    let row = rows.await?.pop().ok_or(sqlx::Error::RowNotFound)?;
    if !row.try_get::<bool, _>(0)? {
        return Err(Miss::ReadOnly);
    }
    let (read_committed, postmaster) = (row.try_get(1)?, row.try_get(2)?);
    let is_direct = row.try_get::<Option<&str>, _>(3)? == Some(target.application_name.as_str());
    let (process, target) = ((row.try_get(4)?, row.try_get(5)?), target.clone());
    Ok(Session {
        client,
        relay,
        protection,
        read_committed,
        is_direct,
        postmaster,
        target,
        process,
    })
}
