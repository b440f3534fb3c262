//! Holds certificates to the name constraints of an authority above them.

use std::{mem::discriminant, net::IpAddr};

use x509_parser::prelude::{GeneralName, GeneralSubtree, NameConstraints, X509Certificate};

use super::chain::{UNREADABLE, fault};

/// `below` starts with the leaf. `by_common_name` is the host, if only a common name vouches for it.
pub(super) fn check(
    authority: &X509Certificate,
    below: &[&X509Certificate],
    by_common_name: Option<&str>,
) -> Result<(), String> {
    let Some(constraints) = authority.name_constraints().or(Err(UNREADABLE))? else {
        return Ok(());
    };
    let address = by_common_name.and_then(|host| host.parse().ok()).map(|address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    });
    let host = address.as_deref().map(GeneralName::IPAddress);
    let host = host.or(by_common_name.map(GeneralName::DNSName));
    for (depth, certificate) in below.iter().enumerate() {
        if depth > 0 && certificate.subject() == certificate.issuer() {
            continue;
        }
        let names = names(certificate, depth == 0)?;
        for name in names.iter().chain(host.iter().filter(|_| depth == 0)) {
            let what = match allows(constraints.value, name) {
                Some(true) => continue,
                Some(false) => format!(
                    "has name constraints that forbid {:?}; give the server a certificate with a \
                     subjectAltName within them",
                    name.to_string()
                ),
                None => "has name constraints that cannot be checked; use an authority that \
                         constrains only DNS names and IP addresses"
                    .to_owned(),
            };
            return Err(fault(authority, &what));
        }
    }
    Ok(())
}

fn names<'a>(
    certificate: &'a X509Certificate<'a>,
    is_leaf: bool,
) -> Result<Vec<GeneralName<'a>>, String> {
    let alternatives = certificate.subject_alternative_name().or(Err(UNREADABLE))?;
    let mut names = alternatives.map(|it| it.value.general_names.clone()).unwrap_or_default();
    let subject = certificate.subject();
    if is_leaf && !names.iter().any(|name| matches!(name, GeneralName::DNSName(_))) {
        for common in subject.iter_common_name() {
            let common = common.as_str().or(Err(UNREADABLE))?;
            names.extend(is_domain(common).then_some(GeneralName::DNSName(common)));
        }
    }
    for email in subject.iter_email() {
        names.push(GeneralName::RFC822Name(email.as_str().or(Err(UNREADABLE))?));
    }
    names.push(GeneralName::DirectoryName(subject.clone()));
    Ok(names)
}

/// OpenSSL takes a common name for a domain if it has two labels or more.
fn is_domain(name: &str) -> bool {
    let is_label = |label: &str| {
        !label.is_empty()
            && label.trim_matches('-') == label
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    name.contains('.') && name.split('.').all(is_label)
}

/// None if that cannot be told. Only constraints of the name's own kind bind it.
fn allows(constraints: &NameConstraints, name: &GeneralName) -> Option<bool> {
    let compare = |subtrees: &Option<Vec<GeneralSubtree>>| -> Option<Vec<bool>> {
        let bases = subtrees.iter().flatten().map(|subtree| &subtree.base);
        let binding = bases.filter(|base| {
            discriminant(*base) == discriminant(name)
                || [*base, name].iter().any(|it| matches!(it, GeneralName::Invalid(..)))
        });
        binding.map(|base| contains(base, name)).collect()
    };
    let permitted = compare(&constraints.permitted_subtrees)?;
    let excluded = compare(&constraints.excluded_subtrees)?;
    Some((permitted.is_empty() || permitted.contains(&true)) && !excluded.contains(&true))
}

fn contains(base: &GeneralName, name: &GeneralName) -> Option<bool> {
    match (base, name) {
        (GeneralName::DNSName(base), GeneralName::DNSName(name)) => {
            let (base, name) = (base.to_ascii_lowercase(), name.to_ascii_lowercase());
            Some(name.strip_suffix(&base).is_some_and(|rest| {
                base.is_empty() || base.starts_with('.') || rest.is_empty() || rest.ends_with('.')
            }))
        }
        (GeneralName::IPAddress(base), GeneralName::IPAddress(address)) => {
            let (network, mask) = base.split_at(base.len() / 2);
            let mut bytes = address.iter().zip(network).zip(mask);
            let is_same_family = base.len() == 2 * address.len();
            Some(is_same_family && bytes.all(|((ours, theirs), mask)| (ours ^ theirs) & mask == 0))
        }
        _ => None,
    }
}
