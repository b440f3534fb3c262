//! Says where the database is and how to log in, from a connection string read as libpq reads it.
//!
//! No message here repeats a value: a misplaced delimiter can put a password anywhere.

mod foreign;
mod keywords;
mod options;
mod passfile;
mod service;
mod source;
mod syntax;
mod target;
#[cfg(test)]
mod tests;

use options::Options;
pub use source::{Secret, Source};
pub(super) use target::{Demand, Host, SslMode, Target, Tls};

/// Looks up a variable that is set and not empty.
type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

pub struct ConnInfo {
    /// In the order in which to try them. There is at least one.
    pub targets: Vec<Target>,
    /// What was passed over, for the log.
    pub notes: Vec<String>,
}

/// An error continues the words "the database URL".
fn parse(text: &str, password: Option<&str>, env: Environment) -> Result<ConnInfo, String> {
    let mut info = ConnInfo { targets: Vec::new(), notes: Vec::new() };
    for reading in syntax::readings(text)? {
        let mut options = Options::new(reading, env)?;
        if let Some(password) = password {
            options.set("password", password);
        }
        for mut target in target::all(&options, env)? {
            if target.password.is_none() {
                target.password = passfile::find(&target, &mut options, env);
            }
            if !info.targets.contains(&target) {
                info.targets.push(target);
            }
        }
        info.notes = options.notes;
    }
    Ok(info)
}
