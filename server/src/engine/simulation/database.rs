//! A model of the SQL functions `load_keys` and `commit_round`. It checks each commit that it
//! takes.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    time::Duration,
};

use super::roster::{Bug, Heartbeat, HeartbeatReply, Roster};
use crate::{
    limits,
    rules::{tests::Ledger, *},
    store::{Commit, Committed, Load, Loaded},
};

#[derive(Clone, Default)]
struct Row {
    version: Revision,
    /// The record as it is stored: with the renewals apart, and revisions relative to the version.
    stored: (Record, Renewals),
    record: Record,
    line: Vec<Waiter>,
    reserved: Option<(ServerId, Time)>,
}

#[derive(Clone, Default)]
pub struct Tables {
    pub revision: Revision,
    swept: Revision,
    pub roster: Roster,
    /// The base of each commit, in order.
    commits: Vec<Revision>,
    keys: BTreeMap<Key, Row>,
    /// Each mark and memo comes with the version of the key that wrote it.
    marks: BTreeMap<(Key, Text), (Time, Revision)>,
    memos: BTreeMap<(Key, LeaseId), (Memo, Revision)>,
    ledger: Ledger,
}

#[derive(Default)]
pub struct Database {
    pub tables: Tables,
    /// Planted bugs.
    pub ignores_versions: bool,
    pub bug: Option<Bug>,
    /// For each server: since when it has been alive without a break, and until when.
    alive: BTreeMap<i64, (Time, Time)>,
    /// `highest_token`, `rewound` and `restores` survive rewinds.
    highest_token: Token,
    pub rewound: Time,
    pub restores: usize,
    /// Keys whose line a waiter has just joined and left within one commit, so that no row showed it.
    pub briefly_wanted: Vec<Key>,
}

/// A [`Commit`] on the wire, where it outlives its round.
pub struct Statement {
    server: ServerId,
    /// When the round read its lines. It could not see a server that came alive after that.
    read_at: Time,
    header: Commit<'static>,
    /// Each lock with its group, its deadline, and how long to reserve it on a conflict.
    changes: Vec<(Lock, usize, Time, Option<Duration>)>,
    events: Vec<(usize, Event)>,
}

impl Statement {
    pub fn new(server: ServerId, commit: Commit, loaded_at: Option<Time>) -> Self {
        let changes = commit
            .changes
            .iter()
            .map(|one| (one.lock.clone(), one.group, one.deadline, one.reserve));
        let events =
            commit.events.iter().flatten().map(|(group, event)| (*group, (*event).clone()));
        let Commit { decided, paused_until, loaded, revisions, .. } = commit;
        let header = Commit {
            decided,
            paused_until,
            loaded,
            revisions,
            changes: Vec::new(),
            events: Vec::new(),
        };
        Self {
            server,
            read_at: loaded_at.unwrap_or(decided),
            header,
            changes: changes.collect(),
            events: events.collect(),
        }
    }
}

impl Database {
    /// Extends the server's life, and returns the time until which the server is alive.
    pub fn keep_alive(&mut self, server: ServerId, clock: Time, at_most: Time) -> Time {
        let (since, until) = self.alive.entry(server.0).or_default();
        *since = if *until > clock { *since } else { clock };
        *until = at_most.min(clock + limits::SERVER_LIFE).max(clock).max(*until);
        *until
    }

    pub fn rewind(&mut self, backup: Tables, clock: Time, pause: Duration) {
        self.tables = backup;
        self.tables.roster.notice_restore(clock, pause);
        (self.rewound, self.restores) = (clock, self.restores + 1);
    }

    pub fn promote(&mut self, standby: Tables, clock: Time, pause: Duration) {
        self.tables = standby;
        self.tables.roster.notice_promotion(self.tables.revision, clock, pause);
        self.rewound = clock;
    }

