//! The suite's end of a driver.

use std::cell::Cell;
use std::ops::Range;
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use tokio::io::AsyncWriteExt;
use tokio::process::{ChildStdin, Command};
use tokio::sync::Mutex;

use super::protocol::{Ask, Error, Event, Failure, Line, Offer, Op, Outcome, Task, Trigger};
use crate::{Process, eventually, eventually_some};

/// A running driver, and so one client.
pub struct Driver {
    pub process: Process,
    stdin: Mutex<ChildStdin>,
    last_id: Cell<u64>,
}

impl Driver {
    pub async fn start(mut command: Command, endpoints: &str) -> Self {
        command.env("LEASEHOLD_ENDPOINT", endpoints).stdin(Stdio::piped());
        let mut process = Process::spawn(&mut command);
        eventually("the driver to be ready", async || {
            assert!(process.is_running(), "the driver ended while starting");
            events(&process).any(|line| line.body == Event::Ready)
        })
        .await;
        Self { stdin: Mutex::new(process.stdin()), process, last_id: Cell::new(0) }
    }

    /// Starts an acquisition.
    pub async fn ask(&self, ask: Ask) -> Call<'_> {
        self.begin(Op::Acquire(ask)).await
    }

    /// Makes an acquisition that must succeed.
    pub async fn take(&self, ask: Ask) -> Call<'_> {
        let call = self.ask(ask).await;
        call.granted().await;
        call
    }

    pub async fn watch(&self, prefix: &str) -> Call<'_> {
        self.begin(Op::Watch { prefix: prefix.into() }).await
    }

    pub async fn work(&self, task: Task) -> Call<'_> {
        self.begin(Op::Work(task)).await
    }

    pub async fn serve(&self, offer: Offer) -> Call<'_> {
        self.begin(Op::Serve(offer)).await
    }

    pub async fn trigger(&self, trigger: Trigger) -> Call<'_> {
        self.begin(Op::Trigger(trigger)).await
    }

    /// Closes its input, and asserts that it ends well.
    pub async fn finish(mut self) {
        drop(self.stdin);
        self.process.wait().await.success();
    }

    async fn begin(&self, op: Op) -> Call<'_> {
        self.last_id.set(self.last_id.get() + 1);
        let (read, token) = Default::default();
        let call = Call { driver: self, id: self.last_id.get(), read, token };
        call.send(op).await;
        call
    }
}

/// Every whole line that the driver has written.
fn events(process: &Process) -> impl Iterator<Item = Line<Event>> {
    let parse = |line: &str| {
        serde_json::from_str(line).unwrap_or_else(|error| panic!("not an event: {line} ({error})"))
    };
    let output = process.stdout();
    let lines = output.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    lines.map(parse).collect::<Vec<_>>().into_iter()
}

/// One acquisition with its lease, or one watch, task or runner.
pub struct Call<'a> {
    driver: &'a Driver,
    id: u64,
    read: Cell<usize>,
    token: Cell<i64>,
}

impl Call<'_> {
    pub async fn send(&self, op: Op) {
        let line = serde_json::to_string(&Line { id: self.id, body: op }).expect("JSON") + "\n";
        let mut stdin = self.driver.stdin.lock().await;
        stdin.write_all(line.as_bytes()).await.expect("a driver that reads");
    }

    /// The next event, if it has come. `lost` can come at any time, so it is passed over.
    pub fn unread(&self) -> Option<Event> {
        self.events().filter(|event| *event != Event::Lost).nth(self.read.get())
    }

    pub async fn next(&self) -> Event {
        let event = eventually_some("the driver's next event", async || self.unread()).await;
        self.read.set(self.read.get() + 1);
        event
    }

    /// Waits for the grant, and gives its token.
    pub async fn granted(&self) -> i64 {
        match self.next().await {
            Event::Granted { token } => self.token.set(token),
            other => panic!("expected a grant, not {other:?}"),
        }
        self.token()
    }

    pub fn token(&self) -> i64 {
        self.token.get()
    }

    /// Waits for a task to succeed. Gives the number of items, if it was a claim.
    pub async fn worked(&self) -> usize {
        match self.next().await {
            Event::Worked { count } => count.unwrap_or_default(),
            other => panic!("expected the end of the work, not {other:?}"),
        }
    }

    pub async fn fails_with(&self, error: Error) -> Failure {
        match self.next().await {
            Event::Failed(failure) if failure.error == error => failure,
            other => panic!("expected the error {error:?}, not {other:?}"),
        }
    }

    pub async fn release(&self) {
        self.release_with(None).await;
    }

    pub async fn release_with(&self, outcome: Option<Outcome>) {
        self.send(Op::Release { outcome }).await;
        assert_eq!(self.next().await, Event::Released);
    }

    /// Whether the client has told the work of a loss.
    pub fn has_reported_loss(&self) -> bool {
        self.events().any(|event| event == Event::Lost)
    }

    pub async fn is_held(&self) -> bool {
        self.check().await.is_some()
    }

    /// The times between which the deadline lies, of a lease that must be held. A slow machine
    /// widens the range, so assert on the end that cannot then fail.
    pub async fn deadline(&self) -> Range<SystemTime> {
        let asked = SystemTime::now();
        let remaining = self.check().await.expect("the lease was lost");
        asked + remaining..SystemTime::now() + remaining
    }

    /// Waits until the lease has been renewed to beyond `time` from now.
    pub async fn renewed_beyond(&self, time: Duration) {
        let target = SystemTime::now() + time;
        eventually("renewals", async || self.deadline().await.start > target).await;
    }

    async fn check(&self) -> Option<Duration> {
        self.send(Op::Check).await;
        match self.next().await {
            Event::Checked { held: false, .. } => None,
            Event::Checked { remaining: Some(remaining), .. } => {
                Some(Duration::from_secs_f64(remaining.max(0.0)))
            }
            other => panic!("expected the answer to a check, not {other:?}"),
        }
    }

    fn events(&self) -> impl Iterator<Item = Event> {
        events(&self.driver.process).filter(|line| line.id == self.id).map(|line| line.body)
    }
}
