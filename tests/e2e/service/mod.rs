//! The lock service through raw gRPC.

mod clean_up;
mod crowds;
mod growth;
mod idle_jobs;
mod leases;
mod limits;
mod line;
mod other_clients;
mod paging;
mod past;
mod races;
mod repeats;
mod schema;
mod servers;
mod statuses;
mod watch;
mod withdrawal;
