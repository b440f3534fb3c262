//! The harness of the end-to-end tests: real Postgres, real server processes and faulty links.
//!
//! Everything here panics when it fails, and cleans up when it is dropped. `scripts/test` starts
//! the Postgres that tests share, and puts the tools that they run on the `PATH`.

pub mod bench;
mod calls;
pub mod chart;
pub mod conformance;
mod database;
pub mod faults;
pub mod flood;
pub mod http;
mod name_server;
mod port;
mod postgres;
mod process;
mod programs;
mod proxy;
mod refuser;
pub mod request;
mod reverse_proxy;
mod server;
mod status;
mod wait;
mod watcher;

pub use calls::{Calls, Pending};
pub use database::Database;
pub use name_server::{Dns, NameServer};
pub use nix::sys::signal::Signal;
pub use port::Port;
pub use postgres::{Postgres, as_postgres_user, postgres_binaries, postgres_directory};
pub use process::{Output, Process, run};
pub use programs::{
    command, command_with_hosts, example, go_driver, java_driver, leasehold, leasehold_path,
    python_driver, repository, rust_driver, typescript_driver,
};
pub use proxy::Proxy;
pub use refuser::Refuser;
pub use request::{millis, seconds};
pub use reverse_proxy::{ProxyKind, ReverseProxy};
pub use server::{Cluster, Server, ServerBuilder, channel};
pub use status::{assert_refused, detail, reason};
pub use wait::{PATIENCE, eventually, eventually_some, eventually_within, within};
pub use watcher::Watcher;

/// The size of a load: small in CI, and `full` with `LEASEHOLD_TEST_FULL_SIZE=1`.
pub fn size(small: usize, full: usize) -> usize {
    if std::env::var_os("LEASEHOLD_TEST_FULL_SIZE").is_some_and(|value| value == "1") {
        full
    } else {
        small
    }
}
