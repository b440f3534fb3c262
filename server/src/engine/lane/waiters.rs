//! An index of this server's waiters by key. It tells which of them a change to a key concerns.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::Instant,
};

use crate::{
    engine::call::Call,
    rules::{CallId, Head, Key, LeaseId, Lock, Note, Revision, Text, Time},
};

/// This server's waiters for one key.
#[derive(Debug, Default)]
struct Awaited {
    /// The key's version when the lane last saw it. `calls_to_wake` has seen all its marks and memos up to
    /// then.
    version: Revision,
    /// The waiters that have a row in the key's line, by ticket.
    tickets: BTreeSet<(Revision, CallId)>,
    /// The waiters that want this key among others, and stand in only some of their keys' lines, to
    /// stay within `limits::EXTRA_ROWS`.
    partial: BTreeSet<(Revision, CallId)>,
    ids: HashMap<LeaseId, CallId>,
    marks: BTreeMap<Text, BTreeSet<(Revision, CallId)>>,
    /// When time alone may change the key, so that it must be loaded again.
    wake: Option<Instant>,
}

#[derive(Debug, Default)]
pub(super) struct Waiters {
    keys: HashMap<Key, Awaited>,
    wakes: BTreeSet<(Instant, Key)>,
    count: usize,
}

impl Waiters {
    pub fn count(&self) -> usize {
        self.count
    }

    /// The key's version when the lane last saw it. None if no call on this server waits for the
    /// key.
    pub fn version(&self, key: &Key) -> Option<Revision> {
        self.keys.get(key).map(|awaited| awaited.version)
    }

    pub fn versions(&self) -> impl Iterator<Item = (&Key, Revision)> {
        self.keys.iter().map(|(key, awaited)| (key, awaited.version))
    }

    /// Adds a waiter. Returns the earlier call with the same lease id, if one waits on this server.
    pub fn join(&mut self, call: &Call) -> Option<CallId> {
        let (command, ask, ticket) = (&call.command, call.command.ask()?, call.ticket?);
        let mut duplicate = None;
        for key in &call.lines {
            self.keys.entry(key.clone()).or_default().tickets.insert((ticket, ask.call_id));
        }
        for key in command.keys() {
            let awaited = self.keys.entry(key.clone()).or_default();
            if call.lines.len() < command.keys().len() {
                awaited.partial.insert((ticket, ask.call_id));
            }
            duplicate = awaited.ids.insert(ask.id, ask.call_id).or(duplicate);
            if let Some(mark) = command.mark() {
                awaited.marks.entry(mark.clone()).or_default().insert((ticket, ask.call_id));
            }
        }
        self.count += 1;
        duplicate
    }

    pub fn leave(&mut self, call: &Call) {
        let command = &call.command;
        let Some((ask, ticket)) = command.ask().zip(call.ticket) else { return };
        for key in command.keys() {
            let Some(awaited) = self.keys.get_mut(key) else { continue };
            awaited.tickets.remove(&(ticket, ask.call_id));
            awaited.partial.remove(&(ticket, ask.call_id));
            if awaited.ids.get(&ask.id) == Some(&ask.call_id) {
                awaited.ids.remove(&ask.id);
            }
            if let Some(mark) = command.mark()
                && let Some(calls) = awaited.marks.get_mut(mark)
            {
                calls.remove(&(ticket, ask.call_id));
                if calls.is_empty() {
                    awaited.marks.remove(mark);
                }
            }
            if awaited.tickets.is_empty() && awaited.partial.is_empty() {
                self.wake_at(key, None);
                self.keys.remove(key);
            }
        }
        self.count -= 1;
    }

    /// Notes the key's version, and returns the waiters that should be decided again because they
    /// may have to stop waiting: the key is disabled, their row is gone, the work of their `once`
    /// mark is done, or a Release has withdrawn their lease id. The rules then give each its
    /// answer.
    pub fn calls_to_wake(&mut self, lock: &Lock, now: Time) -> Vec<CallId> {
        let Some(awaited) = self.keys.get_mut(&lock.key) else { return Vec::new() };
        awaited.version = lock.version;
        let all = awaited.tickets.iter().copied();
        let mut calls: Vec<_> = match lock.line.head() {
            _ if lock.record.disabled.is_some() => all.chain(awaited.partial.clone()).collect(),
            Head::Nobody => all.collect(),
            Head::Waiter(head) => all
                .take_while(|(ticket, _)| *ticket <= head.ticket)
                .filter(|(_, call_id)| *call_id != head.call_id)
                .collect(),
            Head::Unknown => Vec::new(),
        };
        let done = lock.marks.keys().filter(|mark| lock.is_done(mark, now));
        calls.extend(done.filter_map(|mark| awaited.marks.get(mark)).flatten());
        let noted =
            lock.memos.keys().copied().filter(|&id| lock.note(id, now) == Some(Note::Withdrawn));
        let ended = lock.record.ended.iter(now).map(|(id, _)| id);
        let withdrawn = noted.chain(ended).filter_map(|id| awaited.ids.get(&id));
        calls.into_iter().map(|(_, call_id)| call_id).chain(withdrawn.copied()).collect()
    }

    pub fn wake_at(&mut self, key: &Key, wake: Option<Instant>) {
        let Some(awaited) = self.keys.get_mut(key) else { return };
        if let Some(before) = std::mem::replace(&mut awaited.wake, wake) {
            self.wakes.remove(&(before, key.clone()));
        }
        self.wakes.extend(wake.map(|wake| (wake, key.clone())));
    }

    pub fn next_wake(&self) -> Option<Instant> {
        self.wakes.first().map(|(wake, _)| *wake)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Key> {
        let (_, key) = self.wakes.first().filter(|(wake, _)| *wake <= now)?.clone();
        self.wake_at(&key, None);
        Some(key)
    }
}
