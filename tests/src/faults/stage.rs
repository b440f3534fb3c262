//! Everything that runs: the database, three servers, the clients, and a faulty link between each two.

use std::fs;
use std::mem::{replace, take};
use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use leasehold_client::{Client, Retry};
use leasehold_proto::v1::{Event, HistoryRequest};
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

use super::backend::Backend;
use super::clients::Clients;
use super::clock::{self, FalseClock, Micros};
use super::keepsakes::Keepsakes;
use super::workload::Orders;
use super::{Episode, Fault, History, Plan, Trial};
use crate::{Database, Postgres, Proxy, Server, ServerBuilder, Signal, leasehold, run};

pub const SERVERS: usize = 3;
pub const CLIENTS: usize = 3;
/// Each server's `database_connections`.
pub const CONNECTIONS: usize = 8;
/// The server and the client that run under libfaketime.
pub const SKEWED: usize = 0;

/// A healed system that takes longer than this to do something counts as stuck.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Stage {
    pub plan: Plan,
    clients: Option<Clients>,
    pub servers: Vec<Server>,
    /// By client, then by server.
    pub client_links: Vec<Vec<Proxy>>,
    /// By server, then by database host.
    pub database_links: Vec<Vec<Proxy>>,
    pub backend: Backend,
    /// Has each server's `database_url_file`, named by its number.
    url_files: TempDir,
    keepsakes: Keepsakes,
    pub server_clock: FalseClock,
    pub client_clock: FalseClock,
    /// The resource that a lock protects. It is on a Postgres of its own, which no fault touches.
    counters: (Database, Postgres),
    namespace: String,
}

impl Stage {
    pub async fn start(plan: &Plan) -> Self {
        let (backend, counters) = tokio::join!(Backend::start(plan), counters());
        let (server_clock, client_clock) = tokio::join!(FalseClock::new(), FalseClock::new());
        let url_files = TempDir::new().expect("a temporary directory");
        let database_links = link_to(&backend, url_files.path()).await;
        let (mut servers, max_ttl) = (Vec::new(), plan.max_ttl.as_secs().to_string());
        for number in 0..SERVERS {
            let mut server = ServerBuilder::default()
                .setting("database_url_file", url_files.path().join(number.to_string()))
                .setting("database_connections", CONNECTIONS.to_string())
                .settings(&[("max_ttl", &max_ttl), ("recovery_pause", &max_ttl)])
                // Longer than any round, and it bounds the size of a dump.
                .setting("history_age", "10m");
            if let Some(program) = plan.programs.first() {
                server = server.program(program);
            }
            if number == SKEWED {
                for (name, value) in server_clock.environment() {
                    server = server.env(name, value);
                }
            }
            servers.push(server.start());
        }
        let servers = join_all(servers).await;
        let links = || join_all(servers.iter().map(|server| Proxy::start(server.address())));
        let client_links = join_all((0..CLIENTS).map(|_| links())).await;
        if let Some(plant) = plan.plant {
            plant.sow(&backend.primary_url().await).await;
        }
        Self {
            plan: plan.clone(),
            clients: None,
            servers,
            client_links,
            database_links,
            backend,
            url_files,
            keepsakes: Keepsakes::default(),
            server_clock,
            client_clock,
            counters,
            namespace: String::new(),
        }
    }

    pub fn clients(&mut self) -> &mut Clients {
        self.clients.as_mut().expect("a round under way")
    }

    /// Rewrites the servers' files. Gives the old database and the links to it, which are still open.
    pub async fn point_servers_at(&mut self, backend: Backend) -> (Backend, Vec<Vec<Proxy>>) {
        let links = link_to(&backend, self.url_files.path()).await;
        (replace(&mut self.backend, backend), replace(&mut self.database_links, links))
    }

    pub async fn begin_round(&mut self, number: u32, seed: u64) -> History {
        self.namespace = format!("round-{number}");
        self.counters.0.execute("UPDATE counter SET value = 0").await;
        // A trial is judged only within the longest TTL, and a runner's silence outlasts a short one.
        let fits =
            |trial: &Trial| *trial != Trial::SilentRunners || self.plan.max_ttl.as_secs() >= 15;
        let trials = self.plan.trials.iter().copied().filter(fits);
        let orders = self.client_links.iter().enumerate().map(|(client, links)| Orders {
            client,
            seed,
            endpoints: links.iter().map(Proxy::endpoint).collect(),
            namespace: self.namespace.clone(),
            pace: self.plan.pace,
            steady_ttl: self.plan.max_ttl,
            counter_url: self.counters.0.url(),
            fence: self.plan.fence,
            trials: trials.clone().skip(client).step_by(CLIENTS).collect(),
            ..Default::default()
        });
        let orders = orders.collect();
        let mut history = History::begin(&self.plan);
        match timeout(PATIENCE, Keepsakes::make(&self.client())).await {
            Ok(Ok(())) => {}
            failure => history.troubles.push(format!("no keepsakes were made: {failure:?}")),
        }
        for server in &self.servers {
            let client = Client::builder(server.endpoint()).namespace(&self.namespace);
            self.keepsakes.look_through(client.retry(Retry::never()).build().expect("a client"));
        }
        self.clients = Some(Clients::start(orders, &self.client_clock));
        history.troubles.extend(self.recovered_from(history.began).await.err());
        let began = clock::now();
        if self.roll_out().await {
            let (fault, healed) = (Fault::RollingRestart, clock::now());
            history.troubles.extend(self.recovered_from(healed).await.err());
            let (recovered, victims, in_force) = (clock::now(), Vec::new(), (began, healed));
            history.episodes.push(Episode { fault, began, healed, recovered, victims, in_force });
        }
        history
    }

