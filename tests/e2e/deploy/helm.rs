//! `deploy/helm/`. `scripts/check-kubernetes` tries it on a real control plane.

use std::fs;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use leasehold_tests::{Output, command, leasehold, repository, run};
use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};

use super::host::Host;
use super::node::{Node, PASSWORD, find};
use super::{deploy, items, make_key, read_yaml, take_a_lock, text};

const ALL_OPTIONS: &str = "--values tests/e2e/deploy/all-options.yaml";

async fn template(release: &str, arguments: &str) -> Output {
    let mut helm = command("helm");
    helm.args(["template", release, "deploy/helm", "--namespace", "locks"]);
    run(helm.args(arguments.split_whitespace()).current_dir(repository())).await
}

async fn render(release: &str, arguments: &str) -> Vec<Value> {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, template(release, arguments).await.success()).unwrap();
    read_yaml(file.path()).await
}

fn of_kind<'a>(resources: &'a [Value], kind: &str) -> &'a Value {
    resources.iter().find(|resource| resource["kind"] == kind).expect(kind)
}

#[tokio::test]
async fn a_secret_with_a_url_is_enough_and_every_call_is_refused_until_a_caller_is_added() {
    Host::run(async |host| {
        let _postgres = host.postgres("app", "app", "secret").await;
        let mut node = Node::new(&host);
        node.add_secret("postgres", "url", "postgres://app:secret@localhost/app");
        let key = make_key(Path::new("/run/callers.toml")).await;

        for (callers, code) in [("", 77), ("--set-file auth.callers=/run/callers.toml", 0)] {
            let arguments = format!("--set database.existingSecret=postgres {callers}");
            let resources = render("leasehold", &arguments).await;
            let kinds: Vec<_> = resources.iter().map(|resource| text(&resource["kind"])).collect();
            assert_eq!(
                kinds,
                ["PodDisruptionBudget", "Secret", "Service", "Service", "Deployment"]
            );
            assert_eq!(find(&resources, "Service", "leasehold")["type"], "ClusterIP");
            let secret = of_kind(&resources, "Secret");
            let file = BASE64_STANDARD.decode(text(&secret["data"]["callers.toml"])).unwrap();
            let file = String::from_utf8(file).unwrap();
            node.add_secret(text(&secret["metadata"]["name"]), "callers.toml", &file);

            let mut server = node.start_server(&resources).await;
            assert_eq!(take_a_lock(None).await, Some(77));
            assert_eq!(take_a_lock(Some(&key)).await, Some(code));
            server.signal(leasehold_tests::Signal::SIGTERM);
            server.wait().await.success();
        }
    })
    .await;
}

