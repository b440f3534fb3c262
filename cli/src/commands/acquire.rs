//! `leasehold acquire`: takes a key, and leaves it held for the steps that follow.

use std::io::IsTerminal;
use std::process::ExitCode;
use std::time::Duration;

use leasehold_client::proto::{CheckRequest, ReleaseRequest};
use leasehold_client::{Client, LockBuilder};
use leasehold_proto::text::quoted;

use crate::duration;
use crate::failure::Failure;
use crate::handover::{Draft, Handover, Place};
use crate::options::{self, set};
use crate::output::{self, show};
use crate::parent::Parent;
use crate::supervise::Signals;
use crate::taking::Taking;

#[derive(clap::Args)]
#[command(mut_arg("ttl", |ttl| {
    ttl.help("How long the lease lasts from now, and from each `renew` [default: 15s]")
}))]
pub struct Args {
    #[command(flatten)]
    taking: Taking,
    /// No renewal carries the lease past this long from its grant
    #[arg(long, value_name = "DURATION", value_parser = duration::parse_positive)]
    max_hold: Option<Duration>,
    #[command(flatten)]
    place: Place,
    #[command(flatten)]
    holder: options::Holder,
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    // Were the key taken for a shell that has gone, nobody would release it.
    let shell = Parent::present();
    let acquire = async {
        let client = args.holder.client()?;
        let result = acquire(&client, &args, shell).await;
        client.flush().await;
        result
    };
    acquire.await.inspect_err(|failure| fail_eval(failure.code))?;
    Ok(ExitCode::SUCCESS)
}

/// `eval "$(…)"` ignores the exit code, and would let a script go on without its lock.
pub fn fail_eval(code: u8) {
    if code != 0 && !std::io::stdout().is_terminal() {
        let _ = output::write(format!("(exit {code})\n"));
    }
}

async fn acquire(client: &Client, args: &Args, shell: Parent) -> Result<(), Failure> {
    let mut signals = Signals::catch()?;
    let draft = args.place.lease_file.as_deref().map(Draft::start).transpose()?;
    if let Some(earlier) = draft.as_ref().and_then(|draft| draft.replaces.as_ref()) {
        check_replaceable(client, earlier).await?;
    }
    let lock = set(args.taking.lock(client, &args.holder), args.max_hold, LockBuilder::max_hold);
    let guard = tokio::select! {
        failure = shell.ended() => return Err(failure),
        guard = args.taking.take(client, lock, &mut signals) => guard?,
    };
    let until = show::time(guard.lease().expire_time);
    let lease = Handover {
        namespace: client.namespace().into(),
        key: guard.key().into(),
        token: guard.token().to_string(),
        lease_id: guard.detach(),
    };
    if let Err(failure) = shell.check().and_then(|()| hand_over(&lease, draft)) {
        let Handover { key, lease_id, .. } = lease;
        let unused = ReleaseRequest { key, lease_id, unused: true, ..Default::default() };
        if let Err(error) = client.call(unused).await {
            output::note(format!("the key may stay taken until {until}: {error}"));
        }
        return Err(failure);
    }
    if !args.taking.quiet {
        output::note(format!("{} is held until {until}, unless it is renewed", quoted(&lease.key)));
    }
    Ok(())
}

/// The file has the only copy of its lease's id. Were it replaced, even after a wait for the same
/// key, its holder would go on to renew and release the new lease.
async fn check_replaceable(client: &Client, earlier: &Handover) -> Result<(), Failure> {
    let (namespace, key) = (earlier.namespace.clone(), earlier.key.clone());
    let token = earlier.token.parse().unwrap_or_default();
    match client.call(CheckRequest { namespace, key, token }).await {
        Ok(check) if check.valid => Err(Failure::usage(format!(
            "the lease file still holds a lease on {}: release that, or give each lease its own file",
            quoted(&earlier.key)
        ))),
        Err(error) if error.is_unavailable() => Err(error.into()),
        _ => Ok(()),
    }
}

fn hand_over(lease: &Handover, draft: Option<Draft>) -> Result<(), Failure> {
    let Some(draft) = draft else { return output::write(lease.exports()) };
    draft.finish(lease)?;
    output::write(lease.public_exports())
}
