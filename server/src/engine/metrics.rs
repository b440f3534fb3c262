//! What the engine reports to OpenTelemetry. No label grows with the keys or the namespaces:
//! the series that name those are in `shares`.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use opentelemetry::{
    KeyValue, global,
    metrics::{AsyncInstrument, Counter, Histogram},
};

use super::{Answer, Engine, Error, Shared, lane::Effects};
use crate::{
    rules::{EventKind, Health, LeaseState, Namespace, Refusal, Reply},
    shares::{self, Shares, WAIT_SECONDS},
    sync::Locked,
};

const SHORT_SECONDS: [f64; 12] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5];
const SIZES: [f64; 11] = [1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0, 256.0, 512.0, 1024.0];
const LOG_FAILURES_EVERY: Duration = Duration::from_secs(5);

pub(super) struct Metrics {
    acquisitions: Counter<u64>,
    expiries: Counter<u64>,
    conflicts: Counter<u64>,
    errors: Counter<u64>,
    shed: Counter<u64>,
    wait: Histogram<f64>,
    hold: Histogram<f64>,
    commit: Histogram<f64>,
    batch: Histogram<f64>,
    logged: Mutex<Option<Instant>>,
    shares: Arc<Shares>,
}

impl Metrics {
    pub fn new(shared: &Weak<Shared>, shares: &Arc<Shares>) -> Self {
        register_gauges(shared);
        let meter = global::meter("leasehold");
        let counter = |name, about| meter.u64_counter(name).with_description(about).build();
        // Starting at zero lets an alert see the first increase.
        let from_zero = |name, about| {
            let counter: Counter<u64> = counter(name, about);
            counter.add(0, &[]);
            counter
        };
        let histogram = |name, unit, about, bounds: &[f64]| {
            let histogram = meter.f64_histogram(name).with_unit(unit).with_description(about);
            histogram.with_boundaries(bounds.to_vec()).build()
        };
        Self {
            acquisitions: counter(
                "leasehold.acquisitions",
                "Leases granted, and calls that got none, by result",
            ),
            expiries: from_zero("leasehold.expiries", "Leases that ran out"),
            conflicts: from_zero("leasehold.conflicts", "Calls decided again after a lost race"),
            errors: from_zero(
                "leasehold.database.errors",
                "Batches and reads that the database failed",
            ),
            shed: from_zero("leasehold.shed", "Calls refused for max_calls"),
            wait: histogram(
                "leasehold.wait.duration",
                "s",
                "From a call to its grant",
                &WAIT_SECONDS,
            ),
            hold: histogram(
                "leasehold.hold.duration",
                "s",
                "From a grant to its end",
                &WAIT_SECONDS,
            ),
            commit: histogram(
                "leasehold.commit.duration",
                "s",
                "A commit's round trip",
                &SHORT_SECONDS,
            ),
            batch: histogram("leasehold.batch.size", "", "Calls that shared a commit", &SIZES),
            logged: Mutex::default(),
            shares: shares.clone(),
        }
    }

    pub fn acquisition(
        &self,
        namespace: &Namespace,
        result: &Result<Answer, Error>,
        took: Duration,
    ) {
        let leases = match result.as_ref().map(|answer| &answer.reply) {
            Ok(Reply::Granted(grants)) => grants.len(),
            Ok(_) => 1,
            Err(_) => 0,
        };
        let label = match result {
            Ok(_) if leases > 0 => "granted",
            Ok(_) => "held",
            Err(Error::Refused(Refusal::Held(_))) => "held",
            Err(Error::Refused(Refusal::Done { .. })) => "already_done",
            Err(Error::Refused(Refusal::Disabled { .. })) => "disabled",
            Err(Error::Refused(Refusal::Recovering { .. })) => "recovering",
            Err(Error::Refused(_) | Error::Limit(_)) => "refused",
            Err(_) => "error",
        };
        let count = leases.max(1) as u64;
        self.acquisitions.add(count, &[KeyValue::new("result", label)]);
        self.shares.metrics.acquired(namespace, label, count, (leases > 0).then_some(took));
        if leases > 0 {
            self.wait.record(took.as_secs_f64(), &[]);
        }
    }

    pub fn committed(&self, calls: usize, took: Duration) {
        self.batch.record(calls as f64, &[]);
        self.commit.record(took.as_secs_f64(), &[]);
    }

    pub fn settled(&self, effects: &Effects) {
        self.conflicts.add(effects.conflicts as u64, &[]);
        for event in &effects.events {
            let Some(lease) = event.lease.as_ref().filter(|lease| lease.state == LeaseState::Ended)
            else {
                continue;
            };
            self.hold.record(lease.expires.since(lease.acquired).as_secs_f64(), &[]);
            if event.kind == EventKind::Expired {
                self.expiries.add(1, &[]);
            }
        }
    }

    pub fn shed(&self) {
        self.shed.add(1, &[]);
    }

    pub fn failed(&self, error: &Error) {
        let Error::Store(error) = error else { return };
        self.errors.add(1, &[]);
        let mut logged = self.logged.locked();
        if logged.is_none_or(|at| at.elapsed() > LOG_FAILURES_EVERY) {
            *logged = Some(Instant::now());
            tracing::warn!(%error, "calls are failing");
        }
    }
}

impl Engine {
    /// The per-namespace metrics, with their gauges brought up to date.
    pub fn namespace_metrics(&self) -> &shares::Metrics {
        let mut waiters = HashMap::new();
        self.for_each_lane(|namespace, lane| _ = waiters.insert(namespace.clone(), lane.waiters()));
        self.0.shares.metrics.observe(waiters, self.0.watchers.by_namespace());
        &self.0.shares.metrics
    }
}

fn register_gauges(shared: &Weak<Shared>) {
    let meter = global::meter("leasehold");
    let gauge = |name, about, read: fn(Engine, &dyn AsyncInstrument<u64>)| {
        let shared = shared.clone();
        let observe = move |gauge: &dyn AsyncInstrument<u64>| {
            shared.upgrade().into_iter().for_each(|shared| read(Engine(shared), gauge));
        };
        meter.u64_observable_gauge(name).with_description(about).with_callback(observe).build();
    };
    gauge("leasehold.waiters", "Calls in line on this server", |engine, gauge| {
        let mut waiters = 0;
        engine.for_each_lane(|_, lane| waiters += lane.waiters());
        gauge.observe(waiters as u64, &[]);
    });
    gauge("leasehold.watchers", "Open Watch streams", |Engine(shared), gauge| {
        gauge.observe(shared.watchers.total() as u64, &[]);
    });
    gauge("leasehold.database.connections", "Connections for calls", |Engine(shared), gauge| {
        let (busy, idle) = shared.store.connections();
        gauge.observe(busy as u64, &[KeyValue::new("state", "busy")]);
        gauge.observe(idle as u64, &[KeyValue::new("state", "idle")]);
    });
    for (index, trouble) in Health::TROUBLES.iter().enumerate() {
        let shared = shared.clone();
        let observe = move |gauge: &dyn AsyncInstrument<u64>| {
            if let Some(shared) = shared.upgrade() {
                gauge.observe(Engine(shared).job_stats().counts[index], &[]);
            }
        };
        let jobs = meter.u64_observable_gauge(format!("leasehold.jobs.{}", trouble.name));
        jobs.with_description(format!("Jobs where {}", trouble.about))
            .with_callback(observe)
            .build();
    }
    gauge("leasehold.recovering", "1 while grants are paused", |Engine(shared), gauge| {
        gauge.observe(shared.paused.load(Relaxed).into(), &[]);
    });
}
