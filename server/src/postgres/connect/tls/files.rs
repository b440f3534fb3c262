//! The certificates, keys and revocation lists that the options name, or that libpq finds by itself.

use std::{fs, io::ErrorKind, sync::Arc};

use rustls::{
    crypto::CryptoProvider,
    pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};

use crate::postgres::conninfo::{Demand, SslMode, Tls};

pub(super) enum Authorities {
    None,
    System(Vec<CertificateDer<'static>>),
    Own(Vec<CertificateDer<'static>>),
}

pub(super) fn authorities(tls: &Tls) -> Result<Authorities, String> {
    let system = || Authorities::System(rustls_native_certs::load_native_certs().certs);
    if tls.mode < SslMode::Require {
        // libpq would verify, and on failure go on in plain text, which protects less.
        return Ok(Authorities::None);
    } else if tls.root.as_deref() == Some("system") {
        return Ok(system());
    }
    match (read(tls, "sslrootcert", &tls.root, "root.crt")?, &tls.root) {
        (Some(pem), _) => Ok(Authorities::Own(all("sslrootcert", &pem)?)),
        (None, Some(path)) => Err(format!(
            "sslrootcert names {path}, which does not exist; name the authority's file, or remove it"
        )),
        (None, None) if tls.mode >= SslMode::VerifyCa => Ok(system()),
        (None, None) => Ok(Authorities::None),
    }
}

pub(super) fn revocations(tls: &Tls) -> Result<Vec<CertificateRevocationListDer<'static>>, String> {
    let mut lists = Vec::new();
    if let Some(directory) = &tls.revocations_directory {
        let cannot = |error| format!("cannot read sslcrldir {directory}: {error}");
        for entry in fs::read_dir(directory).map_err(cannot)? {
            let pem = without_marks(&fs::read(entry.map_err(cannot)?.path()).unwrap_or_default());
            lists.extend(CertificateRevocationListDer::pem_slice_iter(&pem).flatten());
        }
        if lists.is_empty() {
            return Err(format!("sslcrldir {directory} has no list in PEM; add one, or remove it"));
        }
    }
    if tls.revocations.is_some() || lists.is_empty() {
        match (read(tls, "sslcrl", &tls.revocations, "root.crl")?, &tls.revocations) {
            (Some(pem), _) => lists.extend(all("sslcrl", &pem)?),
            (None, Some(path)) => {
                return Err(format!(
                    "sslcrl names {path}, which does not exist; add it, or remove it"
                ));
            }
            (None, None) => {}
        }
    }
    Ok(lists)
}

pub(super) fn identity(
    tls: &Tls,
    provider: &CryptoProvider,
) -> Result<Option<Arc<CertifiedKey>>, String> {
    if tls.send_certificate == Demand::Never {
        return Ok(None);
    }
    let Some(chain) = read(tls, "sslcert", &tls.certificate, "postgresql.crt")? else {
        return Ok(None);
    };
    let key = read(tls, "sslkey", &tls.key, "postgresql.key")?;
    let key = key.ok_or("there is a client certificate but no key; name its file with sslkey")?;
    let key = PrivateKeyDer::from_pem_slice(&key).ok().or_else(|| key.try_into().ok());
    let key = key.and_then(|key| provider.key_provider.load_private_key(key).ok()).ok_or(
        "sslkey is no RSA, P-256, P-384 or Ed25519 key without a passphrase; \
         `openssl pkey -in OLD -out NEW` removes one",
    )?;
    // Unlike rustls's other constructors, this one takes a certificate of version 1.
    Ok(Some(Arc::new(CertifiedKey::new(all("sslcert", &chain)?, key))))
}

/// None if there is no such file. A value may also be the PEM itself.
fn read(
    tls: &Tls,
    option: &str,
    named: &Option<String>,
    default: &str,
) -> Result<Option<Vec<u8>>, String> {
    let default = tls.directory.as_ref().map(|directory| format!("{directory}/{default}"));
    let Some(path) = named.clone().or(default) else { return Ok(None) };
    if path.contains("-----BEGIN") {
        return Ok(Some(without_marks(path.as_bytes())));
    }
    match fs::read(&path) {
        Ok(bytes) => Ok(Some(without_marks(&bytes))),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(None)
        }
        // A service's home is often closed to it.
        Err(_) if named.is_none() && fs::metadata(&path).is_err() => Ok(None),
        Err(error) => Err(format!("cannot read {option}: {error}")),
    }
}

/// A byte order mark would hide the PEM block after it, and joined files have one each. Other
/// lines stay whole, since a key may be in DER.
fn without_marks(bytes: &[u8]) -> Vec<u8> {
    let lines = bytes.split_inclusive(|byte| *byte == b'\n').map(|line| {
        let mut rest = line;
        while let Some(after) = rest.strip_prefix("\u{feff}".as_bytes()) {
            rest = after;
        }
        if rest.starts_with(b"-----BEGIN") { rest } else { line }
    });
    Vec::from_iter(lines).concat()
}

fn all<T: PemObject>(option: &str, pem: &[u8]) -> Result<Vec<T>, String> {
    let items = T::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
    items
        .filter(|items| !items.is_empty())
        .ok_or(format!("{option} is not the PEM file it should be"))
}
