//! Three Postgres nodes that Patroni manages through one etcd, all on loopback.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::{Value, json};
use sqlx::{Connection, PgConnection};
use tempfile::TempDir;
use tokio::time::timeout;

use crate::database::query;
use crate::process::undertaker;
use crate::{
    Port, Process, Proxy, as_postgres_user, command, eventually_within, http, postgres_binaries,
    postgres_directory, run,
};

/// Covers a copy of the database, or a wait for the leader's key to expire, on a busy machine.
const PATIENCE: Duration = Duration::from_secs(180);

pub struct Patroni {
    nodes: Vec<Node>,
    synchronous: bool,
    password: String,
    _etcd: (Process, [Port; 2], TempDir),
}

struct Node {
    patroni: Option<Process>,
    /// Patroni puts Postgres in a session of its own, where the end of a process group misses it.
    undertaker: std::process::Child,
    postgres: Port,
    api: Port,
    /// The other nodes replicate through this.
    link: Proxy,
    directory: TempDir,
}

impl Patroni {
    pub async fn start(synchronous: bool, fsync: bool) -> Self {
        let (ports, directory) = ([(); 2].map(|()| Port::reserve()), postgres_directory());
        let [clients, peers] = ports.each_ref().map(|port| format!("http://{}", port.address()));
        let mut etcd = command("etcd");
        etcd.arg("--data-dir").arg(directory.path().join("etcd"));
        etcd.args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients]);
        etcd.args(["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers]);
        let etcd = Process::spawn(etcd.args(["--initial-cluster", &format!("default={peers}")]));
        let health = format!("{clients}/health");
        eventually_within(PATIENCE, "etcd", async || is_ok(&health).await).await;

        let password = uuid::Uuid::new_v4().simple().to_string();
        let mut nodes = Vec::new();
        for number in 0..3 {
            let mut node = Node::new().await;
            let settings = node.settings(number, ports[0].address(), &password, synchronous, fsync);
            fs::write(node.path("patroni.yml"), settings.to_string()).expect("patroni.yml");
            node.start();
            nodes.push(node);
        }
        let patroni = Self { nodes, synchronous, password, _etcd: (etcd, ports, directory) };
        let url = patroni.superuser_url(patroni.settled().await);
        query(&url, &format!("CREATE ROLE leasehold LOGIN PASSWORD '{}'", patroni.password)).await;
        query(&url, "GRANT CREATE ON DATABASE postgres TO leasehold").await;
        patroni
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.nodes.iter().map(|node| node.postgres.address()).collect()
    }

    pub fn url_via(&self, hosts: &str) -> String {
        format!("postgres://leasehold:{}@{hosts}/postgres", self.password)
    }

    pub async fn primary_url(&self) -> String {
        self.url_via(&self.addresses()[self.settled().await].to_string())
    }

    pub fn logs(&self) -> impl Iterator<Item = String> {
        self.nodes.iter().flat_map(|node| &node.patroni).map(Process::stderr)
    }

    /// Waits until both replicas stream and Patroni could promote one. Returns the primary.
    pub async fn settled(&self) -> usize {
        let mut primary = None;
        eventually_within(PATIENCE, "a primary with two replicas", async || {
            primary = self.primary().await;
            let Some(primary) = primary else { return false };
            self.streams_from(primary).await == Some(2) && self.heir(primary).await.is_some()
        })
        .await;
        primary.expect("a primary")
    }

    /// From now on the replicas fall behind. Patroni would notice a cut, and strike off the
    /// synchronous standby, which leaves no node that it may promote.
    pub fn stall_replication(&self, primary: usize) {
        self.nodes[primary].link.silence();
    }

    pub fn resume_replication(&self) {
        self.nodes.iter().for_each(|node| node.link.heal());
    }

    /// Crashes Postgres. Its Patroni sees that, and gives up the lead.
    pub async fn crash(&self, node: usize) {
        let mut stop = as_postgres_user(postgres_binaries(15).join("pg_ctl"));
        stop.args(["stop", "--mode=immediate", "--pgdata"]).arg(self.nodes[node].path("data"));
        run(&mut stop).await.success();
        // What a stalled link still holds must never arrive.
        self.nodes[node].link.cut();
    }

    /// Kills Patroni too, so that the others must wait for its key to expire.
    pub async fn power_off(&mut self, node: usize) {
        self.nodes[node].patroni = None;
        self.crash(node).await;
    }

    pub async fn switch_over(&self, primary: usize) {
        let request = json!({ "leader": format!("node{primary}") }).to_string();
        let url = self.nodes[primary].url("/switchover");
        // It refuses while its news of the replicas is old, and may stop waiting for the result.
        eventually_within(PATIENCE, "a switchover", async || {
            let answer = http::try_send("POST", &url, &[], &request).await;
            answer.is_ok_and(|answer| answer.status == 200) || self.primary().await != Some(primary)
        })
        .await;
    }

    /// Waits until another node is the primary, and then lets the old one rejoin.
    pub async fn succession(&mut self, old: usize) {
        let succeeded = async || self.primary().await.is_some_and(|primary| primary != old);
        eventually_within(PATIENCE, "a new primary", succeeded).await;
        self.nodes[old].link.heal();
        if self.nodes[old].patroni.is_none() {
            self.nodes[old].start();
        }
    }

    async fn primary(&self) -> Option<usize> {
        for (number, node) in self.nodes.iter().enumerate() {
            if is_ok(&node.url("/primary")).await {
                return Some(number);
            }
        }
        None
    }

    async fn streams_from(&self, primary: usize) -> Option<i64> {
        let mut connection = PgConnection::connect(&self.superuser_url(primary)).await.ok()?;
        let count = "SELECT count(*) FROM pg_stat_replication WHERE state = 'streaming'";
        sqlx::query_scalar(count).fetch_one(&mut connection).await.ok()
    }

    /// A replica that the primary's Patroni knows to be fit for promotion.
    async fn heir(&self, primary: usize) -> Option<Value> {
        let answer = http::try_send("GET", &self.nodes[primary].url("/cluster"), &[], "").await;
        let cluster: Value = serde_json::from_str(&answer.ok()?.body).ok()?;
        let members = cluster["members"].as_array()?;
        let timeline = &members.iter().find(|member| member["role"] == "leader")?["timeline"];
        let is_current = |one: &Value| one["state"] == "running" && one["timeline"] == *timeline;
        let role = if self.synchronous { "sync_standby" } else { "replica" };
        let heir = members.iter().find(|member| member["role"] == role);
        heir.filter(|_| members.iter().all(is_current)).cloned()
    }

    fn superuser_url(&self, node: usize) -> String {
        format!("postgres://postgres:{}@{}/postgres", self.password, self.addresses()[node])
    }
}

