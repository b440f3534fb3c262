//! What only the Rust client does. The conformance suite has what every client must do.

mod connecting;
mod election;
mod environment;
mod examples;
mod guards;
mod jobs;
mod layer;
mod layer_bodies;
mod locker;
mod operating;
mod several;
mod telemetry;
mod watch;

use std::time::Duration;

use leasehold_client::proto::Event;
use leasehold_client::{Client, Guard};
use leasehold_tests::{Cluster, Proxy, Server, eventually};

const SECOND: Duration = Duration::from_secs(1);
/// A TTL that renewals keep alive even on a loaded machine.
const SHORT: Duration = Duration::from_secs(3);
/// A TTL that outlasts a test's patience, so that only a release can free the key.
const LONG: Duration = Duration::from_secs(600);

fn client(endpoints: String) -> Client {
    Client::builder(endpoints).build().unwrap()
}

/// One server, with a client that reaches it directly and one that goes through a faulty link.
struct Scene {
    cluster: Cluster,
    proxy: Proxy,
    direct: Client,
    proxied: Client,
}

impl Scene {
    async fn start() -> Self {
        let cluster = Cluster::start(1).await;
        let proxy = Proxy::start(cluster.servers[0].address()).await;
        let (direct, proxied) = (client(cluster.endpoints()), client(proxy.endpoint()));
        Self { cluster, proxy, direct, proxied }
    }

    fn server(&self) -> &Server {
        &self.cluster.servers[0]
    }

    async fn wait_until_free(&self, key: &str) {
        self.server().wait_until_free(key).await;
    }

    async fn last_event(&self, key: &str) -> Event {
        self.direct.history(key, 1).await.unwrap().remove(0)
    }
}

/// Waits until the guard has been renewed to beyond `time` from now.
async fn renewed_beyond(guard: &Guard, time: Duration) {
    let target = std::time::Instant::now() + time;
    eventually("renewals", async || {
        assert!(!guard.is_lost(), "the lease was lost");
        guard.deadline() > target
    })
    .await;
}
