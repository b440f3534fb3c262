use std::{sync::Arc, time::Duration};

use opentelemetry::{
    Context, KeyValue, global,
    metrics::{Counter, Histogram, Meter},
    trace::TraceContextExt,
};
use tonic::metadata::MetadataMap;

use crate::{Error, Loss, transport::breaker::Circuit};

const SECONDS: [f64; 12] = [0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1., 5., 15., 60., 600., 3600.];

#[derive(Clone, Default)]
pub(crate) struct MeterChoice(pub(crate) Option<Meter>);

/// No attribute names a key, so the number of series is bounded.
pub(crate) struct Metrics {
    namespace: KeyValue,
    acquisitions: Counter<u64>,
    failures: Counter<u64>,
    retries: Counter<u64>,
    wait: Histogram<f64>,
    hold: Histogram<f64>,
}

impl Metrics {
    pub(crate) fn new(meter: MeterChoice, namespace: &str, circuit: &Arc<Circuit>) -> Self {
        let meter = meter.0.unwrap_or_else(|| global::meter("leasehold-client"));
        let namespace = KeyValue::new("namespace", Arc::<str>::from(namespace));
        let counter = |name, about| meter.u64_counter(name).with_description(about).build();
        let seconds = |name, about| {
            let histogram = meter.f64_histogram(name).with_description(about).with_unit("s");
            histogram.with_boundaries(SECONDS.to_vec()).build()
        };
        // Weak, because a meter keeps its callbacks for ever.
        let (circuit, attributes) = (Arc::downgrade(circuit), [namespace.clone()]);
        meter
            .u64_observable_gauge("leasehold.client.breaker.open")
            .with_description("1 while the circuit breaker is open")
            .with_callback(move |gauge| {
                if let Some(circuit) = circuit.upgrade() {
                    gauge.observe(circuit.is_open().into(), &attributes);
                }
            })
            .build();
        Self {
            namespace,
            acquisitions: counter("leasehold.client.acquisitions", "Acquisitions, by result"),
            failures: counter("leasehold.client.failures", "Failed acquisitions and lost leases"),
            retries: counter("leasehold.client.retries", "Attempts that had to be repeated"),
            wait: seconds("leasehold.client.wait.duration", "How long acquisitions took"),
            hold: seconds("leasehold.client.hold.duration", "How long guards were held"),
        }
    }

    pub(crate) fn acquired(&self, took: Duration, error: Option<&Error>) {
        let attributes = self.with("result", error.map_or("granted", reason));
        self.acquisitions.add(1, &attributes);
        self.wait.record(took.as_secs_f64(), &attributes);
        if let Some(error) = error {
            self.failures.add(1, &self.with("reason", reason(error)));
        }
    }

    pub(crate) fn held(&self, time: Duration, loss: Option<Loss>) {
        self.hold.record(time.as_secs_f64(), std::slice::from_ref(&self.namespace));
        if let Some(loss) = loss {
            self.failures.add(1, &self.with("reason", reason(&Error::Lost(loss))));
        }
    }

    pub(crate) fn retried(&self) {
        self.retries.add(1, std::slice::from_ref(&self.namespace));
    }

    fn with(&self, name: &'static str, value: &'static str) -> [KeyValue; 2] {
        [self.namespace.clone(), KeyValue::new(name, value)]
    }
}

fn reason(error: &Error) -> &'static str {
    match error {
        Error::Held(_) => "held",
        Error::AlreadyDone(_) => "already_done",
        Error::Disabled(_) => "disabled",
        Error::Lost(Loss::Expired) => "lease_expired",
        Error::Lost(Loss::Ended) => "lease_ended",
        Error::Lost(Loss::MaxHold) => "max_hold",
        Error::Lost(Loss::Abandoned) => "abandoned",
        Error::Unavailable { .. } => "unavailable",
        Error::CircuitOpen => "circuit_open",
        Error::Invalid(_) | Error::Config(_) => "invalid",
        Error::Denied(_) => "denied",
        Error::LimitReached(_) => "limit_reached",
        Error::NoRunner(_)
        | Error::NoSuchJob(_)
        | Error::NoSuchRun(_)
        | Error::JobInUse(_)
        | Error::HistoryIncomplete(_)
        | Error::Other { .. } => "other",
    }
}

/// Writes the current span as W3C trace context. The server reads no other format, so this does not
/// depend on which propagator the application has installed, if any.
pub(crate) fn carry_context(metadata: &mut MetadataMap) {
    let context = Context::current();
    let span = context.span();
    let span = span.span_context();
    if !span.is_valid() {
        return;
    }
    let sampled = u8::from(span.is_sampled());
    let parent = format!("00-{}-{}-{sampled:02x}", span.trace_id(), span.span_id());
    for (name, text) in [("traceparent", parent), ("tracestate", span.trace_state().header())] {
        if let Some(value) = text.parse().ok().filter(|_| !text.is_empty()) {
            metadata.insert(name, value);
        }
    }
}
