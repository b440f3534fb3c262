//! libpq's password file, with lines of `host:port:database:user:password`.

use std::{fs, os::unix::fs::PermissionsExt};

use super::{
    Environment, Host, Options, Target,
    target::{LOCALHOST, SOCKET_DIRECTORIES},
};

pub(super) fn find(target: &Target, options: &mut Options, env: Environment) -> Option<String> {
    let named = options.get("passfile").map(str::to_owned);
    let default = env("HOME").map(|home| format!("{home}/.pgpass"));
    named.into_iter().chain(default).find_map(|path| {
        let metadata = fs::metadata(&path).ok().filter(fs::Metadata::is_file)?;
        if metadata.permissions().mode() & 0o077 != 0 {
            let note = format!("{path} is not used, since others may read it: chmod 600 it");
            options.notes.extend((!options.notes.contains(&note)).then_some(note));
            return None;
        }
        let text = fs::read(&path).ok()?;
        String::from_utf8_lossy(&text).lines().find_map(|line| password(line, target))
    })
}

fn password(line: &str, target: &Target) -> Option<String> {
    let fields = fields(line);
    let [host, port, database, user, (password, _), ..] = &fields[..] else { return None };
    let is = |(field, is_any): &(String, bool), value: &str| *is_any || field == value;
    let is_local =
        matches!(&target.host, Host::Socket(path) if SOCKET_DIRECTORIES.contains(&&**path));
    let matches = !line.starts_with('#')
        && (is(host, &target.host.to_string()) || (is_local && is(host, LOCALHOST)))
        && is(port, &target.port.to_string())
        && is(database, &target.database)
        && is(user, &target.user);
    matches.then(|| password.clone())
}

/// Each field unescaped, and whether it is a bare `*`.
fn fields(line: &str) -> Vec<(String, bool)> {
    let (mut fields, mut field, mut escaped) = (Vec::new(), String::new(), false);
    let mut rest = line.chars();
    loop {
        match rest.next() {
            Some('\\') => {
                field.push(rest.next().unwrap_or('\\'));
                escaped = true;
            }
            end @ (None | Some(':')) => {
                let is_any = !std::mem::take(&mut escaped) && field == "*";
                fields.push((std::mem::take(&mut field), is_any));
                if end.is_none() {
                    return fields;
                }
            }
            Some(other) => field.push(other),
        }
    }
}
