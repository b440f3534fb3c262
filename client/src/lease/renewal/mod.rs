//! Keeps leases alive, and gives back those of dropped guards.
//!
//! [`Schedule`] decides, with no I/O and no clock; the keeper drives it. It is public only so that
//! simulations can drive it too, and may change in any release.

pub(crate) mod background;
mod keeper;
mod releases;
mod schedule;
mod standing;

pub(crate) use keeper::{Keeper, valid_for};
pub(crate) use releases::Releases;
pub use schedule::{Batch, Change, Grant, Schedule, Tick};
pub(crate) use standing::Standing;
