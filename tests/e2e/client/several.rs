//! Several keys: all at once, claimed in batches, and in their thousands.

use std::collections::HashSet;
use std::sync::Mutex;
use std::time::Duration;

use futures_util::future::join_all;
use leasehold_client::proto::{HistoryRequest, ListRequest};
use leasehold_client::{Client, Error, Guard, Guards, Report};
use leasehold_tests::{
    Cluster, PATIENCE, Proxy, Server, eventually, eventually_some, http, within,
};
use tokio::task::yield_now;
use tokio::time::timeout;

use super::{LONG, SHORT, Scene, client};

fn items(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("item/{number}")).collect()
}

#[tokio::test]
async fn several_keys_are_taken_all_or_none_and_waited_for_fairly() {
    let scene = Scene::start().await;
    let client = &scene.direct;
    let holder = client.lock("b").acquire().await.unwrap();
    let both = client.lock_all(["a", "b", "a"]).ttl(LONG);
    let Err(Error::Held(held)) = both.clone().try_acquire().await else { panic!("not refused") };
    assert_eq!(held.key, "b");
    client.lock("a").try_acquire().await.unwrap().release().await.unwrap();

    let cancelled = tokio::spawn(both.clone().acquire());
    scene.server().wait_for_waiters("a", 1).await;
    cancelled.abort();
    scene.wait_until_free("a").await;

    let waiter = tokio::spawn(both.acquire());
    scene.server().wait_for_waiters("a", 1).await;
    assert!(matches!(client.lock("a").try_acquire().await, Err(Error::Held(_))), "jumped the line");
    holder.release().await.unwrap();
    assert_eq!(within("the grant", waiter).await.unwrap().unwrap().len(), 2);
    scene.wait_until_free("a").await;
    scene.wait_until_free("b").await;
}

#[tokio::test]
async fn workers_finish_each_item_once_and_take_over_from_a_dead_one() {
    let cluster = Cluster::start(2).await;
    let (items, done) = (items(1000), Mutex::new(HashSet::new()));
    let claim = |client: &Client| client.claim(&items).count(100).once("done");

    let link = Proxy::start(cluster.servers[0].address()).await;
    let dead = claim(&client(link.endpoint())).ttl(SHORT).try_acquire().await.unwrap();
    assert_eq!(dead.iter().map(Guard::key).collect::<Vec<_>>(), items[..100]);
    link.cut();

    let finish = async |item: Guard| {
        if let Some(index) = dead.iter().position(|old| old.key() == item.key()) {
            assert!(dead[index].is_lost() && dead[index].token() < item.token());
        }
        assert!(done.lock().unwrap().insert(item.key().to_owned()), "{item:?} came twice");
        item.release_with(Report::succeeded()).await.unwrap();
    };
    let worker = async |number: usize| {
        let client = client(cluster.servers[number % 2].endpoint());
        while done.lock().unwrap().len() < items.len() {
            let batch = claim(&client).ttl(LONG).try_acquire().await.unwrap();
            assert!(batch.len() <= 100);
            if batch.is_empty() {
                dead.lost().await;
                yield_now().await;
            }
            join_all(batch.into_iter().map(finish)).await;
        }
    };
    timeout(3 * PATIENCE, join_all((0..4).map(worker))).await.expect("every item to be done");
    assert!(claim(&client(cluster.endpoints())).try_acquire().await.unwrap().is_empty());
}

#[tokio::test]
async fn a_claim_counts_across_calls_and_gives_back_its_keys_if_one_is_bad() {
    let scene = Scene::start().await;
    let mut keys = items(1010);
    let claim = |keys: &[String]| scene.direct.claim(keys).ttl(LONG);
    assert!(claim(&keys).count(0).try_acquire().await.unwrap().is_empty());
    let most = claim(&keys).count(998).try_acquire().await.unwrap();
    let rest = claim(&keys).count(5).try_acquire().await.unwrap();
    assert_eq!(rest.iter().map(Guard::key).collect::<Vec<_>>(), keys[998..1003]);
    rest.release().await.unwrap();

    keys.push(" spaced ".into());
    assert!(matches!(claim(&keys).try_acquire().await, Err(Error::Invalid(_))));
    scene.wait_until_free("item/999").await;
    most.release().await.unwrap();
}

