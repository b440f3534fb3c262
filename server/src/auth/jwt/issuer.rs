//! An `[[issuer]]` of the callers file, with the callers that name it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use jsonwebtoken::{Algorithm, Validation};
use leasehold_proto::text::quoted;
use serde::Deserialize;

use super::source::{KeySource, Location, safe_url};
use super::{Claims, Pattern};
use crate::auth::caller::{Caller, Principal};
use crate::auth::{check_name, is_fit_name};
use crate::limits::NAME_BYTES;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::auth) struct IssuerEntry {
    name: String,
    url: String,
    audience: Audience,
    subject_claim: Option<String>,
    jwks_file: Option<PathBuf>,
    jwks_url: Option<String>,
    ca_file: Option<PathBuf>,
    bearer_file: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "audience must be a string or a list of strings")]
enum Audience {
    One(String),
    Any(Vec<String>),
}

pub(in crate::auth) struct Issuer {
    pub name: String,
    /// What its JWTs have as `iss`.
    pub url: String,
    pub source: KeySource,
    pub callers: Vec<(Pattern, Principal)>,
    pub(super) audiences: Vec<String>,
    subject_claim: String,
}

impl Issuer {
    /// Files are named relative to `directory`.
    pub fn new(entry: IssuerEntry, directory: &Path) -> Result<Self, String> {
        let IssuerEntry { name, url, jwks_url, .. } = entry;
        check_name(&name)?;
        let audiences = match entry.audience {
            Audience::One(audience) => vec![audience],
            Audience::Any(audiences) => audiences,
        };
        for (field, values) in [("url", std::slice::from_ref(&url)), ("audience", &audiences)] {
            if values.is_empty() || values.iter().any(|one| one.is_empty() || one.trim() != one) {
                return Err(format!("{field} must not be empty, or start or end with a space"));
            }
        }
        let [jwks_file, ca_file, bearer_file] = [entry.jwks_file, entry.ca_file, entry.bearer_file]
            .map(|file| file.map(|file| directory.join(file)));
        let location = match (jwks_file, jwks_url) {
            (Some(file), None) if ca_file.is_none() && bearer_file.is_none() => {
                Location::File(file)
            }
            (Some(_), _) => {
                return Err("with jwks_file nothing is fetched, so leave out jwks_url, ca_file \
                            and bearer_file"
                    .into());
            }
            (None, Some(url)) => {
                safe_url(&url).map_err(|problem| format!("jwks_url {problem}"))?;
                Location::Url(url)
            }
            (None, None) => {
                safe_url(&url)
                    .map_err(|problem| format!("url {problem}, or else set jwks_file"))?;
                if url.contains("/.well-known/") {
                    return Err("url must be the JWTs' `iss`, without /.well-known/…".into());
                }
                Location::Discovered(url.clone())
            }
        };
        let source = KeySource { issuer: name.clone(), location, ca_file, bearer_file };
        let subject_claim = entry.subject_claim.unwrap_or_else(|| "sub".into());
        Ok(Self { name, url, source, callers: Vec::new(), audiences, subject_claim })
    }

    pub(super) fn validation(&self, algorithm: Algorithm, leeway: Duration) -> Validation {
        let mut validation = Validation::new(algorithm);
        validation.set_required_spec_claims(&["iss", "aud", "exp"]);
        validation.set_issuer(&[&self.url]);
        validation.set_audience(&self.audiences);
        validation.validate_nbf = true;
        validation.leeway = leeway.as_secs();
        validation
    }

    /// Who verified claims stand for: the first caller that they match, with the roles of all.
    pub(super) fn caller(&self, claims: &Claims) -> Result<Caller, String> {
        let subject = claims.get(&self.subject_claim).and_then(|subject| subject.as_str());
        let subject = subject.filter(|subject| is_fit_name(cut(subject, NAME_BYTES)));
        let subject =
            subject.ok_or_else(|| format!("has no name in the claim {}", self.subject_claim))?;
        let matching = self.callers.iter().filter(|(pattern, _)| pattern.matches(subject, claims));
        let principals: Vec<_> = matching.map(|(_, principal)| principal).collect();
        let Some(first) = principals.first() else {
            let (subject, issuer) = (quoted(cut(subject, NAME_BYTES)), quoted(&self.name));
            return Err(format!("of {subject} matches no caller of the issuer {issuer}"));
        };
        // The caller's name is kept, so that no subject can pass for another caller.
        let name = cut(&format!("{} ({subject})", first.name), NAME_BYTES).to_owned();
        Ok(Caller::known(Principal::combined(name, &principals)))
    }
}

pub(super) fn cut(text: &str, bytes: usize) -> &str {
    &text[..text.floor_char_boundary(bytes)]
}
