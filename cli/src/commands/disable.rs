//! `leasehold disable`

use std::process::ExitCode;

use leasehold_client::proto::DisableRequest;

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
    let request = DisableRequest { key: args.key, reason, ..Default::default() };
    let response = args.connection.client()?.call(request).await?;
    let lock = response.lock.unwrap_or_default();
    let done = if response.unchanged { "already disabled:" } else { "disabled" };
    args.format.print("Lock", &lock, format!("{done} {}", lock.key))?;
    Ok(ExitCode::SUCCESS)
}
