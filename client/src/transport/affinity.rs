//! What brings a namespace's calls to one server. It is only a preference, for speed.

use std::{
    cmp::Reverse,
    net::{IpAddr, SocketAddr},
};

use http::{HeaderMap, HeaderValue};
use sha2::{Digest, Sha256};

const HEADER: &str = "leasehold-namespace";
const LONGEST_NAMESPACE: usize = 63;

/// The namespace by which addresses are ranked, and on which a proxy hashes.
#[derive(Clone)]
pub(crate) struct Affinity(HeaderValue);

impl Affinity {
    /// A namespace that no header can carry counts as the default, so that a server gets to refuse it.
    pub(crate) fn of(namespace: &str) -> Self {
        let fits = (1..=LONGEST_NAMESPACE).contains(&namespace.len())
            && namespace.bytes().all(|byte| byte.is_ascii_graphic());
        let value = namespace.parse().ok().filter(|_| fits);
        Self(value.unwrap_or(HeaderValue::from_static("default")))
    }

    pub(super) fn namespace(&self) -> &str {
        self.0.to_str().unwrap_or_default()
    }

    /// Puts the first choice first. Every client must agree, so `docs/writing-a-client.md` fixes the order.
    pub(super) fn rank(&self, addresses: &mut [SocketAddr]) {
        addresses.sort_by_cached_key(|address| {
            let (ip, hash) = (address.ip().to_canonical(), Sha256::new_with_prefix(&self.0));
            let hash = match ip {
                IpAddr::V4(ip) => hash.chain_update(ip.octets()),
                IpAddr::V6(ip) => hash.chain_update(ip.octets()),
            };
            (ip.is_ipv6(), Reverse(<[u8; 32]>::from(hash.finalize())))
        });
    }

    pub(super) fn add_to(&self, headers: &mut HeaderMap) {
        headers.insert(HEADER, self.0.clone());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_ranked_as_documented() {
        for (namespace, order) in [
            ("billing", "127.0.0.3 127.0.0.1 127.0.0.2 fd00::1 fd00::2"),
            ("reports", "127.0.0.1 127.0.0.3 127.0.0.2 fd00::1 fd00::2"),
            ("shop", "127.0.0.1 127.0.0.2 127.0.0.3 fd00::2 fd00::1"),
        ] {
            let address = |ip: &str| SocketAddr::new(ip.parse().unwrap(), 7420);
            let expected: Vec<_> = order.split(' ').map(address).collect();
            let mut found = expected.clone();
            found.sort();
            Affinity::of(namespace).rank(&mut found);
            assert_eq!(found, expected);
        }
    }

    #[test]
    fn a_namespace_that_no_header_can_carry_counts_as_the_default() {
        for namespace in ["", "a\nb", "é", " a", &"a".repeat(64)] {
            assert_eq!(Affinity::of(namespace).0, "default");
        }
    }
}
