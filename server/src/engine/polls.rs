//! A runner's two calls that wait: for a run, and for the order to stop it.

use std::{collections::HashMap, sync::Mutex, time::Duration};

use tokio::time::{Instant, sleep, sleep_until};

use super::{
    Answer, Engine, Error,
    watch::{Alarm, Cue},
};
use crate::{
    rules::{Ask, Command, Key, LeaseId, Namespace, Offer, Reply, Rest, Stop},
    store::RunnerName,
    sync::Locked,
};

/// How long NextRun and AttendRun wait. The next call shows that the runner is still there.
const POLL: Duration = Duration::from_secs(3);
/// How long an answer is kept for the next poll. Behind a load balancer, others may come first.
const KEEP_FOR: Duration = Duration::from_secs(15);

/// The last answer to each runner at rest. It spares the next poll a round.
#[derive(Default)]
pub(super) struct Rests(Mutex<HashMap<RunnerName, (Asked, Instant)>>);

/// A NextRun that the rules have decided, with an alarm for the events since.
struct Asked {
    offer: Offer,
    lease: LeaseId,
    answer: Answer,
    alarm: Alarm,
}

impl Asked {
    fn rest(&self) -> Option<Rest> {
        let Reply::Idle(outlook) = &self.answer.reply else { return None };
        outlook.rest
    }

    /// Whether the answer fits a new poll, provided that the key has not changed.
    fn fits(&self, offer: &Offer, ask: &Ask) -> bool {
        let reading = self.answer.reading;
        let is_current = |rest: Rest| reading.clock + reading.asked.elapsed() < rest.until;
        self.offer == *offer && self.lease == ask.id && self.rest().is_some_and(is_current)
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
        let deadline = Instant::now() + POLL;
        let runner = RunnerName { namespace: namespace.clone(), key, id: offer.id };
        let kept = self.0.rests.0.locked().remove(&runner);
        let mut kept = kept.map(|(asked, _)| asked).filter(|asked| asked.fits(&offer, &ask));
        loop {
            let is_kept = kept.is_some();
            let mut asked = match kept.take() {
                Some(asked) => asked,
                None => self.ask_for_run(&runner, &offer, &ask).await?,
            };
            let (reading, rest) = (asked.answer.reading, asked.rest());
            // No event marks the time at which a late run is due. From then on, it waits for the key.
            let due_in = match &asked.answer.reply {
                Reply::Idle(outlook) if !outlook.has_joined => {
                    outlook.late_run.map(|due| due.since(reading.clock))
                }
                _ => return Ok(asked.answer),
            };
            let (cue, wake) = match due_in {
                None => (Cue::Trigger, deadline),
                Some(Duration::ZERO) => (Cue::AnyButGrant, deadline),
                Some(time) => (Cue::Trigger, deadline.min(Instant::now() + time)),
            };
            // A poll at rest is answered only after its sighting, so a server that is cut off fails it.
            let is_over = async {
                if let Some(rest) = rest
                    && self.sight(runner.clone(), rest.version).await?
                    && is_kept
                {
                    return Ok(false);
                }
                sleep_until(wake).await;
                Ok::<_, Error>(wake == deadline)
            };
            let is_over = tokio::select! {
                () = self.0.stop.cancelled() => return Err(Error::Stopping),
                () = asked.alarm.rung(cue, reading.revision) => false,
                is_over = is_over => is_over?,
            };
            if is_over {
                let answer = Answer { reply: asked.answer.reply.clone(), reading };
                if rest.is_some() {
                    self.0.rests.0.locked().insert(runner, (asked, Instant::now()));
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
    ) -> Result<Asked, Error> {
        let alarm = self.alarm(&runner.namespace, &runner.key)?;
        let command = Command::NextRun {
            key: runner.key.clone(),
            offer: Box::new(offer.clone()),
            ask: Box::new(Ask { attempt: self.attempt(), ..ask.clone() }),
        };
        let answer = self.call(&runner.namespace, command, Duration::ZERO).await?;
        Ok(Asked { offer: offer.clone(), lease: ask.id, answer, alarm })
    }

    /// Says that a run's work goes on, and waits a while for the order to stop it.
    pub async fn attend_run(
        &self,
        namespace: &Namespace,
        key: Key,
        id: LeaseId,
        stop: Option<Stop>,
    ) -> Result<Answer, Error> {
        let deadline = Instant::now() + POLL;
        loop {
            let mut alarm = self.alarm(namespace, &key)?;
            let command = Command::AttendRun { key: key.clone(), id, stop };
            let answer = self.call(namespace, command, Duration::ZERO).await?;
            if answer.reply != Reply::Attended(None) {
                return Ok(answer);
            }
            tokio::select! {
                () = self.0.stop.cancelled() => return Err(Error::Stopping),
                () = alarm.rung(Cue::AnyButGrant, answer.reading.revision) => {}
                () = sleep_until(deadline) => return Ok(answer),
            }
        }
    }

    pub(super) async fn forget_rests(self) {
        loop {
            sleep(KEEP_FOR).await;
            self.0.rests.0.locked().retain(|_, (_, since)| since.elapsed() < KEEP_FOR);
        }
    }
}
