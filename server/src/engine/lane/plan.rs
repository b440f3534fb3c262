//! The start of a round: for each of its keys, whether to guess or to load.

use std::{collections::HashMap, time::Instant};

use super::{Lane, guesses::Bet};
use crate::{
    engine::call::Call,
    rules::{Attempt, Command, Key, Lock, Time},
    store::Load,
};

/// Calls and their keys, before the load.
#[derive(Debug)]
pub struct Plan {
    pub(super) calls: Vec<Attempt>,
    pub(super) keys: Vec<Planned>,
    load: Option<Load>,
}

impl Plan {
    /// What to read before deciding, if anything.
    pub fn take_load(&mut self) -> Option<Load> {
        self.load.take()
    }

    pub fn calls(&self) -> Vec<Attempt> {
        self.calls.clone()
    }
}

#[derive(Debug)]
pub(super) struct Planned {
    pub key: Key,
    pub guess: Option<Lock>,
    /// What guessing would rest on. None if no guess would do.
    pub bet: Option<Bet>,
    pub is_loaded: bool,
}

impl Lane {
    /// Only once the round before has settled or failed.
    pub fn plan(&mut self, now: Instant) -> Option<Plan> {
        let calls = self.take_calls(now);
        if calls.is_empty() {
            return None;
        }
        let clock = self.guesses.clock(now).map(|(time, _)| time);
        let (mut keys, mut places) =
            (Vec::<Planned>::with_capacity(calls.len()), HashMap::with_capacity(calls.len()));
        for call in calls.iter().map(|id| &self.calls[id]) {
            for key in call.command.keys() {
                let place = *places.entry(key.clone()).or_insert_with(|| {
                    let guess = self.guesses.take(key);
                    let bet = match guess {
                        Some(_) => Some(Bet::Untouched),
                        None => self.lines.version(key).is_none().then_some(Bet::Absent),
                    };
                    keys.push(Planned { key: key.clone(), guess, bet, is_loaded: false });
                    keys.len() - 1
                });
                let Planned { guess, bet, .. } = &mut keys[place];
                let needed = clock.and_then(|time| bet_for(call, guess.as_ref(), time));
                *bet = bet.zip(needed).map(|(before, needed)| before.max(needed));
            }
        }
        for one in &mut keys {
            one.is_loaded = one.bet.is_none_or(|bet| !self.guesses.is_worth(bet));
        }
        let mut load = None;
        if keys.iter().any(|one| one.is_loaded) {
            keys.iter_mut().for_each(|one| one.is_loaded |= one.guess.is_none());
            load = Some(self.load_for(&calls, &keys, now));
        }
        Some(Plan { calls, keys, load })
    }

    fn load_for(&self, calls: &[Attempt], keys: &[Planned], now: Instant) -> Load {
        let keys: Vec<_> =
            keys.iter().filter(|one| one.is_loaded).map(|one| one.key.clone()).collect();
        let places: HashMap<_, usize> = keys.iter().zip(0..).collect();
        let (mut ids, mut marks) = (Vec::new(), Vec::new());
        for command in calls.iter().map(|id| &self.calls[id].command) {
            for &place in command.keys().iter().filter_map(|key| places.get(key)) {
                ids.extend(command.ids().map(|id| (place, id)));
                marks.extend(command.mark().map(|mark| (place, mark.clone())));
            }
        }
        ids.sort_unstable();
        ids.dedup();
        marks.sort_unstable();
        marks.dedup();
        // Those in line know their marks and memos as of the version that they last saw.
        let news =
            keys.iter().zip(0..).filter_map(|(key, at)| Some((at, self.lines.version(key)?)));
        let required = match &self.calls[&calls[0]] {
            // It may be too large for this database, and would be tried for ever.
            first if first.is_give_back() && now > first.give_up => 1,
            first => first.command.keys().iter().filter(|key| places.contains_key(key)).count(),
        };
        Load { news: news.collect(), keys, required, ids, marks }
    }
}

/// A guess will do if it has all that the call must know, and the call will probably write all its
/// keys, so that the commit verifies them.
fn bet_for(call: &Call, guess: Option<&Lock>, now: Time) -> Option<Bet> {
    let newcomer = match guess {
        Some(lock) => (lock.record.memos_until <= now).then_some(Bet::Untouched),
        None => Some(Bet::Absent),
    };
    match &call.command {
        _ if call.must_load => None,
        Command::Acquire(_) => newcomer,
        Command::Claim { keys, count, .. } => newcomer.filter(|_| *count >= keys.len()),
        Command::Renew { id, .. } | Command::Release(crate::rules::Release { id, .. }) => {
            guess?.record.position(*id).map(|_| Bet::StillHeld)
        }
        Command::GiveBack { .. } => guess.map(|_| Bet::Untouched),
        _ => None,
    }
}
