//! Takes a lock and works under it. Start a server with `scripts/dev`, and then:
//!
//!     cargo run --example lock

use std::time::Duration;

use leasehold_client::{Client, Error};

#[tokio::main]
async fn main() -> Result<(), Error> {
    let client = Client::builder_from_env()?.connect().await?;

    let guard = client.lock("reports/nightly").ttl(Duration::from_secs(30)).acquire().await?;
    guard.run(build_report(guard.token())).await?; // stops the work if the lease is lost
    guard.release().await?; // or just drop it

    match client.lock("reports/weekly").ttl(Duration::from_secs(600)).try_acquire().await {
        Ok(guard) => guard.run(build_report(guard.token())).await?,
        Err(Error::Held(held)) => println!("not now: {}", held.message),
        Err(error) => return Err(error),
    }
    Ok(())
}

/// A real report would send the token with each write, so that its store can refuse a late one.
async fn build_report(token: i64) {
    println!("building the report with token {token}");
}
