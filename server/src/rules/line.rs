//! The part of a key's line that a decision needs: its front, and the rows asked for by id.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{CallId, LeaseId, Mode, Revision, ServerId, Text, Time};

/// The serde names are the storage format, as in `record`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Waiter {
    pub id: LeaseId,
    /// Orders the line. A call for several keys has one ticket for them all, so the oldest
    /// waiter is first for each of its keys, and no circle of waiters can form.
    #[serde(skip)]
    pub ticket: Revision,
    /// The server that holds the call. No other grants to it.
    pub server: ServerId,
    /// When that server counts as dead, unless it is heard from again.
    #[serde(skip)]
    pub alive_until: Time,
    /// The call that owns the row. Only that call may give the row back.
    #[serde(rename = "attempt")]
    pub call_id: CallId,
    pub owner: Text,
    pub mode: Mode,
    pub since: Time,
}

#[derive(Debug, PartialEq)]
pub enum Head<'a> {
    Nobody,
    Waiter(&'a Waiter),
    /// All who were read have left, and there may be more.
    Unknown,
}

#[derive(Clone, Debug, Default)]
pub struct Line {
    /// The first live waiters, in order, with no gaps.
    front: VecDeque<Waiter>,
    /// Whether live waiters may stand behind `front`.
    truncated: bool,
    /// Known rows that are dead, or behind the front.
    others: Vec<Waiter>,
    /// The ids whose rows must be written or deleted.
    touched: Vec<LeaseId>,
}

impl Line {
    pub fn new(front: Vec<Waiter>, truncated: bool, mut others: Vec<Waiter>) -> Self {
        others.retain(|other| front.iter().all(|waiter| waiter.id != other.id));
        Self { front: front.into(), truncated, others, ..Self::default() }
    }

    pub fn head(&self) -> Head<'_> {
        match self.front.front() {
            Some(waiter) => Head::Waiter(waiter),
            None if self.truncated => Head::Unknown,
            None => Head::Nobody,
        }
    }

    pub fn get(&self, id: LeaseId) -> Option<&Waiter> {
        self.front.iter().chain(&self.others).find(|waiter| waiter.id == id)
    }

    /// Whether all `rows` of the line are known, and all are `server`'s.
    pub fn is_all_with(&self, server: ServerId, rows: u32) -> bool {
        !self.truncated
            && self.front.len() == rows as usize
            && self.front.iter().all(|waiter| waiter.server == server)
    }

    /// Each changed id, with its row unless it has left.
    pub fn changes(&self) -> impl Iterator<Item = (LeaseId, Option<&Waiter>)> {
        self.touched.iter().map(|&id| (id, self.get(id)))
    }

    pub(super) fn insert(&mut self, waiter: Waiter) {
        self.touch(waiter.id);
        let index = self.front.partition_point(|ahead| ahead.ticket < waiter.ticket);
        if self.truncated && index == self.front.len() {
            self.others.push(waiter);
        } else {
            self.front.insert(index, waiter);
        }
    }

    pub(super) fn remove(&mut self, id: LeaseId) -> Option<Waiter> {
        let waiter = match self.front.iter().position(|waiter| waiter.id == id) {
            Some(index) => self.front.remove(index)?,
            None => self.others.swap_remove(self.others.iter().position(|other| other.id == id)?),
        };
        self.touch(id);
        Some(waiter)
    }

    pub(super) fn committed(&mut self, base: Revision) {
        let newest = self.front.iter_mut().rev().take(self.touched.len());
        newest.chain(&mut self.others).for_each(|waiter| waiter.ticket.resolve(base));
        self.touched.clear();
    }

    fn touch(&mut self, id: LeaseId) {
        if !self.touched.contains(&id) {
            self.touched.push(id);
        }
    }
}
