//! What the cases share.

use std::time::{Duration, SystemTime};

use leasehold_proto::v1::{Event, HistoryRequest, Lease, RevokeRequest};
use leasehold_tests::conformance::Driver;
use leasehold_tests::conformance::protocol::{Ask, Kind, Task, Work};
use leasehold_tests::{Cluster, Proxy, ReverseProxy, Server, eventually, eventually_some, within};
use tokio::process::Command;

/// A TTL that renewals keep alive even on a loaded machine.
pub const SHORT: Duration = Duration::from_secs(4);
/// A TTL that outlasts a test's patience, so that only a release can free the key.
pub const LONG: Duration = Duration::from_secs(600);

/// A client under test.
pub struct Client {
    pub speaks: Speaks,
    pub driver: Box<dyn Fn() -> Command>,
}

pub enum Speaks {
    Grpc,
    Json,
}

impl Client {
    pub async fn start(&self, endpoints: &str) -> Driver {
        Driver::start(self.command(), endpoints).await
    }

    pub async fn start_in(&self, namespace: &str, endpoints: &str) -> Driver {
        let mut driver = self.command();
        driver.env("LEASEHOLD_NAMESPACE", namespace);
        Driver::start(driver, endpoints).await
    }

    fn command(&self) -> Command {
        let mut driver = (self.driver)();
        driver.env("no_proxy", "*").env("NO_PROXY", "*");
        driver
    }

    /// The endpoint at which the proxy takes what this client speaks.
    pub fn way_through(&self, proxy: &ReverseProxy) -> String {
        match self.speaks {
            Speaks::Grpc => proxy.endpoint(),
            Speaks::Json => proxy.url(""),
        }
    }
}

/// An acquisition that waits for as long as it takes.
pub fn lock(key: &str, ttl: Duration) -> Ask {
    Ask { key: key.into(), ttl: ttl.as_secs_f64(), ..Default::default() }
}

pub fn try_lock(key: &str, ttl: Duration) -> Ask {
    Ask { wait: Some(0.0), ..lock(key, ttl) }
}

pub fn task(kind: Kind, keys: &[&str], ttl: Duration, work: Work) -> Task {
    let keys = keys.iter().copied().map(String::from).collect();
    Task { kind, keys, ttl: ttl.as_secs_f64(), limit: None, count: None, once: None, work }
}

/// One server, and a client that is connected to it through a faulty link.
pub struct Stage {
    pub driver: Driver,
    pub link: Proxy,
    pub server: Server,
    pub cluster: Cluster,
}

impl Stage {
    pub async fn start(client: &Client) -> Self {
        let mut cluster = Cluster::start(1).await;
        let server = cluster.servers.remove(0);
        let link = Proxy::start(server.address()).await;
        let driver = client.start(&link.endpoint()).await;
        // A fault should strike a call, and not the handshake before it.
        driver.take(lock("first call", LONG)).await.release().await;
        Self { driver, link, server, cluster }
    }

    /// Waits until the key has a holder.
    pub async fn holder(&self, key: &str) -> Lease {
        eventually_some("the grant", async || self.server.lock(key).await.holders.pop()).await
    }

    pub async fn expiry(&self, key: &str) -> SystemTime {
        self.holder(key).await.expire_time.unwrap().try_into().unwrap()
    }

    pub async fn revoke(&self, lease: Lease, immediate: bool) {
        let Lease { key, token, .. } = lease;
        let request = RevokeRequest { key, token, immediate, ..Default::default() };
        within("Revoke", self.server.admin().revoke(request)).await.unwrap();
    }

    pub async fn last_event(&self, key: &str) -> Event {
        let request = HistoryRequest { key: key.into(), ..Default::default() };
        self.server.calls().history(request).await.remove(0).remove(0)
    }
}

/// Waits until those in line for the key are these owners, in this order.
pub async fn wait_for_line(server: &Server, key: &str, owners: &[&str]) {
    let mut shown = Vec::new();
    eventually(&format!("the line to be {owners:?}"), async || {
        let waiters = server.lock(key).await.waiters;
        let line: Vec<_> = waiters.into_iter().map(|waiter| waiter.owner).collect();
        if line != shown {
            eprintln!("the line is {line:?}");
            shown = line;
        }
        shown == owners
    })
    .await;
}
