//! A client's certificates.

use std::{fmt, fs, path::PathBuf};

use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use crate::{Error, Result, builder::CONNECT_TIMEOUT, error::root_cause};

/// Whom to trust over TLS, and who to be.
///
/// Files are read when the client is made, and again whenever it connects after a failure, so a
/// long-running program outlives the certificates that it started with.
#[derive(Clone, Default)]
#[must_use]
pub struct Tls {
    authorities: Vec<Pem>,
    /// A certificate chain and its key.
    identity: Option<[Pem; 2]>,
    server_name: Option<String>,
}

impl Tls {
    /// Trusts the system's roots, and presents no certificate.
    pub fn new() -> Self {
        Self::default()
    }

    /// Trusts the authorities in this PEM text, in place of the system's.
    pub fn ca_pem(mut self, pem: impl AsRef<[u8]>) -> Self {
        self.authorities.push(Pem::Text(pem.as_ref().to_vec()));
        self
    }

    /// As [`Tls::ca_pem`], from a file that may be replaced.
    pub fn ca_file(mut self, file: impl Into<PathBuf>) -> Self {
        self.authorities.push(Pem::File(file.into()));
        self
    }

    /// Presents this certificate chain, for mutual TLS.
    pub fn identity_pem(self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        let identity = [Pem::Text(certificate.as_ref().to_vec()), Pem::Text(key.as_ref().to_vec())];
        Self { identity: Some(identity), ..self }
    }

    /// As [`Tls::identity_pem`], from files that may be replaced.
    pub fn identity_files(self, certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self { identity: Some([Pem::File(certificate.into()), Pem::File(key.into())]), ..self }
    }

    /// Expects this name in the server's certificate, in place of the endpoint's host.
    pub fn server_name(self, name: impl Into<String>) -> Self {
        Self { server_name: Some(name.into()), ..self }
    }

    pub(crate) fn has_files(&self) -> bool {
        let mut all = self.authorities.iter().chain(self.identity.iter().flatten());
        all.any(|pem| matches!(pem, Pem::File(_)))
    }

    /// Gives the endpoint the certificates as they are now.
    pub(crate) fn secure(&self, endpoint: Endpoint) -> Result<Endpoint> {
        let mut config = ClientTlsConfig::new().timeout(CONNECT_TIMEOUT);
        if self.authorities.is_empty() {
            config = config.with_native_roots();
        }
        for authority in &self.authorities {
            let pem = authority.read()?;
            if !String::from_utf8_lossy(&pem).contains("-----BEGIN") {
                return Err(Error::Config("the TLS certificate authority is not PEM text".into()));
            }
            config = config.ca_certificate(Certificate::from_pem(pem));
        }
        if let Some([certificate, key]) = &self.identity {
            config = config.identity(Identity::from_pem(certificate.read()?, key.read()?));
        }
        if let Some(name) = &self.server_name {
            config = config.domain_name(name.clone());
        }
        endpoint
            .tls_config(config)
            .map_err(|error| Error::Config(format!("bad TLS settings: {}", root_cause(&error))))
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").field("server_name", &self.server_name).finish_non_exhaustive()
    }
}

/// Adds what to do, if `cause` is rustls refusing the server's certificate. tonic passes on only its text.
pub(super) fn with_remedy(cause: String) -> String {
    const REMEDIES: [(&str, &str); 4] = [
        (
            "CaUsedAsEndEntity",
            "the server shows an authority's certificate as its own, as plain `openssl req -x509` \
             makes them. Issue it one with `basicConstraints=CA:FALSE`",
        ),
        (
            "UnsupportedCertVersion",
            "the server's certificate has no extensions. Issue it one with a `subjectAltName`",
        ),
        ("UnknownIssuer", "give this client the authority that signed the server's certificate"),
        (
            "not valid for name",
            "connect by a name in the `subjectAltName` of the server's certificate",
        ),
    ];
    match REMEDIES.iter().find(|(sign, _)| cause.contains(sign)) {
        Some((_, remedy)) => format!("{cause}: {remedy}"),
        None => cause,
    }
}

#[derive(Clone)]
enum Pem {
    Text(Vec<u8>),
    File(PathBuf),
}

impl Pem {
    fn read(&self) -> Result<Vec<u8>> {
        let file = match self {
            Self::Text(text) => return Ok(text.clone()),
            Self::File(file) => file,
        };
        let mut text = fs::read(file)
            .map_err(|error| Error::Config(format!("cannot read {}: {error}", file.display())))?;
        // PEM is ASCII, so this undoes an editor's byte-order mark or UTF-16.
        text.retain(|&byte| byte.is_ascii() && byte != 0);
        Ok(text)
    }
}
