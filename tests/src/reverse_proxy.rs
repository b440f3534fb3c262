//! A real nginx or HAProxy in front of servers.

use std::fs;
use std::net::SocketAddr;
use std::time::Duration;

use tempfile::TempDir;
use tokio::net::TcpStream;
use tonic::transport::Channel;

use crate::{Calls, Port, Process, channel, command, eventually, repository};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProxyKind {
    Nginx,
    Haproxy,
}

impl ProxyKind {
    pub const ALL: [Self; 2] = [Self::Nginx, Self::Haproxy];
}

/// A proxy with one port for gRPC and one for JSON, since nginx cannot take both on a plain one.
pub struct ReverseProxy {
    process: Process,
    grpc: Port,
    json: Port,
    _directory: TempDir,
}

impl ReverseProxy {
    /// Passes calls to `servers` in turn, and cuts any that is silent for `timeout`.
    pub async fn start(kind: ProxyKind, servers: &[SocketAddr], timeout: Duration) -> Self {
        let timeout = timeout.as_millis();
        Self::with_config(kind, |grpc, json| match kind {
            ProxyKind::Nginx => {
                // Without max_fails=0, each wait that times out would count against its server.
                let servers = servers.iter().map(|server| format!("server {server} max_fails=0;"));
                let servers: String = servers.collect();
                format!(
                    "upstream leasehold {{ {servers} }}
                    grpc_read_timeout {timeout}ms;
                    proxy_read_timeout {timeout}ms;
                    proxy_http_version 1.1;
                    proxy_set_header Host $http_host;
                    server {{ listen {grpc} http2; location / {{ grpc_pass grpc://leasehold; }} }}
                    server {{ listen {json}; location / {{ proxy_pass http://leasehold; }} }}"
                )
            }
            ProxyKind::Haproxy => {
                // It tries a frozen server four times, and each try lasts this long.
                let connect = timeout.min(5000);
                let section = |name: &str, address: SocketAddr, protocol: &str| {
                    let line = |(index, server)| format!("server s{index} {server} {protocol}\n");
                    let servers: String = servers.iter().enumerate().map(line).collect();
                    format!(
                        "listen {name}
                        bind {address} {protocol}
                        option abortonclose
                        timeout connect {connect}ms
                        timeout client {timeout}ms
                        timeout server {timeout}ms
                        {servers}"
                    )
                };
                section("grpc", grpc, "proto h2") + &section("json", json, "")
            }
        })
        .await
    }

    /// With the configuration that the docs give.
    pub async fn as_documented(kind: ProxyKind, [a, b]: [SocketAddr; 2]) -> Self {
        let page = fs::read_to_string(repository().join("docs/managed.md")).expect("the page");
        let (_, rest) = page.split_once(&format!("```{kind:?}\n").to_lowercase()).expect("a block");
        let (config, _) = rest.split_once("```").expect("the block's end");
        Self::with_config(kind, |grpc, json| {
            let listen = if kind == ProxyKind::Nginx { "listen " } else { "bind :" };
            let word = listen.trim_end_matches(':');
            config
                .replace(&format!("{listen}7420"), &format!("{word}{grpc}"))
                .replace(&format!("{listen}8080"), &format!("{word}{json}"))
                .replace("locks-a:7420", &a.to_string())
                .replace("locks-b:7420", &b.to_string())
        })
        .await
    }

    /// Answers every call itself, with this HTTP status and a page of HTML.
    pub async fn refusing(kind: ProxyKind, status: u16) -> Self {
        Self::with_config(kind, |grpc, json| match kind {
            ProxyKind::Nginx => {
                format!("server {{ listen {grpc} http2; listen {json}; return {status}; }}")
            }
            ProxyKind::Haproxy => format!(
                "frontend all
                bind {grpc} proto h2
                bind {json}
                http-request deny deny_status {status}"
            ),
        })
        .await
    }

    /// `config` is given the addresses to listen on for gRPC and for JSON. It returns the inside of
    /// nginx's `http` block, or HAProxy's sections after `defaults`.
    pub async fn with_config(
        kind: ProxyKind,
        config: impl FnOnce(SocketAddr, SocketAddr) -> String,
    ) -> Self {
        let (grpc, json) = (Port::reserve(), Port::reserve());
        let config = config(grpc.address(), json.address());
        let directory = TempDir::new().expect("a temporary directory");
        let file = directory.path().join("config");
        let mut process = match kind {
            ProxyKind::Nginx => {
                let kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
                let paths = kinds.map(|kind| format!("{kind}_temp_path {kind};")).concat();
                let whole = format!(
                    "daemon off; master_process off; pid pid; error_log stderr;
                    events {{ worker_connections 1000; }}
                    http {{ access_log /dev/stdout; {paths}\n{config}\n}}"
                );
                fs::write(&file, whole).expect("a file for nginx");
                let mut nginx = command("nginx");
                nginx.args(["-e", "stderr", "-p"]).arg(directory.path());
                Process::spawn(nginx.arg("-c").arg(file))
            }
            ProxyKind::Haproxy => {
                let whole = format!(
                    "global
                    nbthread 1
                    maxconn 400
                    defaults
                    mode http
                    log stdout format raw local0
                    option httplog
                    option dontlognull
                    option redispatch
                    timeout connect 5s
                    timeout client 60s
                    timeout server 60s
                    {config}\n"
                );
                fs::write(&file, whole).expect("a file for HAProxy");
                Process::spawn(command("haproxy").args(["-db", "-f"]).arg(file))
            }
        };
        for port in [&grpc, &json] {
            eventually("the proxy to listen", async || {
                assert!(process.is_running(), "{kind:?} ended while starting");
                TcpStream::connect(port.address()).await.is_ok()
            })
            .await;
        }
        Self { process, grpc, json, _directory: directory }
    }

    /// Where it takes gRPC.
    pub fn address(&self) -> SocketAddr {
        self.grpc.address()
    }

    /// Where it takes gRPC, as `--endpoint` takes it.
    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address())
    }

    /// Where it takes JSON.
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.json.address())
    }

    pub fn channel(&self) -> Channel {
        channel(self.address())
    }

    pub fn calls(&self) -> Calls {
        Calls::new(self.channel())
    }

    /// How many calls of an RPC such as `LockService/Acquire` have ended, for whatever reason.
    pub fn ended_calls(&self, rpc: &str) -> usize {
        self.process.stdout().matches(&format!("/leasehold.v1.{rpc} ")).count()
    }
}
