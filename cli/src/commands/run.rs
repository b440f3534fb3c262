//! `leasehold run`: a command under a lock, in the manner of flock(1).

use std::process::ExitCode;

use leasehold_client::{Client, LockBuilder};

use crate::failure::Failure;
use crate::options::{self, set};
use crate::supervise::{Signals, Work};
use crate::taking::Taking;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    taking: Taking,
    #[command(flatten)]
    once: options::Once,
    #[command(flatten)]
    command: options::Command,
    #[command(flatten)]
    holder: options::Holder,
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    let client = args.holder.client()?;
    let result = hold(&client, &args).await;
    client.flush().await;
    result.map(ExitCode::from)
}

async fn hold(client: &Client, args: &Args) -> Result<u8, Failure> {
    let mut signals = Signals::catch()?;
    let mut lock = args.taking.lock(client, &args.holder);
    lock = set(lock, args.command.max_hold, LockBuilder::max_hold);
    lock = set(lock, &args.once.once, LockBuilder::once);
    lock = set(lock, args.once.remember, LockBuilder::remember);
    let guard = args.taking.take(client, lock, &mut signals).await?;
    let work = Work::new(client, &args.command).in_foreground();
    Ok(work.run_under(guard, &mut signals).await?.code)
}
