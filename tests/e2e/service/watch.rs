//! Watch is exact.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use leasehold_proto::v1::EventKind::{Acquired, Expired, Released};
use leasehold_proto::v1::lock_service_client::LockServiceClient;
use leasehold_proto::v1::watch_request::Target;
use leasehold_proto::v1::{AcquireRequest, ClaimRequest, WatchRequest};
use leasehold_tests::request::{acquire, token, wait_for};
use leasehold_tests::{Cluster, Server, Watcher, eventually, eventually_within, seconds, within};
use tonic::transport::Endpoint;

use super::paging::take_bulky_keys;

fn watching(target: Target) -> WatchRequest {
    WatchRequest { target: Some(target), ..Default::default() }
}

#[tokio::test]
async fn a_watch_covers_its_key_prefix_or_namespace_and_no_more() {
    let cluster = Cluster::start(2).await;
    let (one, other) = cluster.pair();
    let mut grants = Vec::new();
    for key in ["a_", "a_/1", "ab"] {
        grants.push(one.take(key, "a").await);
    }
    let mut key = Watcher::start(&other, watching(Target::Key("a_".into()))).await;
    let mut prefix = Watcher::start(&other, watching(Target::Prefix("a_".into()))).await;
    let mut all = Watcher::everything(&other).await;
    assert_eq!(key.held_keys(), ["a_"]);
    assert_eq!(prefix.held_keys(), ["a_", "a_/1"]);
    assert_eq!(all.held_keys(), ["a_", "a_/1", "ab"]);

    let elsewhere = AcquireRequest { namespace: "other".into(), ..acquire("a_", "a") };
    one.acquire(elsewhere).await.unwrap();
    for grant in grants.iter().rev() {
        one.renew(grant).await.unwrap();
        one.release(grant).await;
    }
    let story = [(Released, "ab"), (Released, "a_/1"), (Released, "a_")];
    assert_eq!(all.story(3).await, story);
    assert_eq!(prefix.story(2).await, story[1..]);
    assert_eq!(key.story(1).await, story[2..]);
}

#[tokio::test]
async fn a_watcher_hears_of_an_expiry_within_a_second_alone() {
    let mut cluster = Cluster::start(2).await;
    let (one, other) = cluster.pair();
    let mut watcher = Watcher::everything(&other).await;
    let grant = one.acquire(AcquireRequest { ttl: seconds(1), ..acquire("k", "a") }).await.unwrap();
    let granted = Instant::now();
    cluster.servers[0].kill().await;
    assert_eq!(watcher.story(2).await, [(Acquired, "k"), (Expired, "k")]);
    assert!(granted.elapsed() <= Duration::from_secs(2), "{:?}", granted.elapsed());
    assert_eq!(watcher.events[0].revision, token(&grant));
}

#[tokio::test]
async fn watchers_that_join_and_hop_between_servers_under_load_miss_nothing() {
    let cluster = Cluster::start(2).await;
    let (one, other) = cluster.pair();
    let mut hopping = Watcher::everything(&one).await;
    let load = join_all((0..12).map(|client| {
        let calls = [&one, &other][client % 2];
        async move {
            for _ in 0..15 {
                let grant = calls.acquire(wait_for(&(client / 3).to_string(), "a")).await.unwrap();
                calls.release(&grant).await;
            }
        }
    }));
    let watch = async {
        let mut joiners = Vec::new();
        for hop in 1..=12 {
            hopping.story(hop * 30).await;
            hopping.move_to([&one, &other][hop % 2]);
            joiners.push(Watcher::everything([&other, &one][hop % 2]).await);
        }
        joiners
    };
    let (_, joiners) = tokio::join!(load, watch);

    let mut history = one.history(Default::default()).await.concat();
    history.reverse();
    assert_eq!(hopping.events, history);
    assert_eq!(hopping.snapshots.len(), 1);
    one.take("last", "a").await;
    for mut joiner in joiners {
        joiner.until("the last grant", |watcher| watcher.held_keys().contains(&"last")).await;
        assert_eq!(joiner.held_keys(), ["last"]);
        assert!(history.ends_with(&joiner.events[..joiner.events.len() - 1]));
    }
}

#[tokio::test]
async fn a_large_snapshot_and_a_large_backlog_come_in_parts() {
    let cluster = Cluster::start(2).await;
    let (one, other) = cluster.pair();
    let mut behind = Watcher::everything(&other).await;
    behind.move_to(&other);
    // Together these are more than the 4 MiB that the client accepts in one message.
    let keys = take_bulky_keys(&one, 2500).await;

    let fresh = Watcher::everything(&other).await;
    assert!(fresh.snapshots[0].len() > 1);
    assert_eq!(fresh.held_keys(), keys);
    behind.story(keys.len()).await;
    assert_eq!((behind.snapshots.len(), behind.leases), (1, fresh.leases));
}

#[tokio::test]
async fn resuming_from_trimmed_history_gives_a_snapshot() {
    let mut cluster = Cluster::with_settings(1, &[("history_events", "4")]).await;
    let calls = cluster.servers[0].calls();
    let old = calls.take("old", "a").await;
    let mut watcher = Watcher::everything(&calls).await;
    watcher.move_to(&calls);
    calls.release(&old).await;
    for _ in 0..10 {
        calls.release(&calls.take("churn", "a").await).await;
    }
    calls.take("new", "a").await;
    let kept = async || calls.history(Default::default()).await.concat().len();
    eventually("the history to be trimmed", async || kept().await <= 4).await;
    assert!(kept().await > 0);

    // A server that saw the events go by might still have them in memory.
    cluster.servers[0].restart().await;
    watcher.until("a new snapshot", |watcher| watcher.snapshots.len() == 2).await;
    assert_eq!(watcher.held_keys(), ["new"]);
    assert_eq!(watcher.events, []);
}

