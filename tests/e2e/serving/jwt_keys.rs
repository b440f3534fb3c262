//! How a server comes by an issuer's keys, and does without the issuer.

use std::fs;
use std::time::Instant;

use leasehold_tests::{
    Database, Port, ProxyKind, ReverseProxy, Server, eventually, http, leasehold, run,
};
use serde_json::json;

use super::certificates::Authority;
use super::issuer::{Issuer, Key, time};
use super::{post_as, whoami};

async fn comes_to(status: u16, server: &Server, jwt: &str) {
    let is_so = async || whoami(server, jwt, "").await.status == status;
    eventually(&format!("the status {status}"), is_so).await;
}

/// What `leasehold doctor` says about the issuer.
async fn diagnosis(issuer: &Issuer, database: &Database) -> String {
    let mut doctor = leasehold();
    doctor.args(["doctor", "--json", "--database-url", &database.url()]);
    let output = run(doctor.env("LEASEHOLD_CALLERS_FILE", issuer.file("callers.toml"))).await;
    output.stdout.lines().filter(|line| line.contains(r#""check":"issuer""#)).collect()
}

#[tokio::test]
async fn a_new_signing_key_works_at_once_and_a_withdrawn_one_ends() {
    let (mut issuer, database) = tokio::join!(Issuer::start(), Database::create());
    let server = issuer.server(&database).start().await;
    server.wait_for_log("read an issuer's keys").await;
    let old = issuer.jwt(json!({}));
    assert_eq!(whoami(&server, &old, "").await.status, 200);
    issuer.rotate("second");
    assert_eq!(whoami(&server, &issuer.jwt(json!({})), "").await.status, 200);
    assert_eq!(whoami(&server, &old, "").await.status, 401);
}

#[tokio::test]
async fn a_file_of_keys_is_followed_and_its_mistakes_are_named() {
    let (mut issuer, database) = tokio::join!(Issuer::start(), Database::create());
    issuer.configure("jwks_file = 'jwks.json'");
    let file = issuer.file("jwks.json");
    for (text, problem) in [
        ("-----BEGIN PUBLIC KEY-----".to_owned(), "jwks.json is not JSON at line 1"),
        (issuer.key.jwk().to_string(), "jwks.json is not a JWKS"),
        (
            r#"{"keys": [{"kty": "oct", "k": "AA"}]}"#.into(),
            "jwks.json has no RSA, EC or Ed25519 key",
        ),
    ] {
        fs::write(&file, text).unwrap();
        let mut config = leasehold();
        config.arg("config").env("LEASEHOLD_CALLERS_FILE", issuer.file("callers.toml"));
        let output = run(&mut config).await;
        assert!(output.code == Some(2) && output.stderr.contains(problem), "{output:?}");
    }
    // As PowerShell saves it.
    let publish = |key: &Key| {
        let text = format!("\u{FEFF}{}\r\n", json!({"keys": [key.jwk()]}));
        fs::write(&file, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
    };
    publish(&issuer.key).unwrap();
    let server = issuer.server(&database).start().await;
    let old = issuer.jwt(json!({}));
    assert_eq!(whoami(&server, &old, "").await.status, 200);

    fs::write(&file, "{").unwrap();
    server.wait_for_log("cannot read an issuer's keys").await;
    assert_eq!(whoami(&server, &old, "").await.status, 200);
    let expired = issuer.jwt(json!({"exp": time(-60)}));
    let renewal = post_as(&server, &expired, "LockService/Renew", json!({})).await;
    assert_eq!(renewal.status, 401, "a broken file is no outage of the issuer");

    issuer.rotate("second");
    publish(&issuer.key).unwrap();
    comes_to(401, &server, &old).await;
    assert_eq!(whoami(&server, &issuer.jwt(json!({})), "").await.status, 200);
    fs::write(&file, r#"{"keys": []}"#).unwrap();
    comes_to(401, &server, &issuer.jwt(json!({}))).await;
    assert_eq!(issuer.state().requests, 0);
}

#[tokio::test]
async fn unknown_key_ids_cannot_flood_the_issuer() {
    let (issuer, database) = tokio::join!(Issuer::start(), Database::create());
    let start = Instant::now();
    let server = issuer.server(&database).start().await;
    let claims = issuer.claims(json!({}));
    for round in 0..20 {
        issuer.state().is_down = round >= 10;
        let calls = (0..10).map(async |index| {
            let jwt = Key::new(&format!("{round}-{index}")).sign(&claims);
            assert_eq!(whoami(&server, &jwt, "").await.status, 401);
        });
        futures_util::future::join_all(calls).await;
    }
    // A fetch is two requests. There is one at the start, and one at most in every 5 s.
    let (requests, fetches) = (issuer.state().requests as u64, 2 + start.elapsed().as_secs() / 5);
    assert!(requests <= 2 * fetches, "{requests} requests in {:?}", start.elapsed());
}

#[tokio::test]
async fn an_issuer_that_is_down_costs_no_holder_its_lease() {
    let (issuer, database) = tokio::join!(Issuer::start(), Database::create());
    let mut server = issuer.server(&database).start().await;
    let (jwt, expired) = (issuer.jwt(json!({})), issuer.jwt(json!({"exp": time(-3600)})));
    let ask = json!({"key": "k", "ttl": "600s"});
    let grant = post_as(&server, &jwt, "LockService/Acquire", ask).await.json();
    let lease = json!({"key": "k", "leaseId": grant["leaseId"]});
    let renews = async |server: &Server, jwt: &str| {
        post_as(server, jwt, "LockService/Renew", lease.clone()).await.status == 200
    };
    eventually("a refusal while the issuer is up", async || !renews(&server, &expired).await).await;
    let stored = "SELECT count(*) FROM leasehold.issuer_keys";
    eventually("the keys to be stored", async || database.number(stored).await == 1).await;

    issuer.state().is_down = true;
    eventually("the outage to be noticed", async || renews(&server, &expired).await).await;
    let metrics = http::get(&server.url("/metrics")).await.body;
    assert!(metrics.lines().any(|line| line.contains("keys of mock") && line.ends_with(" 1")));
    issuer.configure("# A change.");
    server.wait_for_log("reloaded the callers").await;
    assert!(renews(&server, &jwt).await);

    server.restart().await;
    comes_to(200, &server, &jwt).await;
    eventually("a renewal", async || renews(&server, &expired).await).await;
    let another = post_as(&server, &expired, "LockService/Acquire", json!({"key": "other"})).await;
    assert_eq!(another.status, 401, "an expired JWT only keeps what it has");
    let forged = Key::new("first").sign(&issuer.claims(json!({"exp": time(-3600)})));
    for bad in [
        forged,
        issuer.jwt(json!({"exp": time(-25 * 3600)})),
        issuer.jwt(json!({"exp": time(-3600), "aud": "another"})),
    ] {
        assert!(!renews(&server, &bad).await);
    }
    let release = post_as(&server, &expired, "LockService/Release", lease.clone()).await;
    assert_eq!(release.json()["released"], true);
}

#[tokio::test]
async fn a_renewal_does_not_wait_for_an_issuer_that_hangs() {
    let (issuer, database) = tokio::join!(Issuer::start(), Database::create());
    let server = issuer.server(&database).start().await;
    server.wait_for_log("read an issuer's keys").await;
    let ask = json!({"key": "k", "ttl": "600s"});
    let grant = post_as(&server, &issuer.jwt(json!({})), "LockService/Acquire", ask).await.json();
    issuer.state().hangs = true;

    let (expired, lease) =
        (issuer.jwt(json!({"exp": time(-60)})), json!({"key": "k", "leaseId": grant["leaseId"]}));
    assert_eq!(post_as(&server, &expired, "LockService/Renew", lease).await.status, 200);
    assert!(!server.log().contains("cannot read an issuer's keys"), "it outwaited the fetch");
}

#[tokio::test]
async fn stored_keys_past_a_day_are_not_trusted_and_their_lack_is_an_outage() {
    let (issuer, database) = tokio::join!(Issuer::start(), Database::create());
    let mut server = issuer.server(&database).start().await;
    let stored = "SELECT count(*) FROM leasehold.issuer_keys";
    eventually("the keys to be stored", async || database.number(stored).await == 1).await;
    server.terminate().await;
    database.execute("UPDATE leasehold.issuer_keys SET fetched_at = fetched_at - 9e10").await;
    issuer.state().is_down = true;
    server.restart().await;
    let (jwt, before) = (issuer.jwt(json!({})), issuer.state().requests);
    assert!(diagnosis(&issuer, &database).await.contains("503 Service Unavailable"));
    eventually("the server's next try", async || issuer.state().requests > before + 1).await;
    assert_eq!(whoami(&server, &jwt, "").await.status, 503);
    issuer.state().is_down = false;
    comes_to(200, &server, &jwt).await;
}

#[tokio::test]
async fn discovery_uses_a_private_authority_and_follows_the_bearer_file() {
    let (issuer, database) = tokio::join!(Issuer::start(), Database::create());
    let (authority, port) = (Authority::new(), Port::reserve());
    let (identity, address) = (authority.issue_for_loopback(), port.address());
    let plain = std::mem::replace(&mut issuer.state().url, format!("https://{address}"));
    let _front = ReverseProxy::with_config(ProxyKind::Nginx, |one, other| {
        format!(
            "server {{
                listen {address} ssl; listen {one}; listen {other};
                ssl_certificate {}; ssl_certificate_key {};
                if ($http_authorization != 'Bearer current') {{ return 401; }}
                location / {{ proxy_pass {plain}; }}
            }}",
            identity.cert.display(),
            identity.key.display(),
        )
    })
    .await;
    let trusting = |authority: &Authority| {
        let file = authority.cert();
        issuer.configure(&format!("ca_file = '{}'\nbearer_file = 'bearer'", file.display()));
    };
    fs::write(issuer.file("bearer"), "outdated\n").unwrap();
    let stranger = Authority::new();
    trusting(&stranger);
    assert!(diagnosis(&issuer, &database).await.contains("UnknownIssuer"));

    trusting(&authority);
    let server = issuer.server(&database).setting("log_level", "trace").start().await;
    server.wait_for_log("401 Unauthorized").await;
    fs::write(issuer.file("bearer"), "current\n").unwrap();
    comes_to(200, &server, &issuer.jwt(json!({}))).await;
    assert!(diagnosis(&issuer, &database).await.contains(r#""level":"ok""#));
    assert!(!server.log().contains("outdated"));
}
