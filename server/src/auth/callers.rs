//! The callers file: which key, certificate or JWT has which name and roles.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use config::{Map, Value};
use hex::FromHex;
use leasehold_proto::text::quoted;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::caller::{ANY_NAMESPACE, Caller, Principal, Role};
use super::check_name;
use super::digest::{Digest, digest};
use super::jwt::{Claims, Issuer, KeySource, Pattern};
use crate::settings::parse_toml;
use crate::text::read_text;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    name: String,
    api_key_sha256: Option<String>,
    certificate: Option<String>,
    issuer: Option<String>,
    subject: Option<String>,
    claims: Option<Claims>,
    roles: BTreeMap<String, String>,
}

#[derive(Default)]
pub(crate) struct Callers {
    by_key: HashMap<Digest, Caller>,
    by_certificate: HashMap<String, Caller>,
    pub(super) issuers: Vec<Issuer>,
}

impl Callers {
    pub(crate) fn load(path: &Path) -> Result<Self, String> {
        Self::parse(path, &read_text(path)?)
    }

    /// Loads the file, and checks the files that it names.
    pub(crate) fn check(path: &Path) -> Result<(), String> {
        Self::load(path)?.key_sources().try_for_each(|source| {
            let issuer = quoted(&source.issuer);
            source
                .check_files()
                .map_err(|why| format!("{}: issuer {issuer}: {why}", path.display()))
        })
    }

    pub(crate) fn key_sources(&self) -> impl Iterator<Item = &KeySource> {
        self.issuers.iter().map(|issuer| &issuer.source)
    }

    pub(super) fn parse(path: &Path, text: &str) -> Result<Self, String> {
        let mut file = parse_toml(path, text)?;
        let directory = path.parent().unwrap_or(path);
        let in_file = |problem| format!("{}: {problem}", path.display());
        if let Some(key) = file.keys().find(|key| !["caller", "issuer"].contains(&key.as_str())) {
            return Err(in_file(format!(
                "{} is unknown; start each entry with [[caller]] or [[issuer]]",
                quoted(key)
            )));
        }
        let mut callers = Self::default();
        for_each(&mut file, "issuer", |entry| callers.add_issuer(Issuer::new(entry, directory)?))
            .and_then(|()| for_each(&mut file, "caller", |entry| callers.add(entry)))
            .map_err(in_file)?;
        Ok(callers)
    }

    fn add_issuer(&mut self, issuer: Issuer) -> Result<(), String> {
        if self.issuers.iter().any(|other| other.name == issuer.name || other.url == issuer.url) {
            return Err("an earlier issuer has the same name or url".into());
        }
        self.issuers.push(issuer);
        Ok(())
    }

    fn add(&mut self, entry: Entry) -> Result<(), String> {
        let principal = principal(entry.name, entry.roles)?;
        match entry.issuer {
            Some(name) => {
                let issuer = self.issuers.iter_mut().find(|issuer| issuer.name == name);
                let unknown = || format!("no [[issuer]] has the name {}", quoted(&name));
                let issuer = issuer.ok_or_else(unknown)?;
                issuer
                    .callers
                    .push((Pattern::new(entry.subject, entry.claims)?, principal.clone()));
            }
            None if entry.subject.is_some() || entry.claims.is_some() => {
                return Err("a subject or claims need an issuer".into());
            }
            None if entry.api_key_sha256.is_none() && entry.certificate.is_none() => {
                return Err("it needs an api_key_sha256, a certificate or an issuer".into());
            }
            None => {}
        }
        let caller = Caller::known(principal);
        if let Some(hex) = entry.api_key_sha256 {
            let digest = Digest::from_hex(&hex).map_err(
                |_| "api_key_sha256 must be the key's SHA-256 in 64 hex digits, not the key",
            )?;
            if self.by_key.insert(digest, caller.clone()).is_some() {
                return Err("an earlier caller has the same api_key_sha256".into());
            }
        }
        if let Some(name) = entry.certificate
            && self.by_certificate.insert(name, caller).is_some()
        {
            return Err("an earlier caller has the same certificate".into());
        }
        Ok(())
    }

    /// The time that the lookup takes can tell about digests only, and they do not lead to a key.
    pub(super) fn with_key(&self, key: &str) -> Option<&Caller> {
        self.by_key.get(&digest(key))
    }

    pub(super) fn with_certificate(&self, name: &str) -> Option<&Caller> {
        self.by_certificate.get(name)
    }
}