    /// Servers start as the first program. Each that should be another is replaced under load, so
    /// that a migration meets servers at work. True if any was.
    async fn roll_out(&mut self) -> bool {
        let mut replaced = false;
        for (server, program) in self.servers.iter_mut().zip(self.plan.programs.iter().cycle()) {
            replaced |= server.replace_with(program).await;
        }
        replaced
    }

    /// Waits until every server is ready, and every client was granted a lock asked for since `time`.
    pub async fn recovered_from(&mut self, time: Micros) -> Result<(), String> {
        for (number, server) in self.servers.iter_mut().enumerate() {
            if !server.is_running() {
                return Err(format!("server {number} ended by itself"));
            }
            until(&format!("server {number} to be ready"), async || server.is_ready().await)
                .await?;
        }
        let clients = self.clients();
        for client in 0..CLIENTS {
            let served = async || clients.last_probe(client).is_some_and(|(sent, _)| sent >= time);
            until(&format!("client {client} to be granted a lock"), served).await?;
        }
        Ok(())
    }

    /// Stops the clients, each of which first takes every kind of lock once more, and collects the
    /// evidence.
    pub async fn end_round(&mut self, history: &mut History) {
        history.ended = clock::now();
        let mut clients = self.clients.take().expect("a round under way");
        clients.processes.iter().for_each(|process| process.signal(Signal::SIGTERM));
        for (client, process) in clients.processes.iter_mut().enumerate() {
            let ended = until("it to end", async || !process.is_running()).await;
            if ended.is_err() || !process.exit_status().await.success() {
                process.signal(Signal::SIGKILL);
                history.troubles.push(format!("client {client} failed: {}", process.stderr()));
            }
        }
        history.records = clients.records();
        history.counter = self.counter().await;
        match self.events().await {
            Ok(events) => history.events = events,
            Err(error) => history.troubles.push(format!("History failed: {error}")),
        }
        let client = self.client();
        history.records.extend(take(&mut self.keepsakes).finish(&client, &history.events).await);
        for (number, server) in self.servers.iter().enumerate() {
            let log = server.log();
            let panics = log.lines().filter(|line| line.contains("panicked"));
            history.troubles.extend(panics.map(|line| format!("server {number}: {line}")));
        }
    }

    pub async fn counter(&self) -> i64 {
        self.counters.0.number("SELECT value FROM counter").await
    }

    pub fn save_logs(&self, directory: &Path) {
        let save = |name: String, log| fs::write(directory.join(name), log).expect("a saved log");
        for (number, server) in self.servers.iter().enumerate() {
            save(format!("server-{number}.log"), server.log());
        }
        if let Backend::Patroni(patroni) = &self.backend {
            for (number, log) in patroni.logs().enumerate() {
                save(format!("patroni-{number}.log"), log);
            }
        }
    }

    /// A client in the round's namespace, with no faulty link in its way.
    fn client(&self) -> Client {
        let endpoints: Vec<_> = self.servers.iter().rev().map(Server::endpoint).collect();
        Client::builder(endpoints.join(",")).namespace(&self.namespace).build().expect("a client")
    }

    /// The round's events, oldest first.
    async fn events(&self) -> leasehold_client::Result<Vec<Event>> {
        let client = self.client();
        let mut request = HistoryRequest { page_size: 1000, ..Default::default() };
        let mut events = Vec::new();
        loop {
            let page = client.call(request.clone()).await?;
            events.extend(page.events);
            if page.next_page_token.is_empty() {
                events.reverse();
                return Ok(events);
            }
            request.page_token = page.next_page_token;
        }
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        self.servers.iter().map(Server::pid).for_each(FalseClock::clean_up_after);
    }
}

/// Gives each server links of its own to the database's hosts, and names them in its file.
async fn link_to(backend: &Backend, url_files: &Path) -> Vec<Vec<Proxy>> {
    let mut all_links = Vec::new();
    for server in 0..SERVERS {
        let links = join_all(backend.addresses().into_iter().map(Proxy::start)).await;
        let hosts: Vec<_> = links.iter().map(|link| link.address().to_string()).collect();
        let draft = url_files.join("draft");
        fs::write(&draft, backend.url_via(&hosts.join(","))).expect("a file for the URL");
        fs::rename(draft, url_files.join(server.to_string())).expect("a file for the URL");
        all_links.push(links);
    }
    all_links
}

async fn counters() -> (Database, Postgres) {
    let postgres = Postgres::start().await;
    let database = postgres.database().await;
    database.execute(&run(leasehold().arg("fence-sql")).await.success()).await;
    database.execute("CREATE TABLE counter AS SELECT 0::bigint AS value").await;
    (database, postgres)
}

/// Waits for a condition. It does not panic, so that a stuck run still has its history checked.
pub async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) -> Result<(), String> {
    let began = Instant::now();
    while !condition().await {
        if began.elapsed() > PATIENCE {
            return Err(format!("waited {PATIENCE:?} for {what}"));
        }
        sleep(Duration::from_millis(50)).await;
    }
    Ok(())
}
