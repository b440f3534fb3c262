//! The configurations that the docs give.

use futures_util::future::join_all;
use leasehold_client::Client;
use leasehold_tests::{
    Cluster, ProxyKind, ReverseProxy, eventually, eventually_some, http, within,
};

use super::JSON;

#[tokio::test]
async fn the_documented_configurations_carry_crowds_and_large_calls_past_a_dead_server() {
    join_all(ProxyKind::ALL.map(async |kind| {
        let mut cluster = Cluster::start(2).await;
        let servers = [0, 1].map(|index| cluster.servers[index].address());
        let proxy = ReverseProxy::as_documented(kind, servers).await;
        let client = Client::connect(proxy.endpoint()).await.unwrap();
        let holder = client.lock("k").acquire().await.unwrap();
        let wait = |_| {
            let client = client.clone();
            tokio::spawn(async move { client.lock("k").shared().acquire().await })
        };
        let waiters: Vec<_> = (0..150).map(wait).collect();
        cluster.servers[1].wait_for_waiters("k", 150).await;

        let get = proxy.url("/leasehold.v1.LockService/Get");
        let renew = proxy.url("/leasehold.v1.LockService/BatchRenew");
        let padded = format!(r#"{{"requests": [{{"key": "k"}}]{}}}"#, " ".repeat(3 << 20));
        // HAProxy cuts off the calls of a server that is slow to answer its checks.
        let passed_on = async || {
            let answer = http::try_send("POST", &renew, &JSON, &padded).await.ok()?;
            (!matches!(answer.status, 502 | 503)).then_some(answer)
        };
        let answer = eventually_some("the large call to be passed on", passed_on).await;
        assert!(answer.body.contains("lease_id"), "{kind:?}: {}", answer.body);

        cluster.servers[0].kill().await;
        let is_answered =
            async || http::send("POST", &get, &JSON, r#"{"key": "k"}"#).await.status == 200;
        eventually("an answer in JSON", is_answered).await;
        holder.release().await.unwrap();
        for waiter in within("the grants", join_all(waiters)).await {
            drop(waiter.unwrap().unwrap());
        }
    }))
    .await;
}
