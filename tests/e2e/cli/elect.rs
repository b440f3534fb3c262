//! The election sidecar.

use leasehold_tests::{Process, Proxy, Refuser, eventually, eventually_some, http};
use nix::sys::signal::Signal;
use tonic::Code;

use super::{Stage, assert_exit};

struct Sidecar {
    process: Process,
    url: String,
}

impl Sidecar {
    async fn start(stage: &Stage, arguments: &str) -> Self {
        let arguments = format!("elect k --listen 127.0.0.1:0 {arguments}");
        let process = Process::spawn(&mut stage.command(&arguments));
        let url = eventually_some("the address", async || {
            Some(process.stdout().strip_suffix('\n')?.rsplit(' ').next()?.to_owned())
        })
        .await;
        Self { process, url }
    }

    async fn get(&self, path: &str) -> http::Response {
        http::get(&format!("{}{path}", self.url)).await
    }

    async fn post(&self, path: &str, headers: &[(&str, &str)]) -> u16 {
        http::send("POST", &format!("{}{path}", self.url), headers, "").await.status
    }

    async fn leads(&self) -> bool {
        self.get("/is-leader").await.status == 200
    }

    async fn wait_to_lead(&self) {
        eventually("leadership", async || self.leads().await).await;
    }
}

#[tokio::test]
async fn leadership_moves_on_resignation_and_on_term() {
    let stage = Stage::new(1).await;
    let a = Sidecar::start(&stage, "--owner a --metadata address=a.example:80").await;
    a.wait_to_lead().await;
    let mut b = Sidecar::start(&stage, "--owner b --ttl 1h").await;
    let seen = eventually_some("the leader", async || {
        Some(b.get("/leader").await.json()).filter(|seen| seen["leader"]["owner"] == "a")
    })
    .await;
    assert_eq!(seen["leader"]["metadata"]["address"], "a.example:80");
    assert_eq!(seen["isLeader"], false);
    assert_eq!(a.get("/is-leader").await.json()["token"], seen["leader"]["token"]);
    assert_eq!(b.get("/is-leader").await.status, 503);
    assert_eq!(b.get("/healthz").await.status, 200);

    assert_eq!(a.post("/resign", &[]).await, 200);
    assert!(!a.leads().await);
    b.wait_to_lead().await;
    assert_eq!(stage.cluster.servers[0].lock("k").await.waiter_count, 0);

    assert_eq!(a.post("/rejoin", &[]).await, 200);
    b.process.signal(Signal::SIGTERM);
    b.process.wait().await.success();
    a.wait_to_lead().await;
}

#[tokio::test]
async fn a_leader_that_is_cut_off_fails_its_probe_before_the_next_one_leads() {
    let stage = Stage::new(1).await;
    let proxy = Proxy::start(stage.cluster.servers[0].address()).await;
    let a = Sidecar::start(&stage, &format!("--ttl 3s --endpoint {}", proxy.endpoint())).await;
    a.wait_to_lead().await;
    let b = Sidecar::start(&stage, "").await;

    proxy.silence();

    b.wait_to_lead().await;
    assert!(!a.leads().await);
}

#[tokio::test]
async fn a_silent_application_stays_out_until_its_heartbeat_returns() {
    let stage = Stage::new(1).await;
    let sidecar = Sidecar::start(&stage, "--heartbeat 1s").await;
    assert_eq!(sidecar.get("/leader").await.json()["state"], "silent");
    for _ in 0..2 {
        eventually("leadership", async || {
            sidecar.post("/heartbeat", &[]).await == 200 && sidecar.leads().await
        })
        .await;

        eventually("the resignation", async || stage.is_free("k").await).await;

        assert!(!sidecar.leads().await);
    }
}

#[tokio::test]
async fn a_web_page_cannot_drive_the_sidecar() {
    let stage = Stage::new(1).await;
    let sidecar = Sidecar::start(&stage, "").await;
    sidecar.wait_to_lead().await;

    for header in [
        ("origin", "https://site.example"),
        ("origin", "null"),
        ("sec-fetch-site", "cross-site"),
        ("host", "rebound.example:7421"),
    ] {
        assert_eq!(sidecar.post("/resign", &[header]).await, 403, "{header:?}");
    }

    assert_eq!(sidecar.get("/resign").await.status, 405);
    assert!(sidecar.leads().await);
}

#[tokio::test]
async fn a_sidecar_that_can_never_lead_says_why_and_exits() {
    let stage = Stage::new(1).await;
    assert_exit(&stage.run("elect k --listen 127.0.0.1:0 --ttl 1ms").await, 2, "ttl");
    let taken = stage.cluster.servers[0].address();
    assert_exit(&stage.run(&format!("elect k --listen {taken}")).await, 1, "cannot listen");
}

#[tokio::test]
async fn a_denial_ends_only_a_candidate_that_was_never_accepted() {
    let stage = Stage::new(1).await;
    let server = &stage.cluster.servers[0];
    let link = Proxy::start(server.address()).await;
    let arguments = format!("--ttl 4s --endpoint {}", link.endpoint());
    let leader = Sidecar::start(&stage, &arguments).await;
    leader.wait_to_lead().await;
    let standby = Sidecar::start(&stage, &arguments).await;
    server.wait_for_waiters("k", 1).await;

    let denier = Refuser::start(Code::Unauthenticated).await;
    link.redirect(denier.address());
    assert_exit(&Sidecar::start(&stage, &arguments).await.process.wait().await, 77, "");
    for established in [&leader, &standby] {
        established.process.wait_for_stderr("cannot campaign for now").await;
    }

    link.redirect(server.address());
    eventually("a leader", async || leader.leads().await || standby.leads().await).await;
    server.wait_for_waiters("k", 1).await;
}
