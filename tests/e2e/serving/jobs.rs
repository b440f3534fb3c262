//! A job's output and metrics, over JSON and with roles.

use std::process::Stdio;

use leasehold_tests::{Database, Process, Server, command, eventually, eventually_some, http};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;

use super::{api_key, post};

async fn call(server: &Server, method: &str, body: Value) -> Value {
    post(server, &format!("JobService/{method}"), &[], body).await.json()
}

/// Starts a run of the job "j" as its runner, and gives the lease id.
async fn start_run(server: &Server) -> String {
    let [runner_id, lease_id] = [(); 2].map(|()| uuid::Uuid::new_v4().to_string());
    let offer = json!({
        "job": "j", "runnerId": runner_id, "leaseId": lease_id, "ttl": "600s", "keepOutput": true,
    });
    tokio::join!(
        eventually("a run", async || !call(server, "NextRun", offer.clone()).await["run"]
            .is_null()),
        eventually("a trigger", async || {
            !call(server, "Trigger", json!({"job": "j"})).await["runId"].is_null()
        }),
    );
    lease_id
}

#[tokio::test]
async fn pieces_of_output_may_repeat_overlap_and_leave_gaps() {
    let database = Database::create().await;
    let server = Server::builder(&database.url()).start().await;
    let id = start_run(&server).await;
    let append = async |id: &str, offset: i64, data: &str| {
        let piece = json!({"job": "j", "leaseId": id, "offset": offset, "data": data});
        post(&server, "JobService/AppendOutput", &[], piece).await.status
    };
    let read = async |offset: i64| {
        let piece = call(&server, "ReadOutput", json!({"job": "j", "offset": offset})).await;
        format!("{} {} {}", piece["offset"], piece["data"], piece["complete"]).replace('"', "")
    };

    // Four letters of base64 are three bytes.
    for (offset, data) in [(0, "AAAA"), (3, "BBBB"), (0, "AAAA"), (3, "BBBBCCCC")] {
        assert_eq!(append(&id, offset, data).await, 200);
    }
    assert_eq!(read(0).await, "0 AAAABBBBCCCC false");
    assert_eq!(read(6).await, "6 CCCC false");
    assert_eq!(append(&id, 1 << 40, "DDDD").await, 200);
    assert_eq!(read(9).await, "1099511627776 DDDD false");

    assert_eq!(append(&id, -1, "AAAA").await, 400);
    assert_eq!(append(&id, 0, &"AAAA".repeat(11_000)).await, 400);
    assert_eq!(append(&uuid::Uuid::new_v4().to_string(), 0, "AAAA").await, 404);
    post(&server, "LockService/Release", &[], json!({"key": "j", "leaseId": id})).await;
    assert_eq!(append(&id, 1 << 41, "EEEE").await, 404);
    assert_eq!(read(0).await, "1099511627776 DDDD true");
}

#[tokio::test]
async fn output_is_kept_no_longer_than_the_history() {
    let database = Database::create().await;
    let server = Server::builder(&database.url()).setting("history_age", "5s").start().await;
    let piece = json!({"job": "j", "leaseId": start_run(&server).await, "data": "AAAA"});
    call(&server, "AppendOutput", piece).await;
    let kept = async || call(&server, "ReadOutput", json!({"job": "j"})).await["data"].clone();

    assert_eq!(kept().await, "AAAA");
    eventually("the output to go", async || kept().await == "").await;
}

