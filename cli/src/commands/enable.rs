//! `leasehold enable`

use std::process::ExitCode;

use crate::failure::Failure;
use crate::options::Connection;
use crate::output::Format;

#[derive(clap::Args)]
pub struct Args {
    /// The key, or the job's name
    key: String,
    /// Why, for the history
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    let reason = args.reason.unwrap_or_default();
    let lock = args.connection.client()?.enable(args.key, reason).await?;
    args.format.print("Lock", &lock, format!("enabled {}", lock.key))?;
    Ok(ExitCode::SUCCESS)
}
