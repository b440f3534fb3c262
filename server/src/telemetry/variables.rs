//! OpenTelemetry's variables, where its SDK for Rust leaves them to the program.
//!
//! opentelemetry-otlp also reads the endpoint, protocol and timeout, but keeps the result private.
//! It reads no certificate, so the server makes the connection, and needs those three for that.
//!
//! As the specification asks, an empty one counts as unset, and an unknown value is logged and
//! passed over.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use http::Uri;
use opentelemetry_otlp::{
    OTEL_EXPORTER_OTLP_PROTOCOL_GRPC, OTEL_EXPORTER_OTLP_PROTOCOL_HTTP_JSON,
    OTEL_EXPORTER_OTLP_PROTOCOL_HTTP_PROTOBUF, OTEL_EXPORTER_OTLP_TIMEOUT_DEFAULT, Protocol,
};

use crate::settings::Signal;

const GRPC_PORT: u16 = 4317;
const HTTP_PORT: u16 = 4318;

/// Where one signal is sent, and how.
pub(super) struct Destination {
    pub(super) url: Uri,
    pub(super) protocol: Protocol,
    pub(super) timeout: Duration,
    pub(super) authorities: Option<PathBuf>,
    /// A certificate chain and its key.
    pub(super) identity: Option<(PathBuf, PathBuf)>,
}

pub(super) struct Variables(HashMap<String, String>);

impl Variables {
    pub(super) fn from_environment() -> Self {
        let text = |text: std::ffi::OsString| text.to_string_lossy().trim().to_owned();
        let all = std::env::vars_os().map(|(name, value)| (text(name), text(value)));
        Self(all.filter(|(name, value)| name.starts_with("OTEL_") && !value.is_empty()).collect())
    }

    /// Whether a caller's `traceparent` counts.
    pub(super) fn continues_traces(&self) -> bool {
        // Baggage is for services that call others.
        self.includes(
            "OTEL_PROPAGATORS",
            "tracecontext",
            &["baggage"],
            &["b3", "b3multi", "jaeger", "xray", "ottrace"],
        )
        .unwrap_or(true)
    }

    /// `base` is the endpoint for all signals. Nothing is sent unless an endpoint or the exporter
    /// is named.
    pub(super) fn destination(
        &self,
        signal: Signal,
        base: Option<&Uri>,
    ) -> Result<Option<Destination>, String> {
        let name = signal.name().to_ascii_uppercase();
        if self.is_true(Some("OTEL_SDK_DISABLED")) {
            return Ok(None);
        }
        let exporter = format!("OTEL_{name}_EXPORTER");
        // `/metrics` is always there for Prometheus.
        let is_asked = self.includes(
            &exporter,
            "otlp",
            &["prometheus"],
            &["console", "logging", "zipkin", "jaeger"],
        );
        let own = format!("OTEL_EXPORTER_OTLP_{name}_ENDPOINT");
        if !is_asked.unwrap_or(base.is_some() || self.0.contains_key(&own)) {
            return Ok(None);
        }
        // Not quoted, since it may hold a secret.
        let parse =
            |text: &String| crate::settings::endpoint(text).map_err(|why| format!("{own}: {why}"));
        let own = self.0.get(&own).map(parse).transpose()?;

        let option = |option: &str| {
            [format!("OTEL_EXPORTER_OTLP_{name}_{option}"), format!("OTEL_EXPORTER_OTLP_{option}")]
                .into_iter()
                .find(|name| self.0.contains_key(name))
        };
        let given = own.as_ref().or(base);
        let protocol = self.read(option("PROTOCOL").as_deref(), protocol);
        let protocol = protocol.or(given.map(likely_protocol)).unwrap_or(Protocol::Grpc);
        let mut url = match given {
            None if protocol == Protocol::Grpc => format!("http://localhost:{GRPC_PORT}"),
            None => format!("http://localhost:{HTTP_PORT}"),
            Some(url) if url.scheme().is_some() => url.to_string(),
            Some(url) if self.is_true(option("INSECURE").as_deref()) => format!("http://{url}"),
            Some(url) => format!("https://{url}"),
        };
        if own.is_none() && protocol != Protocol::Grpc {
            let (path, query) = url.split_at(url.find('?').unwrap_or(url.len()));
            url = format!("{}/v1/{}{query}", path.trim_end_matches('/'), signal.name());
        }
        let timeout = self.read(option("TIMEOUT").as_deref(), timeout);
        let file = |name| option(name).map(|name| PathBuf::from(&self.0[&name]));
        let identity = match (file("CLIENT_CERTIFICATE"), file("CLIENT_KEY")) {
            (Some(certificate), Some(key)) => Some((certificate, key)),
            (None, None) => None,
            _ => return Err("set both OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE and OTEL_EXPORTER_OTLP_CLIENT_KEY, or neither".into()),
        };
        Ok(Some(Destination {
            url: url.parse().map_err(|error| format!("bad OTLP endpoint: {error}"))?,
            protocol,
            timeout: timeout.unwrap_or(OTEL_EXPORTER_OTLP_TIMEOUT_DEFAULT),
            authorities: file("CERTIFICATE"),
            identity,
        }))
    }

    fn read<T>(&self, variable: Option<&str>, parse: impl Fn(&str) -> Option<T>) -> Option<T> {
        let value = self.0.get(variable?)?;
        let parsed = parse(&value.to_ascii_lowercase());
        if parsed.is_none() {
            tracing::warn!(variable, ?value, "passing over a value that is not known");
        }
        parsed
    }

