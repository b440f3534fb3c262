//! How each kind of value is read and shown.

use std::path::PathBuf;
use std::time::Duration;

use tracing::level_filters::LevelFilter;

use crate::rules::Namespace;

const MASK: &str = "*****";

/// Beyond any use, and small enough to add to any time in microseconds.
const LONGEST: Duration = Duration::from_secs(10 * 366 * 24 * 60 * 60);

pub(super) const LOG_LEVELS: &[(&str, LevelFilter)] = &[
    ("off", LevelFilter::OFF),
    ("error", LevelFilter::ERROR),
    ("warn", LevelFilter::WARN),
    ("info", LevelFilter::INFO),
    ("debug", LevelFilter::DEBUG),
    ("trace", LevelFilter::TRACE),
];

pub(super) fn optional<T>(
    parse: impl Fn(&str) -> Result<T, String>,
) -> impl Fn(&str) -> Result<Option<T>, String> {
    move |text| (!text.is_empty()).then(|| parse(text)).transpose()
}

pub(super) fn list<T>(
    parse: impl Fn(&str) -> Result<T, String>,
) -> impl Fn(&str) -> Result<Vec<T>, String> {
    move |text| text.split(',').map(str::trim).filter(|item| !item.is_empty()).map(&parse).collect()
}

pub(super) fn one_of<T: Copy>(choices: &[(&str, T)]) -> impl Fn(&str) -> Result<T, String> {
    move |text| match choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
        Some((_, value)) => Ok(*value),
        None => {
            let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
            Err(format!("expected one of {}", names.join(", ")))
        }
    }
}

pub(super) fn boolean(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("expected true or false".into()),
    }
}

pub(super) fn count<T: TryFrom<u32>>(text: &str) -> Result<T, String> {
    const MOST: u32 = 1_000_000_000;
    let count = text.replace('_', "").parse().ok().filter(|count| (1..=MOST).contains(count));
    count
        .and_then(|count| T::try_from(count).ok())
        .ok_or_else(|| format!("expected a whole number from 1 to {MOST}"))
}

/// The heartbeat and LISTEN take one each, and calls need another.
pub(super) fn connections(text: &str) -> Result<usize, String> {
    let count = count::<usize>(text).ok().filter(|count| *count >= 3);
    count.ok_or_else(|| "expected a whole number of at least 3".into())
}

pub(super) fn at_least(least: usize) -> impl Fn(&str) -> Result<usize, String> {
    move |text| match count(text)? {
        count if count >= least => Ok(count),
        _ => Err(format!("expected a whole number of at least {least}")),
    }
}

/// A namespace, and the percentage of each limit that it may use.
pub(super) fn cap(text: &str) -> Result<(Namespace, usize), String> {
    let read = |(name, share): (&str, &str)| {
        let percent = share.trim().strip_suffix('%')?.parse().ok();
        let namespace = match name.trim() {
            "" => None,
            "*" => Some(Namespace::any()),
            name => Namespace::new(name).ok(),
        };
        namespace.zip(percent.filter(|percent| (1..=100).contains(percent)))
    };
    let cap = text.split_once('=').and_then(read);
    cap.ok_or_else(|| "expected a namespace or * with 1% to 100%, such as batch=10%".into())
}

pub(super) fn duration(least: Duration) -> impl Fn(&str) -> Result<Duration, String> {
    move |text| match crate::text::duration(text)? {
        duration if (least..=LONGEST).contains(&duration) => Ok(duration),
        _ => Err(format!("expected from {least:?} to 10 years")),
    }
}

pub(super) fn path(text: &str) -> Result<PathBuf, String> {
    if is_contents(text) {
        return Err("expected the path of a file, not its contents".into());
    }
    Ok(text.into())
}

/// Whether a secret was put where the path to it belongs.
fn is_contents(text: &str) -> bool {
    text.contains("://") || text.contains("password=") || text.contains("-----BEGIN")
}

pub(super) fn address(text: &str) -> Result<String, String> {
    match text.rsplit_once(':') {
        Some((host, port))
            if !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok() =>
        {
            Ok(text.to_owned())
        }
        _ => Err("expected a host and a port, such as 127.0.0.1:7420 or [::]:7420".into()),
    }
}

