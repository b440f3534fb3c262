//! What a call costs must not grow with what is around it. These count rows and pages, not time.

use std::collections::HashMap;

use futures_util::future::join_all;
use leasehold_proto::v1::{
    AcquireAllRequest, AcquireRequest, AcquireResponse, BatchReleaseRequest, HistoryRequest,
    ListRequest, Mode,
};
use leasehold_tests::request::{acquire, lease, release, wait_for};
use leasehold_tests::{Calls, Cluster, Database, Watcher, eventually, seconds};
use sqlx::{Connection, PgConnection};
use tokio_util::task::AbortOnDropHandle;

async fn share(calls: &Calls, key: &str, holders: usize) -> Vec<AcquireResponse> {
    let metadata = HashMap::from([("padding".to_owned(), "x".repeat(1000))]);
    let request = || AcquireRequest {
        mode: Mode::Shared.into(),
        metadata: metadata.clone().into_iter().collect(),
        ttl: seconds(3600),
        ..acquire(key, "a")
    };
    join_all((0..holders).map(async |_| calls.acquire(request()).await.unwrap())).await
}

/// Ends the servers, since a session reports its counts as it ends.
async fn rows_read(cluster: &mut Cluster, table: &str) -> i64 {
    for server in &mut cluster.servers {
        server.kill().await;
    }
    let sessions = "SELECT count(*) FROM pg_stat_activity
        WHERE datname = current_database() AND backend_type = 'client backend'";
    eventually("the sessions to end", async || cluster.database.number(sessions).await == 1).await;
    let read = format!(
        "SELECT sum(idx_tup_read)::bigint FROM pg_stat_user_indexes WHERE schemaname = 'leasehold' AND relname = '{table}'"
    );
    cluster.database.number(&read).await
}

/// How many pages a query touches, once its plans are made.
async fn pages(database: &Database, query: &str) -> i64 {
    let mut connection = database.connect().await;
    let explain = format!("EXPLAIN (ANALYZE, BUFFERS, FORMAT YAML) {query}");
    let mut plan = String::new();
    for _ in 0..2 {
        let query = sqlx::query_scalar(sqlx::AssertSqlSafe(explain.clone()));
        plan = query.fetch_one(&mut connection).await.unwrap();
    }
    let hits = plan.lines().find_map(|line| line.trim().strip_prefix("Shared Hit Blocks: "));
    hits.unwrap().parse().unwrap()
}

#[tokio::test]
async fn renewing_a_key_does_not_decide_again_those_who_wait_for_it_and_a_thousand_others() {
    let mut cluster = Cluster::start(1).await;
    let calls = cluster.servers[0].calls();
    let keys: Vec<_> = (0..1000).map(|number| format!("k/{number}")).collect();
    let holder = calls.take(&keys[500], "holder").await;
    let request =
        AcquireAllRequest { keys: keys.clone(), wait: seconds(3600), ..Default::default() };
    let wait = || {
        let (mut locks, request) = (calls.raw(), request.clone());
        AbortOnDropHandle::new(tokio::spawn(async move { locks.acquire_all(request).await }))
    };
    let first = wait();
    cluster.servers[0].wait_for_waiters(&keys[0], 1).await;
    let _second = wait();
    cluster.servers[0].wait_for_waiters(&keys[0], 2).await;

    for _ in 0..100 {
        calls.renew(&holder).await.unwrap();
    }
    assert!(calls.release(&holder).await);
    assert_eq!(first.await.unwrap().unwrap().into_inner().leases.len(), 1000);
    let read = rows_read(&mut cluster, "waiters").await;
    assert!(
        (1000..100_000).contains(&read),
        "{read} rows were read; once for each renewal is 300,000"
    );
}

#[tokio::test]
async fn a_renewal_leaves_the_other_holders_as_they_are_stored_and_every_reader_sees_it() {
    let cluster = Cluster::start(2).await;
    let ((one, other), database) = (cluster.pair(), &cluster.database);
    let grants = share(&one, "k", 30).await;
    one.renew(&grants[0]).await.unwrap();
    let state = "SELECT md5(state) FROM leasehold.keys";
    let before = database.text(state).await;

    let mut renewed = Vec::new();
    for (grant, calls) in grants.iter().zip([&one, &other].into_iter().cycle()) {
        renewed.push(calls.renew(grant).await.unwrap().lease.unwrap());
    }
    assert_eq!(database.text(state).await, before);
    renewed.sort_by_key(|lease| lease.token);
    assert_eq!(cluster.servers[1].lock("k").await.holders, renewed);
    let ends = renewed.iter().map(|lease| lease.expire_time.unwrap());
    let ends: Vec<_> = ends.map(|end| format!("{}.{:06}", end.seconds, end.nanos / 1000)).collect();
    let shown = "SELECT string_agg(extract(epoch FROM expire_time)::text, ' ' ORDER BY token) FROM leasehold.leases";
    assert_eq!(database.text(shown).await, ends.join(" "));

    // Places shift when a holder leaves, so that write stores them all.
    assert!(other.release(&grants[3]).await);
    renewed.retain(|one| one.token != lease(&grants[3]).token);
    assert_eq!(cluster.servers[0].lock("k").await.holders, renewed);
}

