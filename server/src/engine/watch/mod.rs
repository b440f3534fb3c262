//! Watch: a feed for each namespace, which its watchers share.

mod feed;
mod snapshot_memory;
mod subscription;
mod watcher;

pub(super) use feed::Feed;
pub use feed::SharedEvent;
pub(super) use subscription::{Subscription, WakeOn};
pub use watcher::{Update, Watcher};
