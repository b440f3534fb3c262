//! Overload and bad input: memory stays bounded, nothing panics, and well-behaved holders keep
//! their leases. `LEASEHOLD_TEST_FULL_SIZE=1` runs these at full size.

mod arbitrary;
mod buffers;
mod connections;
mod floods;
mod isolation;

use std::time::Duration;

use leasehold_proto::v1::AcquireRequest;
use leasehold_tests::request::acquire;
use leasehold_tests::{Cluster, Server, seconds, size};

/// Runs `abuse` on two servers, beside a holder whose every renewal must succeed.
async fn withstand(abuse: impl AsyncFnOnce(&Cluster)) {
    withstand_within(size(256, 1024), abuse).await;
}

/// The same, where no server may grow by more than `megabytes`.
async fn withstand_within(megabytes: usize, abuse: impl AsyncFnOnce(&Cluster)) {
    let cluster = Cluster::start(2).await;
    let calls = cluster.servers[0].calls();
    let request = AcquireRequest { ttl: seconds(15), ..acquire("bystander", "bystander") };
    let grant = calls.acquire(request).await.unwrap();
    let memory = || cluster.servers.iter().map(Server::resident_memory).max().unwrap();
    let memory_limit = memory() + (megabytes << 20) as u64;

    let mut bystander = tokio::spawn({
        let (calls, grant) = (calls.clone(), grant.clone());
        async move {
            loop {
                calls.renew(&grant).await.expect("the bystander's renewal");
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
        }
    });
    let gauge = async {
        while memory() < memory_limit {
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    };
    tokio::select! {
        () = abuse(&cluster) => bystander.abort(),
        failure = &mut bystander => panic!("{failure:?}"),
        () = gauge => panic!("a server grew to {} MiB", memory() >> 20),
    }

    for server in &cluster.servers {
        server.calls().renew(&grant).await.unwrap();
        server.calls().take(&server.endpoint(), "afterwards").await;
        assert!(!server.log().contains("panicked"));
    }
}
