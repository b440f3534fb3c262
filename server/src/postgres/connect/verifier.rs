//! Judges Postgres's certificate as libpq does.

use std::net::IpAddr;

use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor,
    },
    crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key},
    pki_types::{CertificateDer, CertificateRevocationListDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use x509_parser::prelude::{GeneralName, X509Certificate, X509Version};

use super::{
    Protection,
    chain::{self, Chain},
    files::{self, Authorities},
};
use crate::postgres::conninfo::{SslMode, Target};

#[derive(Debug)]
pub(super) struct Verifier {
    /// Empty if any certificate will do.
    roots: Vec<CertificateDer<'static>>,
    /// Those of the roots that may sign.
    anchors: RootCertStore,
    revocations: Vec<CertificateRevocationListDer<'static>>,
    /// The name that the certificate must have.
    host: Option<String>,
    algorithms: WebPkiSupportedAlgorithms,
    pub protection: Protection,
}

impl Verifier {
    pub fn new(target: &Target, algorithms: WebPkiSupportedAlgorithms) -> Result<Self, String> {
        let tls = &target.tls;
        let checks_name = tls.mode == SslMode::VerifyFull;
        let (roots, protection) = match files::authorities(tls)? {
            Authorities::System(roots) if roots.is_empty() => {
                return Err("the system trusts no authority; name one with sslrootcert".into());
            }
            Authorities::None => (Vec::new(), Protection::Unverified),
            Authorities::Own(roots) | Authorities::System(roots) if checks_name => {
                (roots, Protection::Verified)
            }
            Authorities::Own(roots) => (roots, Protection::Authority),
            // Anyone can get a certificate from these, so only its name would mean anything.
            Authorities::System(roots) => (roots, Protection::Unverified),
        };
        let host = match (checks_name, target.host.name()) {
            (true, None) => return Err("hostaddr has no name to verify; add host".into()),
            (_, name) => name.filter(|_| checks_name).map(str::to_owned),
        };
        let mut anchors = RootCertStore::empty();
        let may_sign = |der: &&CertificateDer| {
            chain::parse(der)
                .is_ok_and(|root| root.validity().is_valid() && chain::may_sign(&root, true))
        };
        anchors.add_parsable_certificates(roots.iter().filter(may_sign).cloned());
        let revocations = if roots.is_empty() { Vec::new() } else { files::revocations(tls)? };
        Ok(Self { roots, anchors, revocations, host, algorithms, protection })
    }

    /// Every chain must pass our own walk. Those that webpki can judge must pass it too.
    fn verify(
        &self,
        der: &CertificateDer,
        sent: &[CertificateDer],
        now: UnixTime,
    ) -> Result<(), String> {
        let leaf = chain::parse(der)?;
        let named = self.host.as_deref().map(|host| find_name(&leaf, host)).transpose()?;
        let by_common_name = self.host.as_deref().filter(|_| named == Some(Named::ByCommonName));
        let all = self.algorithms.all;
        Chain::new(&self.roots, sent, &self.revocations, all, now)?
            .verify(&leaf, by_common_name)?;
        let is_pinned = self.roots.iter().any(|root| root[..] == der[..]);
        if leaf.version() == X509Version::V3 && !leaf.is_ca() && !is_pinned {
            let verdict = ParsedCertificate::try_from(der).and_then(|leaf| {
                verify_server_cert_signed_by_trust_anchor(&leaf, &self.anchors, sent, now, all)
            });
            verdict.map_err(|error| match error {
                // An authority that was replaced often keeps its name.
                Error::InvalidCertificate(
                    CertificateError::UnknownIssuer | CertificateError::BadSignature,
                ) => chain::untrusted(&leaf),
                error => error.to_string(),
            })?;
        }
        Ok(())
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        sent: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if !self.roots.is_empty() {
            self.verify(leaf, sent, now).map_err(Error::General)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    // rustls's own checks of these two signatures would refuse a certificate of version 1.
    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let leaf = chain::parse(leaf).map_err(Error::General)?;
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = schemes.flat_map(|(_, algorithms)| algorithms.iter());
        match algorithms.any(|one| chain::signed(&leaf, *one, message, signed.signature())) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = chain::parse(leaf).map_err(Error::General)?.tbs_certificate.subject_pki.raw;
        verify_tls13_signature_with_raw_key(message, &key.into(), signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

#[derive(PartialEq)]
enum Named {
    ByAlternative,
    ByCommonName,
}

/// The common name counts only if there is no alternative name of the host's kind.
fn find_name(leaf: &X509Certificate, host: &str) -> Result<Named, String> {
    let address = host.parse::<IpAddr>().ok();
    let alternatives = leaf.subject_alternative_name().map_err(|_| chain::UNREADABLE)?;
    let (mut names, mut has_kind) = (Vec::new(), false);
    for name in alternatives.iter().flat_map(|names| &names.value.general_names) {
        let (text, is_address) = match *name {
            GeneralName::DNSName(name) => (name.to_owned(), false),
            GeneralName::IPAddress(bytes) => match (bytes.try_into(), bytes.try_into()) {
                (Ok::<[u8; 4], _>(v4), _) => (IpAddr::from(v4).to_string(), true),
                (_, Ok::<[u8; 16], _>(v6)) => (IpAddr::from(v6).to_string(), true),
                _ => return Err(chain::UNREADABLE.into()),
            },
            GeneralName::Invalid(..) => return Err(chain::UNREADABLE.into()),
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
