//! The benchmark, at a size that shows only that it works.

use std::path::Path;
use std::time::Duration;
use std::{env, fs};

use leasehold_tests::{Output, Process, command, eventually_within, leasehold_path};
use serde_json::Value;

const WORKLOADS: &str = "cycles cycles-two-servers cycles-one-client new-keys balanced \
    balanced-one-client handoffs-8 handoffs-64 handoffs-500 \
    handoffs-two-servers routing claim leases watchers isolation large soak \
    soak-transaction idle idle-jobs";
const TINY: &str = "--seconds 0.05 --repeats 1 --max-clients 4 --leases 20 --lease-seconds 0.1 \
    --keys 200 --balanced-keys 20 --soak-seconds 0.2 --idle-seconds 2 --idle-jobs 3";

async fn bench(output: &Path, arguments: &str) -> Output {
    let mut bench = command(leasehold_path().with_file_name("bench"));
    for name in ["LEASEHOLD_TEST_POSTGRES_15", "LEASEHOLD_TEST_ETCD"] {
        bench.env(name, env::var(name).unwrap_or_else(|_| panic!("{name}: use scripts/test")));
    }
    bench.arg("--output").arg(output).args(arguments.split_whitespace());
    let mut process = Process::spawn(&mut bench);
    let limit = Duration::from_secs(220);
    eventually_within(limit, "the benchmark", async || !process.is_running()).await;
    process.wait().await
}

#[tokio::test]
async fn every_workload_does_work_and_is_reported_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    let read = |name: &str| fs::read_to_string(path(name)).unwrap();
    let summary = bench(folder.path(), TINY).await.success();

    let table = read("results.md");
    for name in WORKLOADS.split_whitespace() {
        let result: Value = serde_json::from_str(&read(&format!("{name}.json"))).unwrap();
        assert!(result["work"].as_u64().unwrap() > 0, "{name} did nothing");
        assert!(summary.contains(result["goals"][0]["what"].as_str().unwrap()), "{summary}");
        assert!(table.contains(&format!("### {name}\n")), "{table}");
    }
    let rivals =
        ["| etcd, one node |", "| etcd, three nodes |", "| plain SQL |", "| gRPC ceiling |"];
    for row in
        ["| Leasehold |", "| Leasehold, with a standby |", "| 0 lost |"].iter().chain(&rivals)
    {
        assert!(table.contains(row), "no {row} in {table}");
    }
    assert!(read("ratios.svg").contains("Claim + BatchRelease"));
    assert!(read("soak.svg").contains("soak-transaction"));

    fs::remove_file(path("claim.json")).unwrap();
    bench(folder.path(), "--report-only").await.success();
    for file in ["results.md", "ratios.svg"] {
        assert!(read(file).contains("Hand-offs") && !read(file).contains("Claim +"), "{file}");
    }
}

#[tokio::test]
async fn another_build_is_measured_as_the_baseline() {
    let folder = tempfile::tempdir().unwrap();
    let arguments = format!("{TINY} --baseline {} handoffs-8", leasehold_path().display());
    let summary = bench(folder.path(), &arguments).await.success();
    assert!(summary.contains("| 0.95× baseline |"), "{summary}");
}

#[tokio::test]
async fn a_workload_that_fails_is_reported_and_the_rest_still_run() {
    let folder = tempfile::tempdir().unwrap();
    let arguments = format!("{TINY} --wal-files 3 --etcd true cycles watchers");
    let output = bench(folder.path(), &arguments).await;
    assert!(output.stderr.contains("WAL files: 4"), "{output:?}");
    assert_eq!(output.code, Some(1), "{output:?}");
    assert!(output.stdout.contains("is not etcd |  | FAILED |"), "{output:?}");
    assert!(output.stdout.contains("4 watchers of one key"), "{output:?}");
}