#[tokio::test]
async fn metrics_count_all_jobs_but_name_only_those_that_the_caller_may_see() {
    let directory = TempDir::new().unwrap();
    let file = directory.path().join("callers.toml");
    let root = format!("Bearer {}", api_key(&file, "root", &["operator"]).await);
    let ada = format!("Bearer {}", api_key(&file, "ada", &["a=viewer"]).await);
    let (root, ada) = ([("authorization", root.as_str())], [("authorization", ada.as_str())]);
    let database = Database::create().await;
    let server = Server::builder(&database.url()).setting("callers_file", &file).start().await;
    let abandon = async |namespace: &str, job: &str| {
        let runner = json!({"namespace": namespace, "job": job, "runnerId": uuid::Uuid::new_v4().to_string()});
        let mut offer = runner.clone();
        (offer["schedule"], offer["ttl"]) = ("* * * * * *".into(), "1s".into());
        eventually("a run that will be lost", async || {
            !post(&server, "JobService/NextRun", &root, offer.clone()).await.json()["run"].is_null()
        })
        .await;
        post(&server, "JobService/LeaveJob", &root, runner).await;
    };
    tokio::join!(abandon("a", r#"odd"} \name"#), abandon("b", "private-name"));
    let scrape = async |headers: &[(&str, &str)]| {
        http::send("GET", &server.url("/metrics"), headers, "").await.body
    };

    let public = eventually_some("both in trouble", async || {
        let counts = ["leasehold_jobs_overdue 2\n", "leasehold_jobs_without_runner 2\n"];
        Some(scrape(&[]).await).filter(|text| counts.iter().all(|count| text.contains(count)))
    })
    .await;

    assert!(!public.contains("job_name"), "{public}");
    let named = scrape(&ada).await;
    assert!(!named.contains("private-name"), "{named}");
    for (name, value) in [("overdue", 1), ("without_runner", 1), ("last_success_seconds", 0)] {
        let labels = r#"{job_name="odd\"} \\name",job_namespace="a"}"#;
        assert!(named.contains(&format!("leasehold_job_{name}{labels} {value}\n")), "{named}");
    }
    let mut check = command("promtool");
    let mut check = Process::spawn(check.args(["check", "metrics"]).stdin(Stdio::piped()));
    check.stdin().write_all(named.as_bytes()).await.unwrap();
    check.wait().await.success();
}

#[tokio::test]
async fn without_authentication_metrics_name_jobs_to_whoever_could_list_them() {
    let database = Database::create().await;
    let server = Server::builder(&database.url()).start().await;
    start_run(&server).await;
    let scrape = async |headers: &[(&str, &str)]| {
        http::send("GET", &server.url("/metrics"), headers, "").await.body
    };

    eventually("the name", async || scrape(&[]).await.contains(r#"job_name="j""#)).await;

    let stranger = [("host", "rebound.test"), ("origin", "http://rebound.test")];
    assert_ne!(post(&server, "JobService/ListJobs", &stranger, json!({})).await.status, 200);
    let counts = scrape(&stranger).await;
    assert!(counts.contains("leasehold_jobs_overdue") && !counts.contains("job_name"), "{counts}");
}

#[tokio::test]
async fn arguments_are_shown_to_the_roles_that_may_read_output_beside_the_true_caller() {
    let directory = TempDir::new().unwrap();
    let file = directory.path().join("callers.toml");
    let mut keys = Vec::new();
    for role in ["client", "trigger", "viewer"] {
        keys.push(format!("Bearer {}", api_key(&file, &format!("a-{role}"), &[role]).await));
    }
    let [client, button, viewer] = [0, 1, 2].map(|index| [("authorization", keys[index].as_str())]);
    let database = Database::create().await;
    let server = Server::builder(&database.url()).setting("callers_file", &file).start().await;
    let parameters = json!([{"name": "who"}, {"name": "depth", "defaultValue": "private-default"}]);
    let runner_id = uuid::Uuid::new_v4().to_string();
    let offer = json!({"job": "j", "runnerId": runner_id, "parameters": parameters});
    post(&server, "JobService/NextRun", &client, offer).await;

    let trigger = json!({"job": "j", "args": {"who": "private-value"}, "onBehalfOf": "alice"});
    assert_eq!(post(&server, "JobService/Trigger", &button, trigger).await.status, 200);

    let job = post(&server, "JobService/GetJob", &button, json!({"job": "j"})).await.json();
    let run = &job["job"]["runs"][0];
    assert_eq!(run["args"], json!({"who": "private-value", "depth": "private-default"}));
    assert_eq!((&run["triggeredBy"], &run["onBehalfOf"]), (&json!("a-trigger"), &json!("alice")));
    for (method, request) in [
        ("JobService/GetJob", json!({"job": "j"})),
        ("JobService/ListJobs", json!({})),
        ("LockService/History", json!({"key": "j"})),
    ] {
        let shown = post(&server, method, &viewer, request).await.body;
        assert!(shown.contains("alice") && !shown.contains("private"), "{method}: {shown}");
    }
}
