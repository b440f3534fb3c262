//! What is measured, and one way to take a lock from each.

pub mod ceiling;
pub mod etcd;
pub mod leasehold;
mod postgres;
pub mod sql;

use std::net::SocketAddr;

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use leasehold_client::{Client, Guard};
use tonic::transport::{Channel, Endpoint};

pub use self::postgres::StockPostgres;
use super::usage::Processes;

#[derive(Clone, Copy)]
pub enum Target<'a> {
    Leasehold(&'a leasehold::Leasehold),
    Etcd(&'a etcd::Etcd),
    Sql(&'a sql::PlainSql),
    Ceiling(&'a ceiling::Ceiling),
}

impl Target<'_> {
    pub fn processes(self) -> Processes {
        let alone = |servers| Processes { servers, postgres: Vec::new() };
        match self {
            Self::Leasehold(leasehold) => leasehold.processes(),
            Self::Etcd(etcd) => alone(etcd.pids()),
            Self::Sql(sql) => Processes { servers: Vec::new(), postgres: vec![sql.postgres] },
            Self::Ceiling(ceiling) => alone(vec![ceiling.process.pid()]),
        }
    }

    /// As `lockers`, but each call to Leasehold goes to any of its servers, as behind a load balancer.
    pub async fn balanced_lockers(self, clients: usize, connections: usize) -> Result<Vec<Locker>> {
        let Self::Leasehold(leasehold) = self else {
            return self.lockers(clients, connections).await;
        };
        let (addresses, mut all) = (leasehold.addresses(), vec![Vec::new(); clients]);
        for address in &addresses {
            let channels =
                channels(&[*address], clients, connections.div_ceil(addresses.len())).await?;
            all.iter_mut()
                .zip(channels)
                .for_each(|(own, one)| own.push(leasehold::Locks::new(one)));
        }
        Ok(all.into_iter().map(Locker::Balanced).collect())
    }

    pub async fn lockers(self, clients: usize, connections: usize) -> Result<Vec<Locker>> {
        let addresses = match self {
            Self::Leasehold(leasehold) => leasehold.addresses(),
            Self::Etcd(etcd) => vec![etcd.leader],
            Self::Ceiling(ceiling) => vec![ceiling.port.address()],
            Self::Sql(sql) => {
                return Ok((0..clients).map(|_| Locker::Sql(sql.pool.clone())).collect());
            }
        };
        let channels = channels(&addresses, clients, connections).await?.into_iter();
        Ok(match self {
            Self::Etcd(_) => {
                let sessions = try_join_all(channels.map(etcd::Session::open)).await?;
                sessions.into_iter().map(Locker::Etcd).collect()
            }
            _ => channels.map(leasehold::Locks::new).map(Locker::Leasehold).collect(),
        })
    }
}

/// A channel for each client. They share connections, which are dealt out among the servers.
pub async fn channels(
    addresses: &[SocketAddr],
    clients: usize,
    connections: usize,
) -> Result<Vec<Channel>> {
    let mut open = Vec::new();
    let connections = connections.next_multiple_of(addresses.len()).min(clients);
    for address in addresses.iter().cycle().take(connections) {
        open.push(Endpoint::from_shared(format!("http://{address}"))?.connect().await?);
    }
    Ok(open.into_iter().cycle().take(clients).collect())
}

pub enum Locker {
    Leasehold(leasehold::Locks),
    Balanced(Vec<leasehold::Locks>),
    /// With the lease that it holds.
    Client(Client, Option<Box<Guard>>),
    Etcd(etcd::Session),
    Sql(sqlx::PgPool),
}

pub struct Grant {
    pub token: i64,
    /// What the release has to show.
    secret: String,
}

impl Locker {
    /// All but plain SQL wait for a key that is held.
    pub async fn acquire(&mut self, key: &str) -> Result<Grant> {
        match self {
            Self::Leasehold(locks) => leasehold::acquire(locks, key).await,
            Self::Balanced(all) => leasehold::acquire(any(all), key).await,
            Self::Client(client, held) => {
                let guard = held.insert(Box::new(client.lock(key).acquire().await?));
                Ok(Grant { token: guard.token(), secret: String::new() })
            }
            Self::Etcd(session) => session.lock(key).await,
            Self::Sql(pool) => sql::acquire(pool, key).await,
        }
    }

    pub async fn release(&mut self, key: &str, grant: Grant) -> Result<()> {
        match self {
            Self::Leasehold(locks) => leasehold::release(locks, key, grant).await,
            Self::Balanced(all) => leasehold::release(any(all), key, grant).await,
            Self::Client(_, held) => Ok(held.take().context("nothing is held")?.release().await?),
            Self::Etcd(session) => session.unlock(grant).await,
            Self::Sql(pool) => sql::release(pool, key, grant).await,
        }
    }
}

fn any<T>(all: &mut [T]) -> &mut T {
    &mut all[fastrand::usize(..all.len())]
}

/// A random UUID that costs no system call. Nothing here needs it to be secret.
fn lease_id() -> String {
    uuid::Builder::from_random_bytes(fastrand::u128(..).to_le_bytes()).into_uuid().to_string()
}
