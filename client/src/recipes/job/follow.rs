//! Following a run's output and progress, attempt after attempt.

use std::time::Duration;

use tokio::time::sleep;

use crate::{
    Client, Result,
    proto::{ReadOutputRequest, ReadOutputResponse, Run, RunState},
};

const POLL: Duration = Duration::from_millis(500);

impl Client {
    /// Follows one of the job's recent runs, from the start of its latest attempt. An empty `run_id`
    /// is the latest run that started. It takes a role that may read output.
    pub fn follow_run(&self, job: impl Into<String>, run_id: impl Into<String>) -> Follower {
        let (job, run_id) = (job.into(), run_id.into());
        let request = ReadOutputRequest { job, run_id, ..Default::default() };
        Follower { client: self.clone(), request, last: None, next_read: Read::Now }
    }
}

/// Reads a run twice a second, until it and its output have ended.
#[derive(Debug)]
#[must_use]
pub struct Follower {
    client: Client,
    /// Where to read next.
    request: ReadOutputRequest,
    last: Option<Run>,
    next_read: Read,
}

#[derive(Debug, PartialEq)]
enum Read {
    Now,
    AfterPause,
    Never,
}

/// What a [`Follower`] has found since its last update.
#[derive(Debug)]
#[non_exhaustive]
pub struct RunUpdate {
    /// The run as it stands, with its progress.
    pub run: Run,
    /// The attempt that wrote `output`.
    pub attempt: i32,
    /// How many bytes before `output` were not kept.
    pub skipped: u64,
    /// Any bytes at all: never show them as markup or on a terminal.
    pub output: Vec<u8>,
    /// Whether this attempt can write no more.
    pub is_complete: bool,
}

impl Follower {
    /// Starts with this attempt, counted from 1.
    pub fn starting_at(mut self, attempt: i32) -> Self {
        self.request.attempt = attempt;
        self
    }

    /// Waits for more output, or for a change in the run. The first update comes at once, and `None`
    /// follows the last. After an outage's error it may be called again. Cancelling it loses nothing.
    pub async fn next(&mut self) -> Result<Option<RunUpdate>> {
        loop {
            match self.next_read {
                Read::Now => self.next_read = Read::AfterPause,
                Read::AfterPause => sleep(POLL).await,
                Read::Never => return Ok(None),
            }
            let piece = self.client.call(self.request.clone()).await?;
            let update = self.advance(piece);
            let is_new = self.last.replace(update.run.clone()).as_ref() != Some(&update.run);
            if is_new || update.is_complete || !update.output.is_empty() {
                return Ok(Some(update));
            }
        }
    }

    fn advance(&mut self, piece: ReadOutputResponse) -> RunUpdate {
        let ReadOutputResponse { run, attempt, offset, data, complete } = piece;
        let (run, request) = (run.unwrap_or_default(), &mut self.request);
        let skipped = (offset - request.offset).max(0) as u64;
        request.run_id.clone_from(&run.run_id);
        (request.attempt, request.offset) = (attempt, offset + data.len() as i64);
        // A run that is called off between attempts ends with one that never started.
        let is_pending = run.state() == RunState::Pending;
        let last_attempt = run.attempt - i32::from(run.start_time.is_none() && !is_pending);
        if complete && attempt < last_attempt {
            (request.attempt, request.offset, self.next_read) = (attempt + 1, 0, Read::Now);
        } else if complete && !is_pending {
            self.next_read = Read::Never;
        }
        RunUpdate { run, attempt, skipped, output: data, is_complete: complete }
    }
}
