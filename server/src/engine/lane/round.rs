//! The middle of a round: its calls are decided, and what they changed becomes a commit.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    time::{Duration, Instant},
};

use super::{
    Lane,
    guesses::Bet,
    plan::{Plan, Planned},
};
use crate::{
    engine::call::{Reading, Stage},
    limits,
    rules::{Attempt, Batch, Context, Head, Lock, Refusal, Reply, Revision, Room, Time},
    store::{Change, Commit, Loaded},
};

/// How old a decision may be when it commits. The time in a guessed one may lag, so it gets less.
const LOADED_LIFE: Duration = limits::COMMIT_LAG;
const GUESSED_LIFE: Duration = Duration::from_millis(250);
/// After this many lost races a call reserves its keys: briefly at first, then for longer.
const CONFLICTS_TO_RESERVE: u32 = 3;
const RESERVE_STEP: Duration = Duration::from_millis(10);
const RESERVE_MOST: Duration = Duration::from_millis(200);

/// What a group of keys needs before its calls can be answered.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Need {
    /// It was loaded, and is unchanged.
    Nothing,
    Commit,
    /// It rests on a guess that no write would verify.
    Load,
}

#[derive(Debug)]
pub(super) struct Decision {
    pub id: Attempt,
    /// The place of one of its keys.
    pub place: usize,
    pub result: Result<Reply, Refusal>,
}

#[derive(Debug)]
pub struct Round {
    pub(super) batch: Batch,
    pub(super) decisions: Vec<Decision>,
    pub(super) loaded: Option<Reading>,
    /// For each key: its group, named by one of its places.
    pub(super) groups: Vec<usize>,
    /// For each group.
    pub(super) needs: Vec<Need>,
    /// For each key: what it was guessed on, unless it was loaded.
    pub(super) bets: Vec<Option<Bet>>,
    /// For each key: the ticket at the head of its line before the round.
    pub(super) heads: Vec<Option<Revision>>,
    conflicts: Vec<u32>,
    decided: HashMap<Attempt, usize>,
    planned: HashSet<Attempt>,
    /// Waiters for several keys whose turn may have come, by ticket.
    deferred: BTreeSet<(Revision, Attempt)>,
}

impl Lane {
    /// `loaded` is the answer to the plan's load, with the instant at which that was sent.
    pub fn decide(&mut self, plan: Plan, loaded: Option<(Loaded, Instant)>, now: Instant) -> Round {
        let (mut fresh, mut reading) = (Vec::new(), None);
        if let Some((Loaded { clock, paused_until, revision, locks }, asked)) = loaded {
            self.guesses.set_clock(clock, now, paused_until);
            (fresh, reading) = (locks, Some(Reading { clock, asked, revision }));
        }
        let (time, paused_until) = self.guesses.clock(now).unwrap_or_default();
        let (wanted, mut calls) = (plan.keys.len(), plan.calls);
        let (locks, bets) = self.gather(plan.keys, fresh);
        let room =
            Room { rows: self.room.rows.saturating_sub(self.extra_rows.total()), ..self.room };
        let batch = Batch::new(Context::new(time, self.server, paused_until, room), locks);
        self.cuts = if batch.locks.len() < wanted { self.cuts + 1 } else { 0 };
        if batch.locks.len() < wanted {
            // The load was cut short. The calls from the first that lacks a key go into the next round.
            let has_keys = |id: &&Attempt| {
                let keys = self.calls.get(id).map_or(&[][..], |call| call.command.keys());
                keys.iter().all(|key| batch.place(key).is_some())
            };
            let later = calls.split_off(calls.iter().take_while(has_keys).count());
            if calls.is_empty() {
                self.too_large(later[0], now);
            }
            self.retry(&later, now);
        }

        let mut round = Round::new(batch, bets, reading, &calls);
        for id in calls {
            self.apply(id, &mut round);
            self.serve_lines_of(id, &mut round);
        }
        // Their callers may have left meanwhile, yet waiters count on the keys being looked at.
        (0..round.bets.len()).for_each(|place| self.serve_line(place, &mut round));
        // Each is decided once, after all that are ahead of it, and not once for each of its keys.
        while let Some((_, id)) = round.deferred.pop_first() {
            self.apply(id, &mut round);
            if round.is_told_to_wait(id) == Some(false) {
                self.serve_lines_of(id, &mut round);
            }
        }
        round.find_needs();
        round
    }

    /// The keys that were guessed or loaded, each with its bet if it was guessed.
    fn gather(&mut self, keys: Vec<Planned>, fresh: Vec<Lock>) -> (Vec<Lock>, Vec<Option<Bet>>) {
        let mut fresh = fresh.into_iter();
        let known = keys.into_iter().filter_map(|Planned { key, guess, bet, is_loaded }| {
            if !is_loaded {
                return Some((guess.unwrap_or_else(|| Lock::absent(key)), bet));
            }
            let Some(mut lock) = fresh.next() else {
                self.poke(&key);
                return None;
            };
            let was_right =
                lock.version == guess.as_ref().map(|one| one.version).unwrap_or_default();
            bet.into_iter().for_each(|bet| self.guesses.score(bet, was_right));
            if let Some(guess) = guess.filter(|_| was_right) {
                // The guess knows the whole line, and the load only its front.
                lock.line = guess.line;
            }
            Some((lock, None))
        });
        known.unzip()
    }

