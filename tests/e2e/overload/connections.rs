//! More connections than a server has room for.

use leasehold_proto::reason::LIMIT_REACHED;
use leasehold_proto::v1::{AcquireResponse, WatchRequest};
use leasehold_tests::{
    Cluster, Database, Server, assert_refused, detail, eventually, http, request, within,
};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tonic::Code;

/// On a new connection, as curl would.
async fn renew_in_json(server: &Server, grant: &AcquireResponse) -> u16 {
    let body = json!({"key": request::lease(grant).key, "leaseId": grant.lease_id}).to_string();
    let url = server.url("/leasehold.v1.LockService/Renew");
    http::send("POST", &url, &[("content-type", "application/json")], &body).await.status
}

#[tokio::test]
async fn stalled_connections_give_way_to_holders_and_to_the_database_alone() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
    let database = Database::create().await;
    let server = Server::builder(&database.url()).limit("--nofile=1024").start().await;
    let holder = server.calls();
    let grant = holder.take("k", "holder").await;
    let waiter = server.calls().begin(request::wait_for("k", "waiter"));
    server.wait_for_waiters("k", 1).await;

    let unfinished_body = "POST /leasehold.v1.LockService/Renew HTTP/1.1\r\nhost: localhost\r\n\
                           content-type: application/json\r\ncontent-length: 9\r\n\r\n{";
    let mut stalled = Vec::new();
    for greeting in ["", "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", unfinished_body, "GET / HTTP/1.1\r\n"]
    {
        stalled.clear();
        for _ in 0..1100 {
            let mut stream = TcpStream::connect(server.address()).await.unwrap();
            stream.write_all(greeting.as_bytes()).await.unwrap();
            stalled.push(stream);
        }
        assert_eq!(renew_in_json(&server, &grant).await, 200, "{greeting:?}");
        if waiter.is_answered() {
            panic!("{greeting:?} ended the wait: {:?}", waiter.answer().await);
        }
    }

    let drop_connections = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
        WHERE usename = current_user AND pid <> pg_backend_pid()";
    database.execute(drop_connections).await;
    eventually("a renewal", async || holder.renew(&grant).await.is_ok()).await;
    let log = server.log();
    assert!(log.contains("max_connections") && !log.contains("Too many open files"), "{log}");
}

#[tokio::test]
async fn the_soft_limit_on_open_files_is_raised_to_the_hard_one() {
    let database = Database::create().await;
    let server = Server::builder(&database.url()).limit("--nofile=128:1000").start().await;
    let limits = std::fs::read_to_string(format!("/proc/{}/limits", server.pid())).unwrap();
    let line = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    assert_eq!(line.split_whitespace().next(), Some("1000"));
}

#[tokio::test]
async fn a_server_full_of_waiters_and_watchers_refuses_more_and_serves_holders() {
    let cluster = Cluster::with_settings(2, &[("max_connections", "16")]).await;
    let [server, other] = &cluster.servers[..] else { unreachable!() };
    let grant = other.calls().take("k", "holder").await;
    let (mut waiters, mut watchers) = (Vec::new(), Vec::new());
    for count in 1..=7 {
        // One namespace could not fill the server.
        let watch = WatchRequest { namespace: "other".into(), ..Default::default() };
        watchers.push(within("Watch", server.locks().watch(watch)).await.unwrap());
        waiters.push(server.calls().begin(request::wait_for("k", "waiter")));
        other.wait_for_waiters("k", count).await;
    }

    for _ in 0..10 {
        let refusal = server.calls().acquire(request::wait_for("k", "late")).await;
        let refusal = assert_refused(refusal, Code::ResourceExhausted, LIMIT_REACHED);
        assert_eq!(detail(&refusal, "limit"), "max_connections");
    }
    assert_eq!(renew_in_json(server, &grant).await, 200);
    server.calls().renew(&grant).await.unwrap();
    assert!(server.is_ready().await);
    assert!(server.calls().release(&grant).await);
    waiters.remove(0).granted().await;
    server.calls().take("another", "late").await;
}

#[tokio::test]
async fn idle_connections_make_room_for_new_ones() {
    let cluster = Cluster::with_settings(1, &[("max_connections", "16")]).await;
    let mut idle = Vec::new();
    for index in 0..40 {
        let calls = cluster.servers[0].calls();
        calls.take(&index.to_string(), "owner").await;
        idle.push(calls);
    }
    let metrics = http::get(&cluster.servers[0].url("/metrics")).await.body;
    let open = metrics.lines().find_map(|line| line.strip_prefix("leasehold_connections "));
    assert!(open.unwrap().parse::<u32>().unwrap() <= 17, "{open:?}");
}