#[tokio::test]
async fn with_every_option_the_server_takes_its_settings_and_speaks_tls_both_ways() {
    Host::run(async |host| {
        let resources = render("leasehold", ALL_OPTIONS).await;
        let mut node = Node::new(&host);
        let (postgres, authority) = node.provide_database("app", "app").await;
        node.add_secret("postgres", "uri", "postgres://app@leasehold-db-rw/app");
        node.add_secret("postgres", "password", PASSWORD);
        node.add_secret("postgres-ca", "ca.crt", &authority);
        let key = make_key(Path::new("/run/callers.toml")).await;
        let callers = fs::read_to_string("/run/callers.toml").unwrap();
        node.add_secret("callers", "callers.toml", &callers);

        // As cert-manager would.
        let request = find(&resources, "Certificate", "leasehold");
        let names: Vec<String> =
            items(&request["dnsNames"]).iter().map(|it| text(it).into()).collect();
        let identity = rcgen::generate_simple_self_signed(names).unwrap();
        let secret = text(&request["secretName"]);
        node.add_secret(secret, "tls.crt", &identity.cert.pem());
        node.add_secret(secret, "tls.key", &identity.signing_key.serialize_pem());
        node.add_secret("clients", "ca.crt", &identity.cert.pem());
        host.write("/run/ca.crt", &identity.cert.pem());
        let scrape = &find(&resources, "PodMonitor", "leasehold")["podMetricsEndpoints"][0];
        let scraped_as = text(&scrape["tlsConfig"]["serverName"]);
        host.name(&["leasehold-db-rw", "leasehold-headless.locks", scraped_as]);

        let _server = node.start_server(&resources).await;

        let take = async |ttl: &str| {
            let mut take = leasehold();
            take.args(["run", "--endpoint", "https://leasehold-headless.locks:7420", "--ttl", ttl]);
            take.args(["--ca-cert", "/run/ca.crt", "k", "--", "true"]);
            run(take.env("LEASEHOLD_API_KEY", &key)).await
        };
        take("5m").await.success();
        assert!(take("6m").await.stderr.contains("ttl"), "settings.max_ttl is in force");
        assert_ne!(take_a_lock(Some(&key)).await, Some(0), "plain text is refused");
        let metrics = format!("{}://{scraped_as}:7420/metrics", text(&scrape["scheme"]));
        let metrics = run(command("curl").args(["--cacert", "/run/ca.crt", &metrics])).await;
        assert!(metrics.success().contains("leasehold_ready"));
        postgres
            .execute(
                "DO $$ BEGIN ASSERT (SELECT bool_and(ssl) FROM pg_stat_ssl \
                 JOIN pg_stat_activity USING (pid) WHERE usename = 'app'); END $$",
            )
            .await;
    })
    .await;
}

#[tokio::test]
async fn servers_log_in_with_the_secrets_that_the_clusters_spec_names() {
    Host::run(async |host| {
        let mut node = Node::new(&host);
        let (_postgres, authority) = node.provide_database("leasehold", "leasehold").await;
        host.name(&["leasehold-db-rw"]);
        // The operator then makes no secrets under its usual names.
        node.add_secret("our-login", "password", PASSWORD);
        node.add_secret("our-authority", "ca.crt", &authority);
        for spec in [
            "bootstrap.initdb.secret.name=our-login",
            "bootstrap.initdb=null bootstrap.recovery.database=leasehold \
             bootstrap.recovery.owner=leasehold bootstrap.recovery.secret.name=our-login",
            "managed.roles[0].name=leasehold managed.roles[0].passwordSecret.name=our-login \
             managed.roles[1].name=reports managed.roles[1].passwordSecret.name=theirs",
        ] {
            let mut values =
                "--set cloudNativePG.enabled=true,auth.allowUnauthenticated=true".to_owned();
            for value in spec.split(' ').chain(["certificates.serverCASecret=our-authority"]) {
                values += &format!(",cloudNativePG.spec.{value}");
            }
            let mut server = node.start_server(&render("leasehold", &values).await).await;
            assert_eq!(take_a_lock(None).await, Some(0));
            server.signal(leasehold_tests::Signal::SIGTERM);
            server.wait().await.success();
        }
    })
    .await;
}

#[tokio::test]
async fn the_plain_manifests_are_what_the_chart_renders() {
    let rendered = TempDir::new().unwrap();
    let mut script = command(repository().join("scripts/manifests"));
    script.envs(std::env::vars().filter(|(name, _)| name == "LEASEHOLD_TOOLS"));
    run(script.arg(rendered.path())).await.success();
    for file in ["postgres.yaml", "server.yaml"] {
        let [committed, fresh] = [deploy("kubernetes"), rendered.path().into()]
            .map(|directory| fs::read_to_string(directory.join(file)).unwrap());
        assert_eq!(committed, fresh, "run scripts/manifests");
    }
}

#[tokio::test]
async fn monitoring_carries_the_alerts_and_the_dashboard_unchanged() {
    let resources = render("leasehold", ALL_OPTIONS).await;
    let alerts = read_yaml(&deploy("monitoring/alerts.yaml")).await.remove(0);
    assert_eq!(find(&resources, "PrometheusRule", "leasehold"), &alerts);
    let dashboard = fs::read_to_string(deploy("monitoring/dashboard.json")).unwrap();
    let carried = text(&of_kind(&resources, "ConfigMap")["data"]["leasehold.json"]);
    assert_eq!(carried.trim(), dashboard.trim());
}

