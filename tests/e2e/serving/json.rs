//! The RPCs as HTTP and JSON.

use leasehold_tests::{Cluster, Process, Server, command, http, request};
use serde_json::{Value, json};

use super::{JSON, post};

/// Starts curl on an RPC whose answer takes a while.
fn curl(server: &Server, rpc: &str, body: Value) -> Process {
    let mut curl = command("curl");
    curl.args(["--silent", "--no-buffer", "--noproxy", "*", "--json", &body.to_string()]);
    Process::spawn(curl.arg(server.url(&format!("/leasehold.v1.{rpc}"))))
}

#[tokio::test]
async fn a_lease_taken_in_json_is_the_same_lease_in_grpc() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.servers[0];
    let key = "reports/\"Zoë\" <b>";
    let grant = post(server, "LockService/Acquire", &[], json!({"key": key, "ttl": "60s"})).await;
    assert_eq!((grant.status, grant.header("content-type")), (200, "application/json"));
    let grant = grant.json();
    let holder = server.lock(key).await.holders.remove(0);
    assert_eq!(grant["lease"]["token"], holder.token.to_string());
    assert_eq!(holder.owner, "127.0.0.1");

    let refusal = post(server, "LockService/Acquire", &[], json!({"key": key})).await;
    assert_eq!((refusal.status, &refusal.json()["code"]), (409, &json!(10)));
    let detail = &refusal.json()["details"][0];
    assert_eq!(detail["@type"], "type.googleapis.com/google.rpc.ErrorInfo");
    assert_eq!((&detail["reason"], &detail["metadata"]["key"]), (&json!("HELD"), &json!(key)));

    let lease = json!({"key": key, "lease_id": grant["leaseId"]});
    let released = post(server, "LockService/Release", &[], lease.clone()).await;
    assert_eq!(released.json(), json!({"released": true}));
    assert_eq!(post(server, "LockService/Renew", &[], lease).await.status, 404);
    let check = post(server, "LockService/Check", &[], json!({"key": key, "token": holder.token}));
    assert_eq!(check.await.json(), json!({"valid": false}));
}

#[tokio::test]
async fn a_bad_request_is_told_what_is_wrong() {
    let cluster = Cluster::start(1).await;
    let url = |rpc| cluster.servers[0].url(&format!("/leasehold.v1.LockService/{rpc}"));
    let (large, huge) = (" ".repeat((64 << 10) + 1), " ".repeat((4 << 20) + 1));
    let crowded = format!(r#"{{"requests": [{}{{}}]}}"#, "{},".repeat(10_000));
    for (rpc, body, field, phrase) in [
        ("Acquire", r#"{"key": "k", "ttl": "10m"}"#, "ttl", r#"such as "600s""#),
        ("Acquire", r#"{"key": "k", "maxHold": 30}"#, "max_hold", r#"such as "600s""#),
        ("BatchRenew", r#"{"requests": [{}, {"ttl": "1h"}]}"#, "ttl", "requests[1].ttl"),
        ("Acquire", r#"{"key": "k", "mode": "shared"}"#, "mode", "MODE_EXCLUSIVE or MODE_SHARED"),
        ("Acquire", r#"{"key": "k", "metadata": {"port": 80}}"#, "metadata", "of strings"),
        ("Claim", r#"{"keys": "k"}"#, "keys", "a list"),
        ("Get", r#"{"kye": "k"}"#, "body", "kye"),
        ("Get", r#"{"kye": "k"}"#, "body", "[namespace, key]"),
        ("Acquire", r#"{"key": "k"} {}"#, "body", "trailing"),
        ("Acquire", r#"{"key": "k"#, "body", "EOF"),
        ("Acquire", "", "key", "key"),
        ("Acquire", &large, "body", "64 KiB"),
        ("BatchRelease", &huge, "body", "4 MiB"),
        ("BatchRelease", &crowded, "body", "more than 10000 values"),
        ("Watch", r#"{"namespace": "No Such"}"#, "namespace", "namespace"),
    ] {
        let response = http::send("POST", &url(rpc), &[JSON], body).await;
        let (refusal, status) = (response.json(), response.status);
        let info = &refusal["details"][0];
        assert_eq!((status, &info["reason"]), (400, &json!("INVALID_FIELD")), "{refusal}");
        assert_eq!(info["metadata"]["field"], field, "{refusal}");
        assert!(refusal["message"].as_str().unwrap().contains(phrase), "{refusal}");
    }
    for (method, rpc, header, body, status, phrase) in [
        ("POST", "Acquire", ("content-type", "text/plain"), "{}", 415, "application/json"),
        ("GET", "Acquire", JSON, "", 405, "POST"),
        ("POST", "Steal", JSON, "{}", 404, "Steal"),
    ] {
        let response = http::send(method, &url(rpc), &[header], body).await;
        assert_eq!(response.status, status, "{response:?}");
        assert!(response.json()["message"].as_str().unwrap().contains(phrase), "{response:?}");
    }
}

#[tokio::test]
async fn a_full_list_is_accepted_whatever_its_strings_hold() {
    let cluster = Cluster::start(1).await;
    let keys: Vec<_> = (0..1000).map(|number| format!("{number}\"{}\\", ",".repeat(100))).collect();
    let grant =
        post(&cluster.servers[0], "LockService/AcquireAll", &[], json!({"keys": keys})).await;
    assert_eq!(grant.status, 200, "{grant:?}");
}

#[tokio::test]
async fn watch_streams_lines_and_ends_on_its_error() {
    let mut cluster = Cluster::start(1).await;
    let server = &mut cluster.servers[0];
    let mut watch = curl(server, "LockService/Watch", json!({"key": "k"}));
    watch.wait_for_stdout("snapshot").await;
    server.locks().acquire(request::acquire("k", "ada")).await.unwrap();
    watch.wait_for_stdout("EVENT_KIND_ACQUIRED").await;
    assert!(server.terminate().await.success());

    let output = watch.wait().await.success();
    let lines: Vec<Value> = output.lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(lines[0]["snapshot"]["complete"], true);
    assert!(lines.iter().any(|line| line["events"][0]["lease"]["owner"] == "ada"), "{output}");
    let error = &lines.last().unwrap()["error"];
    assert_eq!((&error["code"], &error["details"][0]["reason"]), (&json!(14), &json!("STOPPING")));
}

#[tokio::test]
async fn a_waiter_that_hangs_up_leaves_the_line() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.servers[0];
    server.locks().acquire(request::acquire("k", "ada")).await.unwrap();
    let waiter = curl(server, "LockService/Acquire", json!({"key": "k", "wait": "3600s"}));
    server.wait_for_waiters("k", 1).await;
    drop(waiter);
    server.wait_for_waiters("k", 0).await;
}
