//! Searches of the history, and who held a key at a past time.

use super::{Engine, Error};
use crate::{
    limits,
    rules::{Event, Key, Lease, LeaseState, Mode, Namespace, Revision, Time},
    store::{Filter, Horizon, SearchPage},
};

/// One page of the leases that had a key at some time.
#[derive(Default)]
pub struct PastHolders {
    pub leases: Vec<Lease>,
    /// The revision at which the next page starts.
    pub next: Option<Revision>,
    /// Set on the last page, if events since the time asked for may be missing.
    pub history_gap: Option<Horizon>,
}

impl Engine {
    pub async fn search(
        &self,
        namespace: &Namespace,
        filter: &Filter,
        from: Option<Revision>,
        limit: usize,
    ) -> Result<SearchPage, Error> {
        self.outside_lane(namespace, self.0.store.search(namespace, filter, from, limit)).await
    }

    /// Why events from `time` on may be missing, or None if none is. Ask after reading the events,
    /// since the history may be trimmed during the read.
    pub async fn history_gap(
        &self,
        namespace: &Namespace,
        time: Time,
    ) -> Result<Option<Horizon>, Error> {
        let horizon = self.outside_lane(namespace, self.0.store.horizon(namespace)).await?;
        Ok(Some(horizon).filter(|horizon| !horizon.covers(time)))
    }

    /// The leases that held the key at `time`, or None if that time is in the future.
    ///
    /// Such a lease either holds the key still, or has its last event after `time`. So the history
    /// need not reach back to the lease's grant.
    pub async fn past_holders(
        &self,
        namespace: &Namespace,
        key: &Key,
        time: Time,
        mut from: Option<Revision>,
    ) -> Result<Option<PastHolders>, Error> {
        let (store, mut page) = (&self.0.store, PastHolders::default());
        if from.is_none() {
            let (lock, now) = self.lock(namespace, key.clone()).await?;
            if time > now {
                return Ok(None);
            }
            page.leases.extend(lock.record.holders.into_iter().map(|holder| holder.lease));
            // Every earlier lease has ended before an exclusive grant.
            let is_exclusive =
                |grant: &Event| grant.lease.as_ref().is_some_and(|it| it.mode == Mode::Exclusive);
            let grant =
                self.outside_lane(namespace, store.grant_after(namespace, key, time)).await?;
            let latest = Some(lock.record.last_event).filter(|revision| revision.0 > 0);
            from = grant
                .filter(is_exclusive)
                .map(|grant| grant.revision)
                .into_iter()
                .chain(latest)
                .min();
        }
        let steps = limits::PAGE_SIZE;
        let mut events = self
            .outside_lane(namespace, store.key_history(namespace, key, from, steps + 1))
            .await?;
        let is_later = |revision: &Revision| revision.0 > time.0;
        let missing = events.last().map(|event| event.previous).or(from).filter(is_later);
        page.next = events.get(steps).map(|event| event.revision).filter(is_later);
        if page.next.is_none() {
            // Events that somebody has deleted leave the chain pointing at nothing.
            let gap = missing.map(|revision| Horizon::Begins(Time(revision.0)));
            page.history_gap = self.history_gap(namespace, time).await?.or(gap);
        }
        events.truncate(steps);
        let leases = events.into_iter().filter_map(|event| event.lease);
        page.leases.extend(leases.filter(|lease| lease.state == LeaseState::Ended));
        page.leases.retain(|lease| (lease.acquired..lease.expires).contains(&time));
        Ok(Some(page))
    }
}
