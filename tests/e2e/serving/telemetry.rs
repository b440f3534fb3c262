//! Logs, traces and metrics, as real receivers see them.

use std::collections::BTreeSet;
use std::fs;
use std::process::Stdio;

use leasehold_proto::v1::AcquireRequest;
use leasehold_tests::{
    Cluster, Database, Port, Process, Server, command, eventually, eventually_some, http, millis,
    repository, request, run,
};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;

use super::certificates::Authority;
use super::export::Receiver;
use super::{api_key, post};

const ALERTS: &str = "deploy/monitoring/alerts.yaml";
const DASHBOARD: &str = "deploy/monitoring/dashboard.json";

/// A grant, a refusal, an expiry, a wait and a release.
async fn use_key(server: &Server, key: &str) {
    let mut locks = server.locks();
    // On a slow machine the commit can outlast so brief a lease, and then there is no grant.
    let brief = || AcquireRequest { ttl: millis(200), ..request::wait_for(key, key) };
    eventually("a brief lease", async || locks.acquire(brief()).await.is_ok()).await;
    let grant = locks.acquire(request::wait_for(key, key)).await.unwrap().into_inner();
    locks.acquire(request::acquire(key, key)).await.unwrap_err();
    locks.release(request::release(&grant)).await.unwrap();
}

/// Every value under `name`, at any depth.
fn find<'a>(json: &'a Value, name: &str) -> Vec<&'a Value> {
    match json {
        Value::Array(items) => items.iter().flat_map(|item| find(item, name)).collect(),
        Value::Object(fields) => {
            let deeper = fields.values().flat_map(|value| find(value, name));
            fields.get(name).into_iter().chain(deeper).collect()
        }
        _ => Vec::new(),
    }
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("leasehold_")).collect()
}

fn read(path: &str) -> String {
    fs::read_to_string(repository().join(path)).unwrap()
}

#[tokio::test]
async fn spans_continue_the_caller_s_trace_and_are_exported_with_the_metrics() {
    let Receiver { process: receiver, url: endpoint } = Receiver::start("grpc", None).await;
    let database = Database::create().await;
    let builder = Server::builder(&database.url()).setting("otlp_endpoint", endpoint);
    let server = &mut builder.env("OTEL_BSP_SCHEDULE_DELAY", "50").start().await;

    let mut sampled = tonic::Request::new(request::acquire("k", "ada"));
    let parent = format!("00-{:032x}-{:016x}-01", 1, 0xffff);
    sampled.metadata_mut().insert("traceparent", parent.parse().unwrap());
    let grant = server.locks().acquire(sampled).await.unwrap().into_inner();
    let unsampled = format!("00-{}-{}-00", "2".repeat(32), "2".repeat(16));
    post(server, "LockService/Get", &[("traceparent", &unsampled)], json!({"key": "k"})).await;
    post(server, "LockService/Acquire", &[], json!({"key": "k"})).await;
    receiver.wait_for_stdout("ABORTED").await;
    // Metrics are not due for a minute, but stopping sends them.
    assert!(server.terminate().await.success());
    receiver.wait_for_stdout("resourceMetrics").await;

    let output = receiver.stdout();
    let exports: Value = output.lines().map(|line| line.parse::<Value>().unwrap()).collect();
    let spans: Vec<_> = find(&exports, "spans").into_iter().flat_map(|it| it.as_array()).collect();
    let [granted, refused] = spans.into_iter().flatten().collect::<Vec<_>>()[..] else {
        panic!("expected two spans: {output}");
    };
    assert_eq!(granted["name"], "leasehold.v1.LockService/Acquire");
    assert_eq!(granted["kind"], "SPAN_KIND_SERVER");
    // The receiver prints ids in base64.
    assert_eq!(granted["traceId"], "AAAAAAAAAAAAAAAAAAAAAQ==");
    assert_eq!(granted["parentSpanId"], "AAAAAAAA//8=");
    assert!(find(refused, "stringValue").contains(&&json!("ABORTED")), "{refused}");
    assert!(refused["status"]["code"].is_null(), "a refusal is no error: {refused}");
    assert!(find(&exports, "name").contains(&&json!("leasehold.acquisitions")), "{output}");
    let service = json!({"key": "service.name", "value": {"stringValue": "leasehold"}});
    assert!(
        output.contains("service.instance.id")
            && exports.to_string().contains(&service.to_string())
    );
    assert!(!output.contains(&grant.lease_id));
}

#[tokio::test]
async fn an_absent_collector_is_logged_in_json_and_harms_nothing() {
    let nobody = Port::reserve();
    let database = Database::create().await;
    let mut server = Server::builder(&database.url())
        .env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{}", nobody.address()))
        .env("OTEL_BSP_SCHEDULE_DELAY", "50")
        .setting("log_format", "json")
        .start()
        .await;
    use_key(&server, "k").await;
    server.wait_for_log("cannot export traces").await;
    assert!(server.terminate().await.success());
    for line in server.log().lines() {
        let entry: Value = line.parse().expect(line);
        assert!(["timestamp", "level", "message"].iter().all(|it| entry[it].is_string()), "{line}");
    }
}

#[tokio::test]
async fn metrics_are_well_formed_and_documented_and_name_no_key() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.servers[0];
    use_key(server, "private-name").await;
    let metrics = http::get(&server.url("/metrics")).await.body;
    assert!(!metrics.contains("private-name"), "{metrics}");
    let refusals = r#"leasehold_rpc_duration_seconds_count{code="ABORTED",method="Acquire"} 1"#;
    assert!(metrics.contains(refusals), "{metrics}");

    let mut check = command("promtool");
    let mut check = Process::spawn(check.args(["check", "metrics"]).stdin(Stdio::piped()));
    check.stdin().write_all(metrics.as_bytes()).await.unwrap();
    check.wait().await.success();

    let manual = read("docs/telemetry.md");
    for line in metrics.lines().filter(|line| line.starts_with("# TYPE")) {
        assert!(metric_names(line).is_subset(&metric_names(&manual)), "not in the manual: {line}");
    }
}