    fn apply(&mut self, id: Attempt, round: &mut Round) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        call.stage = Stage::Deciding;
        call.doubts += u32::from(!round.decided.contains_key(&id));
        let result = round.batch.apply(&call.command);
        let places: Vec<_> =
            call.command.keys().iter().filter_map(|key| round.batch.place(key)).collect();
        for &place in &places {
            round.unite(places[0], place);
            round.conflicts[place] = round.conflicts[place].max(call.conflicts);
        }
        let decision = Decision { id, place: places[0], result };
        match round.decided.get(&id) {
            Some(&earlier) => round.decisions[earlier] = decision,
            None => {
                round.decided.insert(id, round.decisions.len());
                round.decisions.push(decision);
            }
        }
    }

    fn serve_lines_of(&mut self, id: Attempt, round: &mut Round) {
        let Some(call) = self.calls.get(&id) else { return };
        let places = call.command.keys().iter().filter_map(|key| round.batch.place(key));
        Vec::from_iter(places).into_iter().for_each(|place| self.serve_line(place, round));
    }

    /// Offers the key to this server's waiters at the head of its line, within the same commit.
    fn serve_line(&mut self, place: usize, round: &mut Round) {
        let mut offered = None;
        while let Head::Waiter(head) = round.batch.locks[place].line.head()
            && head.server == self.server
            && offered != Some(head.attempt)
            && let Some(call) = self.calls.get(&head.attempt)
            && round.is_told_to_wait(head.attempt).unwrap_or(call.stage == Stage::Parked)
        {
            let id = head.attempt;
            if call.command.keys().len() > 1 {
                // Its rows in other lines were loaded only if it was planned.
                if round.planned.contains(&id) {
                    round.deferred.insert((head.ticket, id));
                }
                return;
            }
            offered = Some(id);
            self.apply(id, round);
        }
    }
}

impl Round {
    fn new(
        batch: Batch,
        bets: Vec<Option<Bet>>,
        loaded: Option<Reading>,
        calls: &[Attempt],
    ) -> Self {
        let count = batch.locks.len();
        Self {
            heads: batch.locks.iter().map(head_ticket).collect(),
            batch,
            decisions: Vec::with_capacity(calls.len()),
            loaded,
            groups: (0..count).collect(),
            needs: vec![Need::Nothing; count],
            bets,
            conflicts: vec![0; count],
            decided: HashMap::with_capacity(calls.len()),
            planned: calls.iter().copied().collect(),
            deferred: BTreeSet::new(),
        }
    }

    /// None if the call has not been decided.
    fn is_told_to_wait(&self, id: Attempt) -> Option<bool> {
        Some(matches!(self.decisions[*self.decided.get(&id)?].result, Ok(Reply::Waiting(..))))
    }

    fn group(&mut self, mut place: usize) -> usize {
        while self.groups[place] != place {
            self.groups[place] = self.groups[self.groups[place]];
            place = self.groups[place];
        }
        place
    }

    fn unite(&mut self, one: usize, other: usize) {
        let (one, other) = (self.group(one), self.group(other));
        self.groups[other] = one;
    }

    fn find_needs(&mut self) {
        for place in 0..self.bets.len() {
            let group = self.group(place);
            self.groups[place] = group;
            let need = match self.batch.locks[place].changed {
                true => Need::Commit,
                false if self.bets[place].is_some() => Need::Load,
                false => Need::Nothing,
            };
            if need > self.needs[group] {
                self.needs[group] = need;
            }
        }
    }

    /// Every call that it decided, those from the lines included.
    pub fn calls(&self) -> Vec<Attempt> {
        self.decisions.iter().map(|decision| decision.id).collect()
    }

    pub fn size(&self) -> usize {
        self.decisions.len()
    }

    pub(super) fn need(&self, place: usize) -> Need {
        self.needs[self.groups[place]]
    }

    /// What to write, if anything.
    pub fn commit(&self) -> Option<Commit<'_>> {
        let Batch { context, locks, .. } = &self.batch;
        let life = if self.loaded.is_some() { LOADED_LIFE } else { GUESSED_LIFE };
        let written =
            (0..locks.len()).filter(|&at| locks[at].changed && self.need(at) == Need::Commit);
        let most_conflicts = written.clone().map(|place| self.conflicts[place]).max()?;
        let change = |place: usize| Change {
            lock: &locks[place],
            group: self.groups[place],
            before: Time::min(locks[place].commit_before, context.now + life),
            reserve: (self.conflicts[place] >= CONFLICTS_TO_RESERVE)
                .then(|| RESERVE_STEP.saturating_mul(most_conflicts).min(RESERVE_MOST)),
        };
        let events = context.events.iter().map(|event| {
            let place = self.batch.place(&event.key).filter(|&at| self.need(at) == Need::Commit)?;
            Some((self.groups[place], event))
        });
        Some(Commit {
            decided: context.now,
            paused_until: context.paused_until,
            loaded: self.loaded.map(|reading| reading.revision),
            changes: written.map(change).collect(),
            events: events.collect(),
            revisions: context.events.len().max(context.tickets),
        })
    }
}

pub(super) fn head_ticket(lock: &Lock) -> Option<Revision> {
    match lock.line.head() {
        Head::Waiter(head) => Some(head.ticket),
        _ => None,
    }
}
