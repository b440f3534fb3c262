//! The least that can drive the rules: one server, no conflicts, and a commit for each command.

use std::collections::{BTreeMap, BTreeSet};

use super::Ledger;
use crate::rules::*;

pub const MAX_WAITERS: u32 = 4;

#[derive(Default)]
pub struct World {
    pub now: Time,
    pub paused_until: Time,
    /// The rows in line that waiters may have beyond their first, and how many of those are reserved.
    pub extra_rows: Option<(usize, usize)>,
    pub locks: BTreeMap<Key, Lock>,
    /// The Acquires that are in line, oldest first.
    pub waiting: Vec<Command>,
    revision: Revision,
    ledger: Ledger,
    lines: BTreeMap<Key, BTreeSet<LeaseId>>,
    /// The order in which waiters came. One that is back from being cut off keeps its turn.
    turns: BTreeMap<LeaseId, usize>,
    arrivals: usize,
}

pub struct Step {
    pub result: Result<Reply, Refusal>,
    pub events: Vec<Event>,
    pub wrote: bool,
}

impl World {
    pub fn apply(&mut self, command: &Command) -> Step {
        let (most, headroom_rows) = self.extra_rows.unwrap_or((1000, 0));
        let line_limits = LineLimits {
            waiters_per_key: MAX_WAITERS,
            rows: most - self.rows_taken(),
            headroom_rows,
        };
        let take = |key: &Key| self.locks.remove(key).unwrap_or_else(|| Lock::absent(key.clone()));
        let context = Context::new(self.now, ServerId(1), self.paused_until, line_limits);
        let mut batch = Batch::new(context, command.keys().iter().map(take).collect());
        let mut result = batch.apply(command);

        let Batch { context: Context { mut events, tickets, .. }, locks, .. } = batch;
        let base = Revision(self.now.0.max(self.revision.0 + 1));
        self.revision = Revision(base.0 + events.len().max(tickets) as i64);
        match &mut result {
            Ok(reply) => reply.resolve(base),
            Err(refusal) => refusal.resolve(base),
        }
        for event in &mut events {
            event.resolve(base);
            self.ledger.add(event);
            if event.kind == EventKind::Acquired && event.run_id.is_none() {
                let turn = |id: &LeaseId| self.turns.get(id).copied().unwrap_or(usize::MAX);
                let mine = turn(&command.ask().unwrap().id);
                let mut line = self.lines.get(&event.key).into_iter().flatten();
                assert!(line.all(|other| turn(other) >= mine), "jumped the line: {command:?}");
            }
        }
        let wrote = locks.iter().any(|lock| lock.changed);
        for mut lock in locks {
            if let (Command::NextRun { offer, .. }, Ok(Reply::Idle(outlook))) = (command, &result)
                && outlook.steady.is_some()
            {
                let sighted = lock.record.steady_runners().filter(|(id, _)| *id == offer.id);
                sighted.for_each(|(_, polled)| *polled = self.now);
            }
            let json = serde_json::to_string(&lock.record).unwrap();
            let mut stored: Record = serde_json::from_str(&json).unwrap();
            assert_eq!(stored, lock.record, "a record must survive storage");
            stored.resolve(base);
            self.ledger.compare(&lock.key, &stored);
            for (name, mark) in lock.marks.iter().filter(|(_, mark)| mark.changed) {
                self.ledger.compare_mark(&lock.key, name, mark.done_until);
            }
            // They outlive the key's row.
            let outlived = lock.is_deleted.then(|| (lock.marks.clone(), lock.memos.clone()));
            lock.committed(base);
            if let Some(rows) = outlived {
                (lock.marks, lock.memos) = rows;
            }
            let line = self.lines.entry(lock.key.clone()).or_default();
            line.extend(command.ask().map(|ask| ask.id));
            line.retain(|&id| lock.line.get(id).is_some());
            assert!(
                lock.line.is_all_with(ServerId(1), lock.record.waiting),
                "miscounted: {lock:?}"
            );
            self.locks.insert(lock.key.clone(), lock);
        }
        if tickets > 0 {
            self.arrivals += 1;
            self.turns.insert(command.ask().unwrap().id, self.arrivals);
        }
        assert!(self.rows_taken() <= most, "too many rows in line: {command:?}");
        Step { result, events, wrote }
    }

    fn rows_taken(&self) -> usize {
        let rows = self.lines.values().flatten();
        rows.clone().count() - rows.collect::<BTreeSet<_>>().len()
    }

    /// Applies a caller's command, and keeps it if it has to wait.
    pub fn call(&mut self, mut command: Command) -> Step {
        let step = self.apply(&command);
        if let Command::GiveBack { call_id, .. } = command {
            self.waiting.retain(|waiting| waiting.ask().unwrap().call_id != call_id);
        } else if let (Command::Acquire(acquire), Ok(Reply::Waiting(_, lines))) =
            (&mut command, &step.result)
        {
            acquire.lines_joined = lines.len();
            self.waiting.push(command);
        }
        step
    }

    /// Asks for all who wait, newest first so that only the rules can keep them in order, until
    /// nothing changes. Returns those that were answered.
    pub fn serve(&mut self) -> Vec<(Command, Step)> {
        let mut answered = Vec::new();
        let mut place = self.waiting.len();
        while place > 0 {
            place -= 1;
            let step = self.apply(&self.waiting[place].clone());
            if !matches!(step.result, Ok(Reply::Waiting(..))) {
                answered.push((self.waiting.remove(place), step));
                place = self.waiting.len();
            }
        }
        answered
    }
}
