//! Driving a client of any language through its driver, as `docs/writing-a-client.md` lays down.

mod driver;
mod ledger;
pub mod protocol;

pub use driver::{Call, Driver};
pub use ledger::{Ledger, STEP, Spell};
