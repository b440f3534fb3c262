//! The way to a server: its name, its certificate, and its room for the call.
//!
//! The cases about DNS use the system's resolver, on a host of their own.

use std::fs;
use std::net::Ipv4Addr;
use std::os::unix::fs::symlink;

use futures_util::future::join_all;
use leasehold_tests::conformance::Driver;
use leasehold_tests::conformance::protocol::{Ask, Error};
use leasehold_tests::request::wait_for;
use leasehold_tests::{Cluster, Database, Dns, Port, Postgres, Proxy, Server, eventually};
use serde_json::json;

use crate::conformance::stage::{Client, LONG, SHORT, lock, try_lock};
use crate::deploy::host::Host;
use crate::serving::certificates::documented;
use crate::serving::issuer::Issuer;

const HERE: Dns = Dns::Address(Ipv4Addr::LOCALHOST);

async fn start_by_name(client: &Client, port: u16) -> Driver {
    client.start(&format!("locks.test:{port}")).await
}

pub async fn a_lease_outlasts_an_outage_of_dns(client: &Client) {
    Host::run(async |host| {
        let [dns] = host.name_servers([Dns::Address(Ipv4Addr::new(127, 0, 0, 2))]).await;
        let postgres = Postgres::start().await;
        let server = Server::start(&postgres.database().await.url()).await;
        let link = Proxy::start(server.address()).await;
        let driver = start_by_name(client, link.address().port()).await;

        // Nothing listens at the first address, so a client that kept it for good would fail here.
        let lease = driver.ask(lock("k", SHORT)).await;
        dns.wait_for_queries(2).await;
        dns.set(HERE);
        lease.granted().await;

        dns.set(Dns::ServFail);
        lease.renewed_beyond(SHORT).await;
        for outage in [Dns::ServFail, Dns::Silence] {
            eprintln!("the connections drop, and DNS gives {outage:?}");
            dns.set(outage);
            link.drop_connections();
            lease.renewed_beyond(SHORT).await;
            driver.take(try_lock("another", LONG)).await.release().await;
        }
        lease.release().await;
    })
    .await;
}

pub async fn a_silent_first_name_server_only_delays_the_first_connection(client: &Client) {
    Host::run(async |host| {
        let _dns = host.name_servers([Dns::Silence, HERE]).await;
        let postgres = Postgres::start().await;
        let server = Server::start(&postgres.database().await.url()).await;
        let link = Proxy::start(server.address()).await;
        let driver = start_by_name(client, link.address().port()).await;

        // Each lookup takes 5 s, which is longer than the TTL.
        let lease = driver.take(try_lock("k", SHORT)).await;
        link.drop_connections();
        lease.renewed_beyond(SHORT).await;
        lease.release().await;
    })
    .await;
}

pub async fn the_error_of_a_failed_lookup_names_dns(client: &Client) {
    Host::run(async |host| {
        let [dns] = host.name_servers([Dns::Silence]).await;
        for outage in [Dns::ServFail, Dns::NoSuchName, Dns::Silence] {
            dns.set(outage);
            let driver = start_by_name(client, 7420).await;
            let asking = driver.ask(Ask { wait: Some(1.0), ..lock("k", LONG) }).await;
            let message = asking.fails_with(Error::Unavailable).await.message;
            assert!(message.contains("DNS"), "after {outage:?}: {message}");
        }
    })
    .await;
}

/// Takes all the room of a server with `max_calls = 1`, for as long as the result is kept.
async fn fill(server: &Server, key: &str) -> impl Sized + use<> {
    server.calls().take(key, "holder").await;
    let waiter = server.calls().begin(wait_for(key, "waiter"));
    server.wait_for_waiters(key, 1).await;
    waiter
}

pub async fn a_call_that_a_full_server_refuses_is_served_by_the_next(client: &Client) {
    let cluster = Cluster::with_settings(2, &[("max_calls", "1")]).await;
    let _first = fill(&cluster.servers[0], "first").await;
    let dead = Port::reserve();
    let [full, idle] = [0, 1].map(|place| cluster.servers[place].endpoint());
    let endpoints = format!("{full},{},{idle}", dead.address());
    for ask in [try_lock("tried", LONG), lock("awaited", LONG)] {
        client.start(&endpoints).await.take(ask).await.release().await;
    }

    let _second = fill(&cluster.servers[1], "second").await;
    let driver = client.start(&cluster.endpoints()).await;
    let refusal = driver.ask(lock("k", LONG)).await.fails_with(Error::Other).await;
    assert!(refusal.message.contains("max_calls"), "{refusal:?}");
}

pub async fn the_documented_certificates_are_accepted(client: &Client) {
    let (database, directory) = tokio::join!(Database::create(), documented());
    let file = |name| directory.path().join(name);
    let server = (Server::builder(&database.url()).setting("tls_cert_file", file("server.pem")))
        .setting("tls_key_file", file("server.key"))
        .setting("tls_client_ca_file", file("ca.pem"));
    let server = server.start().await;
    join_all(["127.0.0.1", "localhost"].map(async |host| {
        let mut driver = (client.driver)();
        driver.env("LEASEHOLD_CA_CERT", file("ca.pem"));
        driver.env("LEASEHOLD_CLIENT_CERT", file("reports.pem"));
        driver.env("LEASEHOLD_CLIENT_KEY", file("reports.key"));
        let driver = Driver::start(driver, &format!("{host}:{}", server.address().port())).await;
        driver.take(lock(host, LONG)).await.release().await;
    }))
    .await;
}

pub async fn a_holder_follows_a_projected_jwt_through_a_change_of_signing_keys(client: &Client) {
    let (mut issuer, database) = tokio::join!(Issuer::start(), Database::create());
    let server = issuer.server(&database).start().await;
    // A kubelet swaps a link to a directory. A person in many groups has a JWT of this length.
    let project = |issuer: &Issuer, version: &str| {
        fs::create_dir(issuer.file(version)).unwrap();
        let jwt = issuer.jwt(json!({"groups": vec!["a group with a long name"; 200]}));
        fs::write(issuer.file(version).join("token"), jwt).unwrap();
        symlink(version, issuer.file("..next")).unwrap();
        fs::rename(issuer.file("..next"), issuer.file("..data")).unwrap();
    };
    project(&issuer, "..1");
    symlink("..data/token", issuer.file("token")).unwrap();
    let mut driver = (client.driver)();
    driver.env("LEASEHOLD_API_KEY_FILE", issuer.file("token"));
    let driver = Driver::start(driver, &server.endpoint()).await;
    let lease = driver.take(lock("k", SHORT)).await;

    issuer.rotate("second");
    project(&issuer, "..2");
    // Only a call with the new JWT makes the server fetch so soon, and the old one then fails.
    eventually("the second key", async || server.log().matches("issuer's keys").count() == 2).await;
    lease.renewed_beyond(SHORT).await;
    lease.release().await;
}