    pub fn heartbeat(
        &mut self,
        heartbeat: &Heartbeat,
        clock: Time,
        pause: Duration,
    ) -> HeartbeatReply {
        let answer = self.tables.roster.heartbeat(heartbeat, clock, pause, self.bug);
        if answer.found_a_loss {
            self.rewound = clock;
        }
        answer
    }

    pub fn has_commit(&self, base: Revision) -> bool {
        self.tables.commits.binary_search(&base).is_ok()
    }

    pub fn version(&self, key: &Key) -> Revision {
        self.tables.keys.get(key).map_or_else(Revision::default, |row| row.version)
    }

    pub fn first_token(&self, key: &Key) -> Option<Token> {
        Some(self.tables.keys.get(key)?.record.holders.first()?.lease.token)
    }

    pub fn latest_run(&self, key: &Key) -> Option<Text> {
        Some(self.tables.keys.get(key)?.record.job.as_ref()?.runs.last()?.id.clone())
    }

    /// The keys that someone holds or wants. A key comes with a server if only that server thinks
    /// so.
    pub fn contention(&self, clock: Time) -> impl Iterator<Item = (&Key, Option<ServerId>)> {
        self.tables.keys.iter().flat_map(move |(key, Row { record, line, .. })| {
            let is_held = record.holders.iter().any(|holder| holder.lease.expires > clock);
            let may_run =
                record.job.as_ref().is_some_and(|job| job.runners(clock).next().is_some());
            // A waiter's own server counts it as alive.
            let waiters = line.iter().map(move |waiter| {
                Some(waiter.server).filter(|&server| self.life(server).1 <= clock)
            });
            (is_held || may_run).then_some(None).into_iter().chain(waiters).map(move |by| (key, by))
        })
    }

    pub fn holders(&self) -> impl Iterator<Item = (&Key, &Holder)> {
        let rows = self.tables.keys.iter();
        rows.flat_map(|(key, row)| row.record.holders.iter().map(move |holder| (key, holder)))
    }

    pub fn living_waiters(&self, clock: Time) -> impl Iterator<Item = &Waiter> {
        let waiters = self.tables.keys.values().flat_map(|row| &row.line);
        waiters.filter(move |one| self.life(one.server).1 > clock)
    }

    pub fn due(&self, clock: Time) -> Vec<Key> {
        let is_due = |row: &Row| row.record.next_change().min(row.record.idle_at()) <= clock;
        self.tables.keys.iter().filter(|(_, row)| is_due(row)).map(|(key, _)| key.clone()).collect()
    }

    /// The keys that have a line, each with its dead waiters.
    pub fn lines(&self, clock: Time) -> Vec<(Key, Vec<LeaseId>)> {
        let lines = self.tables.keys.iter().filter(|(_, row)| !row.line.is_empty());
        let is_dead = |waiter: &&Waiter| self.life(waiter.server).1 <= clock;
        lines
            .map(|(key, row)| {
                (key.clone(), row.line.iter().filter(is_dead).map(|one| one.id).collect())
            })
            .collect()
    }

    /// Reads a shorter front of each line and fewer keys than the store does, so that the
    /// simulation often meets both limits.
    pub fn load(&self, server: ServerId, load: &Load, clock: Time) -> Loaded {
        const FRONT: usize = 2;
        let lock = |(index, key): (usize, &Key)| {
            let mut row = self.tables.keys.get(key).cloned().unwrap_or_default();
            for waiter in &mut row.line {
                waiter.alive_until =
                    if waiter.server == server { Time::NEVER } else { self.life(waiter.server).1 };
            }
            let front: Vec<_> = row
                .line
                .iter()
                .filter(|one| one.alive_until > clock)
                .take(FRONT)
                .cloned()
                .collect();
            let truncated = front.len() == FRONT && row.line.len() > FRONT;
            row.line.retain(|waiter| load.ids.contains(&(index, waiter.id)));
            let mut lock = Lock::stored(key.clone(), row.version, row.stored.0, row.stored.1);
            lock.line = Line::new(front, truncated, row.line);
            let is_newer =
                |version| load.newer_than.iter().any(|&(at, after)| at == index && version > after);
            for ((of, name), &(done_until, version)) in &self.tables.marks {
                if of == key && (is_newer(version) || load.marks.contains(&(index, name.clone()))) {
                    lock.marks.insert(name.clone(), Mark { done_until, ..Mark::default() });
                }
            }
            for ((of, id), &(memo, version)) in &self.tables.memos {
                if of == key && (is_newer(version) || load.ids.contains(&(index, *id))) {
                    lock.memos.insert(*id, memo);
                }
            }
            lock
        };
        Loaded {
            clock,
            paused_until: self.tables.roster.paused_until,
            revision: self.tables.revision,
            locks: load.keys.iter().enumerate().map(lock).take(load.required.max(2)).collect(),
        }
    }

