//! Finding the programs of Postgres, and a user to run them as.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{env, fs};

use anyhow::{Context, bail};
use nix::unistd::{Uid, User};
use tokio::process::Command;

const OLDEST_VERSION: u32 = 15;

/// Where packages put Postgres: a directory, and how the name of each version in it starts.
const USUAL_PLACES: [(&str, &str); 8] = [
    ("/usr/lib/postgresql", ""),
    ("/usr", "pgsql"),
    ("/usr/local", "pgsql"),
    ("/usr/lib", "postgresql"),
    ("/opt/homebrew/opt", "postgresql"),
    ("/usr/local/opt", "postgresql"),
    ("/opt/local/lib", "postgresql"),
    ("/Applications/Postgres.app/Contents/Versions", ""),
];

const HOW_TO_INSTALL: &str =
    "Install it in one of these ways, or put its bin directory on the PATH:
  apt-get install postgresql
  dnf install postgresql-server
  brew install postgresql@18
  conda install -c conda-forge postgresql    (needs no root)";

/// The user that Postgres must run as, if it cannot be the present one.
pub fn unprivileged_user() -> anyhow::Result<Option<User>> {
    if !Uid::effective().is_root() {
        return Ok(None);
    }
    let user = ["postgres", "nobody"].iter().find_map(|name| User::from_name(name).ok().flatten());
    user.context("Postgres cannot run as root, and there is no user postgres or nobody").map(Some)
}

pub struct Installation {
    directory: PathBuf,
    user: Option<User>,
}

impl Installation {
    /// The first that works. Existing data can be read only by the `version` that wrote it.
    pub async fn find(version: Option<u32>, user: Option<User>) -> anyhow::Result<Self> {
        let mut passed_over = String::new();
        let mut directories: Vec<_> = env::split_paths(&env::var_os("PATH").unwrap_or_default())
            .filter_map(|directory| directory.canonicalize().ok())
            .collect();
        directories.extend(USUAL_PLACES.into_iter().flat_map(versions_in));

        for directory in directories {
            if !directory.join("initdb").exists() {
                continue;
            }
            let installation = Self { directory, user: user.clone() };
            let why = match installation.version().await {
                Ok(found) if version.map_or(found >= OLDEST_VERSION, |needed| needed == found) => {
                    return Ok(installation);
                }
                Ok(found) => format!("it is version {found}"),
                Err(error) => format!("{error:#}"),
            };
            passed_over += &format!("\nPassed over {}: {why}", installation.directory.display());
        }
        let wanted = match version {
            Some(version) => format!("Postgres {version}, which wrote the data directory"),
            None => format!("Postgres {OLDEST_VERSION} or later"),
        };
        bail!("cannot find {wanted}. {HOW_TO_INSTALL}{passed_over}")
    }

    /// One of its programs, shielded from settings that are meant for another Postgres.
    pub fn program(&self, name: &str) -> Command {
        let mut command = Command::new(self.directory.join(name));
        for (name, _) in env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"PG") {
                command.env_remove(name);
            }
        }
        if let Some(user) = &self.user {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command.env("LC_ALL", "C").current_dir("/").stdin(Stdio::null());
        command
    }

    async fn version(&self) -> anyhow::Result<u32> {
        let output = self.program("postgres").arg("--version").output().await;
        let output = output.with_context(|| match &self.user {
            Some(user) => format!("the user {} cannot run it", user.name),
            None => "cannot run it".into(),
        })?;
        first_number(&String::from_utf8_lossy(&output.stdout))
            .with_context(|| String::from_utf8_lossy(&output.stderr).trim().to_owned())
    }
}

/// The `bin` directories in one of the usual places, newest first.
fn versions_in((parent, prefix): (&str, &str)) -> Vec<PathBuf> {
    let entries = fs::read_dir(parent).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries
        .filter_map(|entry| entry.file_name().into_string().ok())
        .filter(|name| name.starts_with(prefix))
        .collect();
    names.sort_by_key(|name| Reverse(first_number(name)));
    names.iter().map(|name| Path::new(parent).join(name).join("bin")).collect()
}

fn first_number(text: &str) -> Option<u32> {
    text.split(|character: char| !character.is_ascii_digit()).find_map(|part| part.parse().ok())
}

#[cfg(test)]
mod tests {
    use super::first_number;

    #[test]
    fn reads_the_major_version_however_it_is_packaged() {
        assert_eq!(first_number("postgres (PostgreSQL) 15.18 (Debian 15.18-0+deb12u1)"), Some(15));
        assert_eq!(first_number("postgres (PostgreSQL) 19beta1"), Some(19));
        assert_eq!(first_number("postgresql@17"), Some(17));
        assert_eq!(first_number("latest"), None);
    }
}
