//! What an operator does to a key. A call that is cancelled may still take effect.

use crate::{
    Client, Result,
    proto::{DisableRequest, EnableRequest, ForgetRequest, Lease, Lock, RevokeRequest},
};

impl Client {
    /// Ends the lease with this token. It blocks the key until its holder releases it or it expires.
    ///
    /// [`Error::Lost`](crate::Error::Lost) means that there is no such live lease. If it is gone
    /// after an attempt that got no answer, the error is `Unavailable`, since that one may have worked.
    pub async fn revoke(
        &self,
        key: impl Into<String>,
        token: i64,
        reason: impl Into<String>,
    ) -> Result<Lease> {
        self.revoke_lease(key.into(), token, reason.into(), false).await
    }

    /// As [`Client::revoke`], and frees the key now. Only for a holder that is known to be dead.
    pub async fn revoke_immediately(
        &self,
        key: impl Into<String>,
        token: i64,
        reason: impl Into<String>,
    ) -> Result<Lease> {
        self.revoke_lease(key.into(), token, reason.into(), true).await
    }

    async fn revoke_lease(
        &self,
        key: String,
        token: i64,
        reason: String,
        immediate: bool,
    ) -> Result<Lease> {
        let request = RevokeRequest { key, token, reason, immediate, ..Default::default() };
        Ok(self.call(request).await?.lease.unwrap_or_default())
    }

    /// Refuses new and waiting callers of a key or a job. Present holders go on.
    pub async fn disable(&self, key: impl Into<String>, reason: impl Into<String>) -> Result<Lock> {
        let (key, reason) = (key.into(), reason.into());
        let request = DisableRequest { key, reason, ..Default::default() };
        Ok(self.call(request).await?.lock.unwrap_or_default())
    }

    /// Undoes [`Client::disable`].
    pub async fn enable(&self, key: impl Into<String>, reason: impl Into<String>) -> Result<Lock> {
        let (key, reason) = (key.into(), reason.into());
        let request = EnableRequest { key, reason, ..Default::default() };
        Ok(self.call(request).await?.lock.unwrap_or_default())
    }

    /// Clears a done `once` mark, so that its work can run again, and tells whether there was one.
    /// It is not repeated after an attempt that got no answer: the work may have run again since.
    pub async fn forget(&self, key: impl Into<String>, mark: impl Into<String>) -> Result<bool> {
        let request = ForgetRequest { key: key.into(), once: mark.into(), ..Default::default() };
        Ok(self.call(request).await?.forgotten)
    }
}
