//! `leasehold elect`: leader election for an application that speaks only HTTP.

use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use leasehold_client::{Client, ElectionBuilder};
use leasehold_proto::text::escape;
use tokio::net::TcpListener;
use tracing_subscriber::fmt::format::debug_fn;

use crate::failure::Failure;
use crate::options::{self, set};
use crate::sidecar::Sidecar;
use crate::supervise::Signals;
use crate::{duration, output};

#[derive(clap::Args)]
pub struct Args {
    /// The key that the leader holds
    key: String,
    /// Where to answer HTTP. Only loopback may resign, rejoin or send heartbeats
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7421")]
    listen: String,
    /// Campaign only while the last POST /heartbeat is at most this old
    #[arg(long, value_name = "DURATION", value_parser = duration::parse_positive)]
    heartbeat: Option<Duration>,
    #[command(flatten)]
    holder: options::Holder,
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    let client = args.holder.client()?;
    let mut signals = Signals::catch()?;
    let listener = (TcpListener::bind(&args.listen).await)
        .with_context(|| format!("cannot listen on {}", args.listen))?;
    output::line(format!("leasehold elect listening on http://{}", listener.local_addr()?))?;
    show_warnings();

    let election = election(&client, &args).campaign();
    let sidecar = Arc::new(Sidecar::new(election.clone(), args.heartbeat));
    let result = tokio::select! {
        _ = signals.stop() => Ok(()),
        refused = election.ended() => refused.map_err(Failure::from),
        never = sidecar.follow(&client, &args.key) => match never {},
        served = sidecar.clone().serve(listener) => served.map_err(Failure::from),
    };
    election.stop().await;
    client.flush().await;
    result.map(|()| ExitCode::SUCCESS)
}

/// The campaign runs in the background, and can only log why it is getting nowhere.
fn show_warnings() {
    let fields = debug_fn(|line, _, value| write!(line, "{} ", escape(&format!("{value:?}"))));
    let logger = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN).with_ansi(false);
    logger.with_writer(std::io::stderr).with_target(false).fmt_fields(fields).init();
}

fn election(client: &Client, args: &Args) -> ElectionBuilder {
    let mut election = client.election(&args.key);
    election = set(election, args.holder.ttl, ElectionBuilder::ttl);
    election = set(election, args.heartbeat, ElectionBuilder::liveness);
    set(election, &args.holder.metadata, |election, (name, value)| election.metadata(name, value))
}
