//! Step 2 of a round: for each key, whether to load it or to decide optimistically on the cache.

use std::{collections::HashMap, time::Instant};

use super::{Lane, cache::Assumption};
use crate::{
    engine::call::Call,
    rules::{CallId, Command, Key, Lock, Time},
    store::Load,
};

/// A round's calls and their keys, before the load.
#[derive(Debug)]
pub struct Plan {
    pub(super) calls: Vec<CallId>,
    pub(super) keys: Vec<PlannedKey>,
    load: Option<Load>,
}

impl Plan {
    /// What to read before deciding, if anything.
    pub fn take_load(&mut self) -> Option<Load> {
        self.load.take()
    }

    pub fn calls(&self) -> Vec<CallId> {
        self.calls.clone()
    }
}

#[derive(Debug)]
pub(super) struct PlannedKey {
    pub key: Key,
    pub cached: Option<Lock>,
    /// What the round would assume if it did not load the key. None if the key must be loaded.
    pub assumption: Option<Assumption>,
    /// Whether the plan's load includes the key.
    pub is_loaded: bool,
}

impl Lane {
    /// Starts a round, or returns None if no call is ready. The round before must have settled or
    /// failed.
    pub fn plan(&mut self, now: Instant) -> Option<Plan> {
        let calls = self.take_calls(now);
        if calls.is_empty() {
            return None;
        }
        let clock = self.cache.clock(now).map(|(time, _)| time);
        let (mut keys, mut indexes) =
            (Vec::<PlannedKey>::with_capacity(calls.len()), HashMap::with_capacity(calls.len()));
        for call in calls.iter().map(|id| &self.calls[id]) {
            for key in call.command.keys() {
                let index = *indexes.entry(key.clone()).or_insert_with(|| {
                    let cached = self.cache.take(key);
                    let assumption = match cached {
                        Some(_) => Some(Assumption::Untouched),
                        None => self.waiters.version(key).is_none().then_some(Assumption::Absent),
                    };
                    keys.push(PlannedKey {
                        key: key.clone(),
                        cached,
                        assumption,
                        is_loaded: false,
                    });
                    keys.len() - 1
                });
                let PlannedKey { cached, assumption, .. } = &mut keys[index];
                let needed = clock.and_then(|time| assumption_for(call, cached.as_ref(), time));
                // One call that needs a load outweighs all the others that name the key.
                *assumption = assumption.zip(needed).map(|(before, needed)| before.max(needed));
            }
        }
        for one in &mut keys {
            one.is_loaded =
                one.assumption.is_none_or(|assumption| !self.cache.is_reliable(assumption));
        }
        let mut load = None;
        if keys.iter().any(|one| one.is_loaded) {
            // There will be a load anyway, so do not assume that any key is absent.
            keys.iter_mut().for_each(|one| one.is_loaded |= one.cached.is_none());
            load = Some(self.load_for(&calls, &keys, now));
        }
        Some(Plan { calls, keys, load })
    }

    fn load_for(&self, calls: &[CallId], keys: &[PlannedKey], now: Instant) -> Load {
        let keys: Vec<_> =
            keys.iter().filter(|one| one.is_loaded).map(|one| one.key.clone()).collect();
        let indexes: HashMap<_, usize> = keys.iter().zip(0..).collect();
        let (mut ids, mut marks) = (Vec::new(), Vec::new());
        for command in calls.iter().map(|id| &self.calls[id].command) {
            for &index in command.keys().iter().filter_map(|key| indexes.get(key)) {
                ids.extend(command.ids().map(|id| (index, id)));
                marks.extend(command.mark().map(|mark| (index, mark.clone())));
            }
        }
        ids.sort_unstable();
        ids.dedup();
        marks.sort_unstable();
        marks.dedup();
        // A new mark or memo can end a parked call's wait: its work is done, or its lease id is
        // withdrawn. The lane has seen those up to the key's last known version, so it loads only
        // newer ones. A hand-off then costs the same however many different marks wait.
        let newer_than = keys
            .iter()
            .zip(0..)
            .filter_map(|(key, index)| Some((index, self.waiters.version(key)?)));
        // The first call's keys are loaded even past a round's size limit, so that rounds progress.
        let required = match &self.calls[&calls[0]] {
            // An old give-back may be too large for this database, and would be retried for ever.
            // If it does not fit, `too_large` splits it.
            first if first.is_give_back() && now > first.give_up_at => 1,
            first => first.command.keys().iter().filter(|key| indexes.contains_key(key)).count(),
        };
        Load { newer_than: newer_than.collect(), keys, required, ids, marks }
    }
}

/// The assumption on which the call could be decided without a load, if there is one. The cache
/// must have all that the call needs to know. The call must also be likely to write all its keys,
/// since the commit checks only the keys that it writes.
fn assumption_for(call: &Call, cached: Option<&Lock>, now: Time) -> Option<Assumption> {
    // Memos are not cached. Until `memos_until` the key may have one for this lease id.
    let for_acquire = match cached {
        Some(lock) => (lock.record.memos_until <= now).then_some(Assumption::Untouched),
        None => Some(Assumption::Absent),
    };
    match &call.command {
        _ if call.must_load => None,
        Command::Acquire(_) => for_acquire,
        Command::Claim { keys, count, .. } => for_acquire.filter(|_| *count >= keys.len()),
        Command::Renew { id, .. } | Command::Release(crate::rules::Release { id, .. }) => {
            cached?.record.position(*id).map(|_| Assumption::StillHeld)
        }
        Command::GiveBack { .. } => cached.map(|_| Assumption::Untouched),
        _ => None,
    }
}