#[tokio::test]
async fn large_keys_are_listed_watched_and_renewed_whole_though_reads_are_cut_by_size() {
    let cluster = Cluster::start(2).await;
    let (one, other) = cluster.pair();
    let mut grants = Vec::new();
    for key in 0..40 {
        grants.push(share(&one, &format!("k/{key:02}"), 100).await.remove(0));
    }
    let pages = other.list(ListRequest { page_size: 1000, ..Default::default() }).await;
    assert!(pages.len() >= 4, "{} pages", pages.len());
    let listed = pages.concat().into_iter().map(|lock| (lock.key, lock.holders.len()));
    assert!(listed.eq(grants.iter().map(|grant| (lease(grant).key.clone(), 100))));

    for watcher in join_all((0..3).map(|_| Watcher::everything(&other))).await {
        assert_eq!(watcher.leases.len(), 4000);
    }
    let batch = BatchReleaseRequest {
        requests: grants.iter().map(release).collect(),
        ..Default::default()
    };
    let responses = other.raw().batch_release(batch).await.unwrap().into_inner().responses;
    assert_eq!(responses.iter().filter(|response| response.released).count(), 40);
}

#[tokio::test]
async fn a_hand_off_does_not_read_the_marks_of_all_who_wait() {
    let mut cluster = Cluster::start(1).await;
    let calls = cluster.servers[0].calls();
    let holder = calls.take("k", "holder").await;
    let waiters = (0..300).map(|number| {
        let (calls, request) =
            (calls.clone(), AcquireRequest { once: number.to_string(), ..wait_for("k", "a") });
        // The last waits for 300 hand-offs, which is more than one call's patience.
        async move { calls.release(&calls.raw().acquire(request).await.unwrap().into_inner()).await }
    });
    let start = async {
        cluster.servers[0].wait_for_waiters("k", 300).await;
        calls.release(&holder).await
    };
    let (released, _) = tokio::join!(join_all(waiters), start);
    assert!(released.into_iter().all(|released| released));
    rows_read(&mut cluster, "marks").await;
    let probes = cluster
        .database
        .number("SELECT idx_scan FROM pg_stat_user_tables WHERE relname = 'marks'")
        .await;
    assert!(
        (300..5000).contains(&probes),
        "{probes} probes; all marks at each hand-off are 45,000"
    );
}

#[tokio::test]
async fn a_keys_history_reads_each_commit_once() {
    let cluster = Cluster::start(1).await;
    let calls = cluster.servers[0].calls();
    let grants = share(&calls, "k", 300).await;
    let batch = BatchReleaseRequest {
        requests: grants.iter().map(release).collect(),
        ..Default::default()
    };
    calls.raw().batch_release(batch).await.unwrap();
    let request = HistoryRequest { key: "k".into(), page_size: 250, ..Default::default() };
    let events = calls.history(request).await.concat();
    assert!(events.len() == 600 && events.is_sorted_by(|a, b| a.revision > b.revision));
    let pages =
        pages(&cluster.database, "SELECT * FROM leasehold.key_history('default', 'k', NULL, 300)")
            .await;
    assert!(pages < 500, "{pages} pages; the commit once for each event is 15,000");
}

async fn open_transaction(database: &Database) -> PgConnection {
    let mut open = database.connect().await;
    let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1";
    sqlx::raw_sql(begin).execute(&mut open).await.unwrap();
    open
}

