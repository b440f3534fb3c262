//! `leasehold migrate`: the schema, for servers whose role may not change it.

use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

use leasehold_proto::text::quoted;

use super::config::{Database, failure};
use crate::failure::Failure;
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    database: Database,
    /// Give this Postgres role what `serve` needs, short of changing the schema
    #[arg(long, value_name = "ROLE")]
    grant_to: Option<String>,
    /// First mend a schema that `doctor` finds damaged
    #[arg(long)]
    repair: bool,
    /// How long to wait for a database that is not up yet
    #[arg(short, long, value_name = "DURATION", default_value = "60s", value_parser = crate::duration::parse)]
    wait: Duration,
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    let settings = args.database.load(None)?;
    if args.repair {
        let lines = leasehold_server::repair(&settings, args.wait).await.map_err(failure)?;
        lines.iter().try_for_each(|line| output::line(format_args!("{line}")))?;
    }
    let role = args.grant_to.as_deref();
    leasehold_server::migrate(&settings, role, args.wait).await.map_err(failure)?;
    let granted = role.map(|role| format!(", and the role {} may serve from it", quoted(role)));
    writeln!(std::io::stdout(), "the schema is up to date{}", granted.unwrap_or_default())?;
    Ok(ExitCode::SUCCESS)
}
