//! One call's keys may hold tens of megabytes, and a server has one thread. So they are decoded
//! and encoded in turns, between which other namespaces' calls run.

/// About a millisecond's work.
const BYTES_PER_TURN: usize = 256 << 10;

#[derive(Default)]
pub(super) struct Turns {
    bytes: usize,
}

impl Turns {
    pub async fn spend(&mut self, bytes: usize) {
        self.bytes += bytes;
        if self.bytes >= BYTES_PER_TURN {
            self.bytes = 0;
            tokio::task::yield_now().await;
        }
    }
}
