//! Signing in, and the notices about the server.

use leasehold_proto::v1::{AcquireRequest, EndRecoveryRequest, StartRecoveryRequest};
use leasehold_tests::{Cluster, request, seconds};
use tempfile::TempDir;

use super::browser::{Browser, ENTER};
use crate::serving::api_key;

#[tokio::test]
async fn a_key_signs_in_and_its_role_decides_the_buttons() {
    let directory = TempDir::new().unwrap();
    let callers = directory.path().join("callers.toml");
    let viewer = api_key(&callers, "dashboard", &["viewer"]).await;
    let operator = api_key(&callers, "on-call", &["default=operator"]).await;
    let cluster = Cluster::with_settings(1, &[("callers_file", callers.to_str().unwrap())]).await;
    let server = &cluster.servers[0];

    let browser = Browser::open(&server.url("/#/key?key=nightly")).await;
    browser.fill("[name=key]", &format!("lh_mistyped{ENTER}")).await;
    browser.sees("[role=alert]", "does not know this key").await;
    browser.fill("[name=key]", &format!("{viewer}{ENTER}")).await;
    browser.sees("h1", "nightly").await;
    browser.sees("header", "dashboard").await;
    assert_eq!(browser.texts("main button").await, [""; 0]);

    browser.press("Sign out").await;
    browser.fill("[name=key]", &format!("{operator}{ENTER}")).await;
    browser.sees("main button", "Disable…").await;
    browser.reload().await;
    browser.press("Disable…").await;
    browser.confirm("a drill").await;
    browser.sees(".events", "by on-call").await;
    assert_eq!(browser.evaluate("localStorage.length").await, 0);

    browser.go(&server.url("/#/locks?namespace=billing")).await;
    browser.sees("main", "No access to this namespace").await;
    browser.assert_no_errors().await;
}

#[tokio::test]
async fn no_tab_changes_identity_in_silence_and_an_unused_namespace_is_found() {
    let directory = TempDir::new().unwrap();
    let callers = directory.path().join("callers.toml");
    let ada = api_key(&callers, "ada", &["unused=operator"]).await;
    let bob = api_key(&callers, "bob", &["viewer"]).await;
    let cluster = Cluster::with_settings(1, &[("callers_file", callers.to_str().unwrap())]).await;
    let server = &cluster.servers[0];
    let browser = Browser::open(&server.url("/")).await;
    let sign_in = async |key: &str| {
        browser.click("[name=lasting]").await;
        browser.fill("[type=password]", &format!("{key}{ENTER}")).await;
    };

    sign_in(&ada).await;
    browser.sees("main", "--namespace=unused").await;
    let first_tab = browser.new_tab(&server.url("/")).await;
    browser.sees("header", "ada").await;
    browser.sees("main", "--namespace=unused").await;
    browser.press("Sign out").await;
    sign_in(&bob).await;
    browser.sees("header", "bob").await;

    browser.switch_to(&first_tab).await;
    browser.sees("main", "Another tab signed out, or signed in with another key").await;
    browser.press("Sign in again").await;
    browser.sees("header", "bob").await;
    browser.assert_no_errors().await;
}

#[tokio::test]
async fn a_lost_server_and_a_pause_in_grants_are_announced_until_they_end() {
    let mut cluster = Cluster::start(1).await;
    let server = &mut cluster.servers[0];
    let lasting = |key| AcquireRequest { ttl: seconds(600), ..request::acquire(key, "pod-a") };
    server.locks().acquire(lasting("before")).await.unwrap();
    let browser = Browser::open(&server.url("/")).await;
    browser.sees("tbody", "before").await;

    server.kill().await;
    browser.sees("#notices", "Lost contact with the server").await;
    browser.sees("main.stale", "before").await;
    server.restart().await;
    server.locks().acquire(lasting("after")).await.unwrap();
    browser.sees("tbody", "after").await;
    browser.sees_no("#notices p, .stale").await;

    let start = StartRecoveryRequest { pause: seconds(600), reason: "restored a backup".into() };
    server.admin().start_recovery(start).await.unwrap();
    browser.sees("#notices", "Grants are paused until").await;
    browser.sees("#notices", "restored a backup").await;
    server.admin().end_recovery(EndRecoveryRequest {}).await.unwrap();
    browser.sees_no("#notices p").await;
    browser.assert_no_errors().await;
}
