//! A run's output and progress, on their way from the runner to the service.

use std::{
    collections::VecDeque,
    fmt, io,
    sync::{Arc, Mutex, Weak},
    time::{Duration, Instant},
};

use tokio::time::{sleep, timeout};
use tonic::Code;

use crate::{
    Client, Error, Guard, Result,
    lease::renewal::Standing,
    locked,
    proto::{AppendOutputRequest, Progress, ReportProgressRequest},
};

/// The service keeps no more than this of an attempt, so nothing older need be sent.
const KEPT: usize = 64 << 10;
/// The most that one call takes.
const PIECE: usize = 32 << 10;
/// The service takes no longer message of progress.
const PROGRESS_BYTES: usize = 200;
const SEND_EVERY: Duration = Duration::from_millis(500);
/// The time for one try at sending the end.
pub(super) const LAST_SEND: Duration = Duration::from_secs(5);
/// The last progress is not worth a longer delay of the release.
const LAST_REPORT: Duration = Duration::from_secs(1);

/// Where a run reports its progress, and writes what it wants kept if its runner
/// [keeps output](crate::JobBuilder::keep_output).
///
/// Writing never blocks or fails. What is written is sent in the background twice a second, and
/// only its last 64 KiB are kept. Clones write to the same run.
#[derive(Clone)]
pub struct RunOutput(Arc<Sink>);

struct Sink {
    client: Client,
    /// It names the run's lease.
    request: AppendOutputRequest,
    standing: Standing,
    is_kept: bool,
    unsent: Mutex<Unsent>,
    unsent_progress: Mutex<Option<Progress>>,
    /// Held while progress is sent, so that an older report does not overtake a newer.
    reporting: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Unsent {
    /// How many bytes came before these.
    offset: usize,
    bytes: VecDeque<u8>,
}

impl Unsent {
    fn drop_before(&mut self, offset: usize) {
        let count = offset.saturating_sub(self.offset).min(self.bytes.len());
        self.bytes.drain(..count);
        self.offset += count;
    }
}

impl RunOutput {
    pub(super) fn new(guard: &Guard, lease_id: &str, is_kept: bool) -> Self {
        let (job, lease_id) = (guard.key().to_owned(), lease_id.to_owned());
        let request = AppendOutputRequest { job, lease_id, ..Default::default() };
        let (client, standing) = (guard.client.clone(), guard.standing.clone());
        let (unsent, unsent_progress, reporting) = Default::default();
        let sink = Arc::new(Sink {
            client,
            request,
            standing,
            is_kept,
            unsent,
            unsent_progress,
            reporting,
        });
        tokio::spawn(keep_sending(Arc::downgrade(&sink)));
        Self(sink)
    }

    /// Says how far the work has come: a fraction from 0 to 1 if it can tell, and a message, which is
    /// cut to 200 bytes. It never blocks or fails. The latest report is sent twice a second.
    pub fn progress(&self, fraction: impl Into<Option<f64>>, message: impl AsRef<str>) {
        let fraction = fraction.into().filter(|it| !it.is_nan()).map(|it| it.clamp(0.0, 1.0));
        let message = crate::acceptable(message.as_ref(), PROGRESS_BYTES);
        *locked(&self.0.unsent_progress) = Some(Progress { message, fraction });
    }

    /// Sends what is left. Call it before you release the run's guard, since the service takes no
    /// output after that. It sits out an outage while the lease has time to spare. Cancelling it
    /// loses nothing.
    pub async fn finish(&self) -> Result<()> {
        tokio::join!(self.finish_output(), timeout(LAST_REPORT, self.0.report())).0
    }

    async fn finish_output(&self) -> Result<()> {
        let sink = &self.0;
        let first_deadline = sink.standing.deadline();
        loop {
            // If renewals get through, so would the release, which matters more than the output.
            let is_last_try = sink.standing.deadline() != first_deadline;
            let error = match timeout(LAST_SEND, sink.send()).await {
                Ok(Err(error)) if error.may_pass() => error,
                Ok(result) => return result,
                Err(_) => {
                    Error::other(Code::DeadlineExceeded, "the service did not take it in time")
                }
            };
            sleep(SEND_EVERY).await;
            let is_short = sink.standing.deadline() < Instant::now() + LAST_SEND;
            if is_last_try || is_short || sink.standing.loss().is_some() {
                return Err(error);
            }
        }
    }
}

async fn keep_sending(sink: Weak<Sink>) {
    loop {
        sleep(SEND_EVERY).await;
        let Some(sink) = sink.upgrade() else { return };
        if tokio::join!(sink.send(), sink.report()).0.is_err_and(|error| !error.may_pass()) {
            return;
        }
    }
}

impl Sink {
    /// A report that fails is tried again, unless the service has refused it.
    async fn report(&self) {
        let _only_report = self.reporting.lock().await;
        let Some(progress) = locked(&self.unsent_progress).clone() else { return };
        let AppendOutputRequest { namespace, job, lease_id, .. } = self.request.clone();
        let request =
            ReportProgressRequest { namespace, job, lease_id, progress: Some(progress.clone()) };
        if !self.client.call(request).await.is_err_and(|error| error.may_pass()) {
            locked(&self.unsent_progress).take_if(|latest| *latest == progress);
        }
    }

    /// Each piece says where it belongs, so repeats and sends that overlap do no harm.
    async fn send(&self) -> Result<()> {
        let (mut offset, bytes) = {
            let unsent = locked(&self.unsent);
            (unsent.offset, Vec::from(unsent.bytes.clone()))
        };
        for piece in bytes.chunks(PIECE) {
            let (data, request) = (piece.to_vec(), self.request.clone());
            self.client
                .call(AppendOutputRequest { offset: offset as i64, data, ..request })
                .await?;
            offset += piece.len();
            locked(&self.unsent).drop_before(offset);
        }
        Ok(())
    }
}

impl io::Write for RunOutput {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = &bytes[..bytes.len().min(KEPT)];
        if self.0.is_kept {
            let mut unsent = locked(&self.0.unsent);
            unsent.bytes.extend(bytes);
            let end = unsent.offset + unsent.bytes.len();
            unsent.drop_before(end.saturating_sub(KEPT));
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl fmt::Debug for RunOutput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RunOutput").field("kept", &self.0.is_kept).finish()
    }
}
