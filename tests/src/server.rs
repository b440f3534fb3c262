//! Real server processes.

use std::ffi::{OsStr, OsString};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::ExitStatus;

use futures_util::future::join_all;
use leasehold_proto::v1::admin_service_client::AdminServiceClient;
use leasehold_proto::v1::job_service_client::JobServiceClient;
use leasehold_proto::v1::lock_service_client::LockServiceClient;
use leasehold_proto::v1::{GetRequest, Lock};
use nix::sys::signal::Signal;
use tonic::transport::{Channel, Endpoint};

use crate::{Calls, Database, Port, Process, command, eventually, http, leasehold_path, within};

/// A connection of its own to `address`, made at its first call.
pub fn channel(address: SocketAddr) -> Channel {
    Endpoint::from_shared(format!("http://{address}")).expect("a URL").connect_lazy()
}

/// Servers on a database of their own.
pub struct Cluster {
    pub servers: Vec<Server>,
    pub database: Database,
}

impl Cluster {
    pub async fn start(servers: usize) -> Self {
        Self::with_settings(servers, &[]).await
    }

    pub async fn with_settings(servers: usize, settings: &[(&str, &str)]) -> Self {
        let database = Database::create().await;
        let builder = Server::builder(&database.url()).settings(settings);
        let servers = join_all((0..servers).map(|_| builder.clone().start())).await;
        Self { servers, database }
    }

    /// A connection to each of the first two servers.
    pub fn pair(&self) -> (Calls, Calls) {
        (self.servers[0].calls(), self.servers[1].calls())
    }

    /// Every server's endpoint, as `--endpoint` takes them.
    pub fn endpoints(&self) -> String {
        self.servers.iter().map(Server::endpoint).collect::<Vec<_>>().join(",")
    }
}

/// How to run `leasehold serve`.
#[derive(Clone)]
pub struct ServerBuilder {
    program: PathBuf,
    arguments: Vec<OsString>,
    environment: Vec<(String, OsString)>,
    limits: Vec<String>,
}

impl Default for ServerBuilder {
    fn default() -> Self {
        let (arguments, environment, limits) = Default::default();
        Self { program: leasehold_path(), arguments, environment, limits }
    }
}

impl ServerBuilder {
    /// Sets a setting, by its name in the file, through the environment.
    pub fn setting(self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.env(&format!("LEASEHOLD_{}", name.to_uppercase()), value)
    }

    pub fn settings(self, settings: &[(&str, &str)]) -> Self {
        settings.iter().fold(self, |builder, (name, value)| builder.setting(name, value))
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.environment.push((name.into(), value.as_ref().into()));
        self
    }

    /// Runs another build of `leasehold`, such as an earlier release.
    pub fn program(mut self, program: impl Into<PathBuf>) -> Self {
        self.program = program.into();
        self
    }

    pub fn arg(mut self, argument: impl AsRef<OsStr>) -> Self {
        self.arguments.push(argument.as_ref().into());
        self
    }

    /// A limit on the process, as `prlimit` takes it: `--nofile=1024`.
    pub fn limit(mut self, limit: &str) -> Self {
        self.limits.push(limit.into());
        self
    }

    /// Starts the server and waits until it is ready.
    pub async fn start(self) -> Server {
        let server = self.spawn().await;
        server.ready().await;
        server
    }

    /// Starts a server on each of these addresses, all on one port, as a name for them needs.
    pub async fn start_at(self, addresses: &[Ipv4Addr]) -> Vec<Server> {
        let free = Port::reserve();
        let start = async |ip: &Ipv4Addr| {
            let port = Port::reserve_at((*ip, free.address().port()).into());
            let server = self.clone().spawn_on(port).await;
            server.ready().await;
            server
        };
        join_all(addresses.iter().map(start)).await
    }

    /// Starts the server and waits only until it listens.
    pub async fn spawn(self) -> Server {
        self.spawn_on(Port::reserve()).await
    }

    async fn spawn_on(self, port: Port) -> Server {
        let process = self.launch(port.address()).await;
        Server { process, port, builder: self, earlier_log: String::new() }
    }

    async fn launch(&self, address: SocketAddr) -> Process {
        let mut serve = command(&self.program);
        if !self.limits.is_empty() {
            serve = command("prlimit");
            serve.args(&self.limits).arg(&self.program);
        }
        serve.args(["serve", "--listen", &address.to_string()]).args(&self.arguments);
        let mut process = Process::spawn(serve.envs(self.environment.iter().cloned()));
        eventually("the server to listen", async || {
            assert!(process.is_running(), "the server ended while starting");
            process.stdout().contains("leasehold listening on")
        })
        .await;
        process
    }
}