    pub fn commit(&mut self, statement: Statement, clock: Time) -> Committed {
        let Statement { server, read_at, header, changes, events } = statement;
        if clock < header.decided || header.paused_until != self.tables.roster.paused_until {
            return Committed::DecideAgain;
        }
        let (mut conflicts, mut blocked) = (BTreeSet::new(), BTreeSet::new());
        for (lock, group, deadline, _) in &changes {
            let row = self.tables.keys.get(&lock.key);
            if row
                .and_then(|row| row.reserved)
                .is_some_and(|(by, until)| by != server && until > clock)
            {
                blocked.insert(*group);
            }
            let came_and_went =
                row.is_none() && header.loaded.is_some_and(|at| self.tables.swept > at);
            let changed = self.version(&lock.key) != lock.version && !self.ignores_versions;
            if changed || came_and_went || clock >= *deadline || blocked.contains(group) {
                conflicts.insert(*group);
            }
        }
        let base = Revision(clock.0.max(self.tables.revision.0 + 1));
        self.tables.revision = Revision(base.0 + header.revisions as i64);
        self.tables.commits.push(base);
        for (_, mut event) in events.into_iter().filter(|(group, _)| !conflicts.contains(group)) {
            event.resolve(base);
            self.tables.ledger.add(&event);
            if event.kind == EventKind::Acquired {
                assert!(event.revision > self.highest_token, "tokens must rise: {event:?}");
                self.highest_token = event.revision;
            }
        }
        let rows = changes.iter().filter_map(|(lock, ..)| self.tables.keys.get(&lock.key));
        let waiters: Vec<_> =
            rows.flat_map(|row| &row.line).map(|one| (one.id, one.ticket)).collect();
        // A waiter may disconnect and come back, even within this commit.
        let memos = changes.iter().flat_map(|(lock, ..)| &lock.memos);
        let disconnected = memos.filter_map(|(&id, memo)| match memo.note {
            Note::Disconnected { ticket, .. } if memo.changed => Some((id, ticket)),
            _ => None,
        });
        let tickets: Vec<_> = waiters.into_iter().chain(disconnected).collect();
        for (lock, group, _, reserve) in changes {
            if !conflicts.contains(&group) {
                self.write(lock, &tickets, base, read_at..clock);
            } else if let Some(row) = self.tables.keys.get_mut(&lock.key)
                && let Some(span) = reserve
                && !blocked.contains(&group)
            {
                row.reserved = Some((server, clock + span));
            }
        }
        Committed::Done { clock, base, conflicts: conflicts.into_iter().collect() }
    }