async fn is_ok(url: &str) -> bool {
    let answer = timeout(Duration::from_secs(5), http::try_send("GET", url, &[], "")).await;
    matches!(answer, Ok(Ok(answer)) if answer.status == 200)
}

impl Node {
    async fn new() -> Self {
        let (postgres, directory) = (Port::reserve(), postgres_directory());
        let (pg_ctl, data) = (postgres_binaries(15).join("pg_ctl"), directory.path().join("data"));
        let undertaker = undertaker(
            as_postgres_user("sh"),
            &[&pg_ctl, &"stop", &"--mode=immediate", &"--pgdata", &data],
        );
        let link = Proxy::start(postgres.address()).await;
        Self { patroni: None, undertaker, postgres, api: Port::reserve(), link, directory }
    }

    fn start(&mut self) {
        let mut patroni = as_postgres_user("patroni");
        patroni.arg(self.path("patroni.yml")).env("HOME", self.directory.path());
        self.patroni = Some(Process::spawn(&mut patroni));
    }

    fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.directory.path().join(name)
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.api.address())
    }

    fn settings(
        &self,
        number: usize,
        etcd: SocketAddr,
        password: &str,
        synchronous: bool,
        fsync: bool,
    ) -> Value {
        let user = |name| json!({ "username": name, "password": password });
        json!({
            "scope": "faults",
            "name": format!("node{number}"),
            "etcd3": { "hosts": [etcd] },
            "restapi": { "listen": self.api.address(), "connect_address": self.api.address() },
            "watchdog": { "mode": "off" },
            "bootstrap": {
                "initdb": ["no-sync", { "encoding": "UTF8" }, { "locale": "C" }],
                "dcs": {
                    "ttl": 20,
                    "loop_wait": 1,
                    "retry_timeout": 9,
                    // A crash leads to a failover, not to a restart, however far replicas lag.
                    "primary_start_timeout": 0,
                    "maximum_lag_on_failover": 1_u64 << 40,
                    "synchronous_mode": synchronous,
                    "synchronous_mode_strict": synchronous,
                    "postgresql": {
                        "use_pg_rewind": true,
                        "use_slots": false,
                        "parameters": { "wal_keep_size": "512MB" },
                    },
                },
            },
            "postgresql": {
                "listen": self.postgres.address(),
                "connect_address": self.link.address(),
                "data_dir": self.path("data"),
                "bin_dir": postgres_binaries(15),
                "pgpass": self.path("pgpass"),
                "authentication": { "superuser": user("postgres"), "replication": user("replica") },
                "pg_hba": [
                    "host all all 127.0.0.1/32 password",
                    "host replication all 127.0.0.1/32 password",
                ],
                "basebackup": ["no-sync", { "checkpoint": "fast" }],
                "remove_data_directory_on_rewind_failure": true,
                "remove_data_directory_on_diverged_timelines": true,
                "parameters": {
                    "unix_socket_directories": "",
                    "shared_buffers": "32MB",
                    "wal_retrieve_retry_interval": "500ms",
                    "fsync": if fsync { "on" } else { "off" },
                },
            },
        })
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.patroni = None;
        // Waiting closes its input first.
        let _ = self.undertaker.wait();
    }
}
