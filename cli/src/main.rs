//! The `leasehold` binary: the server, and the commands that talk to it.

mod commands;
mod duration;
mod failure;
mod handover;
mod keys;
mod options;
mod output;
mod parent;
mod run_log;
mod sidecar;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod static_libc;
mod supervise;
mod taking;
mod time;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::commands::Command;
use crate::failure::Failure;
use crate::supervise::keeper;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Locks with fencing tokens, kept in Postgres.
#[derive(Parser)]
#[command(name = "leasehold", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

fn main() -> ExitCode {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if cfg!(target_feature = "crt-static") {
        static_libc::use_built_in_lookups();
    }
    let result = match keeper::arguments() {
        Some(arguments) => execute(keeper::run(arguments)),
        None => execute(parse().command.run()),
    };
    result.unwrap_or_else(Failure::report)
}

fn parse() -> Cli {
    Cli::try_parse().unwrap_or_else(|error| {
        if error.use_stderr() && was_meant_to_acquire() {
            commands::acquire::fail_eval(failure::code::USAGE);
        }
        error.exit()
    })
}

/// Also if its options came before the command's name, which is an easy mistake.
fn was_meant_to_acquire() -> bool {
    let cli = Cli::command();
    let command = std::env::args_os().skip(1).find(|word| cli.find_subcommand(word).is_some());
    command.is_some_and(|name| name == "acquire")
}

fn execute(command: impl Future<Output = Result<ExitCode, Failure>>) -> Result<ExitCode, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(command);
    // Dropping the runtime would wait for a blocked read of stdin or a slow name lookup.
    runtime.shutdown_background();
    result
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn no_flags_clash() {
        super::Cli::command().debug_assert();
    }
}
