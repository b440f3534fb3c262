//! API keys, from their making to their removal.

use std::fs;

use leasehold_tests::{Database, Port, Server, eventually, http, leasehold, request, run};
use serde_json::json;
use tempfile::TempDir;
use tonic::Code;

use super::{api_key, post, whoami};

#[tokio::test]
async fn a_key_names_its_caller_and_is_neither_stored_nor_logged() {
    let directory = TempDir::new().unwrap();
    let file = directory.path().join("callers.toml");
    let name = r#"Zoë "ops" \ [[caller]]"#;
    let key = api_key(&file, name, &["viewer", "default=client"]).await;
    let database = Database::create().await;
    let builder = Server::builder(&database.url()).setting("log_level", "trace");
    let mut server = builder.setting("callers_file", &file).start().await;

    let actions = ["view", "lock", "trigger"];
    let expected = json!({"name": name, "authentication": true, "actions": actions, "namespaces": ["default"]});
    assert_eq!(whoami(&server, &key, "").await.json(), expected);
    assert_eq!(whoami(&server, &key, "other").await.json()["actions"], json!(["view"]));
    assert_eq!(whoami(&server, "lh_guessed", "").await.status, 401);
    assert_eq!(http::get(&server.url("/")).await.status, 200, "the sign-in page needs no key");
    let header = [("authorization", &*format!("bearer {key}"))];
    let grant = post(&server, "LockService/Acquire", &header, json!({"key": "k"})).await.json();
    assert_eq!(grant["lease"]["owner"], name);

    server.terminate().await;
    let kept = fs::read_to_string(&file).unwrap() + &server.log();
    for secret in [&key, grant["leaseId"].as_str().unwrap(), database.password()] {
        assert!(!kept.contains(secret), "{kept}");
    }
}

#[tokio::test]
async fn keys_come_and_go_without_a_restart() {
    let directory = TempDir::new().unwrap();
    let file = directory.path().join("callers.toml");
    let old = api_key(&file, "app", &["client"]).await;
    let old_entry = fs::read_to_string(&file).unwrap();
    let database = Database::create().await;
    let server = Server::builder(&database.url()).setting("callers_file", &file).start().await;
    let mut connection = server.locks();
    let mut acquire_with_old = async |key| {
        let mut request = tonic::Request::new(request::acquire(key, ""));
        request.metadata_mut().insert("authorization", format!("Bearer {old}").parse().unwrap());
        connection.acquire(request).await.map(drop).map_err(|status| status.code())
    };

    let new = api_key(&file, "app", &["client"]).await;
    eventually("the new key to work", async || whoami(&server, &new, "").await.status == 200).await;
    let both = fs::read_to_string(&file).unwrap();
    fs::write(&file, "[[caller").unwrap();
    server.wait_for_log("keeping the previous callers").await;
    assert_eq!(acquire_with_old("a").await, Ok(()));

    fs::write(&file, both.replace(&old_entry, "")).unwrap();
    eventually("the old key to fail", async || whoami(&server, &old, "").await.status == 401).await;
    assert_eq!(acquire_with_old("b").await, Err(Code::Unauthenticated));
    assert_eq!(whoami(&server, &new, "").await.status, 200);
}

#[tokio::test]
async fn making_a_key_leaves_the_file_alone_when_anything_is_wrong() {
    let directory = TempDir::new().unwrap();
    let file = directory.path().join("callers.toml");
    for (before, role, phrase) in [
        ("# none yet\n", "admin", "is no role"),
        ("# none yet\n", "Team=client", "is no namespace"),
        ("listen = 'localhost:1'\n", "client", "\"listen\" is unknown"),
    ] {
        fs::write(&file, before).unwrap();
        let mut command = leasehold();
        command.args(["api-key", "app", "--role", role]).env("LEASEHOLD_CALLERS_FILE", &file);
        let output = run(&mut command).await;
        assert_eq!((output.code, output.stdout.as_str()), (Some(2), ""));
        assert!(output.stderr.contains(phrase), "{output:?}");
        assert_eq!(fs::read_to_string(&file).unwrap(), before);
    }
}

#[tokio::test]
async fn listening_beyond_loopback_needs_authentication_or_consent() {
    let directory = TempDir::new().unwrap();
    let file = directory.path().join("callers.toml");
    api_key(&file, "app", &["client"]).await;
    // The port is taken, so a server that gets past the check fails to bind and exposes nothing.
    let taken = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let listen = format!("0.0.0.0:{}", taken.local_addr().unwrap().port());
    let no_database = Port::reserve();
    let url = format!("postgres://{}/app", no_database.address());
    for (variable, value, phrase) in [
        ("LEASEHOLD_ALLOW_UNAUTHENTICATED", "false", "without authentication"),
        ("LEASEHOLD_ALLOW_UNAUTHENTICATED", "true", "in use"),
        ("LEASEHOLD_CALLERS_FILE", file.to_str().unwrap(), "in use"),
    ] {
        let mut serve = leasehold();
        serve.args(["serve", "--listen", &listen, "--database-url", &url]).env(variable, value);
        let output = run(&mut serve).await;
        assert!(output.stdout.is_empty() && output.stderr.contains(phrase), "{output:?}");
    }
}