#[tokio::test]
async fn metrics_by_namespace_go_only_to_callers_who_may_view_it() {
    let directory = TempDir::new().unwrap();
    let file = directory.path().join("callers.toml");
    let root = format!("Bearer {}", api_key(&file, "root", &["operator"]).await);
    let ada = format!("Bearer {}", api_key(&file, "ada", &["a=viewer"]).await);
    let (root, ada) = ([("authorization", root.as_str())], [("authorization", ada.as_str())]);
    let database = Database::create().await;
    let builder = Server::builder(&database.url()).setting("max_waiters_per_key", "1");
    let server = builder.setting("callers_file", &file).start().await;
    let acquire = async |namespace: &str, wait: &str| {
        let request = json!({"namespace": namespace, "key": "k", "ttl": "600s", "wait": wait});
        post(&server, "LockService/Acquire", &root, request).await.status
    };
    let scrape = async |headers: &[(&str, &str)]| {
        http::send("GET", &server.url("/metrics"), headers, "").await.body
    };
    assert_eq!([acquire("a", "0s").await, acquire("private-name", "0s").await], [200; 2]);
    let beside_a_waiter = async {
        let waiter = "leasehold_namespace_waiters{lock_namespace=\"a\"} 1\n";
        eventually("the waiter", async || scrape(&ada).await.contains(waiter)).await;
        assert_eq!([acquire("a", "0s").await, acquire("a", "600s").await], [409, 429]);
    };
    tokio::select! {
        status = acquire("a", "600s") => panic!("the waiter got {status}"),
        () = beside_a_waiter => {}
    }

    let named = scrape(&ada).await;
    for series in [
        r#"acquisitions_total{lock_namespace="a",result="granted"}"#,
        r#"acquisitions_total{lock_namespace="a",result="held"}"#,
        r#"refusals_total{limit="max_waiters_per_key",lock_namespace="a"}"#,
        r#"wait_duration_seconds_count{lock_namespace="a"}"#,
    ] {
        assert!(named.contains(&format!("leasehold_namespace_{series} 1\n")), "{series}: {named}");
    }
    assert!(!named.contains("private-name") && scrape(&root).await.contains("private-name"));
    assert!(!scrape(&[]).await.contains("lock_namespace"));
}

#[tokio::test]
async fn the_alerts_fire_when_they_should() {
    for arguments in
        [["check", "rules", ALERTS], ["test", "rules", "tests/e2e/serving/alerts.yaml"]]
    {
        run(command("promtool").args(arguments).current_dir(repository())).await.success();
    }
}

#[tokio::test]
async fn prometheus_scrapes_all_that_the_alerts_and_the_dashboard_use() {
    let authority = Authority::new();
    let issued = authority.issue_for_loopback();
    let database = Database::create().await;
    let builder = Server::builder(&database.url());
    let plain = builder.clone().start().await;
    let builder = builder.setting("tls_cert_file", issued.cert).setting("tls_key_file", issued.key);
    let secure = builder.start().await;

    let (directory, port) = (TempDir::new().unwrap(), Port::reserve());
    let settings = json!({
        "global": {"scrape_interval": "200ms"},
        "rule_files": [repository().join(ALERTS)],
        "scrape_configs": [
            {"job_name": "leasehold", "static_configs": [{"targets": [plain.address()]}]},
            {
                "job_name": "leasehold-tls",
                "scheme": "https",
                "tls_config": {"ca_file": authority.cert()},
                "static_configs": [{"targets": [secure.address()]}],
            },
        ],
    });
    fs::write(directory.path().join("prometheus.yml"), settings.to_string()).unwrap();
    let _prometheus = Process::spawn(command("prometheus").current_dir(&directory).args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        &format!("--web.listen-address={}", port.address()),
    ]));
    use_key(&plain, "k").await;
    let runner = json!({"job": "j", "runnerId": uuid::Uuid::new_v4().to_string()});
    post(&plain, "JobService/NextRun", &[], runner).await;

    let query = async |expression: &str| {
        let encoded: String = expression.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let url = format!("http://{}/api/v1/query?query={encoded}", port.address());
        let response = http::try_send("GET", &url, &[], "").await.ok()?;
        assert_ne!(response.status, 400, "{expression}: {response:?}");
        (response.status == 200).then(|| response.json()["data"]["result"].clone())
    };
    let has_data =
        async |expression: &str| query(expression).await.is_some_and(|it| it != json!([]));
    let (alerts, dashboard) = (read(ALERTS), read(DASHBOARD));
    for name in metric_names(&alerts).union(&metric_names(&dashboard)) {
        eventually(name, async || has_data(name).await).await;
    }
    let dashboard: Value = dashboard.parse().unwrap();
    let expressions = find(&dashboard, "expr");
    assert!(!expressions.is_empty());
    for expression in expressions {
        let expression = expression.as_str().unwrap().replace("$__rate_interval", "1m");
        let expression = expression.replace("$job", ".+");
        eventually(&expression, async || has_data(&expression).await).await;
    }
    let ready = eventually_some("an answer", async || query("sum(leasehold_ready)").await).await;
    assert_eq!(ready[0]["value"][1], "2");
}
