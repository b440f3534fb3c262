//! The pause in grants, as an operator sees and changes it.

use std::time::Duration;

use sqlx::Row;

use super::{Error, Store, sql_call::SqlCall};
use crate::rules::Time;

pub struct Recovery {
    pub paused: bool,
    pub until: Option<Time>,
    pub reason: String,
}

impl Store {
    /// Why a restore of this database might look like a plain restart. None if it would be noticed.
    pub async fn blind_spot(&self) -> Result<Option<String>, Error> {
        Ok(self.0.pool.run_for_row(SqlCall::of("blind_spot").select()).await?.try_get(0)?)
    }

    pub async fn start_recovery(
        &self,
        pause: Option<Duration>,
        reason: &str,
    ) -> Result<Recovery, Error> {
        let recovery = self.pause_grants(pause.unwrap_or(self.0.recovery_pause), reason).await?;
        // A failover that loses the pause then loses this heartbeat too, and so is noticed.
        self.extra_heartbeat().await?;
        Ok(recovery)
    }

    pub(super) async fn pause_grants(
        &self,
        pause: Duration,
        reason: &str,
    ) -> Result<Recovery, Error> {
        let call = SqlCall::of("start_recovery").with("p_pause", pause).with("p_reason", reason);
        self.recovery_after(&call.select()).await
    }

    pub async fn end_recovery(&self) -> Result<Recovery, Error> {
        // The heartbeat starts any pause that is due, which would otherwise begin after this call.
        self.extra_heartbeat().await?;
        self.recovery_after(&SqlCall::of("end_recovery").select()).await
    }

    pub async fn recovery(&self) -> Result<Recovery, Error> {
        self.recovery_after("").await
    }

    async fn recovery_after(&self, change: &str) -> Result<Recovery, Error> {
        let query = "SELECT paused_until > leasehold.clock(), nullif(paused_until, 0), reason FROM leasehold.cluster";
        let row = self.0.pool.run_for_row(format!("{change}; {query}")).await?;
        let until: Option<i64> = row.try_get(1)?;
        Ok(Recovery { paused: row.try_get(0)?, until: until.map(Time), reason: row.try_get(2)? })
    }
}
