//! A standby is promoted. Grants resume at once if it lost nothing, and any doubt keeps the pause.

use std::time::{Duration, Instant};

use leasehold_proto::reason::{DATABASE_UNAVAILABLE, HELD, RECOVERING};
use leasehold_proto::v1::{EndRecoveryRequest, GetRecoveryRequest, Recovery};
use leasehold_tests::request::{acquire, lease, token};
use leasehold_tests::{
    Database, Postgres, Proxy, Server, ServerBuilder, Watcher, assert_refused, eventually,
    eventually_some,
};
use tonic::Code;

use super::{answered, start_two, try_when_back};

/// A primary and its synchronous standby. Servers have default settings, and a link to the primary.
struct Site {
    primary: Postgres,
    standby: Postgres,
    database: Database,
    link: Proxy,
}

impl Site {
    async fn start() -> Self {
        let primary = Postgres::start().await;
        let database = primary.database().await;
        let standby = primary.replica().await;
        await_standbys(&primary, "walreceiver").await;
        let link = Proxy::start(primary.address()).await;
        Self { primary, standby, database, link }
    }

    fn server(&self) -> ServerBuilder {
        Server::builder(&self.database.url_via(self.link.address()))
    }

    async fn with_two_servers() -> (Self, [Server; 2]) {
        let site = Self::start().await;
        let servers = start_two(site.server()).await;
        (site, servers)
    }

    /// Adds a standby that no commit waits for, and makes it the one to be promoted. Gives the other.
    async fn add_another_standby(&mut self) -> Postgres {
        let other = self.primary.replica_with("cluster_name = 'another'").await;
        std::mem::replace(&mut self.standby, other)
    }

    /// Gives a promoted primary a synchronous standby, and waits until its two servers know.
    async fn replace_standby(&mut self) {
        self.standby = self.primary.replica().await;
        await_standbys(&self.primary, "walreceiver").await;
        self.wait_for_roster("count(*) = 2 AND bool_and(admitted AND server <> 0)").await;
    }

    /// Stops the standby once it has all that the primary has committed.
    async fn stop_standby(&mut self) {
        let end = self.database.text("SELECT pg_current_wal_lsn()::text").await;
        let has_all = format!("SELECT (pg_last_wal_replay_lsn() >= '{end}')::text");
        let copy = self.database.on(&self.standby);
        eventually("the standby to catch up", async || copy.text(&has_all).await == "true").await;
        self.standby.stop().await;
    }

    async fn fail_over(&mut self) {
        self.primary.kill().await;
        self.promote().await;
    }

    async fn promote(&mut self) {
        if !self.standby.is_running() {
            self.standby.restart().await;
        }
        await_standbys(&self.standby, "").await;
        self.standby.promote().await;
        std::mem::swap(&mut self.primary, &mut self.standby);
        self.database = self.database.on(&self.primary);
        self.link.redirect(self.primary.address());
    }

    /// Waits until a frozen server's last heartbeat has ended.
    async fn freeze(&self, servers: &[Server]) {
        servers.iter().for_each(Server::freeze);
        let busy = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'leasehold'
                    AND wait_event IS DISTINCT FROM 'ClientRead'";
        eventually("their statements to end", async || self.database.number(busy).await == 0).await;
    }

    async fn wait_for_roster(&self, condition: &str) {
        let query = format!("SELECT coalesce({condition}, false)::text FROM leasehold.roster");
        eventually(condition, async || self.database.text(&query).await == "true").await;
    }
}

async fn await_standbys(postgres: &Postgres, names: &str) {
    postgres.execute(&format!("ALTER SYSTEM SET synchronous_standby_names = '{names}'")).await;
    postgres.reload().await;
}

async fn recovery(server: &Server) -> Recovery {
    let shown = answered(async || server.admin().get_recovery(GetRecoveryRequest {}).await).await;
    shown.unwrap().into_inner().recovery.unwrap()
}

/// A grant comes before the default pause of 30 s is half over, and the time is printed.
async fn assert_grants_resume(server: &Server) {
    let (start, request) = (Instant::now(), acquire("afterwards", "b"));
    let calls = server.calls();
    let grant =
        eventually_some("a grant", async || calls.acquire(request.clone()).await.ok()).await;
    println!("grants resumed after {:?}", start.elapsed());
    assert!(start.elapsed() < Duration::from_secs(15), "{:?}", recovery(server).await);
    assert!(calls.release(&grant).await);
}

/// Nobody gets the key "k", even after each of these servers has had its say.
async fn assert_paused(site: &Site, servers: &[Server], cause: &str) {
    eventually(cause, async || recovery(&servers[0]).await.reason.contains(cause)).await;
    // A beat gives 4 s of life, so these come a second from now, and none is its server's first.
    let now = site.database.number("SELECT leasehold.clock()").await;
    let heard =
        format!("SELECT count(*) FROM leasehold.servers WHERE alive_until > {now} + 5000000");
    eventually("their heartbeats", async || {
        site.database.number(&heard).await >= servers.len() as i64
    })
    .await;
    for server in servers {
        assert_refused(try_when_back(&server.calls(), "k").await, Code::Unavailable, RECOVERING);
    }
}

