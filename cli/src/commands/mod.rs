//! A file for each command, with its `Args` and its `run`.

pub mod acquire;
mod api_key;
mod check;
mod claim;
mod completions;
mod config;
mod delete;
mod dev;
mod disable;
mod doctor;
mod elect;
mod enable;
mod fence_sql;
mod forget;
mod get;
mod health;
mod history;
mod job;
mod jobs;
mod list;
mod logs;
mod marks;
mod migrate;
mod recovery;
mod release;
mod renew;
mod revoke;
mod run;
mod serve;
mod stop;
mod trigger;
mod watch;

use std::process::ExitCode;

use crate::failure::Failure;

/// The largest page that the service gives.
const PAGE_SIZE: i32 = 1000;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a command under a lock
    Run(run::Args),
    /// Take a key and leave it held, for the steps of a script or a pipeline
    Acquire(acquire::Args),
    /// Extend the lease that `acquire` took
    Renew(renew::Args),
    /// End the lease that `acquire` took
    Release(release::Args),
    /// Run a command for whichever of some keys are free
    Claim(claim::Args),
    /// Campaign for leadership, and tell an application over HTTP
    Elect(elect::Args),
    /// Run a command on a schedule or when triggered, never twice at once
    Job(job::Args),
    /// Start a run of a job now
    Trigger(trigger::Args),
    /// Show jobs and their runs
    Jobs(jobs::Args),
    /// Show what a job's run printed, live while it lasts
    Logs(logs::Args),
    /// Stop a job's run, and do not try it again
    Stop(stop::Args),
    /// Delete a job that is no longer wanted
    Delete(delete::Args),
    /// Show the keys that are held, awaited or disabled
    List(list::Args),
    /// Show one key, its holders and its line, or who held it at a past time
    Get(get::Args),
    /// Show the present state, then each change
    Watch(watch::Args),
    /// Show past events, newest first
    History(history::Args),
    /// Show the --once marks that are done
    Marks(marks::Args),
    /// Tell whether a token belongs to a live lease
    Check(check::Args),
    /// Tell whether the service is ready
    Health(health::Args),
    /// End someone's lease
    Revoke(revoke::Args),
    /// Refuse new and waiting callers of a key
    Disable(disable::Args),
    /// Undo `disable`
    Enable(enable::Args),
    /// Let work that is done under a --once mark run again
    Forget(forget::Args),
    /// Pause or resume grants after the database was rewound
    Recovery(recovery::Args),
    /// Print the SQL function that refuses stale tokens
    FenceSql(fence_sql::Args),
    /// Run a server with a Postgres of its own
    Dev(dev::Args),
    /// Run a server
    Serve(serve::Args),
    /// Create or update the schema in the database
    Migrate(migrate::Args),
    /// Print the settings that a server would use, secrets masked
    Config(config::Args),
    /// Check the database as a server would use it, and say what will hurt
    Doctor(doctor::Args),
    /// Make an API key and add it to the callers file
    ApiKey(api_key::Args),
    /// Print a completion script for a shell
    Completions(completions::Args),
}

impl Command {
    pub async fn run(self) -> Result<ExitCode, Failure> {
        match self {
            Self::Run(args) => run::run(args).await,
            Self::Acquire(args) => acquire::run(args).await,
            Self::Renew(args) => renew::run(args).await,
            Self::Release(args) => release::run(args).await,
            Self::Claim(args) => claim::run(args).await,
            Self::Elect(args) => elect::run(args).await,
            Self::Job(args) => job::run(args).await,
            Self::Trigger(args) => trigger::run(args).await,
            Self::Jobs(args) => jobs::run(args).await,
            Self::Logs(args) => logs::run(args).await,
            Self::Stop(args) => stop::run(args).await,
            Self::Delete(args) => delete::run(args).await,
            Self::List(args) => list::run(args).await,
            Self::Get(args) => get::run(args).await,
            Self::Watch(args) => watch::run(args).await,
            Self::History(args) => history::run(args).await,
            Self::Marks(args) => marks::run(args).await,
            Self::Check(args) => check::run(args).await,
            Self::Health(args) => health::run(args).await,
            Self::Revoke(args) => revoke::run(args).await,
            Self::Disable(args) => disable::run(args).await,
            Self::Enable(args) => enable::run(args).await,
            Self::Forget(args) => forget::run(args).await,
            Self::Recovery(args) => recovery::run(args).await,
            Self::FenceSql(args) => fence_sql::run(args).await,
            Self::Dev(args) => dev::run(args).await,
            Self::Serve(args) => serve::run(args).await,
            Self::Migrate(args) => migrate::run(args).await,
            Self::Config(args) => config::run(args).await,
            Self::Doctor(args) => doctor::run(args).await,
            Self::ApiKey(args) => api_key::run(args).await,
            Self::Completions(args) => completions::run(args).await,
        }
    }
}
