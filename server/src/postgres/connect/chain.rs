//! Follows a certificate to a trusted one, by the rules of OpenSSL, which libpq uses.
//!
//! webpki is not enough. It asks nothing of a trusted certificate, and overlooks key usage. It
//! also refuses what Postgres's manual makes: certificates of version 1, and self-signed ones that
//! call themselves authorities.

use rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, SignatureVerificationAlgorithm, UnixTime,
};
use x509_parser::{
    asn1_rs::Any,
    prelude::{
        ASN1Time, CertificateRevocationList, FromDer, ParsedExtension, X509Certificate, X509Version,
    },
};

use super::{constraints, purpose, revocation};

pub(super) const UNREADABLE: &str = "a certificate or revocation list cannot be read";
const MOST_AUTHORITIES: usize = 8;

type Algorithm = &'static dyn SignatureVerificationAlgorithm;

pub(super) struct Chain<'a> {
    roots: Vec<X509Certificate<'a>>,
    sent: Vec<X509Certificate<'a>>,
    revocations: Vec<CertificateRevocationList<'a>>,
    algorithms: &'a [Algorithm],
    now: ASN1Time,
}

impl<'a> Chain<'a> {
    pub fn new(
        roots: &'a [CertificateDer],
        sent: &'a [CertificateDer],
        revocations: &'a [CertificateRevocationListDer],
        algorithms: &'a [Algorithm],
        now: UnixTime,
    ) -> Result<Self, String> {
        let readable = |all: &'a [CertificateDer]| all.iter().flat_map(|der| parse(der)).collect();
        let lists = revocations.iter().map(|der| CertificateRevocationList::from_der(der));
        let lists: Result<_, _> = lists.map(|list| list.map(|(_, list)| list)).collect();
        Ok(Self {
            roots: readable(roots),
            sent: readable(sent),
            revocations: lists.or(Err(UNREADABLE))?,
            algorithms,
            now: ASN1Time::from_timestamp(now.as_secs() as i64).or(Err(UNREADABLE))?,
        })
    }

    /// `by_common_name` is the host, if only the leaf's common name vouches for it.
    pub fn verify(
        &self,
        leaf: &X509Certificate<'a>,
        by_common_name: Option<&str>,
    ) -> Result<(), String> {
        let path = self.path(leaf)?;
        for (depth, certificate) in path.iter().enumerate() {
            if !certificate.validity().is_valid_at(self.now) {
                return Err(fault(certificate, "has expired, or is not valid yet; renew it"));
            }
            purpose::check(certificate, depth == 0)?;
            if depth > 0 {
                self.check_authority(certificate, &path[1..depth])?;
                constraints::check(certificate, &path[..depth], by_common_name)?;
            }
            if !self.revocations.is_empty() {
                // A root answers to its own list.
                let issuer = path.get(depth + 1).unwrap_or(certificate);
                let lists = self.revocations.iter().filter(|list| {
                    list.issuer() == issuer.subject()
                        && self.has_signed(issuer, list.as_raw()).is_some()
                });
                revocation::check(certificate, issuer, &lists.collect::<Vec<_>>(), self.now)?;
            }
        }
        Ok(())
    }