#[tokio::test]
async fn two_releases_in_a_namespace_share_no_name_and_no_pod() {
    let arguments = "--set cloudNativePG.enabled=true";
    let (one, other) = (render("leasehold", arguments).await, render("shop", arguments).await);
    for (one, other) in one.iter().zip(&other) {
        assert_ne!(one["metadata"]["name"], other["metadata"]["name"]);
    }
    for suffix in ["", "-headless"] {
        let one = find(&one, "Service", &format!("leasehold{suffix}"));
        let other = find(&other, "Service", &format!("shop-leasehold{suffix}"));
        assert_ne!(one["selector"], other["selector"]);
    }
}

#[tokio::test]
async fn mistaken_values_are_refused_by_name() {
    let unset = template("leasehold", "").await;
    assert!(unset.stderr.contains("set database.existingSecret"), "{unset:?}");
    let open = "auth.allowUnauthenticated=true";
    for (values, complaint) in [
        ("replica=2", "replica"),
        ("replicas=many", "replicas"),
        ("image.repository=example.com/leasehold:1.2", "put that in image.tag"),
        ("image.tag=sha256:abc", "write a digest"),
        ("database.caSecret=a:b", "caSecret"),
        ("cloudNativePG.enabled=true", "not both"),
        ("auth.callers=callers.toml", "--set-file"),
        (&format!("{open},auth.existingSecret=a"), "only one of"),
        (&format!("{open},clusterIssuer.enabled=true"), "or clusterIssuer.enabled"),
        (&format!("{open},ingress.enabled=true,ingress.host=a"), "strangers"),
        (&format!("{open},service.type=LoadBalancer"), "strangers"),
        ("ingress.enabled=true", "ingress.host"),
        ("tls.clientCaSecret=a", "needs tls.existingSecret"),
        ("tls.existingSecret=a,tls.requireClientCert=true", "needs tls.clientCaSecret"),
        ("settings.allow_unauthenticated=true", "set by the chart"),
        (r"monitoring.labels.app\.kubernetes\.io/name=a", "monitoring.labels cannot"),
    ] {
        let refused = template("a", &format!("--set database.existingSecret=a,{values}")).await;
        assert!(refused.code != Some(0) && refused.stderr.contains(complaint), "{refused:?}");
    }
    for (release, values, complaint) in [
        ("shop.v2", "", "cannot name a service"),
        (&"a".repeat(40), "", "too long"),
        ("a", "cloudNativePG.spec.instances=1", "must be more than"),
        ("a", "cloudNativePG.spec.bootstrap.initdb.owner=app", "must stay leasehold"),
        ("a", "cloudNativePG.spec.bootstrap.recovery.source=old", "needs one method"),
        (
            "a",
            "cloudNativePG.spec.bootstrap.recovery.source=old,cloudNativePG.spec.bootstrap.initdb=null",
            "recovery.database must stay leasehold",
        ),
    ] {
        let refused =
            template(release, &format!("--set cloudNativePG.enabled=true,{values}")).await;
        assert!(refused.code != Some(0) && refused.stderr.contains(complaint), "{refused:?}");
    }
}

#[tokio::test]
async fn a_null_a_bare_off_and_a_digest_mean_what_they_say() {
    let values = "--set database.existingSecret=a,ingress.enabled=true,ingress.host=a \
                  --set podAnnotations=null,podLabels=null,ingress.annotations=null \
                  --set settings.log_level=false,image.repository=leasehold@sha256:abc";
    let resources = render("leasehold", values).await;
    let server = &find(&resources, "Deployment", "leasehold")["template"]["spec"]["containers"][0];
    assert_eq!(server["image"], "leasehold@sha256:abc");
    let level = items(&server["env"]).iter().find(|it| it["name"] == "LEASEHOLD_LOG_LEVEL");
    assert_eq!(level.unwrap()["value"], "off");
}
