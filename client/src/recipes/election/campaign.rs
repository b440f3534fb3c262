//! The task behind an election.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use tokio::{
    sync::{mpsc, watch},
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::Term;
use crate::{
    Error, Guard, LockBuilder, Report, Result,
    lease::{acquisition::OnWait, group},
};

/// The pause after an outage or a refusal.
const PAUSE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct State {
    pub(super) paused: bool,
    pub(super) stopped: bool,
    pub(super) heartbeat: Option<Instant>,
    max_silence: Option<Duration>,
    /// Set while leading.
    term: Option<Term>,
    /// Set while leading, and until the work has drained and the lease is released.
    pub(super) held: Option<Arc<Guard>>,
    /// Whether the work under `held` has ended, so that only its release remains.
    pub(super) drained: bool,
    pub(super) ended: Option<Result<()>>,
}

impl State {
    pub(super) fn new(max_silence: Option<Duration>) -> Self {
        Self { max_silence, ..Self::default() }
    }

    pub(super) fn leading(&self) -> Option<&Term> {
        self.term.as_ref().filter(|term| !term.guard.is_lost() && self.is_eligible())
    }

    pub(super) fn end_term(&mut self) {
        if let Some(term) = self.term.take() {
            term.ending.cancel();
        }
    }

    /// How long until the application counts as silent.
    pub(super) fn silent_in(&self) -> Duration {
        let Some(max_silence) = self.max_silence else { return Duration::MAX };
        self.heartbeat.map_or(Duration::ZERO, |beat| max_silence.saturating_sub(beat.elapsed()))
    }

    fn is_eligible(&self) -> bool {
        !self.paused && !self.stopped && !self.silent_in().is_zero()
    }
}

pub(super) async fn run(lock: LockBuilder, state: watch::Sender<State>) {
    let mut ending = Ending { state: &state, result: Ok(()) };
    // Once the service has accepted this candidate, a refusal is most likely a passing mistake there.
    let established = Arc::new(AtomicBool::new(false));
    loop {
        until(&state, |state| state.stopped || state.is_eligible()).await;
        if state.borrow().stopped {
            return;
        }
        let mut lock = lock.clone();
        if !established.load(Relaxed) {
            let established = established.clone();
            lock.on_wait = Some(OnWait(Arc::new(move |_| established.store(true, Relaxed))));
        }
        let result = tokio::select! {
            biased;
            () = until(&state, |state| !state.is_eligible()) => continue,
            result = lock.acquire() => result,
        };
        established.fetch_or(matches!(result, Ok(_) | Err(Error::Disabled(_))), Relaxed);
        match result {
            Ok(guard) => lead(Arc::new(guard), &state).await,
            Err(error @ (Error::Invalid(_) | Error::Denied(_) | Error::Config(_)))
                if !established.load(Relaxed) =>
            {
                ending.result = Err(error);
                return;
            }
            Err(error) => {
                tracing::warn!(%error, "cannot campaign for now");
                let pause = sleep(PAUSE.mul_f64(1.0 + fastrand::f64()));
                tokio::select! {
                    () = pause => {}
                    () = until(&state, |state| state.stopped) => {}
                }
            }
        }
    }
}

async fn lead(guard: Arc<Guard>, state: &watch::Sender<State>) {
    let (working, mut work_ended) = mpsc::channel(1);
    let ending = CancellationToken::new();
    let term = Term { guard: guard.clone(), ending: ending.clone(), _working: working };
    state.send_modify(|state| {
        (state.held, state.drained) = (Some(guard.clone()), false);
        // A pause or a stop may have come with the grant, and then nothing must run.
        state.term = Some(term);
        if !state.is_eligible() {
            state.end_term();
        }
    });
    let silent = tokio::select! {
        _ = guard.lost() => false,
        () = until(state, |state| state.term.is_none() || !state.is_eligible()) => {
            !ending.is_cancelled()
        }
    };
    if silent {
        // Work whose input has dried up may never drain, so it must not keep the key.
        guard.stop_renewing();
    }
    state.send_modify(State::end_term);
    work_ended.recv().await;
    state.send_modify(|state| state.drained = true);
    if let Err(error) = group::release(&[&guard], &Report::default()).await {
        tracing::debug!(%error, "the leader's release was not confirmed");
    }
    state.send_modify(|state| state.held = None);
}

/// Waits for a condition that a change, or the passing of a heartbeat's time, makes true.
async fn until(state: &watch::Sender<State>, condition: impl Fn(&State) -> bool) {
    let mut changes = state.subscribe();
    loop {
        let silent_in = {
            let state = changes.borrow_and_update();
            // Read first, so that falling silent between the two is not missed.
            let silent_in = state.silent_in();
            if condition(&state) {
                return;
            }
            silent_in
        };
        let patience = if silent_in.is_zero() { Duration::MAX } else { silent_in };
        let _ = timeout(patience, changes.changed()).await;
    }
}

/// Marks the campaign as over, even if its task is dropped with its runtime.
struct Ending<'a> {
    state: &'a watch::Sender<State>,
    result: Result<()>,
}

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        let mut held = None;
        self.state.send_modify(|state| {
            state.end_term();
            (state.stopped, state.ended) = (true, Some(self.result.clone()));
            held = state.held.take();
        });
    }
}