    /// The leaf, and then each one's signer, up to a trusted certificate.
    fn path<'b>(
        &'b self,
        leaf: &'b X509Certificate<'a>,
    ) -> Result<Vec<&'b X509Certificate<'a>>, String> {
        let (mut path, mut current) = (vec![leaf], leaf);
        while path.len() <= MOST_AUTHORITIES {
            let is_trusted = self.is_root(current);
            let is_trusted_authority = is_trusted && path.len() > 1;
            // An intermediate is trusted outright only if nothing else has a say about it.
            let stands_alone = is_trusted_authority
                && self.revocations.is_empty()
                && !self.roots.iter().any(|root| names_as_issuer(current, root));
            if stands_alone || (is_trusted && names_as_issuer(current, current)) {
                return Ok(path);
            }
            let sent = self.sent.iter().filter(|_| !is_trusted_authority);
            let signers = self.roots.iter().chain(sent).filter(|issuer| {
                names_as_issuer(current, issuer)
                    && path.iter().all(|seen| seen.as_raw() != issuer.as_raw())
                    && self.has_signed(issuer, current.as_raw()).is_some()
            });
            // A renewed authority may stand beside its old self.
            let signer = signers.min_by_key(|issuer| !issuer.validity().is_valid_at(self.now));
            current = signer.ok_or_else(|| untrusted(leaf))?;
            path.push(current);
        }
        Err(untrusted(leaf))
    }

    fn is_root(&self, certificate: &X509Certificate) -> bool {
        self.roots.iter().any(|root| root.as_raw() == certificate.as_raw())
    }

    /// `between` has the authorities between this one and the leaf.
    fn check_authority(
        &self,
        authority: &X509Certificate,
        between: &[&X509Certificate],
    ) -> Result<(), String> {
        let basic = authority.basic_constraints().or(Err(UNREADABLE))?;
        let limit = basic.and_then(|it| it.value.path_len_constraint);
        let count = between.iter().filter(|it| it.subject() != it.issuer()).count();
        let what = if !may_sign(authority, self.is_root(authority)) {
            "may not sign others; get the server one from an authority in sslrootcert"
        } else if limit.is_some_and(|limit| count > limit as usize) {
            "has more authorities below it than its pathlen allows; shorten the chain"
        } else {
            return Ok(());
        };
        Err(fault(authority, what))
    }

    /// A certificate and a list are both a body, an algorithm and a signature.
    fn has_signed(&self, issuer: &X509Certificate, der: &[u8]) -> Option<()> {
        let (_, parts) = element(der)?;
        let (rest, _) = element(parts)?;
        let body = &parts[..parts.len() - rest.len()];
        let (rest, named) = element(rest)?;
        let signature = element(rest)?.1.strip_prefix(&[0])?;
        let mut algorithms = self.algorithms.iter().filter(|one| *one.signature_alg_id() == *named);
        algorithms.any(|one| signed(issuer, *one, body, signature)).then_some(())
    }
}

pub(super) fn parse(der: &[u8]) -> Result<X509Certificate<'_>, String> {
    Ok(X509Certificate::from_der(der).or(Err(UNREADABLE))?.1)
}

/// Identifiers of keys, where both have one, tell namesakes apart.
fn names_as_issuer(subject: &X509Certificate, issuer: &X509Certificate) -> bool {
    let wanted = subject.extensions().iter().find_map(|it| match it.parsed_extension() {
        ParsedExtension::AuthorityKeyIdentifier(key) => key.key_identifier.as_ref(),
        _ => None,
    });
    let found = issuer.extensions().iter().find_map(|it| match it.parsed_extension() {
        ParsedExtension::SubjectKeyIdentifier(key) => Some(key),
        _ => None,
    });
    subject.issuer() == issuer.subject()
        && wanted.zip(found).is_none_or(|(wanted, found)| wanted.0 == found.0)
}

/// Version 1 has no way to say so, and counts only for a self-signed certificate that is trusted.
pub(super) fn may_sign(certificate: &X509Certificate, is_trusted: bool) -> bool {
    let is_old_root = is_trusted
        && certificate.version() == X509Version::V1
        && certificate.subject() == certificate.issuer();
    let usage = certificate.key_usage();
    (certificate.is_ca() || is_old_root)
        && usage.is_ok_and(|usage| usage.is_none_or(|usage| usage.value.key_cert_sign()))
}

pub(super) fn signed(
    by: &X509Certificate,
    algorithm: Algorithm,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = by.public_key();
    let kind = element(key.raw).and_then(|(_, parts)| element(parts));
    kind.is_some_and(|(_, kind)| *algorithm.public_key_alg_id() == *kind)
        && algorithm.verify_signature(&key.subject_public_key.data, message, signature).is_ok()
}

pub(super) fn fault(certificate: &X509Certificate, what: &str) -> String {
    format!("the certificate of {:?} {what}", certificate.subject().to_string())
}

pub(super) fn untrusted(leaf: &X509Certificate) -> String {
    format!(
        "the server's certificate is from {:?}, which is no current authority that is trusted; name \
         its file with sslrootcert",
        leaf.issuer().to_string()
    )
}

/// What follows the first element of some DER, and that element's contents.
fn element(der: &[u8]) -> Option<(&[u8], &[u8])> {
    Any::from_der(der).ok().map(|(rest, element)| (rest, element.data))
}
