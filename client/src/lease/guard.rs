//! One held lease.

use std::{
    fmt,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use tokio::runtime::Handle;

use crate::{
    Client, Error, Loss, Result,
    lease::{
        attendance::Attendance,
        group,
        renewal::{Grant, Standing},
    },
    proto::{AttendRunRequest, Lease, Outcome, ReleaseRequest, RenewRequest},
};

/// The service's limit on a closing message.
const MAX_MESSAGE: usize = 1024;

/// A lease, renewed in the background until it is released, dropped or lost.
///
/// The guard counts the lease as lost once its own monotonic clock passes [`Guard::deadline`], a
/// margin before the service could give the key to another. A lost lease never comes back.
///
/// Dropping it releases the lease in the background, from any thread, with or without a runtime.
#[must_use = "dropping a guard releases its lease"]
pub struct Guard {
    pub(crate) client: Client,
    pub(crate) standing: Standing,
    pub(crate) span: Duration,
    grant: Grant,
    /// Only the guard of a job's run has one.
    attendance: Option<Attendance>,
    lease: Lease,
    lease_id: String,
    number: u64,
    granted: Instant,
    closed: AtomicBool,
    origin: Option<Handle>,
}

impl Guard {
    pub(crate) fn new(client: &Client, lease_id: &str, lease: Lease, grant: Grant) -> Self {
        let (key, lease_id) = (lease.key.clone(), lease_id.to_owned());
        let renewal = RenewRequest { key, lease_id: lease_id.clone(), ..Default::default() };
        let (number, standing) = client.keeper.keep(renewal, grant);
        Self {
            client: client.clone(),
            standing,
            span: grant.span(),
            grant,
            attendance: None,
            lease,
            lease_id,
            number,
            granted: Instant::now(),
            closed: AtomicBool::new(false),
            origin: Handle::try_current().ok(),
        }
    }

    /// Makes it the guard of a job's run, which keeps its key until the guard ends.
    pub(crate) fn attend(&mut self) {
        let (job, lease_id) = (self.lease.key.clone(), self.lease_id.clone());
        let request = AttendRunRequest { job, lease_id, ..Default::default() };
        let standing = self.standing.clone();
        self.attendance = Some(Attendance::start(&self.client, request, standing, self.grant));
    }

    /// The fencing token: greater than that of every earlier grant of this key. Send it with each
    /// write, so that the resource can refuse a holder that has been replaced.
    pub fn token(&self) -> i64 {
        self.lease.token
    }

    /// The key that is held.
    pub fn key(&self) -> &str {
        &self.lease.key
    }

    /// The lease as it was granted.
    pub fn lease(&self) -> &Lease {
        &self.lease
    }

    /// When the lease counts as lost, unless a renewal moves this later. Whatever the lease guards
    /// must have stopped by then. A loss leaves it where it was, so after [`Loss::Ended`] it may
    /// be too late: see [`Guard::expiring`].
    pub fn deadline(&self) -> Instant {
        self.standing.deadline()
    }

    /// Whether the lease is lost. It reads the clock, so it is right even just after a long pause.
    pub fn is_lost(&self) -> bool {
        self.standing.loss().is_some()
    }

    /// Waits until the lease is lost. Cancelling it changes nothing.
    pub async fn lost(&self) -> Loss {
        self.standing.expiring(Duration::ZERO).await
    }

    /// Waits until the lease is lost or its deadline is no more than `lead` away, for work that
    /// needs notice: ask it to stop now, and force it at [`Guard::deadline`]. A healthy lease has
    /// over half its TTL left, so keep `lead` to a third. Cancelling it changes nothing.
    ///
    /// After [`Loss::Ended`], force the work within 10 s even if the deadline is later. A failover
    /// may have forgotten the lease, and then only the pause in granting keeps the key from another.
    pub async fn expiring(&self, lead: Duration) -> Loss {
        self.standing.expiring(lead).await
    }

    /// Runs `work` while the lease is held. If it is lost first, `work` is dropped and the result is
    /// [`Error::Lost`]. Tasks that `work` spawned are not stopped. Cancelling it drops `work` and
    /// keeps the lease.
    pub async fn run<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        group::run(std::slice::from_ref(self), work).await
    }

    pub(crate) fn ensure_held(&self) -> Result<()> {
        self.standing.loss().map_or(Ok(()), |loss| Err(Error::Lost(loss)))
    }

    /// Releases the lease with no outcome. See [`Guard::release_with`].
    pub async fn release(self) -> Result<()> {
        self.release_with(Report::default()).await
    }

    /// Releases the lease, and records how the work ended. `Ok` means that the lease was held to
    /// the end. A lost lease gives [`Error::Lost`] at once, and retries stop at the lease's deadline.
    /// If this fails or is cancelled, the release goes on in the background.
    pub async fn release_with(self, report: Report) -> Result<()> {
        group::release(&[&self], &report).await
    }

    /// Tells the service if this is a run's lease, and the run has reached its time limit.
    pub(super) async fn report_any_time_limit(&self, report: &Report) {
        if let Some(attendance) = &self.attendance
            && (report.timed_out || self.standing.loss() == Some(Loss::MaxHold))
        {
            self.standing.lose(Loss::MaxHold);
            attendance.report_time_limit().await;
        }
    }

    /// Stops renewing without releasing, so that the key stays taken until the lease expires. For
    /// work that may still be going on somewhere else.
    pub fn abandon(self) {
        self.close();
    }

    /// As [`Guard::abandon`], and gives the lease's secret id, with which another process can renew
    /// and release it.
    #[must_use = "without the id, the lease can only expire"]
    pub fn detach(self) -> String {
        self.close();
        self.lease_id.clone()
    }

    /// Stops renewing, and counts the lease as lost from now on. Returns any earlier loss.
    pub(crate) fn stop_renewing(&self) -> Option<Loss> {
        self.client.keeper.forget(self.number);
        self.standing.lose(Loss::Abandoned)
    }

    /// Ends the guard's part: it is then for the caller to release. Returns any earlier loss.
    pub(crate) fn close(&self) -> Option<Loss> {
        self.attendance.iter().for_each(Attendance::end);
        let loss = self.stop_renewing();
        if !self.closed.swap(true, Relaxed) {
            self.client.transport.metrics.held(self.granted.elapsed(), loss);
        }
        loss
    }

    pub(crate) fn release_request(&self, report: &Report) -> ReleaseRequest {
        ReleaseRequest {
            key: self.lease.key.clone(),
            lease_id: self.lease_id.clone(),
            outcome: report.outcome.into(),
            message: report.message.clone(),
            exit_code: report.exit_code,
            ..Default::default()
        }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        if !*self.closed.get_mut() {
            self.close();
            let panicked = thread::panicking().then(|| Report::failed().message("panicked"));
            let request = self.release_request(&panicked.unwrap_or_default());
            self.client.keeper.releases.push(vec![request], self.origin.as_ref());
        }
    }
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard")
            .field("key", &self.key())
            .field("token", &self.token())
            .field("lost", &self.is_lost())
            .finish_non_exhaustive()
    }
}

/// How the work under a lease ended, for the key's history. The default has no outcome.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Report {
    outcome: Outcome,
    message: String,
    exit_code: Option<i32>,
    timed_out: bool,
}

impl Report {
    /// The work succeeded. This is what marks a `once` as done, and a job's run as succeeded.
    pub fn succeeded() -> Self {
        Self { outcome: Outcome::Succeeded, ..Self::default() }
    }

    /// The work failed.
    pub fn failed() -> Self {
        Self { outcome: Outcome::Failed, ..Self::default() }
    }

    /// The work failed because it was ended ahead of its `max_hold`. A job's run then says that it
    /// timed out, and its release gives [`Loss::MaxHold`].
    pub fn timed_out() -> Self {
        Self { timed_out: true, ..Self::failed() }
    }

    /// Adds a closing message. So that no message can make a release fail, it is cut to 1 KiB and
    /// each NUL becomes a space.
    pub fn message(self, message: impl Into<String>) -> Self {
        Self { message: crate::acceptable(&message.into(), MAX_MESSAGE), ..self }
    }

    /// Adds the exit code of the command that did the work.
    pub fn exit_code(self, exit_code: i32) -> Self {
        Self { exit_code: Some(exit_code), ..self }
    }
}
