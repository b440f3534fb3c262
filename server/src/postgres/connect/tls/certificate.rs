//! What one certificate says: its names, and the hash that it is signed with.

use std::net::IpAddr;

use sha2::{Digest, Sha256, Sha384, Sha512};
use x509_parser::{
    oid_registry as oid,
    prelude::{FromDer, GeneralName, ParsedExtension, X509Certificate},
    signature_algorithm::SignatureAlgorithm,
};

pub(super) const UNREADABLE: &str = "a certificate or revocation list cannot be read";

pub(super) fn parse(der: &[u8]) -> Result<X509Certificate<'_>, String> {
    Ok(X509Certificate::from_der(der).or(Err(UNREADABLE))?.1)
}

/// By name, and by key identifier where both have one. This holds for a malformed issuer too, and
/// for one that was renewed with its key.
pub(super) fn names_as_issuer(subject: &X509Certificate, issuer: &X509Certificate) -> bool {
    let wanted = subject.extensions().iter().find_map(|one| match one.parsed_extension() {
        ParsedExtension::AuthorityKeyIdentifier(key) => key.key_identifier.as_ref(),
        _ => None,
    });
    let found = issuer.extensions().iter().find_map(|one| match one.parsed_extension() {
        ParsedExtension::SubjectKeyIdentifier(key) => Some(key),
        _ => None,
    });
    subject.issuer() == issuer.subject()
        && wanted.zip(found).is_none_or(|(wanted, found)| wanted.0 == found.0)
}

/// Whether a common name may be a domain by OpenSSL's rule. AWS-LC takes "Acme Inc. database" for one.
pub(super) fn has_domain_as_common_name(certificate: &X509Certificate) -> bool {
    let is_label = |label: &str| {
        !label.is_empty()
            && label.trim_matches('-') == label
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let is_domain = |name: &str| name.contains('.') && name.split('.').all(is_label);
    certificate.subject().iter_common_name().any(|name| name.as_str().ok().is_none_or(is_domain))
}

/// The hash function of a certificate's signature.
#[derive(PartialEq)]
pub(super) enum Hash {
    Sha256,
    Sha384,
    Sha512,
    /// Ed25519 names none.
    BuiltIn,
    Other,
}

impl Hash {
    pub fn of(certificate: &X509Certificate) -> Self {
        let algorithm = &certificate.signature_algorithm;
        let id = match SignatureAlgorithm::try_from(algorithm) {
            Ok(SignatureAlgorithm::RSASSA_PSS(parameters)) => {
                parameters.hash_algorithm_oid().to_owned()
            }
            Ok(SignatureAlgorithm::ED25519) => return Self::BuiltIn,
            _ => algorithm.algorithm.to_owned(),
        };
        let known = [
            (
                Self::Sha256,
                [
                    oid::OID_PKCS1_SHA256WITHRSA,
                    oid::OID_SIG_ECDSA_WITH_SHA256,
                    oid::OID_NIST_HASH_SHA256,
                ],
            ),
            (
                Self::Sha384,
                [
                    oid::OID_PKCS1_SHA384WITHRSA,
                    oid::OID_SIG_ECDSA_WITH_SHA384,
                    oid::OID_NIST_HASH_SHA384,
                ],
            ),
            (
                Self::Sha512,
                [
                    oid::OID_PKCS1_SHA512WITHRSA,
                    oid::OID_SIG_ECDSA_WITH_SHA512,
                    oid::OID_NIST_HASH_SHA512,
                ],
            ),
        ];
        known.into_iter().find(|(_, ids)| ids.contains(&id)).map_or(Self::Other, |(hash, _)| hash)
    }
}

/// RFC 5929: the certificate's hash by its own signature's function, or by SHA-256 if that is weaker.
pub fn fingerprint(der: &[u8]) -> Option<Vec<u8>> {
    match Hash::of(&parse(der).ok()?) {
        Hash::Sha256 | Hash::Other => Some(Sha256::digest(der).to_vec()),
        Hash::Sha384 => Some(Sha384::digest(der).to_vec()),
        Hash::Sha512 => Some(Sha512::digest(der).to_vec()),
        Hash::BuiltIn => None,
    }
}

#[derive(PartialEq)]
pub(super) enum Named {
    ByAlternative,
    ByCommonName,
}

/// Finds the host among a certificate's names by libpq's rules, which are not OpenSSL's.
/// The common name counts only if there is no alternative name of the host's kind.
pub(super) fn find_name(leaf: &X509Certificate, host: &str) -> Result<Named, String> {
    let address = host.parse::<IpAddr>().ok();
    let alternatives = leaf.subject_alternative_name().map_err(|_| UNREADABLE)?;
    let (mut names, mut has_kind) = (Vec::new(), false);
    for name in alternatives.iter().flat_map(|names| &names.value.general_names) {
        let (text, is_address) = match *name {
            GeneralName::DNSName(name) => (name.to_owned(), false),
            GeneralName::IPAddress(bytes) => match (bytes.try_into(), bytes.try_into()) {
                (Ok::<[u8; 4], _>(v4), _) => (IpAddr::from(v4).to_string(), true),
                (_, Ok::<[u8; 16], _>(v6)) => (IpAddr::from(v6).to_string(), true),
                _ => return Err(UNREADABLE.into()),
            },
            GeneralName::Invalid(..) => return Err(UNREADABLE.into()),
            _ => continue,
        };
        if covers(&text, host) || (is_address && text.parse().ok() == address) {
            return Ok(Named::ByAlternative);
        }
        has_kind |= is_address == address.is_some();
        names.push(text);
    }
    let common = leaf.subject().iter_common_name().next().and_then(|name| name.as_str().ok());
    match common.filter(|_| !has_kind) {
        Some(name) if covers(name, host) => return Ok(Named::ByCommonName),
        name => names.extend(name.map(Into::into)),
    }
    Err(format!(
        "the server's certificate is for {names:?}, not for {host:?}; connect by such a name, or \
         write sslmode=verify-ca with its authority in sslrootcert"
    ))
}

/// A `*` stands for the first label, and no more.
fn covers(name: &str, host: &str) -> bool {
    let parent = host.split_once('.').filter(|(first, rest)| !first.is_empty() && !rest.is_empty());
    let by_wildcard = name.strip_prefix("*.").zip(parent);
    name.eq_ignore_ascii_case(host)
        || by_wildcard.is_some_and(|(name, (_, parent))| name.eq_ignore_ascii_case(parent))
}
