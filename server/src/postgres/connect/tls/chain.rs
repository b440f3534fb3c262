//! Has AWS-LC verify a certificate's chain, and words its refusals.
//!
//! webpki, which rustls brings, is not enough. It asks nothing of a trusted certificate, and
//! overlooks key usage. It also refuses what Postgres's manual makes: certificates of version 1,
//! and self-signed ones that call themselves authorities.

use std::net::IpAddr;

use aws_lc_sys as sys;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer};
use x509_parser::prelude::X509Certificate;

use super::{
    aws_lc::{self, Certificate, Refusal, RevocationList},
    certificate::{Hash, UNREADABLE, has_domain_as_common_name, names_as_issuer, parse},
};

/// Bounds the signatures that a server can have checked.
const MOST_SIGNERS: usize = 32;

const MALFORMED: &str = "is malformed; issue it anew";
const SAME_SUBJECT: &str = "has the same subject as its issuer, and is mistaken for it; issue it \
                            with another subject";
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
    let (is_trusted, described) = (roots.contains(leaf), parse(leaf)?);
    let leaf = Certificate::parse(leaf)
        .and_then(|leaf| if is_trusted { Some(leaf) } else { leaf.ruling_out_self_signature() })
        .ok_or(UNREADABLE)?;
    // AWS-LC cannot read some of these, and they still have a say about an intermediate.
    let trusted = Vec::from_iter(roots.iter().flat_map(|der| parse(der)));
    let [sent, roots] =
        [sent, roots].map(|all| Vec::from_iter(all.iter().flat_map(|der| Certificate::parse(der))));
    let lists: Option<Vec<_>> = lists.iter().map(|der| RevocationList::parse(der)).collect();
    let lists = lists.ok_or(UNREADABLE)?;

    // The verifier tries only one of several namesakes. So it gets no certificate or list from
    // another key than the chain's, and one anchor at a time.
    let signers = signers(&leaf, roots.iter().chain(&sent));
    let (anchors, intermediates): (Vec<_>, Vec<_>) =
        signers.iter().partition(|signer| is_anchor(signer, &trusted, &roots, &leaf));
    // It would take a delta for a complete list, unless the delta's mark is critical.
    let complete =
        Vec::from_iter(lists.iter().filter(|list| {
            !list.is_delta() && signers.iter().any(|signer| list.is_signed_by(signer))
        }));
    // As in libpq, any list at all turns the check on.
    let required = (!lists.is_empty()).then_some(&complete[..]);
    let is_domain = has_domain_as_common_name(&described);

    let mut first_fault = None;
    for anchor in anchors {
        let verdict = aws_lc::verify(&leaf, &intermediates, anchor, required, is_domain);
        let fault = match verdict.ok_or(UNREADABLE)? {
            Ok(chain) => match check_further(&chain, &lists, by_common_name) {
                Ok(()) => return Ok(()),
                Err(fault) => Some(fault),
            },
            Err(refusal) => explain(&refusal, &signers, &complete),
        };
        first_fault = first_fault.or(fault);
    }
    Err(first_fault.unwrap_or_else(|| explain_untrusted(&leaf, &signers, &trusted)))
}

/// The certificates that are the leaf or signed it, those that signed them, and so on.
fn signers<'a>(
    leaf: &'a Certificate<'a>,
    known: impl Iterator<Item = &'a Certificate<'a>> + Clone,
) -> Vec<&'a Certificate<'a>> {
    let mut found = vec![leaf];
    for next in 0..MOST_SIGNERS {
        let Some(&subject) = found.get(next) else { break };
        for one in known.clone() {
            let is_new = found[1..].iter().all(|seen| seen.der != one.der);
            if is_new && (one.der == leaf.der || subject.is_signed_by(one)) {
                found.push(one);
            }
        }
    }
    found.into_iter().skip(1).take(MOST_SIGNERS).collect()
}

/// A trusted certificate that is not self-signed still answers to its issuer, if that is trusted
/// too. As in libpq, it cannot vouch for itself. `roots` are those of `trusted` that AWS-LC reads.
fn is_anchor(
    signer: &Certificate,
    trusted: &[X509Certificate],
    roots: &[Certificate],
    leaf: &Certificate,
) -> bool {
    trusted.iter().find(|one| one.as_raw() == signer.der).is_some_and(|own| {
        // The signature finds an issuer whose name is spelt in another way.
        let has_issuer = trusted.iter().any(|other| names_as_issuer(own, other))
            || roots.iter().any(|other| signer.is_signed_by(other));
        names_as_issuer(own, own)
            || signer.is_signed_by(signer)
            || (signer.der != leaf.der && !has_issuer)
    })
}

