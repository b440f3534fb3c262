//! The Leasehold server: [`Settings`] describe one, and [`serve`] runs it.
//!
//! A call goes `net → api → engine → store → rules`, and dependencies point the same way.
//! `store` reaches its database through `postgres`.

mod api;
mod auth;
mod console;
mod doctor;
mod engine;
mod error;
mod limits;
mod net;
mod postgres;
mod reload;
mod rules;
mod serve;
mod settings;
mod shares;
mod store;
mod sync;
mod telemetry;
pub mod text;

pub use auth::add_api_key;
pub use doctor::{Finding, Level, doctor};
pub use error::Error;
pub use serve::{migrate, repair, serve};
pub use settings::Settings;
