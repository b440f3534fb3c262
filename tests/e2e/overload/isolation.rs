//! No namespace can shut out another. The quiet one is always `default`.

use std::time::Duration;

use futures_util::future::join_all;
use leasehold_proto::reason::LIMIT_REACHED;
use leasehold_proto::v1::{
    AcquireRequest, ClaimRequest, EventKind, NextRunRequest, TriggerRequest, WatchRequest,
};
use leasehold_tests::flood::{Flood, Kind};
use leasehold_tests::request::{acquire, between, wait_for};
use leasehold_tests::{
    Cluster, Server, Watcher, assert_refused, detail, eventually, eventually_some, seconds, size,
    within,
};
use sqlx::Row;
use tonic::{Code, Status};

fn in_namespace(namespace: &str, request: AcquireRequest) -> AcquireRequest {
    AcquireRequest { namespace: namespace.into(), ..request }
}

fn watch(namespace: &str) -> WatchRequest {
    WatchRequest { namespace: namespace.into(), ..Default::default() }
}

#[track_caller]
fn assert_has_its_share(refusal: Status, namespace: &str, limit: &str) {
    let refusal = assert_refused(Err::<(), _>(refusal), Code::ResourceExhausted, LIMIT_REACHED);
    assert_eq!([detail(&refusal, "namespace"), detail(&refusal, "limit")], [namespace, limit]);
    assert!(
        refusal.message().contains(namespace) && refusal.message().contains(limit),
        "{refusal}"
    );
}