/// A `leasehold serve` process. It keeps its port across restarts.
pub struct Server {
    process: Process,
    port: Port,
    builder: ServerBuilder,
    earlier_log: String,
}

impl Server {
    pub async fn start(database_url: &str) -> Self {
        Self::builder(database_url).start().await
    }

    pub fn builder(database_url: &str) -> ServerBuilder {
        let arguments = vec!["--database-url".into(), database_url.into()];
        ServerBuilder { arguments, ..ServerBuilder::default() }
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    pub fn endpoint(&self) -> String {
        self.url("")
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address())
    }

    /// A new connection, as are those of the clients below.
    pub fn channel(&self) -> Channel {
        channel(self.address())
    }

    pub fn locks(&self) -> LockServiceClient<Channel> {
        LockServiceClient::new(self.channel())
    }

    pub fn calls(&self) -> Calls {
        Calls::new(self.channel())
    }

    pub fn admin(&self) -> AdminServiceClient<Channel> {
        AdminServiceClient::new(self.channel())
    }

    pub fn jobs(&self) -> JobServiceClient<Channel> {
        JobServiceClient::new(self.channel())
    }

    /// The state of a key in the default namespace.
    pub async fn lock(&self, key: &str) -> Lock {
        let request = GetRequest { key: key.into(), ..Default::default() };
        let response = within("Get", self.locks().get(request)).await.expect("Get");
        response.into_inner().lock.expect("a lock")
    }

    /// Waits until exactly `count` stand in line for a key in the default namespace.
    pub async fn wait_for_waiters(&self, key: &str, count: i32) {
        let what = format!("{count} waiters on {key}");
        eventually(&what, async || self.lock(key).await.waiter_count == count).await;
    }

    /// Waits until nobody holds or awaits a key in the default namespace.
    pub async fn wait_until_free(&self, key: &str) {
        eventually(&format!("{key} to be free"), async || {
            let lock = self.lock(key).await;
            lock.holders.is_empty() && lock.waiter_count == 0
        })
        .await;
    }

    /// How many calls of a method, such as `Acquire`, it has answered with OK since it started.
    pub async fn answered(&self, method: &str) -> u64 {
        self.answered_with("OK", method).await
    }

    pub async fn answered_with(&self, code: &str, method: &str) -> u64 {
        let series =
            format!(r#"leasehold_rpc_duration_seconds_count{{code="{code}",method="{method}"}} "#);
        let metrics = http::get(&self.url("/metrics")).await.body;
        let count = metrics.lines().find_map(|line| line.strip_prefix(series.as_str()));
        count.map_or(0, |count| count.parse().expect("a count"))
    }

    pub async fn is_ready(&self) -> bool {
        let response = http::try_send("GET", &self.url("/readyz"), &[], "").await;
        response.is_ok_and(|response| response.status == 200)
    }

    pub async fn ready(&self) {
        eventually("the server to be ready", async || self.is_ready().await).await;
    }

    /// All that it has logged, before restarts too.
    pub fn log(&self) -> String {
        self.earlier_log.clone() + &self.process.stderr()
    }

    pub async fn wait_for_log(&self, text: &str) {
        eventually(&format!("{text:?} in the log"), async || self.log().contains(text)).await;
    }

    pub fn pid(&self) -> u32 {
        self.process.pid()
    }

    /// The bytes of memory that it has in use.
    pub fn resident_memory(&self) -> u64 {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.pid())).expect("/proc");
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).expect("RssAnon");
        line.trim_end_matches("kB").trim().parse::<u64>().expect("a size") * 1024
    }

    pub fn is_running(&mut self) -> bool {
        self.process.is_running()
    }

    pub fn signal(&self, signal: Signal) {
        self.process.signal(signal);
    }

    pub fn freeze(&self) {
        self.signal(Signal::SIGSTOP);
    }

    pub fn thaw(&self) {
        self.signal(Signal::SIGCONT);
    }

    pub async fn kill(&mut self) {
        self.signal(Signal::SIGKILL);
        self.process.exit_status().await;
    }

    /// Sends TERM, and waits for the exit.
    pub async fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.process.exit_status().await
    }

    /// Starts it again, after a kill if it was running, and waits until it is ready.
    pub async fn restart(&mut self) {
        self.respawn().await;
        self.ready().await;
    }

    /// Stops it gracefully and starts another build in its place. False if it is that build already.
    pub async fn replace_with(&mut self, program: &Path) -> bool {
        let differs = self.builder.program != program;
        if differs {
            self.terminate().await;
            self.builder.program = program.into();
            self.restart().await;
        }
        differs
    }

    /// Like [`Server::restart`], but waits only until it listens.
    pub async fn respawn(&mut self) {
        self.kill().await;
        self.earlier_log = self.log();
        self.process = self.builder.launch(self.address()).await;
    }
}
