//! The TLS handshake with Postgres.

mod aws_lc;
mod certificate;
mod chain;
mod files;
mod verifier;

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use rustls::{
    ClientConfig, SignatureScheme,
    client::ResolvesClientCert,
    pki_types::ServerName,
    sign::CertifiedKey,
    version::{TLS12, TLS13},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::spawn_blocking,
};
use tokio_rustls::{TlsConnector, client::TlsStream};

pub(super) use self::certificate::fingerprint;
use self::verifier::Verifier;
use crate::postgres::{
    connect::Protection,
    conninfo::{Demand, Target},
    error::unmet,
};

/// The message's length, and the code that asks for TLS.
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];
const ALPN: &[u8] = b"postgresql";
const NOT_DIRECT: &str = "the server is no Postgres 17 or later; remove sslnegotiation=direct";

pub(super) struct Secured {
    pub stream: TlsStream<TcpStream>,
    pub certificate: Vec<u8>,
    pub protection: Protection,
}

/// None if the server has no TLS.
pub(super) async fn secure(mut tcp: TcpStream, target: &Target) -> sqlx::Result<Option<Secured>> {
    if !target.tls.direct {
        tcp.write_all(&SSL_REQUEST).await?;
        match tcp.read_u8().await? {
            b'S' => {}
            b'N' => return Ok(None),
            // Anyone could have written the text of an error, so it is not shown.
            _ => return Err(unmet("the server is no Postgres, or cannot take a connection now")),
        }
    }
    let owned = target.clone();
    let configured = spawn_blocking(move || configure(&owned)).await;
    let (config, identity, protection) =
        configured.map_err(|_| sqlx::Error::WorkerCrashed)?.map_err(failed)?;
    // The verifier knows the host, so this name is only what the server is told.
    let name = target.host.name().and_then(|name| ServerName::try_from(name.to_owned()).ok());
    let name = name.unwrap_or(tcp.peer_addr()?.ip().into());
    let stream = TlsConnector::from(Arc::new(config)).connect(name, tcp).await;
    let stream = stream.map_err(|error| match explain(error) {
        sqlx::Error::Io(_) if target.tls.direct => failed(NOT_DIRECT),
        sqlx::Error::Io(error) => failed(error.to_string()),
        error => error,
    })?;
    let state = stream.get_ref().1;
    if target.tls.direct && state.alpn_protocol() != Some(ALPN) {
        return Err(failed(NOT_DIRECT));
    } else if target.tls.send_certificate == Demand::Always && !identity.was_sent.load(Relaxed) {
        return Err(unmet(
            "sslcertmode=require, but Postgres asked for no certificate or none is set",
        ));
    }
    let certificate = state.peer_certificates().and_then(<[_]>::first);
    let certificate = certificate.ok_or_else(|| failed("the server sent no certificate"))?.to_vec();
    Ok(Some(Secured { stream, certificate, protection }))
}

/// Reads the files anew, since they may have been replaced.
fn configure(target: &Target) -> Result<(ClientConfig, Arc<Identity>, Protection), String> {
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but tonic uses it too")]
    let (tls, provider) = (&target.tls, Arc::new(rustls::crypto::ring::default_provider()));
    let verifier = Verifier::new(target, provider.signature_verification_algorithms)?;
    let protection = verifier.protection;
    let identity =
        Arc::new(Identity { key: files::identity(tls, &provider)?, was_sent: false.into() });
    let versions =
        &[&TLS12, &TLS13][usize::from(tls.versions.0 - 2)..usize::from(tls.versions.1 - 1)];
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(versions)
        .map_err(|error| error.to_string())?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_client_cert_resolver(identity.clone());
    config.enable_sni = tls.send_name;
    config.alpn_protocols.extend(tls.direct.then(|| ALPN.to_vec()));
    Ok((config, identity, protection))
}

#[derive(Debug)]
struct Identity {
    key: Option<Arc<CertifiedKey>>,
    was_sent: AtomicBool,
}

impl ResolvesClientCert for Identity {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.was_sent.store(self.has_certs(), Relaxed);
        self.key.clone()
    }

    fn has_certs(&self) -> bool {
        self.key.is_some()
    }
}

pub(super) fn explain(error: io::Error) -> sqlx::Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::General(cause)) => failed(cause.as_str()),
        Some(rustls::Error::AlertReceived(rustls::AlertDescription::HandshakeFailure)) => failed(
            "the server shares no cipher or kind of key with Leasehold; give it a certificate with \
             an RSA, P-256, P-384 or Ed25519 key",
        ),
        Some(rustls::Error::AlertReceived(rustls::AlertDescription::UnknownCA)) => {
            failed("Postgres does not trust the authority of sslcert; add it to ssl_ca_file")
        }
        Some(_) => failed(error.to_string()),
        None => error.into(),
    }
}

fn failed(cause: impl Into<String>) -> sqlx::Error {
    sqlx::Error::Tls(cause.into().into())
}