/// Waits for the key's first grant, and gives its token even if it has ended since.
async fn first_token(scene: &Scene, key: &str) -> i64 {
    let request = HistoryRequest { key: key.into(), ..Default::default() };
    eventually_some("the grant", async || {
        let mut events = scene.direct.call(request.clone()).await.unwrap().events;
        events.pop().map(|event| event.lease.unwrap().token)
    })
    .await
}

#[tokio::test]
async fn a_claim_whose_reply_was_lost_is_collected_by_the_retry() {
    let scene = Scene::start().await;
    scene.proxy.swallow_replies();
    let claim = tokio::spawn(scene.proxied.claim(["a", "b"]).count(1).ttl(LONG).try_acquire());
    let token = first_token(&scene, "a").await;
    scene.proxy.heal();
    let guards = within("the retry", claim).await.unwrap().unwrap();
    assert_eq!((guards.len(), guards.token("a")), (1, Some(token)));
}

#[tokio::test]
async fn a_claim_whose_leases_end_before_it_hears_of_them_starts_again() {
    let scene = Scene::start().await;
    scene.proxied.connection().await.unwrap();
    for key in ["late", "lost"] {
        match key {
            "late" => scene.proxy.delay(Duration::from_millis(800)),
            _ => scene.proxy.swallow_replies(),
        }
        let claim = scene.proxied.claim([key]).ttl(Duration::from_millis(700));
        let claim = tokio::spawn(claim.try_acquire());
        let ended = first_token(&scene, key).await;
        scene.wait_until_free(key).await;
        scene.proxy.heal();
        let guards = within("the claim", claim).await.unwrap().unwrap();
        assert!(guards.token(key) > Some(ended), "{key}: {guards:?}");
    }
}

#[tokio::test]
async fn several_grants_already_on_the_wire_are_released() {
    let scene = Scene::start().await;
    scene.proxy.swallow_replies();
    let claim = tokio::spawn(scene.proxied.claim(["a", "b"]).ttl(LONG).try_acquire());
    let all = tokio::spawn(scene.proxied.lock_all(["c", "d"]).ttl(LONG).acquire());
    for (key, call) in [("a", claim), ("c", all)] {
        first_token(&scene, key).await;
        call.abort();
        assert!(call.await.unwrap_err().is_cancelled());
    }
    scene.proxy.heal();
    for key in ["a", "b", "c", "d"] {
        scene.wait_until_free(key).await;
    }
}

/// How many calls of a method a server has answered.
async fn calls(server: &Server, method: &str) -> usize {
    let metrics = http::get(&server.url("/metrics")).await.body;
    let counts =
        metrics.lines().filter(|line| line.starts_with("leasehold_rpc_duration_seconds_count"));
    let counts = counts.filter(|line| line.contains(&format!("{method}\"")));
    counts.map(|line| line.rsplit(' ').next().unwrap().parse::<usize>().unwrap()).sum()
}

#[tokio::test]
async fn ten_thousand_guards_are_renewed_and_released_in_a_few_calls_alone() {
    let scene = Scene::start().await;
    let claimed = scene.direct.claim(items(10_000)).ttl(LONG).try_acquire().await.unwrap();
    let guards: Vec<Guard> = claimed.into_iter().collect();
    let first_deadlines: Vec<_> = guards.iter().map(Guard::deadline).collect();
    assert_eq!(guards.len(), 10_000);

    eventually("every lease to be renewed", async || {
        guards.iter().zip(&first_deadlines).all(|(guard, first)| guard.deadline() > *first)
    })
    .await;
    guards.into_iter().collect::<Guards>().release().await.unwrap();
    // Ten calls of each are the least. A slow server adds repeats.
    for method in ["Renew", "Release"] {
        let calls = calls(scene.server(), method).await;
        assert!((10..=100).contains(&calls), "{calls} calls of {method}");
    }
    assert_eq!(scene.direct.call(ListRequest::default()).await.unwrap().locks, []);
}
