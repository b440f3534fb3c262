//! Makes API keys.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::Path;

use uuid::Uuid;

use super::callers::{Callers, principal};
use super::digest::digest;
use crate::{Error, text};

/// Makes a key for the caller `name`, adds its hash to the callers file, and returns the key.
/// `roles` are pairs of a namespace, or `*`, and a role. The file is created if there is none.
pub fn add_api_key(file: &Path, name: &str, roles: &[(&str, &str)]) -> Result<String, Error> {
    let owned = roles.iter().map(|(namespace, role)| (namespace.to_string(), role.to_string()));
    principal(name.to_owned(), owned).map_err(Error::Settings)?;
    // Each has 122 bits from the system's secure generator.
    let key = format!("lh_{}{}", Uuid::new_v4().simple(), Uuid::new_v4().simple());

    // A JSON string is a TOML string too.
    let quoted = serde_json::Value::from;
    let roles: Vec<String> =
        roles.iter().map(|(namespace, role)| format!("\"{namespace}\" = \"{role}\"")).collect();
    let entry = format!(
        "[[caller]]\nname = {}\napi_key_sha256 = \"{}\"\nroles = {{ {} }}\n",
        quoted(name),
        hex::encode(digest(&key)),
        roles.join(", "),
    );
    append(file, &entry).map_err(|error| {
        Error::Settings(format!("cannot add the key to {}: {error}", file.display()))
    })?;
    Ok(key)
}

/// Writes in place, so that the file keeps its owner and mode, and only if the result is valid.
fn append(path: &Path, entry: &str) -> io::Result<()> {
    let mut file =
        File::options().read(true).write(true).create(true).truncate(false).open(path)?;
    file.lock()?;
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    let before = text::decode(&bytes).map_err(io::Error::other)?;
    let after = if before.is_empty() { entry.to_owned() } else { format!("{before}\n{entry}") };
    Callers::parse(path, &after).map_err(io::Error::other)?;
    file.rewind()?;
    file.write_all(after.as_bytes())?;
    file.set_len(after.len() as u64)?;
    file.sync_all()
}
