//! A tour of the other things that the client does:
//!
//!     cargo run --example recipes

use std::{env, time::Duration};

use leasehold_client::{
    Breaker, Client, Error, Locker, Report, Result, Retry, Update, proto::ListNamespacesRequest,
};

#[tokio::main]
async fn main() -> Result<()> {
    let endpoints = env::var("LEASEHOLD_ENDPOINT").unwrap_or("localhost:7420".into());
    let client = Client::builder(endpoints)
        .namespace("billing")
        .retry(Retry::default().give_up_after(Duration::from_secs(3)))
        .breaker(Breaker::new(5, Duration::from_secs(10)))
        .connect()
        .await?;

    for _replica in 0..3 {
        migrate_once(&client).await?;
        cron(&client).await?;
    }
    readers_and_writers(&client).await?;
    semaphore(&client).await?;
    several_keys(&client).await?;
    claim(&client).await?;
    watch(&client).await?;
    history(&client).await?;
    fail_fast(&client).await?;
    for locker in [Locker::service(client), Locker::in_process(), Locker::no_op()] {
        close_books(&locker).await?;
    }
    Ok(())
}

async fn migrate_once(client: &Client) -> Result<()> {
    match client.lock("migrate").once("v1.4.2").acquire().await {
        Ok(guard) => {
            guard.run(work("migrating", guard.token())).await?;
            guard.release_with(Report::succeeded()).await
        }
        Err(Error::AlreadyDone(_)) => Ok(()),
        Err(error) => Err(error),
    }
}

async fn cron(client: &Client) -> Result<()> {
    let minute = Duration::from_secs(60);
    match client.lock("backup").min_hold(minute).max_hold(50 * minute).try_acquire().await {
        Ok(guard) => guard.run(work("backing up", guard.token())).await?,
        Err(Error::Held(_)) => println!("another host has this run"),
        Err(error) => return Err(error),
    }
    Ok(())
}

async fn readers_and_writers(client: &Client) -> Result<()> {
    let first = client.lock("prices").shared().acquire().await?;
    let second = client.lock("prices").shared().acquire().await?; // beside the first
    drop((first, second));

    let writer = client.lock("prices").acquire().await?; // once both have gone
    writer.run(work("writing prices", writer.token())).await?;
    writer.release().await
}

async fn semaphore(client: &Client) -> Result<()> {
    let slot = client.lock("exports").limit(3).acquire_within(Duration::from_secs(60)).await?;
    slot.run(work("exporting", slot.token())).await?;
    slot.release().await
}

async fn several_keys(client: &Client) -> Result<()> {
    let accounts = client.lock_all(["account/17", "account/4"]).acquire().await?;
    let transfer = async {
        for account in &accounts {
            work(account.key(), account.token()).await;
        }
    };
    accounts.run(transfer).await?; // stops if either lease is lost
    accounts.release().await
}

async fn claim(client: &Client) -> Result<()> {
    let invoices = (1..=100).map(|number| format!("invoice/{number}"));
    for invoice in client.claim(invoices).count(3).once("sent").try_acquire().await? {
        invoice.run(work(invoice.key(), invoice.token())).await?;
        invoice.release_with(Report::succeeded()).await?;
    }
    Ok(())
}

async fn watch(client: &Client) -> Result<()> {
    let mut watch = client.watch_prefix("invoice/");
    match watch.recv().await? {
        Update::Snapshot { locks, .. } => println!("{} keys are in use", locks.len()),
        Update::Event(event) => println!("{:?} on {:?}", event.kind(), event.key),
        _ => {}
    }
    Ok(())
}

async fn history(client: &Client) -> Result<()> {
    let events = client.history("prices", 50).await?;
    println!("prices has {} events", events.len());
    let namespaces = client.call(ListNamespacesRequest::default()).await?.namespaces;
    println!("the namespaces are {namespaces:?}");
    Ok(())
}

async fn fail_fast(client: &Client) -> Result<()> {
    match client.lock("statements").try_acquire().await {
        Ok(guard) => guard.run(work("printing statements", guard.token())).await?,
        Err(Error::Held(_)) => println!("another replica is printing them"),
        Err(error) if error.is_unavailable() => println!("not now: {error}"),
        Err(error) => return Err(error),
    }
    Ok(())
}

async fn close_books(locker: &Locker) -> Result<()> {
    let guard = locker.lock("books").acquire().await?;
    guard.run(work("closing the books", guard.token())).await?;
    guard.release().await
}

async fn work(what: &str, token: i64) {
    println!("{what} with token {token}");
}
