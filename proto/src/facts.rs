//! The options of each RPC in the `.proto` files, as constants of its request.

use std::time::Duration;

pub trait Facts {
    /// Whether the call has an `idempotency_level`.
    const REPEATABLE: bool;
    /// Whether a repeat finds the lease lost if the first attempt worked.
    const LOST_ON_REPEAT: bool;
    /// How long a server holds the call when it has no news.
    const LONG_POLL: Duration;
}

include!(concat!(env!("OUT_DIR"), "/facts.rs"));
