//! Counts the rows in line that this server's waiters for several keys have beyond their first.
//! A waiter who has left counts until its give-back ends.

use std::collections::HashMap;

use crate::rules::Attempt;

#[derive(Debug, Default)]
pub(super) struct ExtraRows {
    by_waiter: HashMap<Attempt, usize>,
    total: usize,
}

impl ExtraRows {
    pub fn total(&self) -> usize {
        self.total
    }

    pub fn has(&self, waiter: Attempt) -> bool {
        self.by_waiter.contains_key(&waiter)
    }

    pub fn count(&mut self, waiter: Attempt, rows: usize) {
        self.forget(waiter);
        if rows > 1 {
            self.by_waiter.insert(waiter, rows - 1);
            self.total += rows - 1;
        }
    }

    pub fn forget(&mut self, waiter: Attempt) {
        self.total -= self.by_waiter.remove(&waiter).unwrap_or(0);
    }
}
