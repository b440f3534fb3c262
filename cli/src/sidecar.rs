//! The HTTP interface of `leasehold elect`.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{ConnectInfo, Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use leasehold_client::proto::Lease;
use leasehold_client::{Client, Election};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::output;

/// The pause before watching a failed service again.
const PAUSE: Duration = Duration::from_secs(1);

pub struct Sidecar {
    election: Election,
    max_silence: Option<Duration>,
    last_heartbeat: watch::Sender<Option<Instant>>,
    leader: watch::Sender<Option<Lease>>,
}

type Shared = State<Arc<Sidecar>>;

impl Sidecar {
    pub fn new(election: Election, max_silence: Option<Duration>) -> Self {
        let (last_heartbeat, leader) = Default::default();
        Self { election, max_silence, last_heartbeat, leader }
    }

    /// Keeps track of who leads, through outages and refusals. Only the campaign can end the sidecar.
    pub async fn follow(&self, client: &Client, key: &str) -> Infallible {
        let mut observer = client.observe(key);
        loop {
            match observer.recv().await {
                Ok(leader) => {
                    output::note(match &leader {
                        Some(lease) => format!("{} leads, with token {}", lease.owner, lease.token),
                        None => "nobody leads".into(),
                    });
                    self.leader.send_replace(leader);
                }
                Err(_) => {
                    tokio::time::sleep(PAUSE).await;
                    observer = client.observe(key);
                }
            }
        }
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) -> std::io::Result<()> {
        let router = Router::new()
            .route("/healthz", get("ok\n"))
            .route("/leader", get(async |State(sidecar): Shared| sidecar.status()))
            .route("/is-leader", get(is_leader))
            .route("/resign", post(resign))
            .route("/rejoin", post(rejoin))
            .route("/heartbeat", post(heartbeat))
            .layer(middleware::from_fn(admit))
            .with_state(self);
        axum::serve(listener, router.into_make_service_with_connect_info::<SocketAddr>()).await
    }

    fn status(&self) -> Json<Value> {
        let token = self.election.token();
        let state = match token {
            Some(_) => "leader",
            None if self.election.is_paused() => "resigned",
            None if self.is_silent() => "silent",
            None => "standby",
        };
        let leader = self.leader.borrow().as_ref().map(|lease| {
            let Lease { owner, token, metadata, .. } = lease;
            json!({ "owner": owner, "token": token.to_string(), "metadata": metadata })
        });
        let token = token.map(|token| token.to_string());
        Json(
            json!({ "isLeader": token.is_some(), "state": state, "token": token, "leader": leader }),
        )
    }

    fn is_silent(&self) -> bool {
        let last = *self.last_heartbeat.borrow();
        self.max_silence.is_some_and(|limit| last.is_none_or(|beat| beat.elapsed() >= limit))
    }
}

async fn is_leader(State(sidecar): Shared) -> (StatusCode, Json<Value>) {
    let status = sidecar.status();
    let leads = status["isLeader"] == true;
    (if leads { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, status)
}

async fn resign(State(sidecar): Shared) -> Json<Value> {
    sidecar.election.pause().await;
    sidecar.status()
}

async fn rejoin(State(sidecar): Shared) -> Json<Value> {
    sidecar.election.resume();
    sidecar.status()
}

async fn heartbeat(State(sidecar): Shared) -> Json<Value> {
    sidecar.last_heartbeat.send_replace(Some(Instant::now()));
    sidecar.election.heartbeat();
    sidecar.status()
}

async fn admit(
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    match refusal(peer.ip(), request.method(), request.headers()) {
        Some(cause) => (StatusCode::FORBIDDEN, format!("{cause}\n")).into_response(),
        None => ([(header::CACHE_CONTROL, "no-store")], next.run(request).await).into_response(),
    }
}

fn refusal(peer: IpAddr, method: &Method, headers: &HeaderMap) -> Option<&'static str> {
    // "none" is a person who typed the address.
    let from_page = headers.contains_key(header::ORIGIN)
        || headers.get("sec-fetch-site").is_some_and(|site| site != "none");
    if from_page {
        return Some("web pages may not use the sidecar");
    }
    if !peer.to_canonical().is_loopback() {
        return (!method.is_safe()).then_some("only loopback may change the sidecar's state");
    }
    // A page can point its own name at loopback, and then its GETs carry neither header.
    let host = headers.get(header::HOST);
    host.is_some_and(|host| !is_address_or_localhost(host.as_bytes()))
        .then_some("address the sidecar as localhost or by its IP address")
}

fn is_address_or_localhost(host: &[u8]) -> bool {
    Authority::try_from(host).is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_hosts_may_only_read() {
        for (peer, method, host, admitted) in [
            ("192.0.2.1", Method::GET, "pod.example:7421", true),
            ("192.0.2.1", Method::POST, "localhost:7421", false),
            ("::ffff:127.0.0.1", Method::POST, "localhost:7421", true),
            ("::1", Method::POST, "[::1]:7421", true),
            ("127.0.0.1", Method::GET, "localhost.example:7421", false),
        ] {
            let headers = HeaderMap::from_iter([(header::HOST, host.parse().unwrap())]);
            let refusal = refusal(peer.parse().unwrap(), &method, &headers);
            assert_eq!(refusal.is_none(), admitted, "{peer} {method} {host}");
        }
    }
}
