//! Behind PgBouncer, with nothing set but where to listen, whom to admit and how to pool.

use std::fs;
use std::time::Duration;

use futures_util::future::join_all;
use leasehold_tests::request::wait_for;
use leasehold_tests::{
    Database, Port, Postgres, Process, Server, as_postgres_user, eventually, leasehold,
    postgres_directory, run, within,
};
use sqlx::postgres::{PgConnectOptions, PgListener};
use sqlx::{Connection, PgConnection};
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio::time::sleep;

use super::{exercise, start_two};

const POOL: usize = 4;

pub struct PgBouncer {
    pub url: String,
    _kept: (Process, TempDir, Port),
}

impl PgBouncer {
    pub async fn start(database: &Database, pool_mode: &str) -> Self {
        Self::start_with(database, pool_mode, "").await
    }

    async fn start_with(database: &Database, pool_mode: &str, more_settings: &str) -> Self {
        let (directory, port) = (postgres_directory(), Port::reserve());
        let (users, settings) = (directory.path().join("users"), directory.path().join("ini"));
        fs::write(&users, format!("\"{}\" \"{}\"\n", database.name(), database.password()))
            .unwrap();
        let lines = [
            "[databases]".into(),
            format!("* = host={} port={}", database.address().ip(), database.address().port()),
            "[pgbouncer]".into(),
            "listen_addr = 127.0.0.1".into(),
            format!("listen_port = {}", port.address().port()),
            "unix_socket_dir =".into(),
            format!("auth_file = {}", users.display()),
            format!("pool_mode = {pool_mode}\n{more_settings}\n"),
        ];
        fs::write(&settings, lines.join("\n")).unwrap();
        let process = Process::spawn(as_postgres_user("pgbouncer").arg(settings));
        eventually("PgBouncer", async || TcpStream::connect(port.address()).await.is_ok()).await;
        Self { url: database.url_via(port.address()), _kept: (process, directory, port) }
    }
}

#[tokio::test]
async fn everything_works_behind_pgbouncer_in_session_mode_with_hints() {
    let database = Database::create().await;
    let pooler = PgBouncer::start(&database, "session").await;
    let mut hints = overhear(&database).await;
    let servers = start_two(Server::builder(&pooler.url)).await;
    exercise(&servers).await;
    while !next(&mut hints).await.starts_with("turn") {}
    assert!(!servers[0].log().contains("polling"));
}

#[tokio::test]
async fn transaction_mode_works_with_no_hint_sent_and_no_listen_left_on_a_session() {
    // The pool hands out the session that was last used, or the one that has waited longest.
    let in_either_order = ["0", "1"].map(async |round_robin| {
        let database = Database::create().await;
        let settings = format!("default_pool_size = {POOL}\nserver_round_robin = {round_robin}");
        let pooler = PgBouncer::start_with(&database, "transaction", &settings).await;
        assert_eq!(listens_in_the_pool(&pooler).await, 0);
        let mut hints = overhear(&database).await;

        let servers = start_two(Server::builder(&pooler.url)).await;
        exercise(&servers).await;
        for server in &servers {
            server.wait_for_log("polling").await;
        }
        run(leasehold().args(["doctor", "--database-url", &pooler.url])).await.success();

        assert_eq!(listens_in_the_pool(&pooler).await, 0);
        database.execute("NOTIFY leasehold, 'the first'").await;
        assert_eq!(next(&mut hints).await, "the first");
    });
    join_all(in_either_order).await;
}

#[tokio::test]
async fn a_read_only_spell_is_not_taken_for_a_pooler() {
    let postgres = Postgres::start().await;
    let database = postgres.database().await;
    let server = Server::start(&database.url()).await;
    let mut hints = overhear(&database).await;
    postgres.configure("default_transaction_read_only = on");
    postgres.reload().await;
    server.wait_for_log("read-only").await;
    // A server tests its listener every 15 s, and the spell must outlast one such test.
    sleep(Duration::from_secs(18)).await;
    postgres.configure("default_transaction_read_only = off");
    postgres.reload().await;

    server.ready().await;
    assert!(!server.log().contains("pooler"), "{}", server.log());
    assert!(!server.log().contains("keeps failing"), "{}", server.log());
    let other = Server::start(&database.url()).await;
    let holder = server.calls().take("k", "a").await;
    let _waiter = other.calls().begin(wait_for("k", "b"));
    server.wait_for_waiters("k", 1).await;
    server.calls().release(&holder).await;
    while !next(&mut hints).await.starts_with("turn") {}
}

async fn overhear(database: &Database) -> PgListener {
    let mut hints = PgListener::connect(&database.url()).await.unwrap();
    hints.listen("leasehold").await.unwrap();
    hints
}

async fn next(hints: &mut PgListener) -> String {
    within("a hint", hints.recv()).await.unwrap().payload().into()
}

/// Takes all of the pool's sessions at once, as a busy application would.
async fn listens_in_the_pool(pooler: &PgBouncer) -> usize {
    let options = pooler.url.parse::<PgConnectOptions>().unwrap().extra_float_digits(None);
    let (mut sessions, mut listens) = (Vec::new(), 0);
    for _ in 0..POOL {
        let mut session = PgConnection::connect_with(&options).await.unwrap();
        let channels = sqlx::raw_sql("BEGIN; SELECT pg_listening_channels()");
        listens += within("a session", channels.fetch_all(&mut session)).await.unwrap().len();
        sessions.push(session);
    }
    for session in &mut sessions {
        sqlx::raw_sql("COMMIT").execute(session).await.unwrap();
    }
    listens
}
