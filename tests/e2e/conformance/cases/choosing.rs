//! A namespace's calls go to one server whenever they can, and return to it.

use std::fs;
use std::net::Ipv4Addr;
use std::time::Duration;

use futures_util::future::join_all;
use leasehold_tests::conformance::Driver;
use leasehold_tests::conformance::protocol::Ask;
use leasehold_tests::request::wait_for;
use leasehold_tests::{
    Cluster, Database, Dns, Postgres, Proxy, ProxyKind, ReverseProxy, Server, eventually,
    eventually_some, repository,
};

use crate::conformance::stage::{Client, LONG, lock, try_lock, wait_for_line};
use crate::deploy::host::Host;

/// In the order that the default namespace ranks them.
static ADDRESSES: [Ipv4Addr; 3] =
    [Ipv4Addr::new(127, 0, 0, 1), Ipv4Addr::new(127, 0, 0, 2), Ipv4Addr::new(127, 0, 0, 3)];
/// Long enough for a renewal to try three times on a loaded machine.
const TTL: Duration = Duration::from_secs(8);

fn by_name(servers: &[Server]) -> String {
    format!("locks.test:{}", servers[0].address().port())
}

/// Takes and releases a key, and says whether that server granted it.
async fn is_served_by(driver: &Driver, server: &Server) -> bool {
    let before = server.answered("Acquire").await;
    driver.take(try_lock("another", LONG)).await.release().await;
    server.answered("Acquire").await > before
}

/// Waits until both new calls and renewals go to that server.
async fn moved_to(driver: &Driver, server: &Server) {
    let before = server.answered("BatchRenew").await;
    eventually("renewals to move", async || server.answered("BatchRenew").await > before).await;
    eventually("calls to move", async || is_served_by(driver, server).await).await;
}

/// Each namespace in the docs' table, with the indexes in [`ADDRESSES`] of its first choices.
fn documented_orders() -> Vec<(String, Vec<usize>)> {
    let page = fs::read_to_string(repository().join("docs/writing-a-client.md")).unwrap();
    let rows = page.lines().filter(|line| line.starts_with("| `") && line.contains("fd00::1"));
    let parse = |row: &str| {
        let quoted: Vec<_> = row.split('`').skip(1).step_by(2).collect();
        let index = |text: &&str| ADDRESSES.iter().position(|ip| ip.to_string() == *text);
        (quoted[0].to_owned(), quoted.iter().filter_map(index).collect())
    };
    rows.map(parse).collect()
}

pub async fn a_names_addresses_are_used_in_the_documented_order(client: &Client) {
    Host::run(async |host| {
        let _dns = host.name_servers([Dns::Addresses(&ADDRESSES)]).await;
        let postgres = Postgres::start().await;
        let database = postgres.database().await;
        let mut servers = Server::builder(&database.url()).start_at(&ADDRESSES).await;
        let (orders, endpoint) = (documented_orders(), by_name(&servers));
        assert_eq!(orders.len(), 3);
        let drivers = orders.iter().map(|(namespace, _)| client.start_in(namespace, &endpoint));
        let drivers = join_all(drivers).await;

        for (driver, (namespace, order)) in drivers.iter().zip(&orders) {
            assert!(is_served_by(driver, &servers[order[0]]).await, "{namespace}");
        }
        servers[0].kill().await;
        for (driver, (namespace, order)) in drivers.iter().zip(&orders) {
            let best_alive = *order.iter().find(|index| **index != 0).unwrap();
            assert!(is_served_by(driver, &servers[best_alive]).await, "{namespace}");
        }
    })
    .await;
}

pub async fn calls_follow_a_rollout_with_no_lease_or_place_lost(client: &Client) {
    Host::run(async |host| {
        let [dns] = host.name_servers([Dns::Address(ADDRESSES[1])]).await;
        let postgres = Postgres::start().await;
        let database = postgres.database().await;
        let mut servers = Server::builder(&database.url()).start_at(&ADDRESSES[..2]).await;
        let driver = client.start(&by_name(&servers)).await;
        let holder = driver.take(lock("k", TTL)).await;
        let waiter = driver.ask(Ask { owner: Some("first".into()), ..lock("k", LONG) }).await;
        wait_for_line(&servers[1], "k", &["first"]).await;
        let _second = servers[1].calls().begin(wait_for("k", "second"));
        wait_for_line(&servers[1], "k", &["first", "second"]).await;

        eprintln!("the name gains a better address");
        dns.set(Dns::Addresses(&ADDRESSES[..2]));
        moved_to(&driver, &servers[0]).await;
        eprintln!("that server restarts");
        servers[0].terminate().await;
        moved_to(&driver, &servers[1]).await;
        servers[0].restart().await;
        moved_to(&driver, &servers[0]).await;

        holder.release().await;
        waiter.granted().await;
    })
    .await;
}

