//! When to try a failed call again.

use std::time::{Duration, Instant};

/// How calls that get no answer are repeated: at once on each other server, and then with
/// exponential backoff and jitter. A refusal is an answer, and is not repeated, except that
/// releases and watches wait for a full server to have room.
///
/// Two things are no failure, and happen under any policy. A call that a full server refuses goes to
/// each other server once. A wait that a proxy's timeout cuts off is repeated.
///
/// Renewals ignore this policy: they go on until the lease's deadline.
#[derive(Clone, Copy, Debug)]
pub struct Retry {
    first_delay: Duration,
    longest_delay: Duration,
    give_up_after: Duration,
    max_attempts: u32,
}

impl Default for Retry {
    /// Delays from 50 ms to 1 s, for 10 s.
    fn default() -> Self {
        Self {
            first_delay: Duration::from_millis(50),
            longest_delay: Duration::from_secs(1),
            give_up_after: Duration::from_secs(10),
            max_attempts: u32::MAX,
        }
    }
}

impl Retry {
    /// Never gives up.
    pub fn forever() -> Self {
        Self::default().give_up_after(Duration::MAX)
    }

    /// Makes one attempt. The next call goes to the next server.
    pub fn never() -> Self {
        Self::default().max_attempts(1)
    }

    /// The delay doubles from `first` up to `longest`, and each is cut by up to half at random.
    /// A waiter keeps its place in line only if it is back within 3 s.
    #[must_use]
    pub fn backoff(self, first: Duration, longest: Duration) -> Self {
        let first_delay = first.max(Duration::from_millis(1));
        Self { first_delay, longest_delay: longest.max(first_delay), ..self }
    }

    /// Gives up once failures have gone on for this long, and every server has been tried.
    #[must_use]
    pub fn give_up_after(self, give_up_after: Duration) -> Self {
        Self { give_up_after, ..self }
    }

    /// Gives up after this many failures in a row.
    #[must_use]
    pub fn max_attempts(self, max_attempts: u32) -> Self {
        Self { max_attempts, ..self }
    }

    pub(crate) fn without_end(self) -> Self {
        self.give_up_after(Duration::MAX).max_attempts(u32::MAX)
    }
}

/// One call's run of failures.
#[derive(Debug)]
pub(crate) struct Backoff {
    policy: Retry,
    servers: u32,
    /// The caller's own bound, which holds whatever the policy says.
    until: Option<Instant>,
    failures: u32,
    first_failure: Option<Instant>,
}

impl Backoff {
    pub(crate) fn new(policy: Retry, servers: usize, until: Option<Instant>) -> Self {
        let servers = u32::try_from(servers).unwrap_or(u32::MAX).max(1);
        Self { policy, servers, until, failures: 0, first_failure: None }
    }

    pub(crate) fn has_failures(&self) -> bool {
        self.failures != 0
    }

    pub(crate) fn reset(&mut self) {
        (self.failures, self.first_failure) = (0, None);
    }

    /// Records a failure, and says how long to wait before the next attempt, if there is to be one.
    pub(crate) fn next(&mut self, now: Instant) -> Option<Duration> {
        self.failures = self.failures.saturating_add(1);
        let failing_for = now - *self.first_failure.get_or_insert(now);
        if self.failures == self.policy.max_attempts.max(1) && self.failures != u32::MAX {
            return None;
        }
        if self.failures < self.servers {
            return Some(Duration::ZERO);
        }
        let mut left = self.policy.give_up_after.saturating_sub(failing_for);
        if let Some(until) = self.until {
            left = left.min(until.saturating_duration_since(now));
        }
        let doublings = (self.failures - self.servers).min(31);
        let delay = self.policy.first_delay.saturating_mul(1 << doublings);
        let half = delay.min(self.policy.longest_delay) / 2;
        (!left.is_zero()).then(|| (half + half.mul_f64(fastrand::f64())).min(left))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn delays(policy: Retry, servers: usize) -> Vec<Duration> {
        let mut now = Instant::now();
        let mut backoff = Backoff::new(policy, servers, None);
        std::iter::from_fn(|| backoff.next(now).inspect(|delay| now += *delay)).take(1000).collect()
    }

    #[test]
    fn other_servers_come_first_and_then_delays_double_until_the_time_is_up() {
        let delays = delays(Retry::default(), 3);
        assert_eq!(delays[..2], [Duration::ZERO; 2]);
        for (delay, most) in delays[2..].iter().zip([50, 100, 200, 400, 800, 1000, 1000]) {
            assert!((most / 2..=most).contains(&delay.as_millis()), "{delays:?}");
        }
        assert_eq!(delays.iter().sum::<Duration>(), Duration::from_secs(10));
    }

    #[test]
    fn attempts_can_be_bounded_or_endless() {
        assert_eq!(delays(Retry::never(), 3).len(), 0);
        assert_eq!(delays(Retry::default().max_attempts(4), 1).len(), 3);
        assert_eq!(delays(Retry::forever(), 1).len(), 1000);
    }
}
