//! Where settings come from, and which source wins.

use std::ffi::OsString;
use std::path::Path;

use config::{Config, ConfigError, FileFormat, Format, Map, Source, Value, ValueKind};
use leasehold_proto::text::quoted;

use super::DEFAULTS;
use crate::text::read_text;

const PREFIX: &str = "LEASEHOLD_";

/// Variables that other software also reads, with the setting that each stands for.
const CONVENTIONAL: &[(&str, &str)] =
    &[("DATABASE_URL", "database_url"), ("OTEL_EXPORTER_OTLP_ENDPOINT", "otlp_endpoint")];

/// What follows the prefix in variables that the other commands read or set.
const NOT_FOR_SERVERS: &[&str] = &[
    "API_KEY",
    "API_KEY_FILE",
    "ATTEMPT",
    "CA_CERT",
    "CLIENT_CERT",
    "CLIENT_KEY",
    "CONFIG",
    "ENCLOSING",
    "ENCLOSING_PID",
    "ENDPOINT",
    "FENCING_TOKEN",
    "KEY",
    "LEASE_FILE",
    "LEASE_ID",
    "NAMESPACE",
    "OWNER",
    "PROGRESS_FILE",
    "RUN_ID",
    "SCHEDULED_TIME",
    "TIMEOUT",
    "TOOLS",
];

/// Two ways to give one thing: a source that uses either overrides both.
const ALTERNATIVES: [&str; 2] = ["database_url", "database_url_file"];

pub(super) fn merge(
    file: Option<&Path>,
    environment: impl Iterator<Item = (OsString, OsString)>,
    flags: &[(&str, &str)],
) -> Result<Config, String> {
    let mut defaults = Layer::default();
    for (key, text) in DEFAULTS {
        defaults.set(key, text, "default");
    }
    let file = file.map(from_file).transpose()?.unwrap_or_default();
    let [conventional, prefixed] = from_environment(environment)?;
    let mut builder = Config::builder().add_source(defaults);
    for layer in [file, conventional, prefixed, from_flags(flags)?] {
        builder = builder.add_source(layer.with_one_alternative()?);
    }
    builder.build().map_err(|error| error.to_string())
}

/// The settings of one source. All are text, so that a value reads the same from every source.
#[derive(Clone, Debug, Default)]
struct Layer(Map<String, Value>);

impl Layer {
    fn set(&mut self, key: &str, text: &str, origin: &str) {
        self.0.insert(key.to_owned(), Value::new(Some(&origin.to_owned()), text));
    }

    fn with_one_alternative(mut self) -> Result<Self, String> {
        let origins = ALTERNATIVES.map(|key| {
            let value = self.0.get(key).filter(|value| !value.to_string().is_empty());
            value.and_then(Value::origin).map(str::to_owned)
        });
        let [first, second] = ALTERNATIVES;
        match origins {
            [Some(one), Some(other)] => {
                return Err(format!("set {first} ({one}) or {second} ({other}), not both"));
            }
            [Some(_), None] => self.set(second, "", "default"),
            [None, Some(_)] => self.set(first, "", "default"),
            [None, None] => {}
        }
        Ok(self)
    }
}

impl Source for Layer {
    fn clone_into_box(&self) -> Box<dyn Source + Send + Sync> {
        Box::new(self.clone())
    }

    fn collect(&self) -> Result<Map<String, Value>, ConfigError> {
        Ok(self.0.clone())
    }
}

/// Parses TOML. An error gives the position but not the line itself, which may hold a secret.
pub(crate) fn parse_toml(path: &Path, text: &str) -> Result<Map<String, Value>, String> {
    FileFormat::Toml.parse(None, text).map_err(|error| {
        let error = error.to_string();
        let quotes = |line: &str| {
            line.trim_start_matches(|c: char| c == ' ' || c.is_ascii_digit()).starts_with('|')
        };
        let lines: Vec<&str> = error.lines().filter(|line| !quotes(line)).collect();
        format!("{}: {}", path.display(), lines.join(": "))
    })
}

fn from_file(path: &Path) -> Result<Layer, String> {
    let origin = path.display().to_string();
    let mut layer = Layer::default();
    for (key, value) in parse_toml(path, &read_text(path)?)? {
        if !is_setting(&key) {
            let hint = closest(&key).map(|key| format!("; did you mean {key}?"));
            return Err(format!(
                "{origin}: {} is no setting{}",
                quoted(&key),
                hint.unwrap_or_default()
            ));
        }
        let mut text = match value.kind {
            ValueKind::Table(_) => return Err(format!("{origin}: {key} cannot be a table")),
            ValueKind::Array(items) => {
                items.iter().map(Value::to_string).collect::<Vec<_>>().join(",")
            }
            plain => plain.to_string(),
        };
        if key.ends_with("_file") && !text.is_empty() {
            text = path.parent().unwrap_or(path).join(text).display().to_string();
        }
        layer.set(&key, &text, &origin);
    }
    Ok(layer)
}

fn from_environment(
    environment: impl Iterator<Item = (OsString, OsString)>,
) -> Result<[Layer; 2], String> {
    let (mut conventional, mut prefixed) = (Layer::default(), Layer::default());
    // Templates leave a variable empty when they have no value for it.
    for (name, value) in environment.filter(|(_, value)| !value.is_empty()) {
        let name = name.to_string_lossy();
        let text = || value.to_str().ok_or_else(|| format!("{name} is not UTF-8"));
        if let Some((_, key)) = CONVENTIONAL.iter().find(|(known, _)| *known == name) {
            conventional.set(key, text()?, &name);
        } else if let Some(rest) = name.strip_prefix(PREFIX) {
            let key = rest.to_ascii_lowercase();
            if is_setting(&key) {
                prefixed.set(&key, text()?, &name);
            } else if !is_for_others(&name, &value.to_string_lossy()) {
                let hint = closest(&key)
                    .map(|key| format!("; did you mean {PREFIX}{}?", key.to_ascii_uppercase()));
                return Err(format!(
                    "the variable {name} is no setting{}",
                    hint.unwrap_or_default()
                ));
            }
        }
    }
    Ok([conventional, prefixed])
}

fn is_for_others(name: &str, value: &str) -> bool {
    let rest = &name[PREFIX.len()..];
    // Kubernetes describes every service whose name starts with "leasehold" in such variables.
    let from_kubernetes = name.ends_with("_SERVICE_HOST")
        || name.contains("_SERVICE_PORT")
        || (name.ends_with("_PORT") && value.contains("://"))
        || name.split("_PORT_").skip(1).any(|port| port.starts_with(|c: char| c.is_ascii_digit()));
    from_kubernetes
        || ["TEST_", "ARG_"].iter().any(|prefix| rest.starts_with(prefix))
        || NOT_FOR_SERVERS.contains(&rest)
}

fn from_flags(flags: &[(&str, &str)]) -> Result<Layer, String> {
    let mut layer = Layer::default();
    for (key, text) in flags {
        if !is_setting(key) {
            return Err(format!("{} is no setting", quoted(key)));
        }
        layer.set(key, text, &format!("--{}", key.replace('_', "-")));
    }
    Ok(layer)
}

fn is_setting(key: &str) -> bool {
    DEFAULTS.iter().any(|(known, _)| *known == key)
}

fn closest(key: &str) -> Option<&'static str> {
    let key = key.to_ascii_lowercase();
    DEFAULTS
        .iter()
        .map(|(known, _)| (strsim::normalized_damerau_levenshtein(known, &key), *known))
        .filter(|(likeness, _)| *likeness >= 0.5)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, known)| known)
}
