//! Judges Postgres's certificate as libpq does.

use rustls::{
    CertificateError, DigitallySignedStruct, Error, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key},
    pki_types::{
        CertificateDer, CertificateRevocationListDer, ServerName, SubjectPublicKeyInfoDer, UnixTime,
    },
};
use webpki::RawPublicKeyEntity;

use super::{
    certificate::{Named, find_name, parse},
    chain,
    files::{self, Authorities},
};
use crate::postgres::{
    connect::Protection,
    conninfo::{SslMode, Target},
};

#[derive(Debug)]
pub(super) struct Verifier {
    /// Empty if any certificate will do.
    roots: Vec<CertificateDer<'static>>,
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
        let revocations = if roots.is_empty() { Vec::new() } else { files::revocations(tls)? };
        Ok(Self { roots, revocations, host, algorithms, protection })
    }

    fn verify(&self, leaf: &CertificateDer, sent: &[CertificateDer]) -> Result<(), String> {
        let host = self.host.as_deref();
        let named = host.map(|host| find_name(&parse(leaf)?, host)).transpose()?;
        let by_common_name = host.filter(|_| named == Some(Named::ByCommonName));
        chain::verify(leaf, sent, &self.roots, &self.revocations, by_common_name)
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        sent: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if !self.roots.is_empty() {
            self.verify(leaf, sent).map_err(Error::General)?;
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
        let key = public_key(leaf)?;
        let key = RawPublicKeyEntity::try_from(&key).or(Err(CertificateError::BadEncoding))?;
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = schemes.flat_map(|(_, algorithms)| algorithms.iter());
        match algorithms.any(|one| key.verify_signature(*one, message, signed.signature()).is_ok())
        {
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
        verify_tls13_signature_with_raw_key(message, &public_key(leaf)?, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn public_key<'a>(leaf: &'a CertificateDer) -> Result<SubjectPublicKeyInfoDer<'a>, Error> {
    Ok(parse(leaf).map_err(Error::General)?.tbs_certificate.subject_pki.raw.into())
}
