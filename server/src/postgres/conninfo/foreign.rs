//! The parameters of drivers other than libpq, which an application's own URL may carry.

use super::keywords;

/// Passing over one of these would lead to another database, or to none.
const MISNOMERS: &[(&str, &str)] = &[
    ("db", "dbname"),
    ("hostname", "host"),
    ("pass", "password"),
    ("passwd", "password"),
    ("pwd", "password"),
    ("server", "host"),
    ("socket", "host"),
    ("socketdir", "host"),
    ("uid", "user"),
    ("unixsock", "host"),
];

/// A parameter with one of these in its name or value may ask for protection.
const SECURITY: &[&str] = &[
    "auth", "cert", "crypt", "gss", "kerberos", "require", "scram", "secur", "ssl", "tls", "verif",
];

/// The `sslmode` that a parameter `ssl` stands for. JDBC verifies by default, and libpq does not.
pub(super) fn ssl_mode(value: &str, is_jdbc: bool) -> Result<Option<&'static str>, String> {
    let modes = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"];
    match &*value.to_ascii_lowercase() {
        "true" => Ok(Some(if is_jdbc { "verify-full" } else { "require" })),
        "false" | "0" => Ok(None),
        other => modes.into_iter().find(|mode| *mode == other).map(Some).ok_or_else(|| {
            "has a parameter ssl that is neither true nor false; write sslmode=verify-full, or \
             sslmode=require to encrypt without verifying"
                .into()
        }),
    }
}

pub(super) fn may_be_plain(mode: &str) -> bool {
    ["disable", "allow", "prefer"].iter().any(|plain| plain.eq_ignore_ascii_case(mode))
}

/// Refuses a parameter that is not harmless. Otherwise gives its name, as the log may show it.
pub(super) fn pass_over(name: &str, value: &str, may_be_secret: bool) -> Result<String, String> {
    let is_word = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
    let shown = if is_word && !may_be_secret { name } else { "(hidden)" };
    let name = simplified(name);
    if let Some(meant) = meant(&name) {
        return Err(format!("has an unknown parameter {shown}; did you mean {meant}?"));
    }
    let value = value.to_ascii_lowercase();
    let is_lenient = ["false", "disable", "accept_invalid_certs"].contains(&&*value)
        && !["allow", "skip", "insecure", "trust"].iter().any(|word| name.contains(word));
    let is_demand = SECURITY.iter().any(|word| name.contains(word))
        || ["require", "verify-ca", "verify-full"].contains(&&*value);
    if is_demand && !is_lenient {
        return Err(format!(
            "has another driver's parameter {shown}, which may ask for security; say that with \
             sslmode=verify-full, sslrootcert, sslcert, sslkey or require_auth instead"
        ));
    }
    Ok(shown.into())
}

/// The option that a name is probably a slip for.
fn meant(name: &str) -> Option<&'static str> {
    let misnomer = MISNOMERS.iter().find(|(theirs, _)| *theirs == name).map(|(_, ours)| *ours);
    misnomer.or_else(|| {
        let distance = |known| strsim::osa_distance(name, &simplified(known));
        let near = |known: &&'static str| distance(known) <= if known.len() > 6 { 2 } else { 1 };
        keywords::all().filter(near).min_by_key(|known| distance(known))
    })
}

fn simplified(name: &str) -> String {
    name.to_ascii_lowercase().replace(['_', '-'], "")
}
