//! The cap on connections.
//!
//! A connection is busy while it carries a call that was authenticated and has fully arrived. A
//! busy one is never closed. Any other makes room for a new connection when the server is full.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::Limit;
use crate::api::Admission;
use crate::shares::{Permit, Quota, Shares};
use crate::sync::Locked;
use crate::{Settings, limits};

/// Descriptors for all but callers and the database: files, name lookups, telemetry, the runtime.
const OTHER_FILES: usize = 64;

/// One connection in this many cannot be taken by waiters and watchers. Holders may need a new
/// connection to renew, and probes always do.
const SPARE_SHARE: usize = 8;

pub(in crate::net) struct Seats {
    limit: Limit,
    /// The connections that may be busy, as namespaces share them.
    quota: Arc<Quota>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Orders the queues, oldest first.
    clock: u64,
    /// Connections that have never been busy.
    strangers: BTreeMap<u64, CancellationToken>,
    idle: BTreeMap<u64, CancellationToken>,
    busy: usize,
}

impl Seats {
    /// Raises the process's limit on open files as far as it may, and stays within that.
    pub(in crate::net) fn new(settings: &Settings, shares: &Arc<Shares>) -> Arc<Self> {
        let files = rlimit::increase_nofile_limit(u64::MAX).unwrap_or(u64::MAX);
        // A connection to the database takes three with TLS, and may still be closing while its
        // successor opens.
        let kept_back = 6 * settings.database_connections + OTHER_FILES;
        let room = usize::try_from(files).unwrap_or(usize::MAX).saturating_sub(kept_back);
        if room >= settings.max_connections {
            return Self::up_to(settings.max_connections, shares);
        }
        let room = room.max(limits::FEWEST_CONNECTIONS);
        tracing::info!(files, room, "the limit on open files lowers max_connections");
        Self::up_to(room, shares)
    }

    fn up_to(size: usize, shares: &Arc<Shares>) -> Arc<Self> {
        let limit = Limit::new("max_connections", size);
        let quota = Quota::with_spare(limit.name, size, size / SPARE_SHARE, shares);
        Arc::new(Self { limit, quota, state: Mutex::default() })
    }

    pub(in crate::net) fn size(&self) -> usize {
        self.limit.size
    }

    fn spare(&self) -> usize {
        self.size() / SPARE_SHARE
    }

    pub(in crate::net) fn seat(self: &Arc<Self>) -> Arc<Seat> {
        let closing = CancellationToken::new();
        let state = &mut *self.state.locked();
        state.clock += 1;
        state.strangers.insert(state.clock, closing.clone());
        let place = Mutex::new(Place { since: state.clock, calls: 0, permit: None });
        Arc::new(Seat { seats: self.clone(), closing, place })
    }

    /// Tells one connection to close. A few strangers are spared, since every client starts as one.
    pub(in crate::net) fn make_room(&self) {
        let state = &mut *self.state.locked();
        loop {
            let spares_strangers =
                state.strangers.len() <= self.spare() / 2 && !state.idle.is_empty();
            let queue = if spares_strangers { &mut state.idle } else { &mut state.strangers };
            let Some((_, closing)) = queue.pop_first() else { return };
            // A seat outlives its connection until the last call on it has been dropped.
            if !closing.is_cancelled() {
                closing.cancel();
                return self.limit.reached();
            }
        }
    }
}

/// One connection's share of the cap.
pub(in crate::net) struct Seat {
    seats: Arc<Seats>,
    /// Cancelled when the connection has to make room, and when it ends.
    pub(in crate::net) closing: CancellationToken,
    place: Mutex<Place>,
}

struct Place {
    /// Its key in a queue, unless it is busy.
    since: u64,
    calls: usize,
    /// Of the first namespace to wait or watch on it since it became busy.
    permit: Option<Permit>,
}

impl Seat {
    /// Counts the connection as busy until the result is dropped.
    pub(in crate::net) fn occupy(self: &Arc<Self>, may_use_spare: bool) -> Result<Busy, Status> {
        let (seats, mut place) = (&self.seats, self.place.locked());
        if place.calls == 0 {
            let mut state = seats.state.locked();
            if !may_use_spare && state.busy >= seats.size() - seats.spare() {
                seats.limit.reached();
                return Err(seats.limit.refusal());
            }
            state.leave_queue(place.since);
            state.busy += 1;
        }
        place.calls += 1;
        Ok(Busy(self.clone()))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let since = self.place.locked().since;
        self.seats.state.locked().leave_queue(since);
    }
}

impl State {
    fn leave_queue(&mut self, since: u64) {
        self.idle.remove(&since).or_else(|| self.strangers.remove(&since));
    }
}

pub(in crate::net) struct Busy(Arc<Seat>);

impl Busy {
    /// For a call that may keep the connection busy for long.
    pub(in crate::net) fn admission(&self) -> Admission {
        let seat = self.0.clone();
        Arc::new(move |namespace| {
            let (seats, mut place) = (&seat.seats, seat.place.locked());
            if place.permit.is_none() {
                let permit = seats.quota.take(namespace, 1);
                place.permit = Some(permit.inspect_err(|_| seats.limit.reached())?);
            }
            Ok(())
        })
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let mut place = self.0.place.locked();
        place.calls -= 1;
        if place.calls == 0 {
            place.permit = None;
            let state = &mut *self.0.seats.state.locked();
            state.busy -= 1;
            state.clock += 1;
            place.since = state.clock;
            state.idle.insert(place.since, self.0.closing.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strangers_give_way_first_then_the_longest_idle_and_never_the_busy() {
        let seats = Seats::up_to(16, &Shares::new([].into()));
        let all: [_; 5] = std::array::from_fn(|_| seats.seat());
        let _busy = all[0].occupy(false).unwrap();
        drop(all[2].occupy(false));
        drop(all[1].occupy(false));
        for next in [3, 2, 1, 4] {
            assert!(!all[next].closing.is_cancelled(), "{next}");
            seats.make_room();
            assert!(all[next].closing.is_cancelled(), "{next}");
        }
        seats.make_room();
        assert!(!all[0].closing.is_cancelled());
    }
}
