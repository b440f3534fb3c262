//! The database comes back without its last commits.

use std::time::{Duration, Instant};

use leasehold_proto::reason::{LEASE_LOST, RECOVERING};
use leasehold_proto::v1::{
    EndRecoveryRequest, GetRecoveryRequest, ListRequest, StartRecoveryRequest,
};
use leasehold_tests::request::{acquire, token, wait_for};
use leasehold_tests::{
    Cluster, Database, Postgres, Proxy, Server, Watcher, assert_refused, eventually, millis,
    postgres_directory, run, seconds,
};
use tempfile::TempDir;
use tonic::Code;

use super::{answered, start_two, try_when_back};

#[derive(Clone, Copy)]
enum Rewind {
    LaggingReplica,
    BaseBackup,
    /// Into the same database of the same Postgres, so that only the tables are new.
    Dump,
}

#[derive(PartialEq)]
enum Servers {
    LiveThrough,
    AllRestart,
}

enum Past {
    Standby(Postgres),
    Backup(Postgres),
    Dump(TempDir),
}

impl Past {
    async fn save(rewind: Rewind, primary: &Postgres, database: &Database) -> Self {
        match rewind {
            Rewind::LaggingReplica => {
                let mut replica = primary.replica().await;
                replica.stop().await;
                Self::Standby(replica)
            }
            Rewind::BaseBackup => Self::Backup(primary.base_backup().await),
            Rewind::Dump => {
                let directory = postgres_directory();
                let mut dump = primary.program("pg_dump");
                dump.args(["--format=custom", "--dbname", &database.url(), "--file"]);
                run(dump.arg(directory.path().join("dump"))).await.success();
                Self::Dump(directory)
            }
        }
    }

    /// Gives the Postgres that serves from now on.
    async fn restore(self, mut primary: Postgres, database: &Database) -> Postgres {
        match self {
            Self::Standby(mut replica) => {
                primary.kill().await;
                replica.restart().await;
                replica.promote().await;
                replica
            }
            Self::Backup(mut backup) => {
                primary.kill().await;
                backup.restart().await;
                backup
            }
            Self::Dump(directory) => {
                let mut restore = primary.program("pg_restore");
                restore.args(["--clean", "--dbname", &database.url()]);
                run(restore.arg(directory.path().join("dump"))).await.success();
                primary
            }
        }
    }
}

async fn survive(rewind: Rewind, fate: Servers) {
    let primary = Postgres::start().await;
    let database = primary.database().await;
    let link = Proxy::start(primary.address()).await;
    let builder = Server::builder(&database.url_via(link.address()));
    let mut servers = start_two(builder.setting("recovery_pause", "10m")).await;
    let survivor = servers[0].calls().take("survivor", "a").await;
    let mut watcher = Watcher::everything(&servers[1].calls()).await;
    let past = Past::save(rewind, &primary, &database).await;
    let forgotten = servers[0].calls().take("forgotten", "b").await;
    watcher.story(1).await;

    if fate == Servers::AllRestart {
        for server in &mut servers {
            server.kill().await;
        }
    }
    link.cut();
    let successor = past.restore(primary, &database).await;
    link.redirect(successor.address());
    link.heal();
    if fate == Servers::AllRestart {
        for server in &mut servers {
            server.restart().await;
        }
    }

    let (one, other) = (servers[0].calls(), servers[1].calls());
    for calls in [&one, &other] {
        assert_refused(try_when_back(calls, "forgotten").await, Code::Unavailable, RECOVERING);
        answered(async || calls.renew(&survivor).await).await.unwrap();
        let renewal = answered(async || calls.renew(&forgotten).await).await;
        assert_refused(renewal, Code::NotFound, LEASE_LOST);
    }
    watcher.until("a new snapshot", |watcher| watcher.snapshots.len() > 1).await;
    assert_eq!(watcher.held_keys(), ["survivor"]);

    let waiter = other.begin(wait_for("forgotten", "c"));
    servers[0].wait_for_waiters("forgotten", 1).await;
    assert!(!waiter.is_answered());
    servers[0].admin().end_recovery(EndRecoveryRequest {}).await.unwrap();
    assert!(token(&waiter.granted().await) > token(&forgotten));
    watcher.until("the new grant", |watcher| watcher.leases.len() == 2).await;
}

#[tokio::test]
async fn grants_pause_when_a_lagging_replica_is_promoted() {
    survive(Rewind::LaggingReplica, Servers::LiveThrough).await;
}

