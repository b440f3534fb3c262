//! Has AWS-LC verify a certificate's chain, and words its refusals.
//!
//! webpki, which rustls brings, is not enough. It asks nothing of a trusted certificate, and
//! overlooks key usage. It also refuses what Postgres's manual makes: certificates of version 1,
//! and self-signed ones that call themselves authorities.

use std::net::IpAddr;

use aws_lc_sys as sys;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer};

use super::{
    aws_lc::{self, Certificate, Refusal, RevocationList},
    certificate::{Hash, UNREADABLE, parse},
};

const TOO_LONG: &str = "has more authorities below it than its pathlen allows; shorten the chain";
const REVOKED: &str = "is revoked";
const MAY_NOT_SIGN: &str =
    "may not sign others; get the server one from an authority in sslrootcert";
const FORBIDDEN: &str = "has a name that an authority's name constraints forbid; give the server a \
                         certificate with a subjectAltName within them";

/// `by_common_name` is the host, if only the leaf's common name vouches for it.
pub(super) fn verify(
    leaf: &CertificateDer,
    sent: &[CertificateDer],
    roots: &[CertificateDer],
    lists: &[CertificateRevocationListDer],
    by_common_name: Option<&str>,
) -> Result<(), String> {
    let leaf = Certificate::parse(leaf).ok_or(UNREADABLE)?;
    let [sent, roots] =
        [sent, roots].map(|all| Vec::from_iter(all.iter().flat_map(|der| Certificate::parse(der))));
    let lists: Option<Vec<_>> = lists.iter().map(|der| RevocationList::parse(der)).collect();
    let lists = lists.ok_or(UNREADABLE)?;

    let (anchors, mut intermediates): (Vec<_>, Vec<_>) =
        roots.iter().partition(|root| is_anchor(root, &roots, &leaf));
    intermediates.extend(&sent);
    let mut first_fault = None;
    // One at a time, since the verifier would try only the first of two authorities with one name.
    for anchor in anchors {
        let fault = match aws_lc::verify(&leaf, &intermediates, anchor, &lists).ok_or(UNREADABLE)? {
            Ok(chain) => match check_further(&chain, &lists, by_common_name) {
                Ok(()) => return Ok(()),
                Err(fault) => Some(fault),
            },
            Err(refusal) => explain(&refusal, roots.iter().chain(&sent)),
        };
        first_fault = first_fault.or(fault);
    }
    let issuer = parse(leaf.der)?.issuer().to_string();
    Err(first_fault.unwrap_or(format!(
        "the server's certificate is from {issuer:?}, which is no current authority that is \
         trusted; name its file with sslrootcert"
    )))
}

/// A trusted certificate that is not self-signed still answers to its issuer, if that is trusted
/// too. As in libpq, it cannot vouch for itself.
fn is_anchor(root: &Certificate, roots: &[Certificate], leaf: &Certificate) -> bool {
    root.names_as_issuer(root)
        || (root.der != leaf.der && !roots.iter().any(|other| root.names_as_issuer(other)))
}

/// What the verifier leaves to its caller.
fn check_further(
    chain: &[&Certificate],
    lists: &[RevocationList],
    by_common_name: Option<&str>,
) -> Result<(), String> {
    // The verifier holds a common name to the constraints only if it looks like a domain.
    let host = by_common_name.map(|host| match host.parse::<IpAddr>() {
        Ok(_) => format!("IP:{host}"),
        Err(_) => format!("DNS:{host}"),
    });
    for (subject, issuer) in chain.iter().zip(&chain[1..]) {
        if host.as_ref().is_some_and(|host| issuer.allows_name(host) != Some(true)) {
            return Err(fault(chain[0], FORBIDDEN));
        }
        // OpenSSL refuses these by its security level, which AWS-LC lacks.
        if Hash::of(&parse(subject.der)?) == Hash::Other {
            return Err(fault(subject, "has a weak signature; issue it with SHA-256"));
        } else if !matches!(issuer.key_size(), Some((true, 32..) | (false, 256..))) {
            return Err(fault(issuer, "has a weak key; use P-256, or RSA with 2,048 bits or more"));
        }
    }
    // Unlike OpenSSL, the verifier overlooks the pathlen of a root.
    for (depth, authority) in chain.iter().enumerate().skip(1) {
        let between = chain[1..depth].iter().filter(|one| !one.is_self_issued()).count();
        if authority.path_length().is_some_and(|most| between > most) {
            return Err(fault(authority, TOO_LONG));
        }
    }
    // The verifier reads only the list that fits best, and never one of changes alone.
    for (depth, subject) in chain.iter().enumerate() {
        let issuer = chain.get(depth + 1).unwrap_or(subject);
        if lists.iter().any(|list| list.revokes(subject, issuer)) {
            return Err(fault(subject, REVOKED));
        }
    }
    Ok(())
}

