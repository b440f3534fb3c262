//! A stand-in for a Kubernetes node.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;

use leasehold_tests::{Postgres, Process, run};
use serde_json::{Value, json};
use tokio::process::Command;

use super::host::Host;
use super::{container_command, items, text};
use crate::serving::issuer::Issuer;

pub const PASSWORD: &str = "p@ss/word#1";

/// The spec of one of the resources.
pub fn find<'a>(resources: &'a [Value], kind: &str, name: &str) -> &'a Value {
    let is_it =
        |resource: &&Value| resource["kind"] == kind && resource["metadata"]["name"] == name;
    &resources.iter().find(is_it).unwrap_or_else(|| panic!("no {kind} {name}"))["spec"]
}

fn named<'a>(list: &'a Value, name: &Value) -> &'a Value {
    items(list).iter().find(|item| item["name"] == *name).unwrap_or_else(|| panic!("no {name}"))
}

/// Does for a container what a kubelet would.
pub struct Node<'a> {
    pub host: &'a Host,
    /// Signs the tokens of service accounts.
    pub issuer: Option<&'a Issuer>,
    /// The data of each secret, by name.
    secrets: BTreeMap<String, BTreeMap<String, String>>,
}

impl<'a> Node<'a> {
    pub fn new(host: &'a Host) -> Self {
        Self { host, issuer: None, secrets: BTreeMap::new() }
    }

    pub fn add_secret(&mut self, name: &str, key: &str, value: &str) {
        self.secrets.entry(name.into()).or_default().insert(key.into(), value.into());
    }

    /// Starts a Postgres with TLS, to be reached as `leasehold-db-rw`. Gives its certificate too.
    pub async fn provide_database(&self, database: &str, owner: &str) -> (Postgres, String) {
        let mut postgres = self.host.postgres(database, owner, PASSWORD).await;
        let identity = rcgen::generate_simple_self_signed(["leasehold-db-rw".into()]).unwrap();
        let owner = fs::metadata(postgres.data()).unwrap().uid();
        for (name, pem) in [
            ("server.crt", identity.cert.pem()),
            ("server.key", identity.signing_key.serialize_pem()),
        ] {
            let path = postgres.data().join(name);
            fs::write(&path, pem).unwrap();
            fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
            chown(&path, Some(owner), None).unwrap();
        }
        postgres.configure("ssl = on");
        postgres.restart().await;
        (postgres, identity.cert.pem())
    }

    /// Starts the server of a release, and waits until it passes its probes.
    pub async fn start_server(&self, resources: &[Value]) -> Process {
        let template = &find(resources, "Deployment", "leasehold")["template"];
        let service = find(resources, "Service", "leasehold");
        let budget = find(resources, "PodDisruptionBudget", "leasehold");
        let (label, value) = service["selector"].as_object().unwrap().iter().next().unwrap();
        assert_eq!(&template["metadata"]["labels"][label], value);
        assert_eq!(budget["selector"]["matchLabels"], service["selector"]);

        let container = &template["spec"]["containers"][0];
        let port = |name| &named(&container["ports"], name)["containerPort"];
        assert_eq!(port(&service["ports"][0]["targetPort"]), &service["ports"][0]["port"]);
        let server = Process::spawn(&mut self.container(&template["spec"], container));
        for probe in ["livenessProbe", "readinessProbe"] {
            let request = &container[probe]["httpGet"];
            self.host.probe(port(&request["port"]), text(&request["path"])).await;
        }
        server
    }

    pub async fn initialize(&self, pod: &Value) {
        for container in items(&pod["initContainers"]) {
            run(&mut self.container(pod, container)).await.success();
        }
    }

    pub fn container(&self, pod: &Value, container: &Value) -> Command {
        for mount in items(&container["volumeMounts"]) {
            self.mount(
                named(&pod["volumes"], &mount["name"]),
                Path::new(text(&mount["mountPath"])),
            );
        }
        let mut command = container_command(&container["command"], &container["args"]);
        command.env("PATH", "/run/application:/usr/bin:/bin");
        for variable in items(&container["env"]) {
            let from = &variable["valueFrom"]["secretKeyRef"];
            let secret = || self.secrets[text(&from["name"])][text(&from["key"])].as_str();
            command.env(text(&variable["name"]), variable["value"].as_str().unwrap_or_else(secret));
        }
        command
    }

    fn mount(&self, volume: &Value, directory: &Path) {
        self.host.make_directory(directory);
        if let Some(name) = volume["secret"]["secretName"].as_str() {
            for (key, value) in &self.secrets[name] {
                self.host.write(directory.join(key), value);
            }
        }
        for source in items(&volume["projected"]["sources"]) {
            if let Some(token) = source.get("serviceAccountToken") {
                let jwt = self.issuer.unwrap().jwt(json!({"aud": token["audience"]}));
                self.host.write(directory.join(text(&token["path"])), &jwt);
                continue;
            }
            let secret = &self.secrets[text(&source["secret"]["name"])];
            for item in items(&source["secret"]["items"]) {
                self.host.write(directory.join(text(&item["path"])), &secret[text(&item["key"])]);
            }
        }
    }
}
