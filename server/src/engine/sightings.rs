//! Writes the sightings of this server's resting runners, many in one statement.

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

/// After one write, sightings are gathered for this long. Their polls are waiting anyway.
const GATHER_FOR: Duration = Duration::from_millis(250);
const PER_STATEMENT: usize = 1000;

#[derive(Default)]
pub(super) struct Queue {
    sightings: Mutex<Vec<Sighting>>,
    wake: Notify,
}

struct Sighting {
    runner: RunnerName,
    seen: Instant,
    version: Revision,
    has_changed: oneshot::Sender<Result<bool, Error>>,
}

impl Engine {
    /// Records a poll. True if the job's key is no longer at `version`.
    pub(super) async fn sight(&self, runner: RunnerName, version: Revision) -> Result<bool, Error> {
        let (queue, (has_changed, answer)) = (&self.0.sightings, oneshot::channel());
        let sighting = Sighting { runner, seen: Instant::now(), version, has_changed };
        queue.sightings.locked().push(sighting);
        queue.wake.notify_one();
        answer.await.map_err(|_| Error::Stopping)?
    }

    pub(super) async fn write_sightings(self) {
        let queue = &self.0.sightings;
        loop {
            queue.wake.notified().await;
            let sightings = std::mem::take(&mut *queue.sightings.locked());
            let changed = self.write_together(&sightings).await.map_err(Error::from);
            let changed = changed.inspect_err(|error| self.0.metrics.failed(error));
            for (place, sighting) in sightings.into_iter().enumerate() {
                let answer = changed.as_ref().map(|places| places.contains(&place));
                let _ = sighting.has_changed.send(answer.map_err(Error::clone));
            }
            sleep(GATHER_FOR).await;
        }
    }

    /// Gives the places of those whose keys have changed.
    async fn write_together(&self, sightings: &[Sighting]) -> Result<HashSet<usize>, store::Error> {
        let mut changed = HashSet::new();
        for (first, some) in (0..).step_by(PER_STATEMENT).zip(sightings.chunks(PER_STATEMENT)) {
            let runners = Vec::from_iter(some.iter().map(|one| one.runner.clone()));
            // All count as seen when the earliest was, so that none outlives its poll by over 10 s.
            self.0.store.note_sightings(&runners, some[0].seen.elapsed()).await?;
            let known = runners.into_iter().zip(some);
            let known =
                known.map(|(runner, one)| (runner.namespace, Some(runner.key), one.version));
            let places = self.0.store.changed(&Vec::from_iter(known)).await?;
            changed.extend(places.into_iter().map(|place| first + place));
        }
        Ok(changed)
    }
}
