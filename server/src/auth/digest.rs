//! The hash of an API key. Keys are random and long, so a fast one protects them as well as a slow one.

use sha2::{Digest as _, Sha256};

pub(super) type Digest = [u8; 32];

pub(super) fn digest(key: &str) -> Digest {
    Sha256::digest(key).into()
}