#[tokio::test]
async fn an_open_transaction_does_not_make_calls_walk_the_old_rows_that_it_keeps() {
    let cluster = Cluster::start(1).await;
    let (calls, database) = (cluster.servers[0].calls(), &cluster.database);
    let _open = open_transaction(database).await;
    join_all((0..3).map(async |_| {
        for _ in 0..300 {
            let metadata = [("padding".into(), "x".repeat(1000))].into();
            let grant =
                calls.begin(AcquireRequest { metadata, ..wait_for("k", "a") }).granted().await;
            assert!(calls.release(&grant).await);
        }
    }))
    .await;
    calls.take("k", "holder").await;
    let _waiter = calls.begin(wait_for("k", "waiter"));
    cluster.servers[0].wait_for_waiters("k", 1).await;

    let all_versions = pages(database, "SELECT count(*) FROM leasehold.keys").await;
    assert!(all_versions > 150, "the old rows take only {all_versions} pages");
    for query in [
        "SELECT * FROM leasehold.load_keys('default', 0, '{k}', 8, 1000000, 1)",
        "SELECT * FROM leasehold.read_locks('default', 100, p_after => '', p_from => '', p_before => 'z')",
        "SELECT * FROM leasehold.changed('{default,default}', '{k,\"\"}', '{0,0}')",
    ] {
        let pages = pages(database, query).await;
        assert!(
            pages < all_versions / 2,
            "{pages} pages, and all versions take {all_versions}: {query}"
        );
    }
}

#[tokio::test]
async fn no_generation_outlasts_16_writes_or_a_look_by_the_sweep() {
    let cluster = Cluster::start(1).await;
    let (calls, database) = (cluster.servers[0].calls(), &cluster.database);
    let grant = calls.acquire(AcquireRequest { ttl: seconds(3600), ..acquire("k", "a") }).await;
    let grant = grant.unwrap();
    let generation =
        async |table| database.number(&format!("SELECT generation FROM leasehold.{table}")).await;
    let mut seen = [Vec::new(), Vec::new()];
    for _ in 0..100 {
        calls.renew(&grant).await.unwrap();
        seen[0].push(generation("keys").await);
        seen[1].push(generation("namespaces").await);
    }
    for generations in seen {
        assert_eq!(generations.chunk_by(i64::eq).map(<[_]>::len).max(), Some(16));
    }

    let before = generation("keys").await;
    database.execute("UPDATE leasehold.keys SET check_at = leasehold.clock()").await;
    eventually("a new generation", async || generation("keys").await < before).await;
}

const KEYS: &str = "SELECT coalesce(string_agg(key, ' '), '') FROM leasehold.keys";

/// As if for a minute.
async fn leave_two_keys_idle(calls: &Calls, database: &Database) {
    for key in ["busy"; 10].into_iter().chain(["quiet"]) {
        assert!(calls.release(&calls.take(key, "a").await).await);
    }
    let pass_a_minute = "UPDATE leasehold.keys
        SET due = due - 60000000, check_at = leasehold.clock(),
            state = jsonb_set(state::jsonb, '{c}', to_jsonb((state::jsonb ->> 'c')::bigint - 60000000))::text";
    database.execute(pass_a_minute).await;
}

#[tokio::test]
async fn a_key_that_was_busy_stays_where_the_host_hides_its_transactions() {
    let cluster = Cluster::start(1).await;
    let (calls, database) = (cluster.servers[0].calls(), &cluster.database);
    // Only a superuser could hide the real view, so one that refuses takes its place.
    let hide = "CREATE FUNCTION public.refuse() RETURNS xid LANGUAGE plpgsql
                    AS $$ BEGIN RAISE insufficient_privilege; END $$;
                CREATE VIEW public.pg_stat_activity AS SELECT public.refuse() AS backend_xmin, NULL::name AS datname;
                ALTER FUNCTION leasehold.snapshot_age SET search_path = public, pg_catalog";
    database.execute(hide).await;
    leave_two_keys_idle(&calls, database).await;
    eventually("the quiet key to go", async || database.text(KEYS).await == "busy").await;
}

#[tokio::test]
async fn a_key_that_was_busy_stays_for_lookups_to_stop_at_until_an_open_transaction_ends() {
    let cluster = Cluster::start(1).await;
    let (calls, database) = (cluster.servers[0].calls(), &cluster.database);
    let open = open_transaction(database).await;
    leave_two_keys_idle(&calls, database).await;
    eventually("the quiet key to go", async || database.text(KEYS).await == "busy").await;
    assert!(calls.list(ListRequest::default()).await.concat().is_empty());

    open.close().await.unwrap();
    // Another test's transaction can keep the key for a further minute.
    eventually("the busy key to go", async || {
        let put_off = "check_at > leasehold.clock() + 30000000";
        let sql = format!("UPDATE leasehold.keys SET check_at = leasehold.clock() WHERE {put_off}");
        database.execute(&sql).await;
        database.text(KEYS).await.is_empty()
    })
    .await;
}