pub(super) fn host(text: &str) -> Result<String, String> {
    let name = text.strip_prefix("*.").unwrap_or(text);
    if text == "*" || name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)) {
        return Ok(text.to_ascii_lowercase());
    }
    Err("expected host names with no scheme or port, such as locks.example.com or *.svc".into())
}

/// A URL, or a host and a port.
pub(crate) fn endpoint(text: &str) -> Result<http::Uri, String> {
    let uri = text.parse::<http::Uri>().ok();
    uri.filter(|uri| {
        uri.scheme_str().map_or(uri.port().is_some(), |scheme| matches!(scheme, "http" | "https"))
    })
    .ok_or_else(|| "expected a URL such as http://localhost:4317".into())
}

/// The value as it may be shown. A URL is not parsed, since a malformed one has a password too.
pub(super) fn masked(key: &str, text: &str) -> String {
    if key.ends_with("_file") && is_contents(text) {
        return MASK.into();
    }
    let is_url = matches!(key, "database_url" | "otlp_endpoint");
    let Some((scheme, rest)) = text.split_once("://").filter(|(scheme, _)| !scheme.contains('='))
    else {
        let is_secret = (key == "database_url" && !text.is_empty()) || text.contains("password=");
        return if is_secret { MASK } else { text }.to_owned();
    };
    if !is_url && !scheme.contains("postgres") {
        return text.to_owned();
    }
    let pieces = rest.split_inclusive(['?', '&']).scan(false, |in_secret, piece| {
        let name = piece.split_once('=').map(|(name, _)| name);
        let secret = name.is_some_and(is_secret_name);
        // Only `&` ends a parameter, so what follows a `?` in a password is still the password.
        let hidden = std::mem::replace(in_secret, (secret || *in_secret) && piece.ends_with('?'));
        let end = if piece.ends_with('&') { "&" } else { "" };
        Some(match name {
            _ if hidden => end.to_owned(),
            Some(name) if secret => format!("{name}={MASK}{end}"),
            _ => piece.to_owned(),
        })
    });
    let rest: String = pieces.collect();
    match rest.rsplit_once('@').and_then(|(login, place)| Some((login.split_once(':')?.0, place))) {
        Some((user, place)) => format!("{scheme}://{user}:{MASK}@{place}"),
        None => format!("{scheme}://{rest}"),
    }
}

/// A name with a `%` in it may spell any of the others.
fn is_secret_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    ["password", "secret", "token"].iter().any(|word| name.ends_with(word))
        || (name.contains('%') && !name.contains('@'))
}

pub(super) fn as_toml(text: &str) -> String {
    let is_bare =
        text.parse::<bool>().is_ok() || text.parse::<u32>().is_ok_and(|n| n.to_string() == text);
    // A JSON string is a TOML string too.
    if is_bare { text.to_owned() } else { serde_json::Value::from(text).to_string() }
}

#[cfg(test)]
mod tests {
    use leasehold_seeded::{DURATIONS, for_each_case, garbled};

    use super::*;

    #[test]
    fn passwords_are_masked_wherever_a_url_has_them() {
        for (url, shown) in [
            ("postgres://app:hunter2@a:1,b:2/db", "postgres://app:*****@a:1,b:2/db"),
            ("postgres://app:hun/t?er@2#@a/db", "postgres://app:*****@a/db"),
            ("postgres://a:1/db?password=hun@t?er2&x=y", "postgres://a:1/db?password=*****&x=y"),
            ("postgres://app@a:1/db?sslmode=require", "postgres://app@a:1/db?sslmode=require"),
            ("host=a password=hunter2", "*****"),
            ("host=a password=hunter2://x", "*****"),
            (
                "jdbc:postgresql://a/db?pass%77ord=hunter2",
                "jdbc:postgresql://a/db?pass%77ord=*****",
            ),
        ] {
            assert_eq!(masked("database_url", url), shown);
        }
    }

    #[test]
    fn fuzzed_durations_are_refused_or_within_their_range() {
        let least = Duration::from_millis(100);
        for_each_case(|rng| {
            let text = garbled(rng, DURATIONS);
            match duration(least)(&text) {
                Ok(duration) => assert!((least..=LONGEST).contains(&duration), "{text:?}"),
                Err(problem) => assert!(problem.starts_with("expected "), "{problem}"),
            }
        });
    }
}
