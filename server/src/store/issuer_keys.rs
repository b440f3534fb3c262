//! The public keys that servers last fetched from each issuer of JWTs.

use std::time::Duration;

use sqlx::Row;

use super::{Error, Store, pool::DEADLINE, sql_call::Quoted};

impl Store {
    /// Stores keys that were fetched `age` ago, unless keys that were fetched later are stored.
    pub async fn save_issuer_keys(
        &self,
        url: &str,
        jwks: &str,
        age: Duration,
    ) -> Result<(), Error> {
        let (url, jwks, age) = (Quoted(url), Quoted(jwks), age.as_micros());
        let sql = format!(
            "INSERT INTO leasehold.issuer_keys AS kept VALUES ({url}, {jwks}, leasehold.clock() - {age})
             ON CONFLICT (url) DO UPDATE SET jwks = excluded.jwks, fetched_at = excluded.fetched_at
             WHERE kept.fetched_at < excluded.fetched_at"
        );
        self.0.pool.run(sql, DEADLINE).await.map(drop)
    }

    /// The stored keys with their age, if that is below `max_age`.
    pub async fn issuer_keys(
        &self,
        url: &str,
        max_age: Duration,
    ) -> Result<Option<(String, Duration)>, Error> {
        let sql = format!(
            "SELECT jwks, leasehold.clock() - fetched_at FROM leasehold.issuer_keys WHERE url = {}",
            Quoted(url)
        );
        let Some(row) = self.0.pool.run(sql, DEADLINE).await?.pop() else { return Ok(None) };
        let age = Duration::from_micros(row.try_get::<i64, _>(1)?.try_into().unwrap_or(0));
        Ok((age < max_age).then_some((row.try_get(0)?, age)))
    }
}