const AWAITED: &str = "not every server has found its commits";
const LOST: &str = "lost commits";

#[tokio::test]
async fn grants_resume_after_a_synchronous_failover_though_servers_just_came_and_went() {
    let (mut site, [mut stopped, mut restarted]) = Site::with_two_servers().await;
    let held = stopped.calls().take("k", "a").await;
    restarted.restart().await;
    let newcomer = site.server().start().await;
    let mut watcher = Watcher::everything(&newcomer.calls()).await;
    stopped.terminate().await;
    let last = newcomer.calls().take("last", "a").await;

    site.fail_over().await;
    assert_grants_resume(&newcomer).await;
    let calls = restarted.calls();
    for grant in [&held, &last] {
        let key = &lease(grant).key;
        answered(async || calls.renew(grant).await).await.unwrap();
        assert_refused(try_when_back(&calls, key).await, Code::Aborted, HELD);
    }
    let next = try_when_back(&calls, "next").await.unwrap();
    assert!(token(&next) > token(&last));
    watcher.until("every grant", |watcher| watcher.held_keys() == ["k", "last", "next"]).await;
}

#[tokio::test]
async fn grants_resume_when_the_old_primary_falls_silent() {
    let mut site = Site::start().await;
    let silent = Proxy::start(site.primary.address()).await;
    let hosts = format!("{},{}", silent.address(), site.standby.address());
    let servers = start_two(Server::builder(&site.database.url_via(hosts))).await;
    silent.silence();
    site.primary.kill().await;
    for server in &servers {
        eventually("unreadiness", async || !server.is_ready().await).await;
    }
    site.promote().await;
    assert_grants_resume(&servers[0]).await;
}

#[tokio::test]
async fn grants_resume_without_a_server_that_died_a_while_before() {
    let (mut site, [server, mut dead]) = Site::with_two_servers().await;
    dead.kill().await;
    site.wait_for_roster("count(*) = 1").await;
    site.fail_over().await;
    assert_grants_resume(&server).await;
}

#[tokio::test]
async fn grants_pause_while_a_server_does_not_come_back() {
    let (mut site, servers) = Site::with_two_servers().await;
    servers[1].freeze();
    site.fail_over().await;
    assert_paused(&site, &servers[..1], AWAITED).await;
    servers[1].thaw();
    assert_grants_resume(&servers[0]).await;
}

#[tokio::test]
async fn grants_pause_while_a_server_still_reaches_the_old_primary() {
    let mut site = Site::start().await;
    let (moves, stays) =
        tokio::join!(site.server().start(), Server::builder(&site.database.url()).start());
    site.promote().await;
    await_standbys(&site.standby, "").await;
    try_when_back(&stays.calls(), "k").await.unwrap();
    assert_paused(&site, &[moves], "").await;
}

#[tokio::test]
async fn grants_pause_when_every_server_is_new() {
    let (mut site, mut servers) = Site::with_two_servers().await;
    for server in &mut servers {
        server.kill().await;
    }
    site.fail_over().await;
    for server in &mut servers {
        server.restart().await;
    }
    assert_paused(&site, &servers, AWAITED).await;
}

#[tokio::test]
async fn grants_pause_when_the_standby_was_asynchronous() {
    let (mut site, servers) = Site::with_two_servers().await;
    await_standbys(&site.primary, "").await;
    site.wait_for_roster("bool_or(server = 0 AND admitted)").await;
    site.freeze(&servers).await;
    site.stop_standby().await;
    let mut unheard_of = site.server().start().await;
    unheard_of.calls().take("k", "a").await;
    unheard_of.kill().await;

    site.fail_over().await;
    servers.iter().for_each(Server::thaw);
    assert_paused(&site, &servers, "replication was not synchronous").await;
}

#[tokio::test]
async fn grants_pause_when_the_synchronous_standby_was_dropped() {
    let (mut site, servers) = Site::with_two_servers().await;
    site.stop_standby().await;
    await_standbys(&site.primary, "").await;
    try_when_back(&servers[1].calls(), "k").await.unwrap();
    site.fail_over().await;
    assert_paused(&site, &servers, LOST).await;
}

#[tokio::test]
async fn grants_pause_when_a_server_stops_before_it_has_vouched() {
    let (mut site, [leaving, cut_off]) = Site::with_two_servers().await;
    site.freeze(std::slice::from_ref(&cut_off)).await;
    site.stop_standby().await;
    await_standbys(&site.primary, "").await;
    try_when_back(&leaving.calls(), "k").await.unwrap();
    leaving.freeze();
    site.fail_over().await;

    // Its last statement, which a real stop sends before its next heartbeat only by chance.
    let leave = format!(
        "SELECT leasehold.leave_roster(server) FROM leasehold.roster WHERE seat LIKE '% {}'",
        leaving.address()
    );
    site.database.execute(&leave).await;
    cut_off.thaw();
    assert_paused(&site, &[cut_off], AWAITED).await;
}

