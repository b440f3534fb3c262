//! The series that name jobs. They depend on who asks, so they are made for each scrape, and are
//! never sent to a collector.

use prometheus::{GaugeVec, Opts, Registry, proto::MetricFamily};

use crate::{
    auth::{Action, Caller},
    engine::JobStats,
    rules::Health,
};

pub(super) fn series(
    job_stats: &JobStats,
    caller: &Caller,
) -> prometheus::Result<Vec<MetricFamily>> {
    let registry = Registry::new();
    let gauge = |name: &str, about: &str, value: &dyn Fn(&Health) -> f64| {
        let options = Opts::new(format!("leasehold_job_{name}"), about);
        // Prometheus gives `job` and `namespace` to its targets.
        let gauge = GaugeVec::new(options, &["job_namespace", "job_name"])?;
        for (namespace, key, health) in &job_stats.jobs {
            if caller.may(Action::View, namespace.as_str()) {
                gauge.with_label_values(&[namespace.as_str(), key.as_str()]).set(value(health));
            }
        }
        registry.register(Box::new(gauge))
    };
    gauge("last_success_seconds", "When a run last succeeded; 0 if none has", &|health| {
        health.last_success.map_or(0, |time| time.0 / 1_000_000) as f64
    })?;
    for trouble in Health::TROUBLES {
        let about = format!("1 if {}", trouble.about);
        gauge(trouble.name, &about, &|health| u8::from((trouble.applies)(health)).into())?;
    }
    Ok(registry.gather())
}
