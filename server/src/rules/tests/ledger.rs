//! Follows events as a watcher would, and checks the promises without help from the rules.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use crate::rules::{
    Event, EventKind, Key, Lease, LeaseState, Mode, Record, Revision, Text, Time, Token,
};

#[derive(Clone, Debug, Default)]
pub struct Ledger {
    revision: Revision,
    holders: BTreeMap<Key, BTreeMap<Token, Lease>>,
    disabled: BTreeSet<Key>,
    done: BTreeMap<(Key, Text), Time>,
    /// The marks that were done when a live lease was granted. A shared holder may finish one later
    /// in the same commit.
    done_at_grant: BTreeMap<Token, Vec<Text>>,
    remember: BTreeMap<Token, Duration>,
    triggered_runs: BTreeSet<Text>,
    finished_runs: BTreeSet<Text>,
}

impl Ledger {
    pub fn add(&mut self, event: &Event) {
        assert!(event.revision > self.revision, "revisions must rise: {event:?}");
        self.revision = event.revision;
        let key = event.key.clone();
        match (event.kind, event.once.clone()) {
            (EventKind::Disabled, _) => drop(self.disabled.insert(key.clone())),
            (EventKind::Enabled, _) => assert!(self.disabled.remove(&key)),
            (EventKind::Forgotten, Some(mark)) => {
                assert!(self.done.remove(&(key.clone(), mark)) > Some(event.time));
            }
            (EventKind::Released, Some(mark)) => {
                let span = event.lease.as_ref().and_then(|lease| self.remember.get(&lease.token));
                let until = span.map_or(Time::NEVER, |span| event.time + *span);
                let done = self.done.entry((key.clone(), mark)).or_default();
                // Shared holders that began together may all succeed.
                let is_shared = event.lease.as_ref().is_some_and(|one| one.mode == Mode::Shared);
                assert!(is_shared || *done <= event.time, "a mark succeeded twice: {event:?}");
                *done = until.max(*done);
            }
            (EventKind::Triggered, _) => {
                let is_new = self.triggered_runs.insert(event.run_id.clone().unwrap());
                assert!(is_new, "a run was triggered twice: {event:?}");
            }
            _ => {}
        }
        let Some(lease) = &event.lease else { return };
        let holders = self.holders.entry(key).or_default();
        if event.kind == EventKind::Acquired {
            assert_eq!(lease.token, event.revision, "a token is its event's revision");
            assert!(!self.disabled.contains(&event.key), "a disabled key was granted: {event:?}");
            let shares = |other: &Lease| other.mode == Mode::Shared && lease.mode == Mode::Shared;
            assert!(holders.values().all(shares), "exclusion: {event:?} beside {holders:?}");
            let done = self
                .done
                .iter()
                .filter(|((of, _), until)| *of == event.key && **until > event.time);
            self.done_at_grant
                .insert(lease.token, done.map(|((_, mark), _)| mark.clone()).collect());
        } else {
            assert!(holders.contains_key(&lease.token), "an event after the end: {event:?}");
        }
        if event.kind == EventKind::Expired && lease.state == LeaseState::Ended {
            assert!(lease.expires <= event.time, "expired early: {event:?}");
        }
        // A run that was given back ends without its id, and may start again.
        let was_cooling =
            holders.get(&lease.token).is_some_and(|last| last.state == LeaseState::Cooling);
        let ends_run = event.kind == EventKind::Released && !was_cooling;
        if let Some(run) = event.run_id.clone().filter(|_| ends_run) {
            assert!(self.finished_runs.insert(run), "a run ran twice: {event:?}");
        }
        if lease.state == LeaseState::Ended {
            holders.remove(&lease.token);
            self.done_at_grant.remove(&lease.token);
        } else {
            holders.insert(lease.token, lease.clone());
        }
    }

    /// A stored mark must last for as long as any success has asked.
    pub fn compare_mark(&self, key: &Key, mark: &Text, until: Time) {
        let promised = self.done.get(&(key.clone(), mark.clone()));
        assert!(promised <= Some(&until), "a done mark was shortened: {mark} on {key:?}");
    }

    /// The events must give exactly the stored holders, and those must respect their own terms.
    pub fn compare(&mut self, key: &Key, record: &Record) {
        let watched = self.holders.get(key).into_iter().flat_map(BTreeMap::values);
        let stored = record.holders.iter().map(|holder| (holder.lease.token, holder.lease.state));
        assert!(
            watched.map(|lease| (lease.token, lease.state)).eq(stored),
            "Watch differs on {record:?}"
        );
        // A run may end once more for each retry. The jobs' own properties bound those.
        for run in record.job.iter().flat_map(|job| &job.runs).filter(|run| run.retry_at.is_some())
        {
            self.finished_runs.remove(&run.id);
        }
        for holder in &record.holders {
            let limit = holder.limit.map_or(usize::MAX, |limit| limit as usize);
            assert!(record.holders.len() <= limit, "over a semaphore's limit: {record:?}");
            assert!(
                holder.max_until.is_none_or(|end| holder.lease.expires <= end)
                    || record.stopping_run().is_some(),
                "past max_hold: {holder:?}"
            );
            if let Some(once) =
                holder.once.as_ref().filter(|_| holder.lease.state == LeaseState::Held)
            {
                let was_done = self.done_at_grant[&holder.lease.token].contains(&once.mark);
                assert!(!was_done, "done work was granted: {holder:?}");
                self.remember.extend(once.remember.map(|span| (holder.lease.token, span)));
            }
        }
    }
}