/// What the verifier leaves to its caller.
fn check_further(
    chain: &[&Certificate],
    lists: &[RevocationList],
    by_common_name: Option<&str>,
) -> Result<(), String> {
    // The verifier holds a common name to the constraints only if it is a domain.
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
fn explain(
    refusal: &Refusal,
    signers: &[&Certificate],
    lists: &[&RevocationList],
) -> Option<String> {
    let subject = refusal.subject;
    let mut issuers = signers.iter().filter(|one| subject.is_signed_by(one));
    let what = match refusal.code {
        sys::X509_V_ERR_CERT_SIGNATURE_FAILURE
        | sys::X509_V_ERR_DEPTH_ZERO_SELF_SIGNED_CERT
        | sys::X509_V_ERR_SELF_SIGNED_CERT_IN_CHAIN => return None,
        sys::X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT
        | sys::X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY => {
            // The verifier passes over an issuer that is malformed, or whose keyUsage rules out signing.
            let issuer = issuers.find(|one| one.der != subject.der)?;
            let what = if issuer.is_malformed() { MALFORMED } else { MAY_NOT_SIGN };
            return (!issuer.is_authority()).then(|| fault(issuer, what));
        }
        sys::X509_V_ERR_UNABLE_TO_GET_CRL
            if issuers.any(|issuer| {
                lists
                    .iter()
                    .any(|list| list.is_signed_by(issuer) && list.names_another_serial(issuer))
            }) =>
        {
            "has a list in sslcrl that names another serial number for its issuer; make the list \
             anew with the issuer's renewed certificate"
        }
        sys::X509_V_ERR_INVALID_EXTENSION => MALFORMED,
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

/// Why the verifier found no way to any anchor.
fn explain_untrusted(
    leaf: &Certificate,
    signers: &[&Certificate],
    trusted: &[X509Certificate],
) -> String {
    let chain = || [leaf].into_iter().chain(signers.iter().copied());
    let described = Vec::from_iter(chain().flat_map(|one| parse(one.der)));
    let issuers =
        trusted.iter().filter(|root| described.iter().any(|one| names_as_issuer(one, root)));
    for issuer in issuers {
        if Certificate::parse(issuer.as_raw()).is_none_or(|issuer| issuer.is_malformed()) {
            return format!("the certificate of {:?} {MALFORMED}", issuer.subject().to_string());
        }
    }
    let reaches_root =
        signers.iter().any(|one| trusted.iter().any(|root| root.as_raw() == one.der));
    match chain().find(|one| reaches_root && one.is_self_issued() && !one.is_signed_by(one)) {
        Some(namesake) => fault(namesake, SAME_SUBJECT),
        None => format!(
            "the server's certificate is from {:?}, which is no current authority that is \
             trusted; name its file with sslrootcert",
            parse(leaf.der).map(|leaf| leaf.issuer().to_string()).unwrap_or_default()
        ),
    }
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

    fn made(script: &str) -> Vec<u8> {
        let made = Command::new("sh").args(["-ec", &format!("{FUNCTIONS}{script}")]).output();
        let made = made.unwrap();
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        made.stdout
    }

    fn certificates(pem: &[u8]) -> Vec<CertificateDer<'static>> {
        CertificateDer::pem_slice_iter(pem).flatten().collect()
    }

    /// `script` prints the leaf, the trusted certificates, and any revocation lists.
    fn verdict(script: &str) -> Result<(), String> {
        let pem = made(script);
        let all = certificates(&pem);
        let lists = CertificateRevocationListDer::pem_slice_iter(&pem).flatten();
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
    fn a_leaf_whose_extensions_are_adjusted_still_needs_its_signature() {
        let script = "authority ca 2048; printf '%s\\n' basicConstraints=CA:false,pathlen:0 \
                      subjectKeyIdentifier=none authorityKeyIdentifier=none >extensions
                      leaf -subj /CN=ca -extfile extensions; cat ca";
        let all = certificates(&made(script));
        assert_eq!(verify(&all[0], &[], &all[1..], &[], None), Ok(()));
        let mut broken = all[0].to_vec();
        *broken.last_mut().unwrap() ^= 1;
        // Past the choice of signers, which would refuse it first.
        let leaf = Certificate::parse(&broken).unwrap().ruling_out_self_signature().unwrap();
        let root = Certificate::parse(&all[1]).unwrap();
        let refusal = aws_lc::verify(&leaf, &[], &root, None, true).unwrap().err().unwrap();
        assert_eq!(refusal.code, sys::X509_V_ERR_CERT_SIGNATURE_FAILURE);
    }

    #[test]
    fn an_intermediate_answers_to_a_root_that_the_verifier_cannot_read() {
        let script = "authority root 2048; echo basicConstraints=CA:true >extensions
                      openssl req -new -nodes -newkey rsa:2048 -subj /CN=middle -keyout ca.key |
                          openssl x509 -req -CA root -CAkey root.key -extfile extensions -out ca
                      leaf; cat ca root";
        let mut all = certificates(&made(script));
        assert_eq!(verify(&all[0], &[], &all[1..], &[], None), Ok(()));
        // Version 1 may have no extensions.
        let mut root = all[2].to_vec();
        let version = root.windows(5).position(|bytes| bytes == [0xa0, 3, 2, 1, 2]).unwrap();
        root[version + 4] = 0;
        assert!(Certificate::parse(&root).is_none());
        all[2] = root.into();
        assert!(verify(&all[0], &[], &all[1..], &[], None).unwrap_err().contains(MALFORMED));
    }

    #[test]
    fn a_revocation_counts_even_if_the_newest_list_lacks_it() {
        let script = "authority ca 2048; leaf; cat ca; ca -gencrl
                      ca -revoke leaf; ca -gencrl -crl_lastupdate 20200101000000Z";
        assert!(verdict(script).unwrap_err().contains(REVOKED));
    }
}
