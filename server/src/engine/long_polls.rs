//! A runner's two long polls: NextRun waits for a run, and AttendRun for the order to stop it.

use std::{collections::HashMap, sync::Mutex, time::Duration};

use tokio::time::{Instant, sleep, sleep_until};

use super::{
    Answer, Engine, Error,
    watch::{Subscription, WakeOn},
};
use crate::{
    rules::{Ask, Command, Key, LeaseId, Namespace, Offer, Reply, Steady, Stop},
    store::RunnerName,
    sync::Locked,
};

/// How long NextRun and AttendRun wait. The runner's next call shows that it is still there.
const LONG_POLL: Duration = Duration::from_secs(3);
/// How long an answer stays cached. Behind a load balancer, a runner's next few polls may go to
/// other servers.
const CACHE_FOR: Duration = Duration::from_secs(15);

/// The last answer to each runner of a steady job: one with no run waiting, whose runners agree on
/// its schedule and policy. The answer spares the runner's next poll a round.
#[derive(Default)]
pub(super) struct PollCache(Mutex<HashMap<RunnerName, (DecidedPoll, Instant)>>);

/// A NextRun that the rules have decided, with a subscription to the key's events since then.
struct DecidedPoll {
    offer: Offer,
    lease: LeaseId,
    answer: Answer,
    subscription: Subscription,
}

impl DecidedPoll {
    fn steady(&self) -> Option<Steady> {
        let Reply::Idle(outlook) = &self.answer.reply else { return None };
        outlook.steady
    }

    /// Whether the cached answer is right for a new poll, provided that the key has not changed.
    fn fits(&self, offer: &Offer, ask: &Ask) -> bool {
        let reading = self.answer.reading;
        let is_current = |steady: Steady| reading.clock + reading.sent.elapsed() < steady.until;
        self.offer == *offer && self.lease == ask.id && self.steady().is_some_and(is_current)
    }
}

impl Engine {
    /// Offers to run the job, and waits a while for a run. A runner's first call does not wait.
    pub async fn next_run(
        &self,
        namespace: &Namespace,
        key: Key,
        offer: Offer,
        ask: Ask,
    ) -> Result<Answer, Error> {
        let deadline = Instant::now() + LONG_POLL;
        let runner = RunnerName { namespace: namespace.clone(), key, id: offer.id };
        let cached = self.0.poll_cache.0.locked().remove(&runner);
        let mut cached = cached.map(|(poll, _)| poll).filter(|poll| poll.fits(&offer, &ask));
        loop {
            let is_cached = cached.is_some();
            let mut poll = match cached.take() {
                Some(poll) => poll,
                None => self.ask_for_run(&runner, &offer, &ask).await?,
            };
            let (reading, steady) = (poll.answer.reading, poll.steady());
            // No event marks the time at which a late run is due, so a timer does. Once due, the
            // run waits for the key, which any event but a grant may free.
            let due_in = match &poll.answer.reply {
                Reply::Idle(outlook) if !outlook.has_joined => {
                    outlook.late_run.map(|due| due.since(reading.clock))
                }
                _ => return Ok(poll.answer),
            };
            let (wake_on, wake) = match due_in {
                None => (WakeOn::Trigger, deadline),
                Some(Duration::ZERO) => (WakeOn::AnyButGrant, deadline),
                Some(time) => (WakeOn::Trigger, deadline.min(Instant::now() + time)),
            };
            // A steady runner is answered only once its last-seen time is stored, so that a server
            // which is cut off from the database fails the poll.
            let is_over = async {
                if let Some(steady) = steady
                    && self.record_poll(runner.clone(), steady.version).await?
                    && is_cached
                {
                    return Ok(false);
                }
                sleep_until(wake).await;
                Ok::<_, Error>(wake == deadline)
            };
            let is_over = tokio::select! {
                () = self.0.stop.cancelled() => return Err(Error::Stopping),
                () = poll.subscription.wait(wake_on, reading.revision) => false,
                is_over = is_over => is_over?,
            };
            if is_over {
                let answer = Answer { reply: poll.answer.reply.clone(), reading };
                if steady.is_some() {
                    self.0.poll_cache.0.locked().insert(runner, (poll, Instant::now()));
                }
                return Ok(answer);
            }
        }
    }

    async fn ask_for_run(
        &self,
        runner: &RunnerName,
        offer: &Offer,
        ask: &Ask,
    ) -> Result<DecidedPoll, Error> {
        let subscription = self.subscribe(&runner.namespace, &runner.key)?;
        let command = Command::NextRun {
            key: runner.key.clone(),
            offer: Box::new(offer.clone()),
            ask: Box::new(Ask { call_id: self.next_call_id(), ..ask.clone() }),
        };
        let answer = self.call(&runner.namespace, command, Duration::ZERO).await?;
        Ok(DecidedPoll { offer: offer.clone(), lease: ask.id, answer, subscription })
    }

    /// Says that a run's work goes on, and waits a while for the order to stop it.
    pub async fn attend_run(
        &self,
        namespace: &Namespace,
        key: Key,
        id: LeaseId,
        stop: Option<Stop>,
    ) -> Result<Answer, Error> {
        let deadline = Instant::now() + LONG_POLL;
        loop {
            let mut subscription = self.subscribe(namespace, &key)?;
            let command = Command::AttendRun { key: key.clone(), id, stop };
            let answer = self.call(namespace, command, Duration::ZERO).await?;
            if answer.reply != Reply::Attended(None) {
                return Ok(answer);
            }
            tokio::select! {
                () = self.0.stop.cancelled() => return Err(Error::Stopping),
                () = subscription.wait(WakeOn::AnyButGrant, answer.reading.revision) => {}
                () = sleep_until(deadline) => return Ok(answer),
            }
        }
    }

    pub(super) async fn expire_poll_cache(self) {
        loop {
            sleep(CACHE_FOR).await;
            self.0.poll_cache.0.locked().retain(|_, (_, since)| since.elapsed() < CACHE_FOR);
        }
    }
}

#[cfg(test)]
mod tests {
    use leasehold_proto::{facts::Facts, v1};

    #[test]
    fn a_long_poll_lasts_as_long_as_the_contract_says() {
        let promised = [v1::NextRunRequest::LONG_POLL, v1::AttendRunRequest::LONG_POLL];
        assert_eq!(promised, [super::LONG_POLL; 2]);
    }
}
