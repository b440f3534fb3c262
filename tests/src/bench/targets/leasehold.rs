//! Leasehold servers with default settings, and the calls made to them.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use leasehold_proto::v1::lock_service_client::LockServiceClient;
use leasehold_proto::v1::{AcquireRequest, ClaimRequest, ClaimResponse, ReleaseRequest};
use tonic::transport::Channel;

use super::{Grant, StockPostgres, lease_id};
use crate::bench::usage::Processes;
use crate::{Database, Server, seconds};

pub type Locks = LockServiceClient<Channel>;

pub const TTL_SECONDS: i64 = 60;
const WAIT_SECONDS: i64 = 3600;
const OWNER: &str = "bench";

pub struct Leasehold {
    pub servers: Vec<Server>,
    pub database: Database,
    postgres: Vec<u32>,
}

impl Leasehold {
    pub async fn start(postgres: &StockPostgres, servers: usize) -> Self {
        Self::start_on(postgres, postgres.database().await, servers).await
    }

    pub async fn start_on(postgres: &StockPostgres, database: Database, servers: usize) -> Self {
        let url = database.url();
        let servers = join_all((0..servers).map(|_| Server::start(&url))).await;
        Self { servers, database, postgres: postgres.pids() }
    }

    /// Starts another build of the server, such as an earlier release.
    pub async fn start_program(program: &Path, postgres: &StockPostgres, servers: usize) -> Self {
        let database = postgres.database().await;
        let start = |_| Server::builder(&database.url()).program(program).start();
        let servers = join_all((0..servers).map(start)).await;
        Self { servers, database, postgres: postgres.pids() }
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.servers.iter().map(Server::address).collect()
    }

    pub fn processes(&self) -> Processes {
        let servers = self.servers.iter().map(Server::pid).collect();
        Processes { servers, postgres: self.postgres.clone() }
    }
}

pub async fn acquire(locks: &mut Locks, key: &str) -> Result<Grant> {
    let request = AcquireRequest {
        key: key.into(),
        owner: OWNER.into(),
        ttl: seconds(TTL_SECONDS),
        wait: seconds(WAIT_SECONDS),
        lease_id: lease_id(),
        ..Default::default()
    };
    let response = locks.acquire(request).await.context("Acquire")?.into_inner();
    let token = response.lease.context("a grant has no lease")?.token;
    Ok(Grant { token, secret: response.lease_id })
}

pub async fn release(locks: &mut Locks, key: &str, grant: Grant) -> Result<()> {
    let request = ReleaseRequest { key: key.into(), lease_id: grant.secret, ..Default::default() };
    let response = locks.release(request).await.context("Release")?.into_inner();
    ensure!(response.released, "the lease on {key} was lost before its release");
    Ok(())
}

/// Claims keys that must all be free.
pub async fn claim_all(locks: &mut Locks, keys: Vec<String>, ttl: i64) -> Result<ClaimResponse> {
    let wanted = keys.len();
    let request = ClaimRequest {
        keys,
        owner: OWNER.into(),
        ttl: seconds(ttl),
        lease_id: lease_id(),
        ..Default::default()
    };
    let response = locks.claim(request).await.context("Claim")?.into_inner();
    let taken = response.leases.len();
    ensure!(taken == wanted, "Claim took {taken} of {wanted} free keys");
    Ok(response)
}
