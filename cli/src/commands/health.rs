//! `leasehold health`

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use leasehold_client::{Client, Error, Retry};
use tokio::time::{Instant, timeout_at};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::failure::{Failure, code};
use crate::options::Connection;
use crate::output::{self, Format};

const LATE: &str = "no answer in time";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    let connection = &args.connection;
    let endpoints = connection.endpoint.split(',').map(str::trim);
    let mut probes = Vec::new();
    for endpoint in endpoints.filter(|endpoint| !endpoint.is_empty()) {
        // A probe reports the present, so it does not try again.
        let client = connection.builder(endpoint).retry(Retry::never()).build()?;
        probes.push(async move {
            let result = probe(client, connection.timeout).await;
            result.inspect_err(|error| output::note(format!("{endpoint}: {error}")))
        });
    }
    if probes.is_empty() {
        return Err(Failure::usage("no endpoint was given"));
    }
    let results = join_all(probes).await;
    let serving = results.iter().any(Result::is_ok);
    let is_denial = |error: &anyhow::Error| matches!(error.downcast_ref(), Some(Error::Denied(_)));
    let is_denied = results.iter().all(|result| result.as_ref().is_err_and(is_denial));
    let failure = if is_denied { code::NOT_PERMITTED } else { code::UNREACHABLE };
    output::line(match (args.format.json, serving) {
        (false, true) => "serving",
        (false, false) => "not serving",
        (true, true) => r#"{"status":"SERVING"}"#,
        (true, false) => r#"{"status":"NOT_SERVING"}"#,
    })?;
    Ok(if serving { ExitCode::SUCCESS } else { failure.into() })
}

/// Succeeds as soon as the server at any of the endpoint's addresses is ready.
async fn probe(client: Client, limit: Duration) -> anyhow::Result<()> {
    let end = Instant::now() + limit;
    let check = async |connection| {
        let mut health = HealthClient::new(connection);
        let answer = timeout_at(end, health.check(HealthCheckRequest::default())).await;
        let status = answer.context(LATE)?.map_err(Error::from)?.into_inner().status();
        ensure!(status == ServingStatus::Serving, "the server is not ready; see its log");
        Ok(())
    };
    let connections = client.each_address(limit).await?;
    let mut checks: FuturesUnordered<_> = connections.into_iter().map(check).collect();
    let mut errors = Vec::new();
    while let Some(result) = checks.next().await {
        let Err(error) = result else { return Ok(()) };
        errors.push(error);
    }
    // An address with no server fails first, and says least.
    Err(errors.pop().context("the name has no address")?)
}