    fn is_true(&self, variable: Option<&str>) -> bool {
        self.read(variable, |value| value.parse().ok()).unwrap_or(false)
    }

    /// Whether a list has `wanted`, or nothing if it has no known value at all.
    fn includes(
        &self,
        variable: &str,
        wanted: &str,
        harmless: &[&str],
        lacking: &[&str],
    ) -> Option<bool> {
        let list = self.0.get(variable)?.to_ascii_lowercase();
        let mut found = None;
        for value in list.split(',').map(str::trim).filter(|value| !value.is_empty()) {
            let is_served = value == wanted || value == "none" || harmless.contains(&value);
            if !is_served {
                tracing::warn!(variable, ?value, "passing over a value: only {wanted} is offered");
            }
            if is_served || lacking.contains(&value) {
                found = found.max(Some(value == wanted));
            }
        }
        found
    }
}

fn protocol(name: &str) -> Option<Protocol> {
    match name {
        OTEL_EXPORTER_OTLP_PROTOCOL_GRPC => Some(Protocol::Grpc),
        OTEL_EXPORTER_OTLP_PROTOCOL_HTTP_PROTOBUF => Some(Protocol::HttpBinary),
        OTEL_EXPORTER_OTLP_PROTOCOL_HTTP_JSON => Some(Protocol::HttpJson),
        _ => None,
    }
}

/// SDKs differ in their default protocol, so a URL that was written for another one decides.
fn likely_protocol(url: &Uri) -> Protocol {
    match (url.port_u16(), url.path()) {
        (Some(HTTP_PORT), _) => Protocol::HttpBinary,
        (Some(GRPC_PORT), _) | (_, "" | "/") => Protocol::Grpc,
        _ => Protocol::HttpBinary,
    }
}

fn timeout(milliseconds: &str) -> Option<Duration> {
    // Zero means no limit.
    let milliseconds = Some(milliseconds.parse::<u32>().ok()?).filter(|count| *count != 0);
    Some(Duration::from_millis(milliseconds.unwrap_or(u32::MAX).into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `given` lists variables without `OTEL_`, and with `*` for `EXPORTER_OTLP_`.
    fn variables(given: &str) -> Variables {
        let pairs = given.split_whitespace().filter_map(|pair| pair.split_once('='));
        let name = |name: &str| format!("OTEL_{}", name.replace('*', "EXPORTER_OTLP_"));
        Variables(pairs.map(|(short, value)| (name(short), value.to_owned())).collect())
    }

    #[test]
    fn traces_go_where_the_specification_says() {
        for (given, expected) in [
            ("", ""),
            ("*PROTOCOL=http/protobuf", ""),
            ("*ENDPOINT=http://c:1", "Grpc http://c:1/"),
            ("*ENDPOINT=http://c:4318", "HttpBinary http://c:4318/v1/traces"),
            ("*ENDPOINT=http://c:4318 *PROTOCOL=grpc", "Grpc http://c:4318/"),
            ("*ENDPOINT=https://c/otlp/?a=b", "HttpBinary https://c/otlp/v1/traces?a=b"),
            ("*ENDPOINT=https://c *PROTOCOL=HTTP/JSON", "HttpJson https://c/v1/traces"),
            ("*ENDPOINT=http://c *PROTOCOL=pigeon", "Grpc http://c/"),
            ("*ENDPOINT=http://c *PROTOCOL=http/json *TRACES_PROTOCOL=grpc", "Grpc http://c/"),
            ("*ENDPOINT=c:4317", "Grpc https://c:4317/"),
            ("*ENDPOINT=c:4317 *INSECURE=true", "Grpc http://c:4317/"),
            ("*ENDPOINT=https://c *INSECURE=true", "Grpc https://c/"),
            ("*TRACES_ENDPOINT=http://t/in *ENDPOINT=http://c", "HttpBinary http://t/in"),
            ("*TRACES_ENDPOINT=http://t *PROTOCOL=http/protobuf", "HttpBinary http://t/"),
            ("*METRICS_ENDPOINT=http://m", ""),
            ("TRACES_EXPORTER=otlp", "Grpc http://localhost:4317/"),
            (
                "TRACES_EXPORTER=console,otlp *PROTOCOL=http/json",
                "HttpJson http://localhost:4318/v1/traces",
            ),
            ("*ENDPOINT=http://c TRACES_EXPORTER=none", ""),
            ("*ENDPOINT=http://c TRACES_EXPORTER=zipkin", ""),
            ("*ENDPOINT=http://c TRACES_EXPORTER=pigeon METRICS_EXPORTER=none", "Grpc http://c/"),
            ("*ENDPOINT=http://c SDK_DISABLED=TRUE", ""),
            ("*ENDPOINT=http://c SDK_DISABLED=1", "Grpc http://c/"),
        ] {
            let variables = variables(given);
            let base = variables.0.get("OTEL_EXPORTER_OTLP_ENDPOINT");
            let base = base.map(|url| crate::settings::endpoint(url).unwrap());
            let found = variables.destination(Signal::Traces, base.as_ref()).unwrap();
            let found = found.map(|found| format!("{:?} {}", found.protocol, found.url));
            assert_eq!(found.unwrap_or_default(), expected, "{given}");
        }
    }

    #[test]
    fn a_callers_trace_is_continued_unless_the_propagators_leave_it_out() {
        for (given, expected) in [("", true), ("b3,tracecontext", true), ("none", false)] {
            let variables = variables(&format!("PROPAGATORS={given}"));
            assert_eq!(variables.continues_traces(), expected, "{given}");
        }
    }
}
