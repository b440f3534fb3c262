//! An etcd cluster with default settings, and the few calls of its API that a lock needs.

use std::env;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use http::uri::PathAndQuery;
use prost::Message;
use tempfile::TempDir;
use tonic::client::Grpc;
use tonic::transport::Channel;
use tonic_prost::ProstCodec;

use super::Grant;
use crate::{Port, Process, channel, command, eventually_some};

/// Outlasts any run, so that etcd spends nothing on renewals.
const LEASE_SECONDS: i64 = 24 * 3600;

pub struct Etcd {
    /// Clients call the leader, which spares them a hop.
    pub leader: SocketAddr,
    pub version: String,
    nodes: Vec<Process>,
    _ports: Vec<[Port; 2]>,
    _directory: TempDir,
}

impl Etcd {
    pub async fn start(program: &Path, nodes: usize) -> Result<Self> {
        let output = command(program).arg("--version").output().await;
        let output = output.with_context(|| format!("cannot run {program:?} (see --etcd)"))?;
        let output = String::from_utf8_lossy(&output.stdout);
        let version = output.lines().find_map(|line| line.strip_prefix("etcd Version: "));
        let version = version.with_context(|| format!("{program:?} is not etcd"))?.into();

        let directory = TempDir::with_prefix("leasehold-test-")?;
        let ports: Vec<_> = (0..nodes).map(|_| [Port::reserve(), Port::reserve()]).collect();
        let urls =
            |node: usize| ports[node].each_ref().map(|port| format!("http://{}", port.address()));
        let members: Vec<_> = (0..nodes).map(|node| format!("{node}={}", urls(node)[1])).collect();
        let start = |node: usize| {
            let ([url, peer], name, mut etcd) = (urls(node), node.to_string(), command(program));
            for (name, _) in env::vars_os() {
                if name.to_string_lossy().starts_with("ETCD_") && name != "ETCD_UNSUPPORTED_ARCH" {
                    etcd.env_remove(name);
                }
            }
            etcd.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
            etcd.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
            etcd.args(["--name", &name, "--initial-cluster", &members.join(",")]);
            // Under load it would otherwise spend time on a warning for every slow request.
            etcd.args(["--log-level", "error", "--data-dir"]).arg(directory.path().join(name));
            Process::spawn(&mut etcd)
        };
        let mut nodes: Vec<_> = (0..nodes).map(start).collect();
        let leader = eventually_some("etcd to elect a leader", async || {
            for (node, [port, _]) in nodes.iter_mut().zip(&ports) {
                if !node.is_running() {
                    return Some(Err(anyhow!("etcd ended while starting: {}", node.stderr())));
                }
                if leads(port.address()).await.unwrap_or(false) {
                    return Some(Ok(port.address()));
                }
            }
            None
        });
        let leader = leader.await?;
        Ok(Self { leader, version, nodes, _ports: ports, _directory: directory })
    }

    pub fn pids(&self) -> Vec<u32> {
        self.nodes.iter().map(Process::pid).collect()
    }
}

async fn leads(node: SocketAddr) -> Result<bool> {
    let mut session = Session::open(channel(node)).await?;
    let status: StatusResponse = session.call("/etcdserverpb.Maintenance/Status", ()).await?;
    Ok(status.header.is_some_and(|header| header.member_id == status.leader))
}

/// A client with a lease of its own: etcd takes callers with the same lease for one holder.
pub struct Session {
    grpc: Grpc<Channel>,
    lease: i64,
}

impl Session {
    pub async fn open(channel: Channel) -> Result<Self> {
        let mut session = Self { grpc: Grpc::new(channel), lease: 0 };
        let request = LeaseGrantRequest { ttl: LEASE_SECONDS };
        let granted: LeaseGrantResponse =
            session.call("/etcdserverpb.Lease/LeaseGrant", request).await?;
        Ok(Self { lease: granted.id, ..session })
    }

    /// The store's revision serves as the token: the previous holder's Unlock has raised it.
    pub async fn lock(&mut self, key: &str) -> Result<Grant> {
        let request = LockRequest { name: key.into(), lease: self.lease };
        let locked: LockResponse = self.call("/v3lockpb.Lock/Lock", request).await?;
        let token = locked.header.context("a grant has no header")?.revision;
        Ok(Grant { token, secret: locked.key })
    }

    pub async fn unlock(&mut self, grant: Grant) -> Result<()> {
        self.call("/v3lockpb.Lock/Unlock", UnlockRequest { key: grant.secret }).await
    }

    async fn call<T: Message + Default + 'static>(
        &mut self,
        path: &'static str,
        request: impl Message + 'static,
    ) -> Result<T> {
        self.grpc.ready().await?;
        let (request, route) = (tonic::Request::new(request), PathAndQuery::from_static(path));
        let response = self.grpc.unary(request, route, ProstCodec::default()).await;
        Ok(response.context(path)?.into_inner())
    }
}

#[derive(Message)]
struct LeaseGrantRequest {
    #[prost(int64, tag = "1")]
    ttl: i64,
}

#[derive(Message)]
struct LeaseGrantResponse {
    #[prost(int64, tag = "2")]
    id: i64,
}

#[derive(Message)]
struct LockRequest {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(int64, tag = "2")]
    lease: i64,
}

#[derive(Message)]
struct LockResponse {
    #[prost(message, optional, tag = "1")]
    header: Option<ResponseHeader>,
    #[prost(string, tag = "2")]
    key: String,
}

#[derive(Message)]
struct StatusResponse {
    #[prost(message, optional, tag = "1")]
    header: Option<ResponseHeader>,
    #[prost(uint64, tag = "4")]
    leader: u64,
}

#[derive(Message)]
struct ResponseHeader {
    #[prost(uint64, tag = "2")]
    member_id: u64,
    #[prost(int64, tag = "3")]
    revision: i64,
}

#[derive(Message)]
struct UnlockRequest {
    #[prost(string, tag = "1")]
    key: String,
}
