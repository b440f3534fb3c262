//! Jobs at rest: their runners' polls write next to nothing, and still count.

use futures_util::future::join_all;
use leasehold_proto::reason::NO_RUNNER;
use leasehold_proto::v1::{
    GetJobRequest, LeaveJobRequest, NextRunRequest, NextRunResponse, ReleaseRequest, TriggerRequest,
};
use leasehold_tests::{
    Cluster, Database, Postgres, Proxy, Server, assert_refused, eventually, http, within,
};
use tonic::{Code, Status};
use uuid::Uuid;

const VERSION: &str = "SELECT version FROM leasehold.keys WHERE key = 'j'";

fn new_id() -> String {
    Uuid::new_v4().to_string()
}

fn runner(job: &str) -> NextRunRequest {
    NextRunRequest {
        job: job.into(),
        runner_id: new_id(),
        lease_id: new_id(),
        ..Default::default()
    }
}

async fn poll(server: &Server, runner: &NextRunRequest) -> NextRunResponse {
    within("NextRun", server.jobs().next_run(runner.clone())).await.unwrap().into_inner()
}

/// A runner of the job "j", whose next poll the server will answer from memory.
async fn resting_runner(server: &Server) -> NextRunRequest {
    let runner = runner("j");
    poll(server, &runner).await;
    poll(server, &runner).await;
    runner
}

async fn runners(server: &Server) -> usize {
    let request = GetJobRequest { job: "j".into(), ..Default::default() };
    server.jobs().get_job(request).await.unwrap().into_inner().job.unwrap().runners.len()
}

async fn trigger(server: &Server) -> Result<String, Status> {
    let request = TriggerRequest { job: "j".into(), ..Default::default() };
    Ok(server.jobs().trigger(request).await?.into_inner().run_id)
}

async fn has_jobs_without_runner(server: &Server, count: usize) -> bool {
    let metrics = http::send("GET", &server.url("/metrics"), &[], "").await.body;
    metrics.contains(&format!("leasehold_jobs_without_runner {count}\n"))
}

