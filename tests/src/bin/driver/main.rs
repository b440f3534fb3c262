//! The conformance suite's driver of the Rust client, and of a small client with a planted fault.

mod planted;
mod rust;
mod work;

use std::collections::HashMap;
use std::pin::pin;
use std::time::Duration;

use clap::Parser;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt, TryFutureExt};
use leasehold_tests::conformance::protocol::{
    Ask, Error, Event, Failure, Line, Offer, Op, Outcome, Task, Trigger,
};
use tokio::io::{AsyncBufReadExt, BufReader, stdin};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

#[derive(Parser)]
struct Options {
    #[arg(long, env = "LEASEHOLD_ENDPOINT")]
    endpoints: String,
    /// Drive the small client, with this fault, in place of the real one
    #[arg(long)]
    plant: Option<planted::Fault>,
}

/// A client under test. An acquisition is cancelled by dropping it.
trait Subject {
    async fn acquire(&self, ask: Ask) -> Result<impl Lease, Failure>;
    /// Returns only if it fails.
    async fn watch(&self, prefix: String, tell: impl Fn(Event)) -> Failure;

    async fn work(&self, _: Task) -> Result<Event, Failure> {
        Err(Failure::new(Error::Other, "this client has only plain locks"))
    }

    async fn serve(&self, _: Offer, _leave: impl Future<Output = ()>) -> Result<(), Failure> {
        Err(Failure::new(Error::Other, "this client has no jobs"))
    }

    async fn trigger(&self, _: Trigger, _tell: impl Fn(Event)) -> Result<Event, Failure> {
        Err(Failure::new(Error::Other, "this client has no jobs"))
    }
}

trait Lease {
    fn token(&self) -> i64;
    /// `None` once it is lost.
    fn remaining(&self) -> Option<Duration>;
    async fn lost(&self);
    async fn release(self, outcome: Option<Outcome>) -> Result<(), Failure>;
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let Options { endpoints, plant } = Options::parse();
    match plant {
        None => serve(leasehold_client::Client::builder_from_env()?.build()?).await,
        Some(fault) => serve(planted::Client::new(&endpoints, fault)?).await,
    }
}

fn emit(id: u64, event: Event) {
    println!("{}", serde_json::to_string(&Line { id, body: event }).expect("JSON"));
}

async fn serve(client: impl Subject) -> anyhow::Result<()> {
    let client = &client;
    let mut lines = BufReader::new(stdin()).lines();
    let (mut running, mut inboxes) = (FuturesUnordered::new(), HashMap::new());
    emit(0, Event::Ready);
    loop {
        let line = tokio::select! {
            line = lines.next_line() => line?,
            Some(()) = running.next() => continue,
        };
        let Some(line) = line else { return Ok(()) };
        let Line { id, body } = serde_json::from_str(&line)?;
        let end = move |end: Result<_, _>| emit(id, end.unwrap_or_else(Event::Failed));
        let mut open_inbox = || {
            let (sender, inbox) = unbounded_channel();
            inboxes.insert(id, sender);
            inbox
        };
        match body {
            Op::Acquire(ask) => {
                running.push(hold(client, id, ask, open_inbox()).map(end).boxed_local());
            }
            Op::Work(task) => running.push(client.work(task).map(end).boxed_local()),
            Op::Serve(offer) => {
                let mut inbox = open_inbox();
                let serving = client.serve(offer, async move { drop(inbox.recv().await) });
                running.push(serving.map_ok(|()| Event::Served).map(end).boxed_local());
            }
            Op::Trigger(trigger) => {
                let following = client.trigger(trigger, move |event| emit(id, event));
                running.push(following.map(end).boxed_local());
            }
            Op::Watch { prefix } => {
                let watch = client.watch(prefix, move |event| emit(id, event));
                running.push(watch.map(Err).map(end).boxed_local());
            }
            // A cancel may find its acquisition already ended.
            op => drop(inboxes[&id].send(op)),
        }
    }
}

/// Follows one lease from the asking to its release, and gives its last event.
async fn hold(
    client: &impl Subject,
    id: u64,
    ask: Ask,
    mut inbox: UnboundedReceiver<Op>,
) -> Result<Event, Failure> {
    let lease = tokio::select! {
        biased;
        result = client.acquire(ask) => result?,
        _cancel = inbox.recv() => return Err(Failure::new(Error::Cancelled, "cancelled")),
    };
    emit(id, Event::Granted { token: lease.token() });
    let outcome = {
        let mut lost = pin!(lease.lost().fuse());
        loop {
            tokio::select! {
                () = &mut lost => emit(id, Event::Lost),
                Some(op) = inbox.recv() => match op {
                    Op::Release { outcome } => break outcome,
                    Op::Check => {
                        let remaining = lease.remaining().map(|left| left.as_secs_f64());
                        emit(id, Event::Checked { held: remaining.is_some(), remaining });
                    }
                    _ => {}
                },
            }
        }
    };
    lease.release(outcome).await.map(|()| Event::Released)
}
