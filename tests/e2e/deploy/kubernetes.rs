//! `deploy/kubernetes/`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use leasehold_tests::{Process, command, eventually, http, leasehold, run};
use serde_json::Value;

use super::host::Host;
use super::node::{Node, PASSWORD, find};
use super::{deploy, make_key, read_yaml, take_a_lock, text};
use crate::serving::issuer::Issuer;

/// Stands for the examples' applications: it records how it was run.
const PYTHON: &str = "#!/bin/sh\necho \"$* $LEASEHOLD_KEY\" >> /run/application/runs\n";

#[tokio::test]
async fn the_manifests_are_valid_and_their_containers_do_their_work() {
    Host::run(async |host| {
        let service = render(&host, "kubernetes").await;
        let examples = render(&host, "kubernetes/examples").await;
        let issuer = Issuer::start().await;
        fs::copy(issuer.file("callers.toml"), "/run/callers.toml").unwrap();
        let mut node = Node::new(&host);
        node.issuer = Some(&issuer);
        // As CloudNativePG would.
        let initdb = &find(&service, "Cluster", "leasehold-db")["bootstrap"]["initdb"];
        let (_postgres, authority) =
            node.provide_database(text(&initdb["database"]), text(&initdb["owner"])).await;
        node.add_secret("leasehold-db-app", "password", PASSWORD);
        node.add_secret("leasehold-db-ca", "ca.crt", &authority);
        let key = make_key(Path::new("/run/callers.toml")).await;
        node.add_secret(
            "leasehold-callers",
            "callers.toml",
            &fs::read_to_string("/run/callers.toml").unwrap(),
        );
        node.add_secret("leasehold-api-key", "key", &key);
        assert_eq!(find(&service, "Service", "leasehold-headless")["clusterIP"], "None");
        host.name(&["leasehold-db-rw", "leasehold-headless.leasehold"]);

        let _server = node.start_server(&service).await;
        assert_eq!(take_a_lock(Some(&key)).await, Some(0));
        assert_eq!(take_a_lock(None).await, Some(77));
        run_examples(&node, &examples, &key).await;
    })
    .await;
}

/// Renders a kustomization, and checks all but the operator's resources against Kubernetes's schemas.
async fn render(host: &Host, directory: &str) -> Vec<Value> {
    let yaml = run(command("kubectl").arg("kustomize").arg(deploy(directory))).await.success();
    let path = Path::new("/run/rendered.yaml");
    host.write(path, &yaml);
    let resources = read_yaml(path).await;
    let report = run(command("kubernetes-validate").arg("--strict").arg(path)).await.success();
    let built_in = resources.iter().filter(|resource| resource["kind"] != "Cluster");
    assert_eq!(report.matches("passed for resource").count(), built_in.count(), "{report}");
    assert!(!yaml.contains("image: leasehold"), "an image has no registry");
    resources
}

async fn run_examples(node: &Node<'_>, examples: &[Value], key: &str) {
    node.host.write("/run/application/python", PYTHON);
    fs::set_permissions("/run/application/python", Permissions::from_mode(0o755)).unwrap();
    let pod = |name| &find(examples, "Deployment", name)["template"]["spec"];

    for _replica in 0..2 {
        node.initialize(pod("shop")).await;
    }

    let export = &find(examples, "CronJob", "export")["jobTemplate"]["spec"]["template"]["spec"];
    node.initialize(export).await;
    run(&mut node.container(export, &export["containers"][0])).await.success();

    node.initialize(pod("report")).await;
    let _runner =
        Process::spawn(&mut node.container(pod("report"), &pod("report")["containers"][0]));
    let mut trigger = leasehold();
    trigger.args(["trigger", "--wait", "report"]).env("LEASEHOLD_API_KEY", key);
    eventually("a run of the report", async || run(&mut trigger).await.code == Some(0)).await;

    // The report's own schedule may add a run at the end.
    let runs = fs::read_to_string("/run/application/runs").unwrap();
    assert!(
        runs.starts_with("manage.py migrate shop/migrate\nexport.py export\nreport.py report\n"),
        "{runs}"
    );

    let _sidecar = Process::spawn(
        &mut node.container(pod("scheduler"), &pod("scheduler")["initContainers"][0]),
    );
    eventually("the pod to lead", async || {
        let reply = http::try_send("GET", "http://127.0.0.1:7421/is-leader", &[], "").await;
        reply.is_ok_and(|reply| reply.status == 200)
    })
    .await;
}