#[tokio::test]
async fn new_servers_notice_that_a_lagging_replica_was_promoted() {
    survive(Rewind::LaggingReplica, Servers::AllRestart).await;
}

#[tokio::test]
async fn grants_pause_when_a_base_backup_is_restored() {
    survive(Rewind::BaseBackup, Servers::LiveThrough).await;
}

#[tokio::test]
async fn new_servers_notice_that_a_base_backup_was_restored() {
    survive(Rewind::BaseBackup, Servers::AllRestart).await;
}

#[tokio::test]
async fn grants_pause_when_a_dump_is_restored() {
    survive(Rewind::Dump, Servers::LiveThrough).await;
}

#[tokio::test]
async fn new_servers_notice_that_a_dump_was_restored() {
    survive(Rewind::Dump, Servers::AllRestart).await;
}

/// The other server saw nothing that the backup lacks, so to it the restore looks like a crash.
#[tokio::test]
async fn nothing_is_granted_while_the_only_witness_of_a_restore_is_slow() {
    let mut primary = Postgres::start().await;
    let database = primary.database().await;
    let link = Proxy::start(primary.address()).await;
    let [witness, other] = start_two(Server::builder(&database.url_via(link.address()))).await;
    other.freeze();
    let mut backup = primary.base_backup().await;
    witness.calls().take("forgotten", "a").await;
    witness.freeze();

    primary.kill().await;
    backup.restart().await;
    link.redirect(backup.address());
    other.thaw();
    let calls = other.calls();
    answered(async || calls.raw().list(ListRequest::default()).await).await.unwrap();
    let slow = Instant::now() + Duration::from_millis(1500);
    while Instant::now() < slow {
        let refusal = calls.acquire(acquire("forgotten", "b")).await.unwrap_err();
        assert_eq!(refusal.code(), Code::Unavailable, "{refusal}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    witness.thaw();
    witness.wait_for_log("rewound").await;
    assert_refused(try_when_back(&calls, "forgotten").await, Code::Unavailable, RECOVERING);
}

#[tokio::test]
async fn an_operator_starts_and_ends_a_pause_for_every_server_and_namespace() {
    let cluster = Cluster::start(2).await;
    let (one, other) = cluster.pair();
    let mut admin = cluster.servers[0].admin();
    let kept = one.take("kept", "a").await;
    let mut watcher = Watcher::everything(&other).await;

    let start = |pause| StartRecoveryRequest { pause, reason: "disk snapshot".into() };
    let long = admin.start_recovery(start(seconds(600))).await.unwrap().into_inner().recovery;
    let short = admin.start_recovery(start(millis(100))).await.unwrap().into_inner().recovery;
    assert_eq!(short.unwrap().resume_time, long.unwrap().resume_time);
    let shown = cluster.servers[1].admin().get_recovery(GetRecoveryRequest {}).await;
    let shown = shown.unwrap().into_inner().recovery.unwrap();
    assert!(shown.paused && shown.reason.contains("disk snapshot"), "{shown:?}");

    for namespace in ["default", "never-used"] {
        let mut request = acquire("k", "b");
        request.namespace = namespace.into();
        assert_refused(other.acquire(request).await, Code::Unavailable, RECOVERING);
    }
    other.renew(&kept).await.unwrap();
    watcher.until("a new snapshot", |watcher| watcher.snapshots.len() > 1).await;
    assert!(other.release(&kept).await);

    let ended = admin.end_recovery(EndRecoveryRequest {}).await.unwrap().into_inner();
    assert!(!ended.recovery.unwrap().paused);
    other.take("k", "b").await;
}

#[tokio::test]
async fn a_pause_outlives_its_server_and_ends_by_itself() {
    let mut cluster = Cluster::with_settings(2, &[("recovery_pause", "2s")]).await;
    let start = Instant::now();
    cluster.servers[0].admin().start_recovery(StartRecoveryRequest::default()).await.unwrap();
    cluster.servers[0].kill().await;
    let server = &cluster.servers[1];
    server.calls().acquire(wait_for("k", "a")).await.unwrap();
    assert!(start.elapsed() >= Duration::from_secs(2));
    eventually("the pause to show as over", async || {
        let shown = server.admin().get_recovery(GetRecoveryRequest {}).await.unwrap();
        !shown.into_inner().recovery.unwrap().paused
    })
    .await;
}
