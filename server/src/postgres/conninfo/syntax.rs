//! The two forms of a connection string, a URL and `name=value` pairs, as lists of parameters.

use percent_encoding::percent_decode_str;

use super::keywords;

/// Each may be followed by `+` and a driver's name, as SQLAlchemy has it.
const SCHEMES: [&str; 8] =
    ["postgres", "postgresql", "jdbc:postgresql", "postgis", "pgsql", "pgx", "pgx5", "ecto"];
const EXPECTED: &str = "must look like postgres://USER:PASSWORD@HOST/DATABASE, or like \
                        host=HOST user=USER dbname=DATABASE";

pub(super) struct Parameter {
    pub name: String,
    pub value: String,
}

#[derive(Default)]
pub(super) struct Reading {
    pub parameters: Vec<Parameter>,
    pub is_jdbc: bool,
}

impl Reading {
    fn add(&mut self, name: &str, value: String) {
        self.parameters.push(Parameter { name: name.into(), value });
    }
}

/// libpq's reading comes first. It keeps a `+` in a URL's parameter, where most other drivers see a
/// space, so such a URL has a second reading.
pub(super) fn readings(text: &str) -> Result<Vec<Reading>, String> {
    let text = text.trim_ascii();
    if text.contains('\0') {
        return Err("has a NUL character".into());
    }
    let Some((scheme, rest)) = text.split_once("://").filter(|(scheme, _)| !scheme.contains('='))
    else {
        return Ok(vec![pairs(text)?]);
    };
    if !SCHEMES.contains(&scheme.split('+').next().unwrap_or_default()) {
        return Err(EXPECTED.into());
    }
    let (login, rest) = split_login(rest);
    let (location, query) = rest.split_once('?').unwrap_or((rest, ""));
    // These would make a part of a password pass for the host, which is logged.
    if location.contains('@') {
        return Err("has a / before an @; write / as %2F in a password, and @ as %40 in a \
                    database's name"
            .into());
    } else if location.contains('#') {
        return Err("has a # after the user and password; write it as %23".into());
    }
    let mut queries = vec![query.to_owned(), query.replace('+', "%20")];
    queries.dedup();
    let read = |query: &String| {
        let mut reading = Reading { is_jdbc: scheme.starts_with("jdbc:"), ..Reading::default() };
        read_login(login, &mut reading)?;
        read_location(location, &mut reading)?;
        read_query(query, &mut reading).map(|()| reading)
    };
    queries.iter().map(read).collect()
}

/// A password may hold a bare `@` or `?`, and so may a parameter.
fn split_login(rest: &str) -> (&str, &str) {
    let head = rest.split('/').next().unwrap_or_default();
    let (authority, query) = head.split_once('?').unwrap_or((head, ""));
    let is_query = query.split_once('=').is_some_and(|(name, _)| keywords::known(name).is_some());
    let at = authority.rfind('@').or_else(|| head.find('@').filter(|_| !is_query));
    at.map_or(("", rest), |at| (&rest[..at], &rest[at + 1..]))
}

fn read_login(login: &str, reading: &mut Reading) -> Result<(), String> {
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    add_unless_empty(reading, [("user", user), ("password", password)])
}

fn read_location(location: &str, reading: &mut Reading) -> Result<(), String> {
    let (authority, database) = location.split_once('/').unwrap_or((location, ""));
    let (mut hosts, mut ports) = (Vec::new(), Vec::new());
    for item in authority.split(',') {
        let (host, port) = match item.strip_prefix('[') {
            None => item.split_once(':').unwrap_or((item, "")),
            Some(item) => match item.split_once(']') {
                Some((host, "")) if !host.is_empty() => (host, ""),
                Some((host, port)) if !host.is_empty() && port.starts_with(':') => {
                    (host, &port[1..])
                }
                _ => return Err("has a malformed IPv6 address; write it like [::1]:5432".into()),
            },
        };
        hosts.push(host);
        ports.push(port);
    }
    if ports.iter().all(|port| port.is_empty()) {
        ports.clear();
    }
    let (hosts, ports, database) =
        (hosts.join(","), ports.join(","), database.trim_start_matches('/'));
    add_unless_empty(reading, [("host", &*hosts), ("port", &ports), ("dbname", database)])
}

fn add_unless_empty<const N: usize>(
    reading: &mut Reading,
    parts: [(&str, &str); N],
) -> Result<(), String> {
    for (name, value) in parts.into_iter().filter(|(_, value)| !value.is_empty()) {
        reading.add(name, decode(value)?);
    }
    Ok(())
}

fn read_query(query: &str, reading: &mut Reading) -> Result<(), String> {
    for piece in query.split('&').filter(|piece| !piece.is_empty()) {
        let (name, value) = piece.split_once('=').unwrap_or((piece, ""));
        let name = decode(name)?;
        let is_known = keywords::known(&name).is_some();
        if !is_known && (piece.contains('@') || !piece.contains('=')) {
            return Err(
                "has a parameter (hidden) that may be a part of a password; write /, ?, & \
                        and @ in a password as %2F, %3F, %26 and %40, and a parameter as name=value"
                    .into(),
            );
        }
        // A ? in location of an & would hide a demand for TLS in the value before it.
        let hides =
            |next: &str| next.split_once('=').is_some_and(|(next, _)| next.starts_with("ssl"));
        if name != "password" && value.split('?').skip(1).any(hides) {
            return Err("has a second ?; join parameters with &".into());
        }
        reading.add(&name, decode(value)?);
    }
    Ok(())
}

fn decode(text: &str) -> Result<String, String> {
    match percent_decode_str(text).decode_utf8() {
        Ok(text) if !text.contains('\0') => Ok(text.into_owned()),
        _ => Err("has a % code that is %00 or not UTF-8; write a % itself as %25".into()),
    }
}

fn pairs(text: &str) -> Result<Reading, String> {
    let mut reading = Reading::default();
    let mut rest = text;
    while !rest.is_empty() {
        let (name, after) = rest.split_once('=').unwrap_or_default();
        let name = name.trim_ascii_end();
        if name.is_empty() || !name.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b))
        {
            return Err(format!("{EXPECTED}, with single quotes around a value that has spaces"));
        }
        let (value, after) = value(after.trim_ascii_start())?;
        reading.add(name, value);
        rest = after.trim_ascii_start();
    }
    Ok(reading)
}

/// The value at the start of `text`, and what follows it.
fn value(text: &str) -> Result<(String, &str), String> {
    let quoted = text.strip_prefix('\'');
    let (mut value, mut rest) = (String::new(), quoted.unwrap_or(text).chars());
    loop {
        match (rest.next(), quoted.is_some()) {
            (Some('\\'), _) => value.extend(rest.next()),
            (None, true) => return Err("has a quote that is never closed".into()),
            (None, false) | (Some('\''), true) => break,
            (Some(space), false) if space.is_ascii_whitespace() => break,
            (Some(other), _) => value.push(other),
        }
    }
    Ok((value, rest.as_str()))
}
