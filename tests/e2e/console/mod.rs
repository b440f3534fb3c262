//! The web console, in a real browser.

mod browser;
mod changes;
mod jobs;
mod locks;
mod past;
mod rebinding;
mod runs;
mod session;
mod sign_in_proxy;
mod slow_link;

use std::fs;

use leasehold_tests::{Cluster, Process, http, leasehold, repository};
use tempfile::TempDir;

/// Serves the job `report` with a shell script, which runs in the folder that is returned.
fn runner(cluster: &Cluster, options: &[&str], script: &str) -> (Process, TempDir) {
    let (mut runner, folder) = (leasehold(), TempDir::new().unwrap());
    runner.args(["job", "report"]).args(options).args(["--", "sh", "-c", script]);
    runner.env("LEASEHOLD_ENDPOINT", cluster.endpoints()).current_dir(&folder);
    (Process::spawn(&mut runner), folder)
}

#[tokio::test]
async fn every_file_is_served_under_a_strict_policy() {
    let cluster = Cluster::start(1).await;
    for file in fs::read_dir(repository().join("server/src/console/assets")).unwrap() {
        let file = file.unwrap();
        let name = file.file_name().into_string().unwrap();
        let path = if name == "index.html" { "/".into() } else { format!("/console/{name}") };
        let response = http::get(&cluster.servers[0].url(&path)).await;
        assert_eq!(response.body, fs::read_to_string(file.path()).unwrap(), "{path}");
        assert_eq!(response.header("x-frame-options"), "DENY");
        let policy = response.header("content-security-policy");
        for rule in ["default-src 'none';", "script-src 'self';", "frame-ancestors 'none';"] {
            assert!(policy.contains(rule), "{path}: {policy}");
        }
    }
}
