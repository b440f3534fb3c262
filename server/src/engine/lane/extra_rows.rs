//! A waiter for several keys has a row in each line that it stands in, and all but one are extra
//! rows. This counts a lane's extra rows, which `limits::EXTRA_ROWS` bounds. A waiter that has left
//! counts until its give-back ends.

use std::collections::HashMap;

use crate::rules::CallId;

#[derive(Debug, Default)]
pub(super) struct ExtraRows {
    by_waiter: HashMap<CallId, usize>,
    total: usize,
}

impl ExtraRows {
    pub fn total(&self) -> usize {
        self.total
    }

    pub fn has(&self, waiter: CallId) -> bool {
        self.by_waiter.contains_key(&waiter)
    }

    pub fn count(&mut self, waiter: CallId, rows: usize) {
        self.forget(waiter);
        if rows > 1 {
            self.by_waiter.insert(waiter, rows - 1);
            self.total += rows - 1;
        }
    }

    pub fn forget(&mut self, waiter: CallId) {
        self.total -= self.by_waiter.remove(&waiter).unwrap_or(0);
    }
}
