//! `leasehold get`

use std::process::ExitCode;

use jiff::Timestamp;
use leasehold_client::proto::{Lease, LeaseState, Lock};

use crate::failure::Failure;
use crate::options::Connection;
use crate::output::{self, Format, Table, show};

#[derive(clap::Args)]
pub struct Args {
    /// The key to show
    key: String,
    /// Show who held it at a past time, such as 03:12, "2027-01-02 03:12 UTC" or "2h ago"
    #[arg(long, value_name = "TIME", value_parser = crate::time::parse, allow_hyphen_values = true)]
    at: Option<Timestamp>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    let client = args.connection.client()?;
    if let Some(time) = args.at {
        let past = client.holders_at(&args.key, time.try_into()?).await?;
        match args.format.json {
            true => output::json_line("ListPastHoldersResponse", &past),
            false => print_past(&args.key, time, &past.holders),
        }?;
        if !past.warning.is_empty() {
            output::note(past.warning);
        }
    } else {
        let lock = client.get(args.key).await?;
        if args.format.json { output::json_line("Lock", &lock) } else { print(&lock) }?;
    }
    Ok(ExitCode::SUCCESS)
}

/// It names the time, to show how it was understood.
fn print_past(key: &str, time: Timestamp, holders: &[Lease]) -> Result<(), Failure> {
    if holders.is_empty() {
        return output::line(format_args!("nobody held {key} at {time:.3}"));
    }
    let mut table = Table::new(["KEY", "AT", "OWNER", "TOKEN", "MODE", "SINCE", "UNTIL"]);
    for lease in holders {
        table.row([
            key.into(),
            format!("{time:.3}"),
            lease.owner.clone(),
            lease.token.to_string(),
            show::mode(lease.mode()),
            show::time(lease.acquire_time),
            show::time(lease.expire_time.filter(|_| lease.state() == LeaseState::Ended)),
        ]);
    }
    table.print()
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