/// None if the chain merely does not lead to the anchor that was tried.
fn explain<'a>(
    refusal: &Refusal,
    mut known: impl Iterator<Item = &'a Certificate<'a>>,
) -> Option<String> {
    let subject = refusal.subject;
    let what = match refusal.code {
        sys::X509_V_ERR_CERT_SIGNATURE_FAILURE
        | sys::X509_V_ERR_DEPTH_ZERO_SELF_SIGNED_CERT
        | sys::X509_V_ERR_SELF_SIGNED_CERT_IN_CHAIN => return None,
        sys::X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT
        | sys::X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY => {
            // The verifier passes over an issuer whose keyUsage rules out signing.
            let issuer =
                known.find(|one| one.der != subject.der && subject.names_as_issuer(one))?;
            return (!issuer.is_authority()).then(|| fault(issuer, MAY_NOT_SIGN));
        }
        sys::X509_V_ERR_INVALID_CA => MAY_NOT_SIGN,
        sys::X509_V_ERR_CERT_HAS_EXPIRED | sys::X509_V_ERR_CERT_NOT_YET_VALID => {
            "has expired, or is not valid yet; renew it"
        }
        sys::X509_V_ERR_PATH_LENGTH_EXCEEDED => TOO_LONG,
        sys::X509_V_ERR_INVALID_PURPOSE => {
            "is not for server authentication; add serverAuth to its extendedKeyUsage, \
             digitalSignature to its keyUsage or server to its nsCertType"
        }
        sys::X509_V_ERR_PERMITTED_VIOLATION | sys::X509_V_ERR_EXCLUDED_VIOLATION => FORBIDDEN,
        sys::X509_V_ERR_UNHANDLED_CRITICAL_EXTENSION => &format!(
            "has an unknown critical extension, among {}; issue it without",
            critical_extensions(subject)
        ),
        sys::X509_V_ERR_CERT_REVOKED => REVOKED,
        sys::X509_V_ERR_KEYUSAGE_NO_CRL_SIGN => {
            "has an issuer that may not sign the lists in sslcrl; add cRLSign to the issuer's keyUsage"
        }
        sys::X509_V_ERR_UNABLE_TO_GET_CRL
        | sys::X509_V_ERR_CRL_HAS_EXPIRED
        | sys::X509_V_ERR_CRL_NOT_YET_VALID
        | sys::X509_V_ERR_CRL_SIGNATURE_FAILURE
        | sys::X509_V_ERR_DIFFERENT_CRL_SCOPE
        | sys::X509_V_ERR_UNHANDLED_CRITICAL_CRL_EXTENSION => {
            "has no current list in sslcrl that covers it; add a complete one from its issuer"
        }
        _ => &format!("is refused: {}", refusal.text),
    };
    Some(fault(subject, what))
}

fn critical_extensions(certificate: &Certificate) -> String {
    let Ok(parsed) = parse(certificate.der) else { return String::new() };
    let critical = parsed.extensions().iter().filter(|extension| extension.critical);
    Vec::from_iter(critical.map(|extension| extension.oid.to_string())).join(", ")
}

fn fault(certificate: &Certificate, what: &str) -> String {
    let subject = parse(certificate.der).map(|parsed| parsed.subject().to_string());
    format!("the certificate of {:?} {what}", subject.unwrap_or_default())
}

/// Chains on which psql's verdict varies, or which Postgres will not serve. The comparison with
/// psql has all others.
#[cfg(test)]
mod tests {
    use std::process::Command;

    use rustls::pki_types::pem::PemObject;

    use super::*;

    const FUNCTIONS: &str = r#"
        cd "$(mktemp -d)"; trap 'rm -r "$PWD"' EXIT
        authority() { openssl req -x509 -nodes -newkey "rsa:$2" -subj /CN=ca -keyout "$1.key" -out "$1"; }
        leaf() {
            openssl req -new -nodes -newkey ed25519 -subj /CN=db -keyout leaf.key |
                openssl x509 -req -CA ca -CAkey ca.key -out leaf "$@"
            cat leaf
        }
        ca() { openssl ca -config config -cert ca -keyfile ca.key -md sha256 -crldays 2 "$@"; }
        : >index; printf '[ca]\ndefault_ca=it\n[it]\ndatabase=index\n' >config
    "#;

    /// `script` prints the leaf, the trusted certificates, and any revocation lists.
    fn verdict(script: &str) -> Result<(), String> {
        let made = Command::new("sh").args(["-ec", &format!("{FUNCTIONS}{script}")]).output();
        let made = made.unwrap();
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        let all = Vec::from_iter(CertificateDer::pem_slice_iter(&made.stdout).flatten());
        let lists = CertificateRevocationListDer::pem_slice_iter(&made.stdout).flatten();
        verify(&all[0], &[], &all[1..], &Vec::from_iter(lists), None)
    }

    #[test]
    fn weak_signatures_and_keys_are_refused() {
        for padding in ["pkcs1", "pss"] {
            let script = |hash| {
                format!(
                    "authority ca 2048; leaf -{hash} -sigopt rsa_padding_mode:{padding}; cat ca"
                )
            };
            assert_eq!(verdict(&script("sha256")), Ok(()));
            assert!(verdict(&script("sha1")).unwrap_err().contains("weak signature"));
        }
        assert!(verdict("authority ca 1024; leaf; cat ca").unwrap_err().contains("weak key"));
    }

    #[test]
    fn an_authority_is_found_behind_its_namesake() {
        assert_eq!(verdict("authority old 2048; authority ca 2048; leaf; cat old ca"), Ok(()));
    }

    #[test]
    fn a_revocation_counts_even_if_the_newest_list_lacks_it() {
        let script = "authority ca 2048; leaf; cat ca; ca -gencrl
                      ca -revoke leaf; ca -gencrl -crl_lastupdate 20200101000000Z";
        assert!(verdict(script).unwrap_err().contains(REVOKED));
    }
}
