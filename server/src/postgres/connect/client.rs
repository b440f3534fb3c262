//! The kinds of connection that sqlx makes, and the options that it is given.

use sqlx::{
    ConnectOptions, PgConnection, PgPool,
    postgres::{PgConnectOptions, PgListener, PgPoolOptions, PgRow, PgSslMode},
};

use crate::postgres::conninfo::Target;

pub trait Client: Sized + Send {
    fn open(options: PgConnectOptions) -> impl Future<Output = sqlx::Result<Self>> + Send;
    fn ask(&mut self, sql: &'static str) -> impl Future<Output = sqlx::Result<Vec<PgRow>>> + Send;
}

impl Client for PgConnection {
    async fn open(options: PgConnectOptions) -> sqlx::Result<Self> {
        options.connect().await
    }

    async fn ask(&mut self, sql: &'static str) -> sqlx::Result<Vec<PgRow>> {
        sqlx::raw_sql(sql).fetch_all(self).await
    }
}

/// A connection that can receive notifications. sqlx gives those only to a connection from a pool.
pub struct Listener {
    pub raw: PgListener,
    pool: PgPool,
}

impl Client for Listener {
    async fn open(options: PgConnectOptions) -> sqlx::Result<Self> {
        let pool = PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None);
        let pool = pool.connect_lazy_with(options);
        let mut raw = PgListener::connect_with(&pool).await?;
        // The options are good for one connection.
        raw.eager_reconnect(false);
        Ok(Self { raw, pool })
    }

    async fn ask(&mut self, sql: &'static str) -> sqlx::Result<Vec<PgRow>> {
        sqlx::raw_sql(sql).fetch_all(&mut self.raw).await
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // The call alone marks the pool closed. An open pool would test the connection that it gets
        // back, and warn that its relay has gone.
        drop(self.pool.close());
    }
}

/// sqlx's options, but for where to connect. Each field that sqlx takes from a variable is set again, or unused.
pub(super) fn options(target: &Target) -> sqlx::Result<PgConnectOptions> {
    // Only a URL can give sqlx the options as they were written. With a password it reads no file.
    let mut url = url::Url::parse("postgres://?password=").expect("a valid URL");
    url.query_pairs_mut().extend_pairs(target.options.iter().map(|text| ("options", text)));
    Ok(PgConnectOptions::from_url(&url)?
        .port(target.port)
        .username(&target.user)
        .password(target.password.as_deref().unwrap_or_default())
        .database(&target.database)
        .application_name(&target.application_name)
        .ssl_mode(PgSslMode::Disable)
        // PgBouncer refuses extra_float_digits, and statements hold users' data.
        .extra_float_digits(None)
        .disable_statement_logging())
}
