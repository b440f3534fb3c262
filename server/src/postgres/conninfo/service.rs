//! libpq's service files, which keep sets of options under names.

use super::{Environment, keywords};

pub(super) fn find(name: &str, env: Environment) -> Result<Vec<(&'static str, String)>, String> {
    let own = env("PGSERVICEFILE").or_else(|| Some(format!("{}/.pg_service.conf", env("HOME")?)));
    // Debian's directory. libpq's own depends on how it was built.
    let system = env("PGSYSCONFDIR").unwrap_or("/etc/postgresql-common".into());
    let heading = format!("[{name}]");
    for path in own.into_iter().chain([format!("{system}/pg_service.conf")]) {
        let text = std::fs::read_to_string(&path).unwrap_or_default();
        let lines = (1..).zip(text.lines().map(str::trim_ascii));
        let mut lines = lines.skip_while(|(_, line)| !line.starts_with(&heading));
        if lines.next().is_none() {
            continue;
        }
        let section = lines.take_while(|(_, line)| !line.starts_with('['));
        let settings = section.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
        let read = |(number, line): (u32, &str)| {
            let (name, value) = line.split_once('=').unwrap_or_default();
            let name = keywords::all().find(|known| *known == name && name != "service");
            name.map(|name| (name, value.to_owned())).ok_or_else(|| {
                format!(
                    "names a service, and line {number} of {path} is no option=value of libpq's"
                )
            })
        };
        return settings.map(read).collect();
    }
    Err("names a service, or PGSERVICE does, that is in neither ~/.pg_service.conf nor \
         PGSERVICEFILE; define it there"
        .into())
}
