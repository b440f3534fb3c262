//! Drives a client's [`Schedule`] with a clock and a network.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Instant,
};

use tokio::{runtime::Handle, sync::Notify, time::timeout_at};

use super::{Batch, Change, Grant, Releases, Schedule, Standing, background};
use crate::{
    Result,
    lease::terms::from_proto,
    locked,
    proto::{BatchRenewRequest, RenewRequest, RenewResponse},
    transport::{Lane, Transport},
};

/// Renews all of one client's leases. Its task runs only while there are some.
pub(crate) struct Keeper {
    transport: Arc<Transport>,
    pub(crate) runtime: Handle,
    state: Mutex<State>,
    rescheduled: Notify,
    pub(crate) releases: Arc<Releases>,
}

struct State {
    schedule: Schedule,
    leases: HashMap<u64, (RenewRequest, Standing)>,
    last_number: u64,
    running: bool,
}

impl Keeper {
    pub(crate) fn new(transport: Arc<Transport>) -> Result<Arc<Self>> {
        let runtime = background::runtime()?;
        let schedule = Schedule::new(fastrand::u64(..));
        let state = State { schedule, leases: HashMap::new(), last_number: 0, running: false };
        Ok(Arc::new(Self {
            releases: Releases::new(transport.clone(), runtime.clone()),
            transport,
            runtime,
            state: Mutex::new(state),
            rescheduled: Notify::new(),
        }))
    }

    /// Starts renewing a lease. Returns its number, for [`Keeper::forget`].
    pub(crate) fn keep(self: &Arc<Self>, request: RenewRequest, grant: Grant) -> (u64, Standing) {
        let standing = Standing::new(grant.deadline(), grant.lapse());
        let mut state = locked(&self.state);
        state.last_number += 1;
        let (number, next_tick) = (state.last_number, state.schedule.next_tick());
        state.leases.insert(number, (request, standing.clone()));
        state.schedule.insert(number, grant, Instant::now());
        if !std::mem::replace(&mut state.running, true) {
            self.runtime.spawn(self.clone().run());
        } else if state.schedule.next_tick() != next_tick {
            self.rescheduled.notify_one();
        }
        (number, standing)
    }

    pub(crate) fn forget(&self, number: u64) {
        locked(&self.state).forget(number);
    }

    async fn run(self: Arc<Self>) {
        while let Some(next_tick) = self.tick() {
            let _ = timeout_at(next_tick.into(), self.rescheduled.notified()).await;
        }
    }

    /// Does what is due, and says when to come back.
    fn tick(self: &Arc<Self>) -> Option<Instant> {
        let mut state = locked(&self.state);
        let tick = state.schedule.tick(Instant::now());
        for (number, loss) in tick.lost {
            self.apply(&mut state, number, Change::Lost(loss));
        }
        for batch in tick.batches {
            let requests = batch.leases.iter().map(|number| state.leases[number].0.clone());
            let request = BatchRenewRequest { requests: requests.collect(), ..Default::default() };
            self.runtime.spawn(self.clone().renew(batch, request));
        }
        state.running = state.schedule.next_tick().is_some();
        state.schedule.next_tick()
    }

    async fn renew(self: Arc<Self>, batch: Batch, request: BatchRenewRequest) {
        // A little short, so that the next batch finds the route already changed.
        let patience = Some(batch.patience / 10 * 9);
        let result = self.transport.attempt(Lane::Renewals, request, patience, || ()).await;
        let mut state = locked(&self.state);
        match result {
            Ok(answer) => {
                for (&number, response) in batch.leases.iter().zip(&answer.responses) {
                    let (valid_for, now) = (valid_for(response), Instant::now());
                    if let Some(change) =
                        state.schedule.answered(number, batch.sent, valid_for, now)
                    {
                        self.apply(&mut state, number, change);
                    }
                }
            }
            // Even a refusal is tried again: another server may have a newer list of API keys.
            Err(error) => {
                tracing::debug!(%error, leases = batch.leases.len(), "a renewal failed");
                self.transport.metrics.retried();
                state.schedule.failed(&batch, Instant::now());
            }
        }
        self.rescheduled.notify_one();
    }

    fn apply(&self, state: &mut State, number: u64, change: Change) {
        let Some((request, standing)) = state.leases.get(&number) else { return };
        let loss = match change {
            Change::Extended(deadline, lapse) if standing.extend(deadline, lapse) => return,
            Change::Extended(_, loss) | Change::Lost(loss) => standing.lose(loss).unwrap_or(loss),
        };
        tracing::warn!(key = ?request.key, %loss, "a lease was lost");
        state.forget(number);
    }
}

impl State {
    fn forget(&mut self, number: u64) {
        self.schedule.remove(number);
        self.leases.remove(&number);
    }
}

/// `None` if the lease has ended.
pub(crate) fn valid_for(response: &RenewResponse) -> Option<std::time::Duration> {
    response.lease.as_ref().map(|_| from_proto(response.valid_for))
}
