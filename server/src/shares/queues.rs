//! A queue for each namespace, in front of connections that all of them wait for.
//!
//! A namespace's backlog stays in its own queue, so another waits behind only a few of its reads.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Shares;
use crate::{rules::Namespace, sync::Locked};

pub struct Queues {
    connections: usize,
    shares: Arc<Shares>,
    queues: Mutex<HashMap<Namespace, Arc<Semaphore>>>,
}

/// A namespace's queue lives for as long as it has one of these, served or waiting.
pub struct Turn<'a> {
    queues: &'a Queues,
    namespace: &'a Namespace,
    queue: Arc<Semaphore>,
    permit: Option<OwnedSemaphorePermit>,
}

impl Queues {
    pub fn new(connections: usize, shares: &Arc<Shares>) -> Self {
        Self { connections, shares: shares.clone(), queues: Mutex::default() }
    }

    pub async fn turn<'a>(&'a self, namespace: &'a Namespace) -> Turn<'a> {
        let new = || {
            let share = self.shares.cap(namespace, self.connections).min(self.connections - 1);
            Arc::new(Semaphore::new(share.max(1)))
        };
        let queue = self.queues.locked().entry(namespace.clone()).or_insert_with(new).clone();
        let mut turn = Turn { queues: self, namespace, queue, permit: None };
        turn.permit = turn.queue.clone().acquire_owned().await.ok();
        turn
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.permit = None;
        let mut queues = self.queues.queues.locked();
        // The map has the other reference.
        if Arc::strong_count(&self.queue) == 2 {
            queues.remove(self.namespace);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_namespace_leaves_a_connection_and_its_queue_goes_with_its_last_turn() {
        let queues = Queues::new(3, &Shares::new([].into()));
        let [busy, quiet] = ["busy", "quiet"].map(|name| Namespace::new(name).unwrap());
        let turns = [queues.turn(&busy).await, queues.turn(&busy).await];
        let mut third = Box::pin(queues.turn(&busy));
        assert!((&mut third).now_or_never().is_none());
        assert!(queues.turn(&quiet).now_or_never().is_some());
        drop((turns, third));
        assert!(queues.queues.locked().is_empty());
    }
}