#[tokio::test]
async fn grants_pause_when_another_standby_is_promoted_that_never_heard_of_a_server() {
    let (mut site, servers) = Site::with_two_servers().await;
    let _synchronous = site.add_another_standby().await;
    site.freeze(&servers).await;
    site.stop_standby().await;

    // The frozen servers could vouch for the stopped standby, so a newcomer must wait for one.
    let mut newcomer = site.server().spawn().await;
    newcomer.wait_for_log("may commit once another has seen it").await;
    let refusal = newcomer.calls().acquire(acquire("k", "a")).await;
    assert_refused(refusal, Code::Unavailable, DATABASE_UNAVAILABLE);
    assert!(!newcomer.is_ready().await);
    servers[0].thaw();
    try_when_back(&newcomer.calls(), "k").await.unwrap();
    newcomer.kill().await;

    site.fail_over().await;
    servers[1].thaw();
    assert_paused(&site, &servers, LOST).await;
}

#[tokio::test]
async fn a_server_never_heard_of_grants_nothing_even_after_the_standby_was_dropped() {
    let (mut site, servers) = Site::with_two_servers().await;
    site.freeze(&servers).await;
    site.stop_standby().await;
    await_standbys(&site.primary, "").await;
    let mut newcomer = site.server().spawn().await;
    newcomer.wait_for_log("may commit once another has seen it").await;
    let refusal = newcomer.calls().acquire(acquire("afterwards", "a")).await;
    assert_refused(refusal, Code::Unavailable, DATABASE_UNAVAILABLE);
    assert_eq!(site.database.number("SELECT count(*) FROM leasehold.leases").await, 0);
    newcomer.kill().await;

    site.fail_over().await;
    servers.iter().for_each(Server::thaw);
    assert_grants_resume(&servers[0]).await;
}

#[tokio::test]
async fn a_successor_serves_once_the_dead_are_known_to_be_gone() {
    let site = Site::start().await;
    let mut first = site.server().start().await;
    first.restart().await;
    first.calls().take("at the same address", "a").await;
    first.terminate().await;

    let mut second = site.server().start().await;
    second.calls().take("after a clean stop", "a").await;
    second.kill().await;

    let mut third = site.server().spawn().await;
    third.wait_for_log("leasehold recovery end").await;
    eventually("an operator's word", async || {
        let _ = third.admin().end_recovery(EndRecoveryRequest {}).await;
        third.is_ready().await
    })
    .await;
    third.calls().take("on an operator's word", "a").await;
    third.kill().await;

    site.database.execute(A_MINUTE_PASSES).await;
    site.server().start().await.calls().take("after a minute", "a").await;
}

const A_MINUTE_PASSES: &str = "UPDATE leasehold.servers SET alive_until = alive_until - 65000000";

#[tokio::test]
async fn grants_pause_when_the_failover_took_too_long() {
    let (mut site, servers) = Site::with_two_servers().await;
    site.freeze(&servers).await;
    site.database.execute(A_MINUTE_PASSES).await;
    site.fail_over().await;
    servers.iter().for_each(Server::thaw);
    assert_paused(&site, &servers, "silent for so long").await;
}

#[tokio::test]
async fn grants_pause_when_the_new_primarys_clock_is_ahead() {
    let (mut site, servers) = Site::with_two_servers().await;
    site.link.cut();
    site.fail_over().await;
    site.database
        .execute(
            "CREATE OR REPLACE FUNCTION leasehold.clock() RETURNS bigint LANGUAGE sql
             RETURN (date_part('epoch', clock_timestamp()) * 1000000)::bigint + 10000000",
        )
        .await;
    site.link.heal();
    assert_paused(&site, &servers, "clock has jumped ahead").await;
}

#[tokio::test]
async fn grants_resume_after_two_promotions_unless_the_first_still_awaits_a_server() {
    let (mut site, servers) = Site::with_two_servers().await;
    site.fail_over().await;
    assert_grants_resume(&servers[0]).await;

    site.replace_standby().await;
    site.fail_over().await;
    assert_grants_resume(&servers[0]).await;

    site.replace_standby().await;
    servers[1].freeze();
    site.fail_over().await;
    assert_paused(&site, &servers[..1], AWAITED).await;
    site.standby = site.primary.replica().await;
    site.fail_over().await;
    servers[1].thaw();
    assert_paused(&site, &servers, "before every server had found its commits").await;
}

/// The calls are those of 0.1.0 and 0.1.1.
#[tokio::test]
async fn grants_pause_while_a_server_of_an_earlier_release_runs() {
    let heartbeats = [
        "SELECT FROM leasehold.check_in(7, 0, 0, false, 600000000, 30000000)",
        "SELECT FROM leasehold.heartbeat(7, 0, NULL, false, 600000000, NULL, false, 30000000)",
    ];
    futures_util::future::join_all(heartbeats.map(async |heartbeat| {
        let mut site = Site::start().await;
        let server = site.server().start().await;
        site.database.execute(heartbeat).await;
        site.wait_for_roster("bool_or(server = 7 AND admitted)").await;
        site.fail_over().await;
        site.database.execute(heartbeat).await;
        assert_paused(&site, &[server], "an earlier release").await;
    }))
    .await;
}
