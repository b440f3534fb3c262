//! `leasehold get`

use std::process::ExitCode;

use leasehold_client::proto::Lock;

use crate::failure::Failure;
use crate::options::Connection;
use crate::output::{self, Format, Table, show};

#[derive(clap::Args)]
pub struct Args {
    /// The key to show
    key: String,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    let lock = args.connection.client()?.get(args.key).await?;
    if args.format.json { output::json_line("Lock", &lock) } else { print(&lock) }?;
    Ok(ExitCode::SUCCESS)
}

fn print(lock: &Lock) -> Result<(), Failure> {
    let mut holders = show::lock_table();
    show::add_lock(&mut holders, lock);
    holders.print()?;

    let mut disabled = Table::new(["DISABLED BECAUSE"]);
    if !lock.disabled_reason.is_empty() {
        disabled.row([lock.disabled_reason.clone()]);
    }
    disabled.print_below()?;

    let mut metadata = Table::new(["OWNER", "METADATA"]);
    for lease in &lock.holders {
        for (name, value) in &lease.metadata {
            metadata.row([lease.owner.clone(), format!("{name}={value}")]);
        }
    }
    metadata.print_below()?;

    let mut line = Table::new(["WAITER", "MODE", "SINCE"]);
    for waiter in &lock.waiters {
        line.row([
            waiter.owner.clone(),
            show::mode(waiter.mode()),
            show::time(waiter.enqueue_time),
        ]);
    }
    line.print_below()
}
