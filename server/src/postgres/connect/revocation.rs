//! Judges a certificate by the revocation lists that its issuer has signed.

use x509_parser::{
    extensions::{DistributionPointName, IssuingDistributionPoint},
    oid_registry::{OID_X509_EXT_DELTA_CRL_INDICATOR, OID_X509_EXT_ISSUER_DISTRIBUTION_POINT},
    prelude::{ASN1Time, CertificateRevocationList, ParsedExtension, X509Certificate},
};

use super::chain::{UNREADABLE, fault};

/// As in libpq, once there is any list, every certificate needs a current one that covers it.
pub(super) fn check(
    subject: &X509Certificate,
    issuer: &X509Certificate,
    lists: &[&CertificateRevocationList],
    now: ASN1Time,
) -> Result<(), String> {
    let mut revoked = lists.iter().flat_map(|list| list.iter_revoked_certificates());
    let is_current = |list: &CertificateRevocationList| {
        list.last_update() <= now && list.next_update().is_none_or(|next| now < next)
    };
    let usage = issuer.key_usage().or(Err(UNREADABLE))?;
    if revoked.any(|entry| *entry.serial() == subject.serial) {
        Err(fault(subject, "is revoked"))
    } else if usage.is_some_and(|usage| !usage.value.crl_sign()) {
        Err(fault(issuer, "may not sign the lists in sslcrl; add cRLSign to its keyUsage"))
    } else if !lists.iter().any(|list| is_current(list) && covers(list, subject)) {
        Err(format!(
            "sslcrl has no current list from {:?} that covers {:?}; add a complete one",
            issuer.subject().to_string(),
            subject.subject().to_string()
        ))
    } else {
        Ok(())
    }
}

/// Whether the list would name the certificate, had it been revoked for any reason.
fn covers(list: &CertificateRevocationList, subject: &X509Certificate) -> bool {
    let mut of_entries = list.iter_revoked_certificates().flat_map(|entry| entry.extensions());
    !of_entries.any(|extension| extension.critical)
        && list.extensions().iter().all(|extension| match extension.parsed_extension() {
            ParsedExtension::IssuingDistributionPoint(scope) => is_in_scope(scope, subject),
            ParsedExtension::AuthorityKeyIdentifier(_) => true,
            _ => {
                !extension.critical
                    && extension.oid != OID_X509_EXT_DELTA_CRL_INDICATOR
                    && extension.oid != OID_X509_EXT_ISSUER_DISTRIBUTION_POINT
            }
        })
}

fn is_in_scope(scope: &IssuingDistributionPoint, subject: &X509Certificate) -> bool {
    let is_for_others =
        if subject.is_ca() { scope.only_contains_user_certs } else { scope.only_contains_ca_certs };
    // No scope is empty, but the parser leaves one so when it cannot read its distribution point.
    let was_read = scope.distribution_point.is_some()
        || scope.only_contains_user_certs
        || scope.only_contains_ca_certs;
    was_read
        && !is_for_others
        && !scope.only_contains_attribute_certs
        && !scope.indirect_crl
        && scope.only_some_reasons.is_none()
        && scope.distribution_point.as_ref().is_none_or(|point| points_to(subject, point))
}

fn points_to(subject: &X509Certificate, point: &DistributionPointName) -> bool {
    let points = subject.extensions().iter().filter_map(|it| match it.parsed_extension() {
        ParsedExtension::CRLDistributionPoints(all) => Some(&all.points),
        _ => None,
    });
    let whole = points.flatten().filter(|it| it.reasons.is_none() && it.crl_issuer.is_none());
    whole.filter_map(|it| it.distribution_point.as_ref()).any(|own| match (own, point) {
        (DistributionPointName::FullName(own), DistributionPointName::FullName(names)) => {
            own.iter().any(|name| names.contains(name))
        }
        _ => false,
    })
}