/// A lock, a read, a watch that hears of an expiry, and a run of a job. No call may be refused.
async fn use_every_service(server: &Server) {
    let calls = server.calls();
    let mut watcher = Watcher::everything(&calls).await;
    let brief = AcquireRequest { ttl: seconds(3), ..acquire("brief", "quiet") };
    calls.acquire(brief).await.unwrap();
    let grant = calls.take("free", "quiet").await;
    assert!(calls.is_live(&grant).await && calls.release(&grant).await);

    let runner_id = uuid::Uuid::new_v4().to_string();
    let offer = NextRunRequest { job: "job".into(), runner_id, ..Default::default() };
    let next_run = async || server.jobs().next_run(offer.clone()).await.unwrap().into_inner().run;
    within("the runner to join", next_run()).await;
    let trigger = TriggerRequest { job: "job".into(), ..Default::default() };
    within("Trigger", server.jobs().trigger(trigger)).await.unwrap();
    eventually_some("the run", next_run).await;

    let has_expired =
        |watcher: &Watcher| watcher.events.iter().any(|one| one.kind() == EventKind::Expired);
    watcher.until("the expiry", has_expired).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_quiet_namespace_is_served_beside_each_kind_of_flood_alone() {
    for (kind, clients) in [
        (Kind::Waiters, size(260, 60_000)),
        (Kind::Watchers, size(260, 12_000)),
        (Kind::Claims, size(260, 2000)),
        (Kind::Lists, size(260, 1000)),
        (Kind::Renewals, size(260, 5000)),
        (Kind::Expiries, size(260, 1000)),
        (Kind::Namespaces, size(150, 1000)),
    ] {
        eprintln!("beside {kind:?}");
        let limits = [("max_calls", size(200, 50_000)), ("max_watchers", size(200, 10_000))];
        let limits = limits.map(|(name, size)| (name, size.to_string()));
        let cluster =
            Cluster::with_settings(1, &limits.each_ref().map(|(name, size)| (*name, &**size)))
                .await;
        let (server, calls) = (&cluster.servers[0], cluster.servers[0].calls());
        let held = AcquireRequest { ttl: seconds(15), ..acquire("held", "quiet") };
        let held = calls.acquire(held).await.unwrap();
        let hold = async {
            loop {
                calls.renew(&held).await.expect("a quiet renewal");
                assert!(server.resident_memory() < size(128 << 20, 1 << 30) as u64);
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
        };

        let flood = Flood::start(kind, clients, server.address());
        let at_its_height = async || match kind {
            Kind::Waiters => flood.refused() > 0,
            Kind::Watchers => flood.refused() > 0 && flood.served() > 0,
            _ => flood.served() > 0,
        };
        let visit = async {
            eventually("the flood", at_its_height).await;
            use_every_service(server).await;
        };
        tokio::select! {
            () = visit => assert!(flood.is_running()),
            () = hold => {}
        }
    }
}

#[tokio::test]
async fn a_lone_namespace_gets_nine_tenths_and_a_capped_one_its_cap() {
    let settings = [("max_calls", "40"), ("max_watchers", "40"), ("namespace_caps", "batch=10%")];
    let cluster = Cluster::with_settings(1, &settings).await;
    let (server, calls) = (&cluster.servers[0], cluster.servers[0].calls());
    // The second finds that the first has taken 4.
    let mut kept = Vec::new();
    for (namespace, share) in [("batch", 4), ("web", 33)] {
        calls.acquire(in_namespace(namespace, acquire("k", "holder"))).await.unwrap();
        let wait = |_| calls.begin(in_namespace(namespace, wait_for("k", "waiter")));
        let mut waiters = Vec::from_iter((0..=share).map(wait));
        let refused =
            eventually_some("a refusal", async || waiters.iter().position(|one| one.is_answered()))
                .await;
        let refusal = waiters.remove(refused).answer().await.unwrap_err();
        assert!(refusal.message().ends_with(&format!("its share is now {share}")), "{refusal}");
        assert_has_its_share(refusal, namespace, "max_calls");

        let open = async |_| calls.raw().watch(watch(namespace)).await;
        let watchers: Result<Vec<_>, _> =
            join_all((0..share).map(open)).await.into_iter().collect();
        kept.push((waiters, watchers.unwrap()));
        assert_has_its_share(open(0).await.unwrap_err(), namespace, "max_watchers");
    }
    use_every_service(server).await;
    assert!(kept.iter().flat_map(|(waiters, _)| waiters).all(|one| !one.is_answered()));
}

#[tokio::test]
async fn a_namespace_with_a_connection_for_each_watcher_leaves_some_for_others() {
    let cluster = Cluster::with_settings(1, &[("max_connections", "48")]).await;
    let server = &cluster.servers[0];
    let mut watchers = Vec::new();
    let refusal = loop {
        match server.locks().watch(watch("fleet")).await {
            Ok(watcher) => watchers.push(watcher),
            Err(refusal) => break refusal,
        }
    };
    assert_has_its_share(refusal, "fleet", "max_connections");
    assert_eq!(watchers.len(), 38);
    use_every_service(server).await;
    watchers.pop();
    eventually("room again", async || server.locks().watch(watch("fleet")).await.is_ok()).await;
}

#[tokio::test]
async fn an_expiry_does_not_wait_for_a_namespace_whose_commits_hang_alone() {
    let cluster = Cluster::start(1).await;
    let calls = cluster.servers[0].calls();
    let mut watcher = Watcher::everything(&calls).await;
    let for_seconds = |ttl, key| AcquireRequest { ttl: seconds(ttl), ..acquire(key, "a") };
    for key in ["first", "second"] {
        let ttl = if key == "first" { 2 } else { 3 };
        calls.acquire(in_namespace("stuck", for_seconds(ttl, key))).await.unwrap();
        calls.acquire(for_seconds(ttl, key)).await.unwrap();
    }
    let mut stuck = Watcher::start(&calls, watch("stuck")).await;
    let mut session = cluster.database.connect().await;
    let hang = "BEGIN; SELECT FROM leasehold.namespaces WHERE name = 'stuck' FOR UPDATE";
    sqlx::raw_sql(hang).execute(&mut session).await.unwrap();

    watcher.story(4).await;
    for event in &watcher.events[2..] {
        let late = between(event.lease.as_ref().unwrap().expire_time, event.event_time);
        assert!(late < Duration::from_secs(1), "{} expired {late:?} late", event.key);
    }
    drop(session);
    stuck.until("its own expiries", |stuck| stuck.leases.is_empty()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn watchers_that_read_nothing_share_one_copy_of_each_event_alone() {
    let cluster = Cluster::start(1).await;
    let (server, calls) = (&cluster.servers[0], cluster.servers[0].calls());
    let idle = server.calls();
    let mut watchers = Vec::new();
    for _ in 0..size(20, 180) {
        watchers.extend(join_all((0..50).map(|_| Watcher::everything(&idle))).await);
    }
    let mut reader = Watcher::everything(&calls).await;
    let before = server.resident_memory();

    // A copy for each watcher would take a gigabyte, even at the small size.
    let keys = (0..1000).map(|number| number.to_string()).collect();
    let metadata = [("m".into(), "v".repeat(1000))].into();
    calls
        .raw()
        .claim(ClaimRequest { keys, metadata, ttl: seconds(600), ..Default::default() })
        .await
        .unwrap();
    assert_eq!(reader.story(1000).await.len(), 1000);
    let grown = server.resident_memory().saturating_sub(before) >> 20;
    assert!(grown < size(160, 400) as u64, "the server grew by {grown} MiB");
}

#[tokio::test]
async fn a_new_namespace_costs_the_same_however_many_there_are() {
    let cluster = Cluster::start(1).await;
    let (database, calls) = (&cluster.database, cluster.servers[0].calls());
    let many = "INSERT INTO leasehold.namespaces (name, revision, born)
                SELECT number::text, 1, 1 FROM generate_series(1, 5000) number";
    database.execute(many).await;
    calls.take("k", "the first to count them").await;

    // Counting them would take an index probe for each.
    let probes = "SELECT leasehold.obstacle('new', 10000);
                  SELECT pg_stat_get_xact_numscans('leasehold.namespaces_pkey'::regclass)";
    let rows = sqlx::raw_sql(probes).fetch_all(&mut database.connect().await).await.unwrap();
    assert!((1..10).contains(&rows[1].get::<i64, _>(0)), "{}", rows[1].get::<i64, _>(0));
    assert_eq!(database.number("SELECT count(*) FROM leasehold.namespace_row('new')").await, 1);
}

#[tokio::test]
async fn a_namespace_that_is_deleted_makes_room_for_another() {
    let settings = [("max_namespaces", "1"), ("history_age", "1s")];
    let cluster = Cluster::with_settings(1, &settings).await;
    let calls = cluster.servers[0].calls();
    let grant = calls.take("k", "a").await;
    let another = async || calls.acquire(in_namespace("another", acquire("k", "a"))).await;
    assert_has_its_share(another().await.unwrap_err(), "another", "max_namespaces");
    calls.release(&grant).await;
    // An idle key would stay for a minute.
    cluster.database.execute("DELETE FROM leasehold.keys").await;
    eventually("room", async || another().await.is_ok()).await;
}