/// Hands each `[[kind]]` of the file to `add`.
fn for_each<T: DeserializeOwned>(
    file: &mut Map<String, Value>,
    kind: &str,
    mut add: impl FnMut(T) -> Result<(), String>,
) -> Result<(), String> {
    let entries = file.remove(kind).map(Value::into_array).transpose();
    let entries = entries.map_err(|_| format!("start each {kind} with [[{kind}]]"))?;
    for (index, entry) in entries.into_iter().flatten().enumerate() {
        let entry = entry.try_deserialize().map_err(|error| error.to_string());
        entry.and_then(&mut add).map_err(|problem| format!("{kind} {}: {problem}", index + 1))?;
    }
    Ok(())
}

pub(super) fn principal(
    name: String,
    roles: impl IntoIterator<Item = (String, String)>,
) -> Result<Principal, String> {
    check_name(&name)?;
    let mut principal = Principal { name, roles: BTreeMap::new() };
    for (namespace, role) in roles {
        if namespace != ANY_NAMESPACE && !is_namespace(&namespace) {
            return Err(format!(
                "{} is no namespace: use 1 to 63 of a-z 0-9 . _ -, or * for all",
                quoted(&namespace)
            ));
        }
        if principal.roles.insert(namespace.clone(), Role::parse(&role)?).is_some() {
            return Err(format!("the namespace {} is given two roles", quoted(&namespace)));
        }
    }
    Ok(principal)
}

fn is_namespace(name: &str) -> bool {
    (1..=63).contains(&name.len())
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'_' | b'-'))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ISSUER: &str = "[[issuer]]\nname = 'i'\nurl = 'https://i.test'\naudience = 'x'";

    #[test]
    fn a_mistake_is_named_with_its_issuer() {
        for (entry, problem) in [
            ("url = 'https://j.test'", "audience"),
            ("url = 'https://j.test'\naudience = []", "audience must not be empty"),
            ("url = 'https://j.test '\naudience = 'x'", "end with a space"),
            ("url = 'https://i.test'\naudience = 'y'", "the same name or url"),
            ("url = 'j.test'\naudience = 'x'", "url must start with https://"),
            ("url = 'http://j.test'\naudience = 'x'", "url must start with https://"),
            ("url = 'https://a:secret@j.test'\naudience = 'x'", "no user or password"),
            ("url = 'https://j.test/.well-known/jwks'\naudience = 'x'", "without /.well-known"),
            ("url = 'j'\naudience = 'x'\njwks_url = 'http://j.test'", "jwks_url must start"),
            ("url = 'j'\naudience = 'x'\njwks_file = 'a'\nca_file = 'b'", "nothing is fetched"),
        ] {
            let text = format!("{ISSUER}\n[[issuer]]\nname = 'j'\n{entry}");
            let error = Callers::parse(Path::new("callers.toml"), &text).err().unwrap();
            assert!(error.starts_with("callers.toml: issuer 2: "), "{error}");
            assert!(error.contains(problem) && !error.contains("secret"), "{error}");
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_entry() {
        for (entry, problem) in [
            ("certificate = 'b'\nroles = { x = 'admin' }", "\"admin\" is no role"),
            ("certificate = 'b'\nroles = { 'Bill*' = 'client' }", "\"Bill*\" is no namespace"),
            ("certificate = 'b'\nrole = 'client'", "unknown field `role`"),
            ("certificate = 'a'\nroles = {}", "the same certificate"),
            ("api_key_sha256 = 'lh_secret'\nroles = {}", "not the key"),
            ("roles = {}", "needs an api_key_sha256, a certificate or an issuer"),
            ("subject = 'x'\ncertificate = 'b'\nroles = {}", "need an issuer"),
            ("issuer = 'j'\nsubject = 'x'\nroles = {}", "no [[issuer]] has the name \"j\""),
            ("issuer = 'i'\nroles = {}", "needs a subject or claims"),
            ("issuer = 'i'\nclaims = { a = {} }\nroles = {}", "would admit everyone"),
            ("issuer = 'i'\nclaims = { groups = ['a'] }\nroles = {}", "takes one value"),
        ] {
            let first = "[[caller]]\nname = 'a'\ncertificate = 'a'\nroles = { 'x.y' = 'client' }";
            let text = format!("{ISSUER}\n{first}\n[[caller]]\nname = 'b'\n{entry}");
            let error = Callers::parse(Path::new("callers.toml"), &text).err().unwrap();
            assert!(error.starts_with("callers.toml: caller 2: "), "{error}");
            assert!(error.contains(problem) && !error.contains("lh_secret"), "{error}");
        }
    }
}
