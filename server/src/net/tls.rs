//! TLS, from files that may change while the server runs.

use std::path::Path;
use std::sync::Arc;

use hyper_rustls::ConfigBuilderExt;
use rustls::client::WantsClientCert;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, ServerConfig, ServerConnection};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio_rustls::{Accept, TlsAcceptor};
use x509_parser::extensions::GeneralName;
use x509_parser::parse_x509_certificate;

use crate::error::causes;
use crate::settings::TlsFiles;
use crate::text::read_text;
use crate::{auth, reload};

pub(crate) struct Tls(watch::Receiver<Arc<ServerConfig>>);

impl Tls {
    pub(crate) fn follow(files: TlsFiles) -> Result<Self, String> {
        let paths =
            [&files.cert, &files.key].into_iter().chain(&files.client_ca).cloned().collect();
        let expiry = opentelemetry::global::meter("leasehold")
            .i64_gauge("leasehold.tls.certificate.expiry")
            .with_unit("s")
            .with_description("When the server's certificate expires, in Unix time")
            .build();
        let configs = reload::follow("certificates", paths, move || {
            let (config, not_after) = load(&files)?;
            expiry.record(not_after, &[]);
            Ok(Arc::new(config))
        });
        configs.map(Self)
    }

    pub(crate) fn check(files: &TlsFiles) -> Result<(), String> {
        load(files).map(drop)
    }

    pub(super) fn accept(&self, stream: TcpStream) -> Accept<TcpStream> {
        TlsAcceptor::from(self.0.borrow().clone()).accept(stream)
    }
}

/// Returns the configuration, and when its certificate expires.
fn load(files: &TlsFiles) -> Result<(ServerConfig, i64), String> {
    let provider = crypto();
    let clients = match &files.client_ca {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(path) => {
            let bad = |error: &dyn std::fmt::Display| format!("{}: {error}", path.display());
            let mut roots = RootCertStore::empty();
            for certificate in certificates(path)? {
                roots.add(certificate).map_err(|error| bad(&error))?;
            }
            let mut verifier =
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
            if !files.require_client_cert {
                // Probes and callers with a key have none. Each call is still authenticated.
                verifier = verifier.allow_unauthenticated();
            }
            verifier.build().map_err(|error| bad(&error))?
        }
    };
    let (cert_path, key_path) = (files.cert.display(), files.key.display());
    let chain = certificates(&files.cert)?;
    let (_, leaf) =
        parse_x509_certificate(&chain[0]).map_err(|error| format!("{cert_path}: {error}"))?;
    let not_after = leaf.validity().not_after.timestamp();
    let key = private_key(&files.key)?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|config| config.with_client_cert_verifier(clients).with_single_cert(chain, key))
        .map_err(|error| format!("cannot use {cert_path} with the key {key_path}: {error}"))?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok((config, not_after))
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but tonic uses it too")]
fn crypto() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The start of a client's settings. It trusts the authorities in the file, or else the system's.
/// Unless `is_secure`, it trusts none, so that plain HTTP works on a system that has none.
pub(crate) fn client_tls(
    is_secure: bool,
    authorities: Option<&Path>,
) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, String> {
    let builder = ClientConfig::builder_with_provider(crypto());
    let builder = builder.with_safe_default_protocol_versions().map_err(|error| causes(&error))?;
    let mut roots = RootCertStore::empty();
    match authorities {
        _ if !is_secure => {}
        Some(file) => _ = roots.add_parsable_certificates(certificates(file)?),
        None => return builder.with_native_roots().map_err(|error| causes(&error)),
    }
    Ok(builder.with_root_certificates(roots))
}

pub(crate) fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_slice(read_text(path)?.as_bytes()).map_err(|_| {
        format!("{} holds no private key in PEM form without a passphrase", path.display())
    })
}

/// Returns at least one.
pub(crate) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    CertificateDer::pem_slice_iter(read_text(path)?.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|certificates| !certificates.is_empty())
        .ok_or_else(|| format!("{} holds no certificate in PEM form", path.display()))
}

/// The names in the client's verified certificate: alternative names first, then common names.
pub(super) fn client_names(session: &ServerConnection) -> Vec<String> {
    let leaf = session.peer_certificates().and_then(<[_]>::first);
    let Some(Ok((_, leaf))) = leaf.map(|der| parse_x509_certificate(der)) else {
        return Vec::new();
    };
    let alternatives = leaf.subject_alternative_name().ok().flatten();
    let alternatives = alternatives.iter().flat_map(|names| &names.value.general_names);
    alternatives
        .filter_map(|name| match name {
            GeneralName::DNSName(name) | GeneralName::URI(name) | GeneralName::RFC822Name(name) => {
                Some(*name)
            }
            _ => None,
        })
        .chain(leaf.subject().iter_common_name().filter_map(|name| name.as_str().ok()))
        .filter(|name| auth::is_fit_name(name))
        .map(str::to_owned)
        .collect()
}
