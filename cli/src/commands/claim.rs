//! `leasehold claim`: a command for whichever of some keys are free.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use futures_util::FutureExt;
use leasehold_client::{ClaimBuilder, Client, Guards};

use crate::failure::{Failure, code};
use crate::options::{self, set};
use crate::supervise::{Signals, Work};
use crate::{keys, output};

#[derive(clap::Args)]
pub struct Args {
    /// The most keys to take
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    count: u32,
    /// The candidate keys, one a line; - is stdin
    #[arg(long, value_name = "FILE", default_value = "-")]
    keys_from: PathBuf,
    /// Run the command once for each key, with LEASEHOLD_KEY and LEASEHOLD_FENCING_TOKEN.
    /// Otherwise it runs once, with a line of KEY, tab, TOKEN for each on stdin
    #[arg(long)]
    each: bool,
    /// The exit code when there is nothing to claim
    #[arg(short = 'E', long, value_name = "CODE", default_value_t = code::BUSY)]
    conflict_exit_code: u8,
    #[command(flatten)]
    once: options::Once,
    #[command(flatten)]
    command: options::Command,
    #[command(flatten)]
    holder: options::Holder,
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    let client = args.holder.client()?;
    let keys = read_keys(&args.keys_from)?;
    let result = work_on(&client, keys, &args).await;
    client.flush().await;
    result.map(ExitCode::from)
}

fn read_keys(source: &Path) -> Result<Vec<String>, Failure> {
    let (name, bytes) = if source == "-" {
        let mut bytes = Vec::new();
        ("stdin".into(), std::io::stdin().read_to_end(&mut bytes).map(|_| bytes))
    } else {
        (source.to_string_lossy(), std::fs::read(source))
    };
    let keys = bytes.map_err(Into::into).and_then(|bytes| keys::parse(&bytes));
    keys.map_err(|error| Failure::usage(format!("cannot read keys from {name}: {error}")))
}

async fn work_on(client: &Client, keys: Vec<String>, args: &Args) -> Result<u8, Failure> {
    let mut signals = Signals::catch()?;
    let cause = if keys.is_empty() { "no keys were given" } else { "no key is free and undone" };
    let guards = tokio::select! {
        biased;
        signal = signals.stop() => return Ok(code::after(signal)),
        guards = claim(client, keys, args).try_acquire() => guards?,
    };
    if guards.is_empty() {
        return Err(Failure::saying(args.conflict_exit_code, format!("nothing to claim: {cause}")));
    }
    if args.each {
        return one_by_one(client, guards, args, &mut signals).await;
    }
    let lines = guards.iter().map(|guard| format!("{}\t{}\n", guard.key(), guard.token()));
    let work = Work::new(client, &args.command).input(lines.collect());
    Ok(work.run_under_all(guards, &mut signals).await?.code)
}

/// Returns the first failure's code. Guards that are left over release themselves.
async fn one_by_one(
    client: &Client,
    guards: Guards,
    args: &Args,
    signals: &mut Signals,
) -> Result<u8, Failure> {
    let mut first_failure = None;
    for guard in guards {
        if let Some(signal) = signals.stop().now_or_never() {
            return Ok(code::after(signal));
        }
        let key = guard.key().to_owned();
        let code = match Work::new(client, &args.command).run_under(guard, signals).await {
            Ok(exit) => exit.code,
            Err(lost) if lost.code == code::LEASE_LOST => {
                output::note(format!("{key}: {lost}"));
                lost.code
            }
            Err(failure) => return Err(failure),
        };
        first_failure = first_failure.or((code != 0).then_some(code));
    }
    Ok(first_failure.unwrap_or(0))
}

fn claim(client: &Client, keys: Vec<String>, args: &Args) -> ClaimBuilder {
    let mut claim = client.claim(keys).count(args.count);
    claim = set(claim, args.holder.ttl, ClaimBuilder::ttl);
    claim = set(claim, args.command.max_hold, ClaimBuilder::max_hold);
    claim = set(claim, &args.once.once, ClaimBuilder::once);
    claim = set(claim, args.once.remember, ClaimBuilder::remember);
    set(claim, &args.holder.metadata, |claim, (name, value)| claim.metadata(name, value))
}
