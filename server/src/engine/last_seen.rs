//! Stores when the runners of steady jobs last polled this server, many in one statement.

use std::{collections::HashSet, sync::Mutex, time::Duration};

use tokio::{
    sync::{Notify, oneshot},
    time::{Instant, sleep},
};

use super::{Engine, Error};
use crate::{
    rules::Revision,
    store::{self, RunnerName},
    sync::Locked,
};

/// After one write, polls are gathered for this long. They are long polls, so none is delayed.
const GATHER_FOR: Duration = Duration::from_millis(250);
const PER_STATEMENT: usize = 1000;

#[derive(Default)]
pub(super) struct Queue {
    polls: Mutex<Vec<Poll>>,
    wake: Notify,
}

struct Poll {
    runner: RunnerName,
    seen: Instant,
    version: Revision,
    has_changed: oneshot::Sender<Result<bool, Error>>,
}

impl Engine {
    /// Stores that the runner has polled now. True if the job's key is no longer at `version`.
    pub(super) async fn record_poll(
        &self,
        runner: RunnerName,
        version: Revision,
    ) -> Result<bool, Error> {
        let (queue, (has_changed, answer)) = (&self.0.last_seen, oneshot::channel());
        let poll = Poll { runner, seen: Instant::now(), version, has_changed };
        queue.polls.locked().push(poll);
        queue.wake.notify_one();
        answer.await.map_err(|_| Error::Stopping)?
    }

    pub(super) async fn flush_last_seen(self) {
        let queue = &self.0.last_seen;
        loop {
            queue.wake.notified().await;
            let polls = std::mem::take(&mut *queue.polls.locked());
            let changed = self.write_together(&polls).await.map_err(Error::from);
            let changed = changed.inspect_err(|error| self.0.metrics.failed(error));
            for (index, poll) in polls.into_iter().enumerate() {
                let answer = changed.as_ref().map(|indexes| indexes.contains(&index));
                let _ = poll.has_changed.send(answer.map_err(Error::clone));
            }
            sleep(GATHER_FOR).await;
        }
    }

    /// Stores the polls, and returns the indexes of those whose keys have changed.
    async fn write_together(&self, polls: &[Poll]) -> Result<HashSet<usize>, store::Error> {
        let mut changed = HashSet::new();
        for (first, chunk) in (0..).step_by(PER_STATEMENT).zip(polls.chunks(PER_STATEMENT)) {
            let runners = Vec::from_iter(chunk.iter().map(|one| one.runner.clone()));
            // All count as seen when the earliest was, so that no runner counts as connected for
            // over 10 s after its poll.
            self.0.store.write_last_seen(&runners, chunk[0].seen.elapsed()).await?;
            let known = runners.into_iter().zip(chunk);
            let known =
                known.map(|(runner, one)| (runner.namespace, Some(runner.key), one.version));
            let indexes = self.0.store.changed(&Vec::from_iter(known)).await?;
            changed.extend(indexes.into_iter().map(|index| first + index));
        }
        Ok(changed)
    }
}
