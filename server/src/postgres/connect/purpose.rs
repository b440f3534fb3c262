//! Whether a certificate's extensions let it stand in a server's chain.

use x509_parser::{
    oid_registry::{
        OID_X509_EXT_AUTHORITY_KEY_IDENTIFIER, OID_X509_EXT_BASIC_CONSTRAINTS,
        OID_X509_EXT_CERT_TYPE, OID_X509_EXT_CRL_DISTRIBUTION_POINTS,
        OID_X509_EXT_EXTENDED_KEY_USAGE, OID_X509_EXT_KEY_USAGE, OID_X509_EXT_NAME_CONSTRAINTS,
        OID_X509_EXT_SUBJECT_ALT_NAME, OID_X509_EXT_SUBJECT_KEY_IDENTIFIER,
    },
    prelude::{ParsedExtension, X509Certificate},
};

use super::chain::{UNREADABLE, fault};

pub(super) fn check(certificate: &X509Certificate, is_leaf: bool) -> Result<(), String> {
    let consulted = [
        OID_X509_EXT_AUTHORITY_KEY_IDENTIFIER,
        OID_X509_EXT_BASIC_CONSTRAINTS,
        OID_X509_EXT_CERT_TYPE,
        OID_X509_EXT_CRL_DISTRIBUTION_POINTS,
        OID_X509_EXT_EXTENDED_KEY_USAGE,
        OID_X509_EXT_KEY_USAGE,
        OID_X509_EXT_NAME_CONSTRAINTS,
        OID_X509_EXT_SUBJECT_ALT_NAME,
        OID_X509_EXT_SUBJECT_KEY_IDENTIFIER,
    ];
    certificate.extensions_map().or(Err(UNREADABLE))?;
    for extension in certificate.extensions() {
        let remedy = match extension.parsed_extension() {
            ParsedExtension::ExtendedKeyUsage(usage) if !usage.server_auth => {
                "add serverAuth to its extendedKeyUsage"
            }
            ParsedExtension::KeyUsage(usage)
                if is_leaf
                    && !usage.digital_signature()
                    && !usage.key_encipherment()
                    && !usage.key_agreement() =>
            {
                "add digitalSignature to its keyUsage"
            }
            ParsedExtension::NSCertType(kind) if is_leaf && !kind.ssl_server() => {
                "add server to its nsCertType"
            }
            ParsedExtension::ParseError { .. } if consulted.contains(&extension.oid) => {
                return Err(UNREADABLE.into());
            }
            // libpq asks for no policy, so those about policies bind nothing.
            ParsedExtension::BasicConstraints(_)
            | ParsedExtension::CertificatePolicies(_)
            | ParsedExtension::CRLDistributionPoints(_)
            | ParsedExtension::ExtendedKeyUsage(_)
            | ParsedExtension::InhibitAnyPolicy(_)
            | ParsedExtension::KeyUsage(_)
            | ParsedExtension::NameConstraints(_)
            | ParsedExtension::NSCertType(_)
            | ParsedExtension::PolicyConstraints(_)
            | ParsedExtension::PolicyMappings(_)
            | ParsedExtension::SubjectAlternativeName(_) => continue,
            _ if extension.critical => {
                let what = format!("has the unknown critical extension {}", extension.oid);
                return Err(fault(certificate, &format!("{what}; issue it without")));
            }
            _ => continue,
        };
        return Err(fault(certificate, &format!("is not for server authentication; {remedy}")));
    }
    Ok(())
}
