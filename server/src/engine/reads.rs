//! Reads. They bypass the lanes, unless they find a lease that is overdue to expire.

use std::time::Duration;

use tokio::time::timeout;

use super::{Engine, Error, call::Class};
use crate::{
    limits,
    rules::{Command, Key, Namespace, Reply, Time},
    store::{self, LockView, MarkPage, ReadFor, ReadLimit, Recovery, Selection},
};

/// Longer than a read may take, so that the reads ahead in the queue report an outage first.
const LONGEST_WAIT_OUTSIDE_LANE: Duration = Duration::from_secs(5);

pub struct Page {
    pub locks: Vec<LockView>,
    /// The database's clock at the read.
    pub clock: Time,
    pub more: bool,
}

impl Engine {
    /// Reads up to `limit` keys, or as many as fill a message. A lease that has run out is first
    /// expired by a commit: otherwise a Renew that was decided in time could still commit, and
    /// revive a lease that this read showed as gone.
    pub async fn locks(
        &self,
        namespace: &Namespace,
        selection: &Selection,
        after: Option<&Key>,
        limit: usize,
    ) -> Result<Page, Error> {
        let read_limit = Some(ReadLimit { keys: limit, bytes: limits::MESSAGE_CUT_BYTES });
        let read = async {
            let rows = self.0.store.locks(namespace, selection, after, read_limit).await?;
            let (clock, more) = (rows.clock, rows.more);
            let mut locks = rows.collect::<Result<Vec<_>, _>>()?;
            let records = locks.iter_mut().map(|lock| (namespace, &lock.key, &mut lock.record));
            self.0.store.add_last_seen(records.collect(), ReadFor::Reader).await?;
            Ok(Page { locks, clock, more })
        };
        let Page { mut locks, clock, more } = self.outside_lane(namespace, read).await?;
        let mut overdue: Vec<_> =
            locks.iter_mut().filter(|lock| lock.record.next_change() <= clock).collect();
        if !overdue.is_empty() {
            let inspect = overdue.iter().map(|lock| Command::Inspect { key: lock.key.clone() });
            let answers = self.call_each(namespace, inspect.collect()).await?;
            for (lock, answer) in overdue.iter_mut().zip(answers) {
                if let Reply::Record(record) = answer?.reply {
                    lock.record = *record;
                }
                // A waiter may just have been granted the key.
                lock.waiter_count = lock.waiter_count.min(lock.record.waiting.into());
                lock.waiters
                    .retain(|waiter| lock.record.holders.iter().all(|one| one.id != waiter.id));
            }
        }
        Ok(Page { locks, clock, more })
    }

    pub async fn lock(&self, namespace: &Namespace, key: Key) -> Result<(LockView, Time), Error> {
        let Page { mut locks, clock, .. } =
            self.locks(namespace, &Selection::Key(key.clone()), None, 1).await?;
        Ok((locks.pop().unwrap_or_else(|| LockView::free(key)), clock))
    }

    pub async fn marks(
        &self,
        namespace: &Namespace,
        keys: (Option<&Key>, &str),
        after: Option<(&str, &str)>,
        limit: usize,
    ) -> Result<MarkPage, Error> {
        self.outside_lane(namespace, self.0.store.marks(namespace, keys, after, limit)).await
    }

    pub async fn namespaces(&self, after: &str, limit: usize) -> Result<Vec<Namespace>, Error> {
        self.outside_lane(&Namespace::any(), self.0.store.namespaces(after, limit)).await
    }

    pub async fn has_server_before_0_1_2(&self, namespace: &Namespace) -> Result<bool, Error> {
        self.outside_lane(namespace, self.0.store.has_server_before_0_1_2()).await
    }

    pub async fn recovery(&self) -> Result<Recovery, Error> {
        self.outside_lane(&Namespace::any(), self.0.store.recovery()).await
    }

    pub async fn start_recovery(
        &self,
        pause: Option<Duration>,
        reason: &str,
    ) -> Result<Recovery, Error> {
        self.outside_lane(&Namespace::any(), self.0.store.start_recovery(pause, reason)).await
    }

    pub async fn end_recovery(&self) -> Result<Recovery, Error> {
        self.outside_lane(&Namespace::any(), self.0.store.end_recovery()).await
    }

    /// Runs a caller's statement that bypasses the lanes, within `max_calls` and the namespace's
    /// share of the connections. A few of these write, such as a run's output.
    pub(super) async fn outside_lane<T>(
        &self,
        namespace: &Namespace,
        query: impl Future<Output = Result<T, store::Error>>,
    ) -> Result<T, Error> {
        let _permit = self.take_permit(namespace, Class::Other, 0)?;
        self.queued_read(namespace, query).await.inspect_err(|error| self.0.metrics.failed(error))
    }

    /// Runs a read within the namespace's share of the connections.
    pub(super) async fn queued_read<T>(
        &self,
        namespace: &Namespace,
        query: impl Future<Output = Result<T, store::Error>>,
    ) -> Result<T, Error> {
        let Ok(_permit) = timeout(LONGEST_WAIT_OUTSIDE_LANE, self.0.reads.turn(namespace)).await
        else {
            self.0.shares.metrics.refused(namespace, "database_connections");
            return Err(Error::ReadsBackedUp(namespace.clone()));
        };
        Ok(query.await?)
    }
}