#[tokio::test]
async fn polls_to_any_server_keep_a_runner_connected_without_writing_its_job() {
    let Cluster { servers, database } = Cluster::start(2).await;
    let runner = resting_runner(&servers[0]).await;
    let version = database.number(VERSION).await;

    // Longer than a poll counts for, and than the metrics may lag.
    for server in servers.iter().cycle().take(5) {
        poll(server, &runner).await;
    }

    assert_eq!(database.number(VERSION).await, version);
    assert_eq!(runners(&servers[1]).await, 1);
    assert!(has_jobs_without_runner(&servers[1], 0).await);
    let as_earlier_releases_count = "SELECT count(*)
        FROM leasehold.keys, json_array_elements(state::json #> '{job,runners}') runner
        WHERE (runner ->> 'seen')::bigint + 10000000 > leasehold.clock()";
    assert_eq!(database.number(as_earlier_releases_count).await, 1);
    let run_id = trigger(&servers[1]).await.unwrap();
    assert_eq!(poll(&servers[0], &runner).await.run.unwrap().run_id, run_id);
}

#[tokio::test]
async fn polls_write_less_than_15_megabytes_of_wal_a_day() {
    const JOBS: i64 = 100;
    const POLLS_A_DAY: i64 = 24 * 3600 / 3;
    let postgres = Postgres::start().await;
    postgres.configure("autovacuum = off");
    postgres.reload().await;
    let database = postgres.database().await;
    let server = Server::start(&database.url()).await;
    let runners = Vec::from_iter((0..JOBS).map(|n| runner(&n.to_string())));
    let jobs = server.jobs();
    let poll_all = async || {
        let polls = runners.iter().map(async |one| jobs.clone().next_run(one.clone()).await);
        assert!(within("polls", join_all(polls)).await.iter().all(Result::is_ok));
    };
    poll_all().await;
    poll_all().await;

    let before = database.wal_bytes().await;
    poll_all().await;
    poll_all().await;

    let each = (database.wal_bytes().await - before) / (2 * JOBS);
    assert!(each * POLLS_A_DAY < 15_000_000, "{each} bytes for each poll");
}

#[tokio::test]
async fn a_resting_runner_that_dies_with_its_server_is_noticed() {
    let Cluster { mut servers, database } = Cluster::start(2).await;
    resting_runner(&servers[0]).await;
    let sighted = database.number("SELECT max(seen) FROM leasehold.sightings").await;

    servers[0].kill().await;

    let has_passed =
        async || database.number("SELECT leasehold.clock()").await > sighted + 10_000_000;
    eventually("10 s since its last poll", has_passed).await;
    assert_eq!(runners(&servers[1]).await, 0);
    assert_refused(trigger(&servers[1]).await, Code::FailedPrecondition, NO_RUNNER);
    eventually("the metric", async || has_jobs_without_runner(&servers[1], 1).await).await;
}

#[tokio::test]
async fn a_trigger_on_another_server_ends_a_resting_poll() {
    let Cluster { servers, database } = Cluster::start(2).await;
    let mut runner = runner("j");
    poll(&servers[0], &runner).await;
    let sighted =
        async || database.number("SELECT coalesce(max(seen), 0) FROM leasehold.sightings").await;

    // On a busy machine the poll may end before the Trigger arrives.
    eventually("a run for the poll that was waiting", async || {
        poll(&servers[0], &runner).await;
        let before = sighted().await;
        let (answer, _) = tokio::join!(poll(&servers[0], &runner), async {
            eventually("the poll to wait", async || sighted().await > before).await;
            trigger(&servers[1]).await.unwrap()
        });
        if answer.run.is_none() {
            poll(&servers[0], &runner).await.run.unwrap();
            let lease_id = std::mem::replace(&mut runner.lease_id, new_id());
            let release = ReleaseRequest { key: "j".into(), lease_id, ..Default::default() };
            servers[0].locks().release(release).await.unwrap();
            poll(&servers[0], &runner).await;
        }
        answer.run.is_some()
    })
    .await;
}

#[tokio::test]
async fn a_resting_poll_sees_changes_that_make_no_event() {
    let cluster = Cluster::start(2).await;
    let (one, other) = (&cluster.servers[0], &cluster.servers[1]);
    let first = resting_runner(one).await;

    let runner_id = first.runner_id.clone();
    let leave = LeaveJobRequest { job: "j".into(), runner_id, ..Default::default() };
    other.jobs().leave_job(leave).await.unwrap();
    poll(one, &first).await;
    assert_eq!(runners(other).await, 1, "a runner that had been dropped did not join again");

    poll(one, &first).await;
    poll(other, &NextRunRequest { retries: 1, ..runner("j") }).await;
    let warnings = poll(one, &first).await.warnings;
    assert!(warnings.concat().contains("the runners disagree"), "{warnings:?}");
}

/// Or the runner would stay there, and every other server would take it for gone.
#[tokio::test]
async fn a_server_that_has_lost_its_database_fails_a_resting_poll() {
    let database = Database::create().await;
    let link = Proxy::start(database.address()).await;
    let server = Server::start(&database.url_via(link.address())).await;
    let runner = resting_runner(&server).await;

    link.silence();

    let failure = within("NextRun", server.jobs().next_run(runner)).await.unwrap_err();
    assert_eq!(failure.code(), Code::Unavailable);
}

#[tokio::test]
async fn old_sightings_are_deleted() {
    let Cluster { servers: _servers, database } = Cluster::start(1).await;
    let note =
        |age| format!("SELECT leasehold.write_last_seen(1, {age}, '{{n}}', '{{j}}', '{{r}}')");
    database.execute(&note(180_000_000)).await;
    database.execute(&note(0)).await;

    let count = "SELECT count(*) FROM leasehold.sightings";
    eventually("only the new one", async || database.number(count).await == 1).await;
}
