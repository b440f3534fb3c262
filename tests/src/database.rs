//! A database for each test.

use std::net::{SocketAddr, ToSocketAddrs};
use std::process::Child;

use percent_encoding::percent_decode_str;
use sqlx::postgres::{PgConnectOptions, PgRow};
use sqlx::{AssertSqlSafe, Connection, PgConnection, Row};
use url::Url;
use uuid::Uuid;

use crate::process::undertaker;
use crate::{Postgres, command, postgres_binaries, within};

/// An empty database, and the plain role that owns it.
pub struct Database {
    address: SocketAddr,
    name: String,
    role: String,
    password: String,
    /// Set where the database has to be removed, because its Postgres lives on.
    _remover: Option<Child>,
}

impl Database {
    /// Creates one on the Postgres that all tests share.
    pub async fn create() -> Self {
        let url = std::env::var("LEASEHOLD_TEST_DATABASE_URL")
            .expect("LEASEHOLD_TEST_DATABASE_URL names a superuser: run tests with scripts/test");
        let database = Self::create_as(&url).await;
        Self { _remover: Some(remover(&url, &database.name)), ..database }
    }

    pub(crate) async fn create_as(superuser_url: &str) -> Self {
        let options: PgConnectOptions = superuser_url.parse().expect("a Postgres URL");
        let mut addresses =
            (options.get_host(), options.get_port()).to_socket_addrs().expect("a TCP address");
        let address = addresses.find(SocketAddr::is_ipv4).expect("an IPv4 address");
        let name = format!("test_{}", Uuid::new_v4().simple());
        let password = Uuid::new_v4().simple().to_string();
        query(superuser_url, &format!("CREATE ROLE {name} LOGIN PASSWORD '{password}'")).await;
        query(superuser_url, &format!("CREATE DATABASE {name} OWNER {name}")).await;
        Self { address, role: name.clone(), name, password, _remover: None }
    }

    /// The same database on a replica or a restored backup.
    pub fn on(&self, postgres: &Postgres) -> Self {
        let mut database = self.as_role(&self.role);
        database.address = postgres.address();
        database
    }

    /// The same database as another role sees it, which has the same password.
    pub fn as_role(&self, role: &str) -> Self {
        Self {
            address: self.address,
            name: self.name.clone(),
            role: role.into(),
            password: self.password.clone(),
            _remover: None,
        }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The name of the database, and of its owner.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn password(&self) -> &str {
        &self.password
    }

    pub fn url(&self) -> String {
        self.url_via(self.address)
    }

    /// The URL with other hosts: a proxy, a pooler, or a list separated by commas.
    pub fn url_via(&self, hosts: impl std::fmt::Display) -> String {
        format!("postgres://{}:{}@{hosts}/{}", self.role, self.password, self.name)
    }

    pub async fn connect(&self) -> PgConnection {
        connect(&self.url()).await
    }

    pub async fn execute(&self, sql: &str) {
        query(&self.url(), sql).await;
    }

    /// The answer to a query for one `bigint`.
    pub async fn number(&self, sql: &str) -> i64 {
        query(&self.url(), sql).await.first().expect("a row").get(0)
    }

    /// How much WAL its whole Postgres has written.
    pub async fn wal_bytes(&self) -> i64 {
        self.number("SELECT (pg_current_wal_insert_lsn() - '0/0')::bigint").await
    }

    /// The answer to a query for one `text`.
    pub async fn text(&self, sql: &str) -> String {
        query(&self.url(), sql).await.first().expect("a row").get(0)
    }
}

/// Removes a database and its role afterwards, from another process. `DROP DATABASE` waits for
/// every unfinished login in the cluster, which may be the test's own or that of a frozen server,
/// so no test may wait for it.
fn remover(superuser_url: &str, name: &str) -> Child {
    let mut url = Url::parse(superuser_url).expect("a Postgres URL");
    let mut shell = command("sh");
    // Anyone can list a process's arguments.
    if let Some(password) = url.password() {
        shell.env("PGPASSWORD", &*percent_decode_str(password).decode_utf8_lossy());
        url.set_password(None).expect("a URL with a host");
    }
    let psql = postgres_binaries(15).join("psql");
    let database = format!("--command=DROP DATABASE {name} WITH (FORCE)");
    let role = format!("--command=DROP ROLE {name}");
    undertaker(shell, &[&psql, &"--no-psqlrc", &"--no-password", &database, &role, &url.as_str()])
}

async fn connect(url: &str) -> PgConnection {
    within("a connection to Postgres", PgConnection::connect(url)).await.expect("Postgres is up")
}

pub(crate) async fn query(url: &str, sql: &str) -> Vec<PgRow> {
    let mut connection = connect(url).await;
    let rows = within(sql, sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(&mut connection)).await;
    let _ = connection.close().await;
    rows.unwrap_or_else(|error| panic!("{sql}: {error}"))
}
