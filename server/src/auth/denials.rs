//! The log of denied calls. Anyone can cause one, so its rate is bounded.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use tonic::{Code, Status};

use crate::sync::Locked;

const PERIOD: Duration = Duration::from_secs(60);
const LINES_PER_PERIOD: usize = 60;
/// So that one noisy address leaves room for the others.
const LINES_PER_PEER: usize = 20;
const CAUSE_BYTES: usize = 512;

#[derive(Default)]
pub(crate) struct Denials(Mutex<Period>);

#[derive(Default)]
struct Period {
    start: Option<Instant>,
    logged: HashSet<(IpAddr, String)>,
    /// Denials since the last line.
    omitted: u64,
}

impl Denials {
    pub(crate) fn covers(code: Code) -> bool {
        matches!(code, Code::Unauthenticated | Code::PermissionDenied)
    }

    /// Does nothing unless `status` is a denial.
    pub(crate) fn note(&self, peer: IpAddr, method: Option<&str>, status: &Status) {
        if !Self::covers(status.code()) {
            return;
        }
        let cause = &status.message()[..status.message().floor_char_boundary(CAUSE_BYTES)];
        let Some(omitted) = self.0.locked().admit(peer, cause, Instant::now()) else { return };
        tracing::warn!(%peer, method, cause, omitted, "denied a call");
    }
}

impl Period {
    /// If the denial gets a line, says how many before it got none.
    fn admit(&mut self, peer: IpAddr, cause: &str, now: Instant) -> Option<u64> {
        if self.start.is_none_or(|start| now - start >= PERIOD) {
            self.start = Some(now);
            self.logged.clear();
        }
        let has_room = self.logged.len() < LINES_PER_PERIOD
            && self.logged.iter().filter(|(other, _)| *other == peer).count() < LINES_PER_PEER;
        if has_room && self.logged.insert((peer, cause.to_owned())) {
            return Some(std::mem::take(&mut self.omitted));
        }
        self.omitted += 1;
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_peers_share_a_minute_s_lines_and_the_rest_are_counted() {
        let (mut period, start) = (Period::default(), Instant::now());
        let peer = |last| IpAddr::from([192, 0, 2, last]);
        let lines = (0..100).filter_map(|last| period.admit(peer(last), "no", start)).count();
        assert_eq!(lines, LINES_PER_PERIOD);
        assert_eq!(period.admit(peer(0), "no", start + PERIOD), Some(40));
        assert_eq!(period.admit(peer(0), "no", start + PERIOD), None);
    }
}