pub async fn calls_return_to_the_first_endpoint_only_once_it_answers(client: &Client) {
    let database = Database::create().await;
    let second = Server::start(&database.url()).await;
    let link = Proxy::start(database.address()).await;
    link.cut();
    let first = Server::builder(&database.url_via(link.address())).spawn().await;
    let driver = client.start(&format!("{},{}", first.endpoint(), second.endpoint())).await;
    let holder = driver.take(lock("k", TTL)).await;

    let refused = async |method| first.answered_with("UNAVAILABLE", method).await;
    let checks = refused("Check").await;
    eventually("two reviews", async || refused("Check").await >= checks + 2).await;
    assert!(is_served_by(&driver, &second).await);
    assert_eq!((refused("Acquire").await, refused("BatchRenew").await), (1, 0));

    link.heal();
    moved_to(&driver, &first).await;
    holder.release().await;
}

pub async fn a_waiter_that_was_left_behind_still_notices_a_frozen_server(client: &Client) {
    Host::run(async |host| {
        let [dns] = host.name_servers([Dns::Address(ADDRESSES[1])]).await;
        let postgres = Postgres::start().await;
        let database = postgres.database().await;
        let servers = Server::builder(&database.url()).start_at(&ADDRESSES[..2]).await;
        let driver = client.start(&by_name(&servers)).await;
        let holder = driver.take(lock("k", TTL)).await;
        let waiter = driver.ask(lock("k", LONG)).await;
        servers[0].wait_for_waiters("k", 1).await;
        dns.set(Dns::Addresses(&ADDRESSES[..2]));
        moved_to(&driver, &servers[0]).await;

        servers[1].freeze();
        holder.release().await;
        waiter.granted().await;
    })
    .await;
}

pub async fn nginx_keeps_a_namespace_on_one_server_unless_it_is_frozen(client: &Client) {
    through_documented(ProxyKind::Nginx, client).await;
}

pub async fn haproxy_keeps_a_namespace_on_one_server_unless_it_is_frozen(client: &Client) {
    through_documented(ProxyKind::Haproxy, client).await;
}

async fn through_documented(kind: ProxyKind, client: &Client) {
    let cluster = Cluster::start(2).await;
    let servers = [&cluster.servers[0], &cluster.servers[1]];
    let proxy = ReverseProxy::as_documented(kind, servers.map(Server::address)).await;
    let endpoint = client.way_through(&proxy);
    let (driver, newcomer) = tokio::join!(client.start(&endpoint), client.start(&endpoint));
    // In turn, a proxy would give each server every other call, and so one of them every Acquire.
    let has_every_call = async |server: &Server| {
        let before = server.answered("Release").await + server.answered("BatchRelease").await;
        for _ in 0..8 {
            if !is_served_by(&driver, server).await {
                return false;
            }
        }
        server.answered("Release").await + server.answered("BatchRelease").await >= before + 8
    };
    let [usual, other] = eventually_some("one server to get every call", async || {
        for pair in [servers, [servers[1], servers[0]]] {
            if has_every_call(pair[0]).await {
                return Some(pair);
            }
        }
        None
    })
    .await;
    let holder = driver.take(lock("k", TTL)).await;

    usual.freeze();
    holder.renewed_beyond(2 * TTL).await;
    // nginx steers a repeat past a frozen server only by the calls that are stuck there.
    let _stuck: Vec<_> =
        (0..8).map(|n| proxy.calls().begin(wait_for(&format!("crowd/{n}"), "crowd"))).collect();
    let waiter = newcomer.ask(lock("k", LONG)).await;
    other.wait_for_waiters("k", 1).await;
    usual.thaw();
    eventually("every call to return", async || has_every_call(usual).await).await;
    holder.release().await;
    waiter.granted().await;
}
