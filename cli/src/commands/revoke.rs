//! `leasehold revoke`

use std::process::ExitCode;

use leasehold_client::Error;
use leasehold_client::proto::{LeaseState, RevokeRequest};

use crate::failure::{Failure, code};
use crate::options::Connection;
use crate::output::{Format, show};

#[derive(clap::Args)]
pub struct Args {
    /// The lease's key
    key: String,
    /// The lease's token, as `leasehold get` shows it
    token: i64,
    /// Why, for the history
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    /// Free the key now, not at the lease's expiry. Only for a holder known to be dead
    #[arg(long)]
    immediate: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    let Args { key, token, immediate, .. } = args;
    let reason = args.reason.unwrap_or_default();
    let request =
        RevokeRequest { key: key.clone(), token, reason, immediate, ..Default::default() };
    let response = match args.connection.client()?.call(request).await {
        Err(Error::Lost(_)) => {
            let text = format!("{key} has no live lease with token {token}");
            return Err(Failure::saying(code::FAILED, text));
        }
        response => response?,
    };
    let lease = response.lease.unwrap_or_default();
    let effect = match lease.state() {
        LeaseState::Ended => "has ended".into(),
        _ => format!(
            "blocks the key until {} at the latest, unless it is a run whose work goes on",
            show::time(lease.expire_time)
        ),
    };
    let done = if response.unchanged { "nothing changed for" } else { "revoked" };
    let sentence = format!("{done} the lease of {} on {key}; it {effect}", lease.owner);
    args.format.print("Lease", &lease, sentence)?;
    Ok(ExitCode::SUCCESS)
}
