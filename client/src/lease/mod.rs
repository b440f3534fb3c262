//! A lease's life: asking for it, holding it, renewing it and giving it back.

pub(crate) mod acquisition;
mod attendance;
pub(crate) mod group;
mod guard;
mod lock;
pub mod renewal;
mod several;
pub(crate) mod terms;

pub use group::Guards;
pub use guard::{Guard, Report};
pub use lock::LockBuilder;
pub use several::{ClaimBuilder, LockAllBuilder};