    fn write(
        &mut self,
        mut lock: Lock,
        tickets: &[(LeaseId, Revision)],
        base: Revision,
        span: Range<Time>,
    ) {
        let before = self.tables.keys.remove(&lock.key).unwrap_or_default();
        let stored = match lock.renewals_to_store() {
            Some(renewals) => (before.stored.0, renewals.clone()),
            None => (lock.record.clone(), Renewals::new()),
        };
        lock.record.resolve(base);
        let read_back = Lock::stored(lock.key.clone(), base, stored.0.clone(), stored.1.clone());
        assert!(self.ignores_versions || read_back.record == lock.record, "stored wrong: {lock:?}");
        let mut line = before.line.clone();
        for (id, waiter) in lock.line.changes() {
            if waiter.is_none() && line.iter().all(|other| other.id != id) {
                self.briefly_wanted.push(lock.key.clone());
            }
            line.retain(|other| other.id != id);
            line.extend(waiter.cloned());
        }
        line.iter_mut().for_each(|waiter| waiter.ticket.resolve(base));
        line.sort_by_key(|waiter| waiter.ticket);
        if !self.ignores_versions {
            assert_eq!(line.len(), lock.record.waiting as usize, "miscounted: {lock:?}");
            self.tables.ledger.compare(&lock.key, &lock.record);
            self.check_order(&before.line, &line, &lock, tickets, base, span);
        }
        for (name, mark) in lock.marks.iter().filter(|(_, mark)| mark.changed) {
            let row = self.tables.marks.entry((lock.key.clone(), name.clone())).or_default();
            *row =
                (if mark.forgotten { mark.done_until } else { mark.done_until.max(row.0) }, base);
            self.tables.ledger.compare_mark(&lock.key, name, row.0);
        }
        for (&id, &(mut memo)) in lock.memos.iter().filter(|(_, memo)| memo.changed) {
            memo.note.resolve(base);
            self.tables
                .memos
                .insert((lock.key.clone(), id), (Memo { changed: false, ..memo }, base));
        }
        if lock.is_deleted {
            self.tables.swept = base;
        } else {
            self.tables.keys.insert(
                lock.key,
                Row { version: base, stored, record: lock.record, line, reserved: None },
            );
        }
    }

    /// Nobody may be granted a key before an earlier waiter whose server was alive throughout.
    /// `tickets` are those that callers had for any of the commit's keys.
    fn check_order(
        &self,
        before: &[Waiter],
        after: &[Waiter],
        lock: &Lock,
        tickets: &[(LeaseId, Revision)],
        base: Revision,
        span: Range<Time>,
    ) {
        let was_disconnected = |id| {
            matches!(
                lock.memos.get(&id),
                Some(Memo { note: Note::Disconnected { .. }, changed: true, .. })
            )
        };
        for holder in
            lock.record.holders.iter().filter(|one| one.lease.token > base && one.run_id.is_none())
        {
            let own = tickets.iter().filter(|(id, _)| *id == holder.id).map(|one| one.1).min();
            for ahead in before.iter().filter(|one| own.is_none_or(|own| one.ticket < own)) {
                let (since, until) = self.life(ahead.server);
                let still_waits =
                    after.iter().any(|one| (one.id, one.ticket) == (ahead.id, ahead.ticket));
                let was_alive = since < span.start && until > span.end;
                let was_there = was_alive && !was_disconnected(ahead.id);
                assert!(!(still_waits && was_there), "order: {holder:?} passed {ahead:?}");
            }
        }
    }

    pub fn assert_live(&self, belief: &Grant, clock: Time) {
        if self.ignores_versions || belief.lease.acquired <= self.rewound {
            return;
        }
        let holders =
            self.tables.keys.get(&belief.key).into_iter().flat_map(|row| &row.record.holders);
        let lease =
            holders.map(|holder| &holder.lease).find(|lease| lease.token == belief.lease.token);
        assert!(
            lease.is_some_and(|lease| lease.expires > clock),
            "the holder did not know first: {belief:?}"
        );
    }

    pub fn assert_clean(&self) {
        for (key, row) in &self.tables.keys {
            assert!(
                row.record.job.is_some() && !row.record.in_use(),
                "{key:?} is left: {:?}",
                row.record
            );
        }
    }

    fn life(&self, server: ServerId) -> (Time, Time) {
        self.alive.get(&server.0).copied().unwrap_or_default()
    }
}
