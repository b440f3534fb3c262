//! Watch: a feed for each namespace, which its watchers share.

mod alarm;
mod feed;
mod room;
mod watcher;

pub(super) use alarm::{Alarm, Cue};
pub(super) use feed::Feed;
pub use feed::SharedEvent;
pub use watcher::{Update, Watcher};