#[tokio::test]
async fn resuming_across_events_that_somebody_deleted_gives_a_snapshot() {
    let cluster = Cluster::start(1).await;
    let (calls, database) = (cluster.servers[0].calls(), &cluster.database);
    let nth_newest = |n| {
        let row =
            format!("SELECT revision FROM leasehold.events ORDER BY 1 DESC OFFSET {n} LIMIT 1");
        format!("DELETE FROM leasehold.events WHERE revision = ({row})")
    };
    let everything = "TRUNCATE leasehold.events".to_owned();
    let mut leader = calls.take("leader", "first").await;
    for (deletion, later_events) in
        [(&everything, 0), (&everything, 1), (&nth_newest(0), 0), (&nth_newest(1), 0)]
    {
        let mut watcher = Watcher::start(&calls, watching(Target::Key("leader".into()))).await;
        watcher.move_to(&calls);
        calls.release(&leader).await;
        leader = calls.take("leader", "next").await;
        database.execute(deletion).await;
        for _ in 0..later_events {
            calls.take("later", "a").await;
        }
        watcher.until(deletion, |watcher| watcher.snapshots.len() == 2).await;
        assert_eq!(Vec::from_iter(watcher.leases), [("leader".into(), token(&leader))]);
    }
}

#[tokio::test]
async fn a_watcher_that_missed_nothing_gets_events_though_the_history_is_empty() {
    let cluster = Cluster::start(1).await;
    let calls = cluster.servers[0].calls();
    let mut watcher = Watcher::everything(&calls).await;
    let leader = calls.take("leader", "a").await;
    watcher.story(1).await;
    // With a second event it is certain that the watcher has caught up with its server's buffer.
    calls.take("other", "a").await;
    watcher.story(2).await;
    cluster.database.execute("TRUNCATE leasehold.events").await;

    calls.renew(&leader).await.unwrap();
    calls.release(&leader).await;
    assert_eq!(watcher.story(3).await[2], (Released, "leader"));
    assert_eq!(watcher.snapshots.len(), 1);
}

#[tokio::test]
async fn resuming_from_a_revision_that_never_was_gives_a_snapshot() {
    let cluster = Cluster::start(1).await;
    let calls = cluster.servers[0].calls();
    calls.take("k", "a").await;
    let future = WatchRequest { after_revision: 1 << 52, ..Default::default() };
    assert_eq!(Watcher::start(&calls, future).await.held_keys(), ["k"]);
}

#[tokio::test]
async fn an_idle_watch_gets_heartbeats() {
    let cluster = Cluster::start(1).await;
    let watch = cluster.servers[0].locks().watch(WatchRequest::default()).await;
    let mut watch = watch.unwrap().into_inner();
    let first = within("a snapshot", watch.message()).await.unwrap().unwrap();
    assert!(first.snapshot.unwrap().complete);
    let beat = within("a heartbeat", watch.message()).await.unwrap().unwrap();
    assert!(beat.snapshot.is_none() && beat.events.is_empty() && beat.revision >= first.revision);
}

async fn fill(server: &Server, namespace: &str, thousands: usize) {
    for thousand in 0..thousands {
        let claim = ClaimRequest {
            namespace: namespace.into(),
            keys: (0..1000).map(|number| format!("{thousand}/{number:0400}")).collect(),
            ttl: seconds(3600),
            metadata: [("padding".into(), "x".repeat(1000))].into(),
            ..Default::default()
        };
        server.locks().claim(claim).await.unwrap();
    }
}

#[tokio::test]
async fn stalled_snapshots_hold_up_no_other_namespace_and_those_behind_them_hear_of_it() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.servers[0];
    fill(server, "crowded", 6).await;
    fill(server, "other", 1).await;
    let first_part = async |namespace: &str| {
        let request = WatchRequest { namespace: namespace.into(), ..Default::default() };
        let mut stream = server.locks().watch(request).await.unwrap().into_inner();
        let message = within("a part of the snapshot", stream.message()).await.unwrap().unwrap();
        (message.snapshot.unwrap(), stream)
    };

    let stalled = join_all((0..8).map(|_| first_part("crowded"))).await;
    assert!(stalled.iter().any(|(part, _)| part.locks.is_empty() && !part.complete));
    assert!(!first_part("other").await.0.locks.is_empty());
}

#[tokio::test]
async fn watchers_that_stop_reading_while_they_wait_for_a_snapshot_give_up_their_turns() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.servers[0];
    fill(server, "default", 6).await;
    // The first snapshot fills the connection, so that not even an empty part reaches the others.
    let endpoint = Endpoint::from_shared(server.endpoint().to_string()).unwrap();
    let narrow = endpoint.initial_connection_window_size(65_535).connect().await.unwrap();
    let mut stalled = Vec::new();
    for _ in 0..6 {
        let mut locks = LockServiceClient::new(narrow.clone());
        stalled.push(locks.watch(WatchRequest::default()).await.unwrap());
    }

    let mut stream = server.locks().watch(WatchRequest::default()).await.unwrap().into_inner();
    let mut keys = 0;
    eventually_within(Duration::from_secs(90), "the whole snapshot", async || {
        let part = stream.message().await.unwrap().unwrap().snapshot.unwrap();
        keys += part.locks.len();
        part.complete
    })
    .await;
    assert_eq!(keys, 6000);
}
