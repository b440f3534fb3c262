//! Leader election: a lease on one key, sought again whenever it is not held.

mod campaign;
mod observer;

use std::{
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use campaign::State;
pub use observer::Observer;
use observer::leader_of;
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;

use crate::{
    Client, Error, Guard, LockBuilder, Loss, Result, lease::terms::terms_setters, proto::Lease,
};

impl Client {
    /// Starts to enter the election for a key.
    ///
    /// ```no_run
    /// # async fn serve(_token: i64, _stop: impl Future<Output = ()>) {}
    /// # async fn example(client: leasehold_client::Client) -> leasehold_client::Result<()> {
    /// let election = client.election("scheduler").metadata("address", "10.0.0.7:80").campaign();
    /// while let Some(term) = election.elected().await? {
    ///     if let Err(lost) = term.run(serve(term.token(), term.ending())).await {
    ///         eprintln!("{lost}");
    ///     }
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub fn election(&self, key: impl Into<String>) -> ElectionBuilder {
        let key = key.into();
        ElectionBuilder { client: self.clone(), lock: self.lock(&key), key, max_silence: None }
    }
}

/// The options of [`Client::election`].
#[derive(Clone, Debug)]
#[must_use]
pub struct ElectionBuilder {
    client: Client,
    key: String,
    lock: LockBuilder,
    max_silence: Option<Duration>,
}

impl ElectionBuilder {
    terms_setters!(lock.terms);

    /// Takes part only while the last [`Election::heartbeat`] is no older than this, and so not
    /// before the first. A leader that falls silent has its work stopped, as if its lease were lost.
    pub fn liveness(self, max_silence: Duration) -> Self {
        Self { max_silence: Some(max_silence), ..self }
    }

    /// Joins the line, in a task of its own. The campaign outlasts outages and lost leases. Once it
    /// has led or stood in line it outlasts refusals too, and logs them as warnings.
    ///
    /// # Panics
    /// Outside a Tokio runtime.
    pub fn campaign(self) -> Election {
        let state = watch::Sender::new(State::new(self.max_silence));
        tokio::spawn(campaign::run(self.lock, state.clone()));
        Election(Arc::new(Candidate { client: self.client, key: self.key, state }))
    }
}

/// One candidate in an election. Clones share it, and dropping the last one stops it.
///
/// The methods that step down wait until the application has dropped its [`Term`], so do not await
/// them while holding one. Once first polled they take effect even if they are cancelled.
#[derive(Clone)]
#[must_use = "dropping an election stops its campaign"]
pub struct Election(Arc<Candidate>);

struct Candidate {
    client: Client,
    key: String,
    state: watch::Sender<State>,
}

impl Election {
    /// Whether this candidate leads now. It turns false as soon as it begins to step down.
    pub fn is_leader(&self) -> bool {
        self.token().is_some()
    }

    /// The fencing token of the present term, while this candidate leads.
    pub fn token(&self) -> Option<i64> {
        self.0.state.borrow().leading().map(Term::token)
    }

    /// Whether [`Election::pause`] is in force.
    pub fn is_paused(&self) -> bool {
        self.0.state.borrow().paused
    }

    /// Waits until this candidate leads. `None` means that it was stopped, and an error that the
    /// service refused it from the start. Cancelling it changes nothing.
    pub async fn elected(&self) -> Result<Option<Term>> {
        self.when(|state| match (&state.ended, state.leading()) {
            (Some(Err(error)), _) => Some(Err(error.clone())),
            _ if state.stopped => Some(Ok(None)),
            (_, term) => term.map(|term| Ok(Some(term.clone()))),
        })
        .await
    }

    /// Waits until the campaign is over: stopped, or refused at the start. Cancelling it changes nothing.
    pub async fn ended(&self) -> Result<()> {
        self.when(|state| state.ended.clone()).await
    }

    /// Asks the service who leads. [`Client::observe`] follows the changes.
    pub async fn leader(&self) -> Result<Option<Lease>> {
        self.0.client.get(&self.0.key).await.map(leader_of)
    }

    /// Steps down, and joins the back of the line. A standby keeps its place.
    pub async fn resign(&self) {
        self.step_down(|_| ()).await;
    }

    /// Steps down or leaves the line, and stays out until [`Election::resume`].
    pub async fn pause(&self) {
        self.step_down(|state| state.paused = true).await;
    }

    /// Joins the line again after [`Election::pause`].
    pub fn resume(&self) {
        self.0.state.send_modify(|state| state.paused = false);
    }

    /// Ends the campaign. A leader goes on renewing until its work has drained, and then releases.
    pub async fn stop(&self) {
        self.step_down(|state| state.stopped = true).await;
        let _ = self.ended().await;
    }

    /// Tells a candidate with [`ElectionBuilder::liveness`] that its input is flowing.
    pub fn heartbeat(&self) {
        self.0.state.send_if_modified(|state| {
            let was_silent = state.silent_in().is_zero();
            state.heartbeat = Some(Instant::now());
            was_silent
        });
    }

    /// A health check. It fails while the application holds a term whose lease is lost or has
    /// missed its renewals, and once the service has refused the campaign. A standby is healthy.
    pub fn health(&self) -> Result<()> {
        let state = self.0.state.borrow();
        if let Some(Err(error)) = &state.ended {
            return Err(error.clone());
        }
        let Some(guard) = state.held.as_ref().filter(|_| !state.drained) else { return Ok(()) };
        guard.ensure_held()?;
        let left = guard.deadline().saturating_duration_since(Instant::now());
        // No renewal moves a deadline that `max_hold` has set.
        let overdue = left < guard.span / 4 && guard.standing.lapse() != Loss::MaxHold;
        if overdue { Err(Error::unavailable("the leader has stopped renewing")) } else { Ok(()) }
    }

    async fn step_down(&self, change: impl FnOnce(&mut State)) {
        let mut held = None;
        self.0.state.send_modify(|state| {
            change(state);
            state.end_term();
            held = state.held.as_ref().map(|guard| guard.token());
        });
        let still_held =
            |state: &State| state.held.as_ref().is_some_and(|g| Some(g.token()) == held);
        self.when(|state| (state.ended.is_some() || !still_held(state)).then_some(())).await;
    }

    async fn when<T>(&self, ready: impl Fn(&State) -> Option<T>) -> T {
        let mut changes = self.0.state.subscribe();
        loop {
            if let Some(value) = ready(&changes.borrow_and_update()) {
                return value;
            }
            // It cannot fail, since `self` holds a sender.
            let _ = changes.changed().await;
        }
    }
}

impl Drop for Candidate {
    fn drop(&mut self) {
        self.state.send_modify(|state| {
            state.stopped = true;
            state.end_term();
        });
    }
}

impl fmt::Debug for Election {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Election")
            .field("key", &self.0.key)
            .field("token", &self.token())
            .finish_non_exhaustive()
    }
}

/// One spell as leader. A leader that steps down keeps its lease until every clone of this has been
/// dropped, so hold it for as long as the leader's work goes on, and no longer.
#[derive(Clone, Debug)]
pub struct Term {
    guard: Arc<Guard>,
    ending: CancellationToken,
    /// The campaign learns from this channel's closing that the work has ended.
    _working: mpsc::Sender<()>,
}

impl Term {
    /// The fencing token of this term.
    pub fn token(&self) -> i64 {
        self.guard.token()
    }

    /// The leader's lease as it was granted.
    pub fn lease(&self) -> &Lease {
        self.guard.lease()
    }

    /// Waits until the work should wind down: the candidate resigns, pauses, stops or has lost its
    /// lease. Cancelling it changes nothing.
    pub async fn ending(&self) {
        self.ending.run_until_cancelled(self.guard.lost()).await;
    }

    /// As [`Guard::lost`].
    pub async fn lost(&self) -> Loss {
        self.guard.lost().await
    }

    /// As [`Guard::run`]. Stepping down does not drop `work`, which should watch [`Term::ending`].
    pub async fn run<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        self.guard.run(work).await
    }
}
