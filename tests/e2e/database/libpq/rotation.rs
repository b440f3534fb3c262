//! Servers that run on TLS, while secrets change and sessions end.

use std::os::unix::fs::PermissionsExt;
use std::time::Duration;
use std::{fs, slice};

use leasehold_proto::v1::AcquireRequest;
use leasehold_tests::request::acquire;
use leasehold_tests::{Server, ServerBuilder, eventually};
use sqlx::{Connection, PgConnection};
use tokio::time::sleep;

use super::Site;
use crate::database::{exercise, start_two, try_when_back};

/// Once is not enough: a session that was just logging in survives, and the server serves on it.
async fn end_sessions_until_logged(site: &Site, servers: &[Server], text: &str) {
    let end = "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE datname = 'app'";
    eventually(text, async || {
        let is_logged = servers.iter().all(|server| server.log().contains(text));
        site.postgres.execute(end).await;
        is_logged
    })
    .await;
}

fn builder(site: &Site, url: &str) -> ServerBuilder {
    Server::builder(&site.fill(url))
}

#[tokio::test]
async fn everything_works_on_a_url_as_neon_prints_it() {
    let site = Site::start().await;
    let url = "postgresql://by_scram:secret@{place}?sslmode=require&channel_binding=require";
    let servers = start_two(builder(&site, url)).await;
    exercise(&servers).await;
    assert!(!servers[0].log().contains("polling"), "notifications work over TLS");

    // An answer that is larger than any buffer on its way.
    let calls = servers[0].calls();
    let metadata = [("m".to_owned(), "x".repeat(1000))];
    for key in 0..300 {
        let metadata = metadata.clone().into();
        let ttl = leasehold_tests::seconds(600);
        let request = AcquireRequest { metadata, ttl, ..acquire(&format!("big/{key}"), "a") };
        calls.acquire(request).await.unwrap();
    }
    assert_eq!(servers[1].calls().list(Default::default()).await.concat().len(), 300);
}

#[tokio::test]
async fn a_clean_stop_over_tls_warns_of_nothing() {
    let site = Site::start().await;
    let mut server = builder(&site, "{url}?sslmode=require").start().await;
    let database = site.fill("{url}");
    let mut connection = PgConnection::connect(&database).await.unwrap();
    eventually("the server to listen for hints", async || {
        let listeners = sqlx::raw_sql("SELECT FROM pg_stat_activity WHERE query LIKE 'LISTEN%'");
        !listeners.fetch_all(&mut connection).await.unwrap().is_empty()
    })
    .await;
    let calls = server.calls();
    calls.take("k", "a").await;

    assert!(server.terminate().await.success());
    let log = server.log();
    let last_words = log.split_once("stopping").unwrap().1;
    assert!(!last_words.contains("WARN") && !last_words.contains("ERROR"), "{log}");
}

#[tokio::test]
async fn no_call_fails_after_postgres_has_closed_idle_sessions_over_tls() {
    let site = Site::start().await;
    site.postgres.execute("ALTER ROLE app SET idle_session_timeout = 900").await;
    let server = builder(&site, "{url}?sslmode=require").start().await;
    for round in 0..4 {
        sleep(Duration::from_millis(1300)).await;
        server.calls().take(&round.to_string(), "a").await;
    }
    assert!(site.postgres.log().contains("idle-session timeout"));
}

#[tokio::test]
async fn a_new_password_is_taken_from_whichever_file_holds_it() {
    let site = Site::start().await;
    let write = |password: &str| {
        fs::write(site.path("password"), format!("{password}\n")).unwrap();
        fs::write(site.path("passwords"), format!("*:*:*:app:{password}\n")).unwrap();
        let url = site.fill("postgres://app:PASSWORD@{place}").replace("PASSWORD", password);
        fs::write(site.path("url"), url).unwrap();
        fs::set_permissions(site.path("passwords"), fs::Permissions::from_mode(0o600)).unwrap();
    };
    write("secret");
    let bare = builder(&site, "postgres://app@{place}");
    let servers = tokio::join!(
        bare.clone().setting("database_password_file", site.path("password")).start(),
        bare.env("PGPASSFILE", site.path("passwords")).start(),
        ServerBuilder::default().setting("database_url_file", site.path("url")).start(),
    );
    let servers: [Server; 3] = servers.into();

    site.postgres.execute("ALTER ROLE app PASSWORD 'hunter2'").await;
    end_sessions_until_logged(&site, &servers, "password authentication failed").await;
    write("hunter2");
    for (key, server) in ["a", "b", "c"].iter().zip(&servers) {
        try_when_back(&server.calls(), key).await.unwrap();
        assert!(!server.log().contains("hunter2"));
    }

    // A file may be gone for a moment while it is replaced.
    fs::remove_file(site.path("password")).unwrap();
    end_sessions_until_logged(&site, &servers[..1], "as it was last read").await;
    try_when_back(&servers[0].calls(), "d").await.unwrap();
}

#[tokio::test]
async fn a_new_authority_and_client_certificate_are_taken_without_a_restart() {
    let site = Site::start().await;
    let provide = |authority: &str, client: &str| {
        let copy = |from: String, to| fs::copy(site.path(&from), site.path(to)).unwrap();
        copy(format!("{authority}.crt"), "trusted.crt");
        copy(format!("{client}.crt"), "mine.crt");
        copy(format!("{client}.key"), "mine.key");
    };
    provide("ca", "client");
    let url = "postgres://by_cert@{place}?sslmode=verify-full&sslrootcert={dir}/trusted.crt\
               &sslcert={dir}/mine.crt&sslkey={dir}/mine.key";
    let server = builder(&site, url).start().await;

    site.install("other.crt", "root.crt");
    site.show("renewed").await;
    end_sessions_until_logged(&site, slice::from_ref(&server), "no current authority").await;
    provide("other", "stranger");
    try_when_back(&server.calls(), "k").await.unwrap();
}
