//! A run's AttendRun calls, which last as long as its guard. They bring a Stop at once, and keep
//! the key from others while work that was told to stop goes on.

use std::{sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::renewal::{Grant, Standing};
use crate::{
    Client, Loss,
    proto::AttendRunRequest,
    transport::{Lane, Transport},
};

pub(crate) struct Attendance {
    calls: Calls,
    task: AbortOnDropHandle<()>,
}

#[derive(Clone)]
struct Calls {
    transport: Arc<Transport>,
    request: AttendRunRequest,
    standing: Standing,
    grant: Grant,
}

impl Attendance {
    pub(super) fn start(
        client: &Client,
        request: AttendRunRequest,
        standing: Standing,
        grant: Grant,
    ) -> Self {
        // A stopping run keeps its key for a whole TTL, however short `max_hold` is.
        let grant = Grant { max_hold: None, ..grant };
        let calls = Calls { transport: client.transport.clone(), request, standing, grant };
        // Beside the renewals, so that work which blocks the application's threads cannot stall it.
        let task = AbortOnDropHandle::new(client.keeper.runtime.spawn(calls.clone().run()));
        Self { calls, task }
    }

    pub(super) fn end(&self) {
        self.task.abort();
    }

    /// The release may come before the service has seen the limit, and has no field to name it.
    pub(super) async fn report_time_limit(&self) {
        self.calls.say_stopping(Loss::MaxHold).await;
    }
}

impl Calls {
    async fn run(self) {
        let loss = tokio::select! {
            loss = self.standing.expiring(Duration::ZERO) => loss,
            loss = self.until_told_to_stop() => loss,
        };
        let loss = self.standing.lose(loss).unwrap_or(loss);
        loop {
            let is_heard = self.say_stopping(loss).await;
            sleep(if is_heard { self.grant.interval() } else { self.grant.patience() / 4 }).await;
        }
    }

    async fn until_told_to_stop(&self) -> Loss {
        loop {
            match self.transport.attempt(Lane::Calls, self.request.clone(), None, || ()).await {
                Ok(answer) if answer.timed_out => return Loss::MaxHold,
                Ok(answer) if answer.stop => return Loss::Ended,
                Ok(_) => {}
                // No loss: a server of 0.1.1 lacks the call, and renewals still bring a Stop.
                Err(_) => sleep(self.grant.patience()).await,
            }
        }
    }

    /// Returns whether a server answered in time.
    async fn say_stopping(&self, loss: Loss) -> bool {
        let timed_out = loss == Loss::MaxHold;
        let request = AttendRunRequest { stopping: true, timed_out, ..self.request.clone() };
        let patience = self.grant.patience();
        let call = self.transport.attempt(Lane::Renewals, request, Some(patience / 10 * 9), || ());
        matches!(timeout(patience, call).await, Ok(Ok(_)))
    }
}
