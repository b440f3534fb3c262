//! An issuer's public keys, from a JWKS document.

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::{CommonParameters, Jwk, PublicKeyUse};
use jsonwebtoken::{AlgorithmFamily, DecodingKey, DecodingKeyKind, Header, Validation};
use serde_json::Value;

use super::Claims;

pub(crate) struct KeySet {
    /// The document, for the other servers.
    pub(super) text: String,
    keys: Vec<(CommonParameters, DecodingKey)>,
}

impl KeySet {
    /// Keys of other kinds are passed over, as RFC 7517 asks. An error quotes nothing, since the
    /// wrong file may hold a secret.
    pub(super) fn parse(text: String) -> Result<Self, String> {
        let form = r#"a JWKS, which reads {"keys": [...]}"#;
        let document: Value = serde_json::from_str(&text)
            .map_err(|error| format!("is not JSON at line {}; it must be {form}", error.line()))?;
        let listed = document["keys"].as_array().ok_or_else(|| format!("is not {form}"))?;
        let usable = |key: &Value| {
            let jwk: Jwk = serde_json::from_value(key.clone()).ok()?;
            let key = without_sign_byte(DecodingKey::from_jwk(&jwk).ok()?);
            let signs = matches!(jwk.common.public_key_use, None | Some(PublicKeyUse::Signature));
            // Whoever can read a shared secret can sign with it.
            (signs && key.family() != AlgorithmFamily::Hmac).then_some((jwk.common, key))
        };
        let keys: Vec<_> = listed.iter().filter_map(usable).collect();
        // An empty list is how an issuer withdraws its last key.
        if keys.is_empty() && !listed.is_empty() {
            return Err("has no RSA, EC or Ed25519 key for signatures".into());
        }
        Ok(Self { text, keys })
    }

    pub(crate) fn count(&self) -> usize {
        self.keys.len()
    }

    /// The error is `InvalidSignature` if no key fits.
    pub(super) fn verify(
        &self,
        jwt: &str,
        header: &Header,
        validation: &Validation,
    ) -> Result<Claims, ErrorKind> {
        let candidates = self.keys.iter().filter(|(about, key)| {
            key.family() == header.alg.family()
                && about.key_algorithm.is_none_or(|algorithm| algorithm == header.alg.into())
                && about.key_id.as_ref().zip(header.kid.as_ref()).is_none_or(|(a, b)| a == b)
        });
        candidates
            .map(|(_, key)| jsonwebtoken::decode(jwt, key, validation))
            .map(|result| result.map(|data| data.claims).map_err(|error| error.into_kind()))
            .find(|result| !matches!(result, Err(ErrorKind::InvalidSignature)))
            .unwrap_or(Err(ErrorKind::InvalidSignature))
    }
}

/// Some issuers publish an RSA modulus with a sign byte, which AWS-LC refuses.
fn without_sign_byte(key: DecodingKey) -> DecodingKey {
    match key.kind() {
        DecodingKeyKind::RsaModulusExponent { n, e } if n.starts_with(&[0]) => {
            DecodingKey::from_rsa_raw_components(&n[1..], e)
        }
        _ => key,
    }
}
