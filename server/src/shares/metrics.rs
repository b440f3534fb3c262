//! The series that name namespaces. They depend on who asks, so they are never sent to a collector.

use std::{
    collections::HashMap,
    sync::Mutex,
    time::{Duration, Instant},
};

use prometheus::{
    Histogram, HistogramOpts, IntCounterVec, IntGauge, Opts, Registry, proto::MetricFamily,
};

use crate::{limits, rules::Namespace, sync::Locked};

/// The buckets of the time that callers wait for a key, or hold it.
pub const WAIT_SECONDS: [f64; 12] =
    [0.005, 0.025, 0.1, 0.25, 1.0, 5.0, 15.0, 60.0, 300.0, 900.0, 3600.0, 14400.0];

/// While all names are taken, a namespace that has been idle for so long gives its name up.
const IDLE: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Metrics(Mutex<HashMap<Namespace, Series>>);

struct Series {
    acquisitions: IntCounterVec,
    refusals: IntCounterVec,
    wait: Histogram,
    waiters: IntGauge,
    watchers: IntGauge,
    used: Instant,
}

impl Series {
    fn new(namespace: &Namespace) -> prometheus::Result<Self> {
        // Prometheus gives `namespace` to its targets.
        let options = |name: &str, about: &str| {
            Opts::new(format!("leasehold_namespace_{name}"), about)
                .const_label("lock_namespace", namespace.as_str())
        };
        let wait = options("wait_duration_seconds", "From a call to its grant");
        Ok(Self {
            acquisitions: IntCounterVec::new(
                options("acquisitions_total", "Leases granted, and calls that got none, by result"),
                &["result"],
            )?,
            refusals: IntCounterVec::new(
                options("refusals_total", "Calls refused at a limit"),
                &["limit"],
            )?,
            wait: Histogram::with_opts(HistogramOpts::from(wait).buckets(WAIT_SECONDS.into()))?,
            waiters: IntGauge::with_opts(options("waiters", "Calls in line on this server"))?,
            watchers: IntGauge::with_opts(options("watchers", "Open Watch streams"))?,
            used: Instant::now(),
        })
    }
}

impl Metrics {
    /// `waited` is given for a grant.
    pub fn acquired(&self, name: &Namespace, result: &str, count: u64, waited: Option<Duration>) {
        self.record(name, |series| {
            series.acquisitions.with_label_values(&[result]).inc_by(count);
            waited.inspect(|waited| series.wait.observe(waited.as_secs_f64()));
        });
    }

    pub fn refused(&self, namespace: &Namespace, limit: &'static str) {
        self.record(namespace, |series| series.refusals.with_label_values(&[limit]).inc());
    }

    /// Brings the gauges up to date, before a scrape.
    pub fn observe(&self, waiters: HashMap<Namespace, usize>, watchers: HashMap<Namespace, usize>) {
        for series in self.0.locked().values() {
            series.waiters.set(0);
            series.watchers.set(0);
        }
        for (namespace, count) in waiters {
            self.record(&namespace, |series| series.waiters.add(count as i64));
        }
        for (namespace, count) in watchers {
            self.record(&namespace, |series| series.watchers.add(count as i64));
        }
        let mut all = self.0.locked();
        if all.len() >= limits::NAMESPACES_IN_METRICS {
            all.retain(|_, series| series.used.elapsed() < IDLE);
        }
    }

    pub fn gather(&self, may_see: impl Fn(&str) -> bool) -> prometheus::Result<Vec<MetricFamily>> {
        let registry = Registry::new();
        for (_, series) in self.0.locked().iter().filter(|(name, _)| may_see(name.as_str())) {
            registry.register(Box::new(series.acquisitions.clone()))?;
            registry.register(Box::new(series.refusals.clone()))?;
            registry.register(Box::new(series.wait.clone()))?;
            registry.register(Box::new(series.waiters.clone()))?;
            registry.register(Box::new(series.watchers.clone()))?;
        }
        Ok(registry.gather())
    }

    /// Namespaces that find all names taken are counted together.
    fn record(&self, namespace: &Namespace, change: impl FnOnce(&Series)) {
        let mut all = self.0.locked();
        let has_name = all.len() < limits::NAMESPACES_IN_METRICS || all.contains_key(namespace);
        let name = if has_name { namespace.clone() } else { Namespace::any() };
        let series =
            all.entry(name).or_insert_with_key(|name| Series::new(name).expect("valid names"));
        series.used = Instant::now();
        change(series);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn namespaces_past_the_bound_are_counted_together() {
        let metrics = Metrics::default();
        for number in 0..limits::NAMESPACES_IN_METRICS + 7 {
            metrics.refused(&Namespace::new(&number.to_string()).unwrap(), "max_calls");
        }
        let text =
            prometheus::TextEncoder::new().encode_to_string(&metrics.gather(|_| true).unwrap());
        let text = text.unwrap();
        assert_eq!(text.matches("refusals_total{").count(), limits::NAMESPACES_IN_METRICS + 1);
        assert!(text.contains(r#"{limit="max_calls",lock_namespace="*"} 7"#), "{text}");
    }
}
