//! Bounds the memory of large snapshots. A snapshot takes its bytes first from its namespace's
//! allowance, and then from the server's.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::limits::NAMESPACE_SNAPSHOT_BYTES;

/// One namespace's allowance, with a permit for each byte.
#[derive(Clone)]
pub(super) struct SnapshotMemory(Arc<Semaphore>);

pub struct MemoryPermit {
    _permits: [OwnedSemaphorePermit; 2],
}

impl Default for SnapshotMemory {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(NAMESPACE_SNAPSHOT_BYTES)))
    }
}

impl SnapshotMemory {
    pub async fn acquire(
        self,
        server_memory: Arc<Semaphore>,
        bytes: usize,
    ) -> Option<MemoryPermit> {
        let bytes = bytes.min(NAMESPACE_SNAPSHOT_BYTES) as u32;
        let own = self.0.acquire_many_owned(bytes).await.ok()?;
        Some(MemoryPermit { _permits: [own, server_memory.acquire_many_owned(bytes).await.ok()?] })
    }
}
