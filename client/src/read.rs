//! Looking at keys without taking them. Cancelling any of these calls changes nothing.

use crate::{
    Client, MAX_BATCH, Result,
    proto::{CheckRequest, Event, GetRequest, HistoryRequest, ListRequest, Lock},
};

impl Client {
    /// A key's holders and waiters. A key that was never used is simply free.
    pub async fn get(&self, key: impl Into<String>) -> Result<Lock> {
        let request = GetRequest { key: key.into(), ..Default::default() };
        Ok(self.call(request).await?.lock.unwrap_or_default())
    }

    /// Tells a protected resource whether a token belongs to a live lease on the key.
    pub async fn check(&self, key: impl Into<String>, token: i64) -> Result<bool> {
        Ok(self.call(CheckRequest { key: key.into(), token, ..Default::default() }).await?.valid)
    }

    /// All the keys with this prefix that are held, awaited or disabled, in order.
    pub async fn list(&self, prefix: impl Into<String>) -> Result<Vec<Lock>> {
        let (prefix, page_size) = (prefix.into(), MAX_BATCH as i32);
        let mut request = ListRequest { prefix, page_size, ..Default::default() };
        let mut locks = Vec::new();
        loop {
            let page = self.call(request.clone()).await?;
            locks.extend(page.locks);
            if page.next_page_token.is_empty() {
                return Ok(locks);
            }
            request.page_token = page.next_page_token;
        }
    }

    /// Up to `limit` of a key's past events, newest first. The empty key stands for every key.
    pub async fn history(&self, key: impl Into<String>, limit: usize) -> Result<Vec<Event>> {
        let mut request = HistoryRequest { key: key.into(), ..Default::default() };
        let mut events = Vec::new();
        while events.len() < limit {
            request.page_size = (limit - events.len()).min(MAX_BATCH) as i32;
            let page = self.call(request.clone()).await?;
            events.extend(page.events);
            if page.next_page_token.is_empty() {
                break;
            }
            request.page_token = page.next_page_token;
        }
        Ok(events)
    }
}
