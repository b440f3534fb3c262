//! One call's keys may hold tens of megabytes, and a server has one thread. So decoding and
//! encoding yield now and then, to let other namespaces' calls run.

/// About a millisecond's work.
const BYTES_PER_YIELD: usize = 256 << 10;

#[derive(Default)]
pub(super) struct Yielder {
    bytes: usize,
}

impl Yielder {
    pub async fn spend(&mut self, bytes: usize) {
        self.bytes += bytes;
        if self.bytes >= BYTES_PER_YIELD {
            self.bytes = 0;
            tokio::task::yield_now().await;
        }
    }
}
