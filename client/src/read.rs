//! Looking at keys without taking them. Cancelling any of these calls changes nothing.

use std::time::SystemTime;

use crate::{
    Client, MAX_BATCH, Result,
    proto::{
        CheckRequest, Event, GetRequest, HistoryRequest, ListMarksRequest, ListPastHoldersRequest,
        ListPastHoldersResponse, ListRequest, Lock, Mark, SearchHistoryRequest,
        SearchHistoryResponse,
    },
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

    /// Up to `limit` of the past events that pass the request's filters, newest first, as one page.
    pub async fn search_history(
        &self,
        mut request: SearchHistoryRequest,
        limit: usize,
    ) -> Result<SearchHistoryResponse> {
        let mut all = SearchHistoryResponse::default();
        while all.events.len() < limit {
            request.page_size = (limit - all.events.len()).min(MAX_BATCH) as i32;
            let page = self.call(request.clone()).await?;
            all.events.extend(page.events);
            all = SearchHistoryResponse { events: all.events, ..page };
            if all.next_page_token.is_empty() {
                break;
            }
            request.page_token.clone_from(&all.next_page_token);
        }
        Ok(all)
    }

    /// All who held a key at a past time, as one page. No holders means that the key was free: if the
    /// history cannot tell, the error is [`Error::HistoryIncomplete`](crate::Error::HistoryIncomplete).
    pub async fn holders_at(
        &self,
        key: impl Into<String>,
        time: SystemTime,
    ) -> Result<ListPastHoldersResponse> {
        let (key, time) = (key.into(), Some(time.into()));
        let mut request = ListPastHoldersRequest { key, time, ..Default::default() };
        let mut holders = Vec::new();
        loop {
            let page = self.call(request.clone()).await?;
            holders.extend(page.holders);
            if page.next_page_token.is_empty() {
                return Ok(ListPastHoldersResponse { holders, ..page });
            }
            request.page_token = page.next_page_token;
        }
    }

    /// The `once` marks that are done on the keys with this prefix, in order.
    pub async fn marks(&self, prefix: impl Into<String>) -> Result<Vec<Mark>> {
        let (prefix, page_size) = (prefix.into(), MAX_BATCH as i32);
        let mut request = ListMarksRequest { prefix, page_size, ..Default::default() };
        let mut marks = Vec::new();
        loop {
            let page = self.call(request.clone()).await?;
            marks.extend(page.marks);
            if page.next_page_token.is_empty() {
                return Ok(marks);
            }
            request.page_token = page.next_page_token;
        }
    }
}
