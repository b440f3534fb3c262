//! Logs, metrics and traces.

mod calls;
mod jobs;
pub(crate) mod logs;
mod otlp;
mod variables;

use std::time::Duration;

use opentelemetry::trace::TracerProvider;
use opentelemetry::{Key, KeyValue};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::trace::SdkTracerProvider;
use prometheus::{Registry, TextEncoder};
use tonic::Status;

pub(crate) use self::calls::Calls;
use self::variables::Variables;
use crate::Settings;
use crate::auth::{Action, Caller};
use crate::engine::Engine;
use crate::settings::Signal;

/// A collector that is down must not keep the server from stopping.
const LAST_EXPORT: Duration = Duration::from_secs(2);

pub(crate) struct Telemetry {
    registry: Registry,
    meters: SdkMeterProvider,
    tracers: Option<SdkTracerProvider>,
    continues_traces: bool,
}

impl Telemetry {
    /// Installs the global meter provider. Instruments made before this record nothing.
    pub(crate) fn install(settings: &Settings) -> Result<Self, String> {
        let registry = Registry::new();
        let prometheus = opentelemetry_prometheus::exporter()
            .with_registry(registry.clone())
            .scope_info_enabled(false)
            .build()
            .map_err(|error| format!("cannot offer metrics: {error}"))?;
        let resource = resource();
        let mut meters =
            SdkMeterProvider::builder().with_resource(resource.clone()).with_reader(prometheus);
        let mut tracers = None;
        let variables = Variables::from_environment();
        for &signal in Signal::ALL.iter().filter(|signal| settings.otlp_signals.contains(signal)) {
            let base = settings.otlp_endpoint.as_ref();
            let Some(to) = variables.destination(signal, base)? else { continue };
            match signal {
                Signal::Metrics => meters = meters.with_periodic_exporter(otlp::metrics(&to)?),
                Signal::Traces => {
                    let builder = SdkTracerProvider::builder().with_resource(resource.clone());
                    tracers = Some(builder.with_batch_exporter(otlp::spans(&to)?).build());
                }
            }
            let (host, protocol) = (to.url.host(), to.protocol);
            tracing::info!(host, ?protocol, "exporting {} over OTLP", signal.name());
        }
        let continues_traces = tracers.is_some() && variables.continues_traces();
        let meters = meters.build();
        opentelemetry::global::set_meter_provider(meters.clone());
        Ok(Self { registry, meters, tracers, continues_traces })
    }

    pub(crate) fn calls(&self) -> Calls {
        Calls::new(
            self.tracers.as_ref().map(|tracers| tracers.tracer("leasehold")),
            self.continues_traces,
        )
    }

    pub(crate) fn scraper(&self, engine: Engine) -> Scraper {
        Scraper { registry: self.registry.clone(), engine }
    }

    /// Sends what is still buffered. The providers block, and need the runtime free meanwhile.
    pub(crate) async fn finish(self) {
        let Self { meters, tracers, .. } = self;
        let metrics = tokio::task::spawn_blocking(move || meters.shutdown());
        let traces = tokio::task::spawn_blocking(move || tracers.map(|tracers| tracers.shutdown()));
        let _ = tokio::time::timeout(LAST_EXPORT, async { tokio::join!(metrics, traces) }).await;
    }
}

/// `OTEL_SERVICE_NAME` and `OTEL_RESOURCE_ATTRIBUTES` override what is said here.
fn resource() -> Resource {
    let detected = Resource::builder().build();
    let ours = [
        KeyValue::new("service.name", "leasehold"),
        KeyValue::new("service.version", env!("CARGO_PKG_VERSION")),
        // Without it, a backend would take the counters of several servers for one.
        KeyValue::new("service.instance.id", uuid::Uuid::new_v4().to_string()),
    ];
    let is_unset = |key: &Key| {
        detected.get(key).is_none_or(|value| value.as_str().starts_with("unknown_service"))
    };
    Resource::builder().with_attributes(ours.into_iter().filter(|pair| is_unset(&pair.key))).build()
}

/// Reads the metrics for Prometheus.
pub(crate) struct Scraper {
    registry: Registry,
    engine: Engine,
}

impl Scraper {
    /// A known caller also gets the series of the jobs and namespaces that it may see.
    pub(crate) fn scrape(&self, caller: Option<&Caller>) -> Result<String, Status> {
        let scrape = || {
            let mut families = self.registry.gather();
            if let Some(caller) = caller {
                families.extend(jobs::series(&self.engine.job_stats(), caller)?);
                let may_see = |namespace: &str| caller.may(Action::View, namespace);
                families.extend(self.engine.namespace_metrics().gather(may_see)?);
            }
            TextEncoder::new().encode_to_string(&families)
        };
        scrape().map_err(|error| Status::internal(error.to_string()))
    }
}
