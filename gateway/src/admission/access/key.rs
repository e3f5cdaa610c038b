//! A key that verifies tokens.

use std::{
    hash::{BuildHasher, RandomState},
    sync::LazyLock,
};

use aws_lc_rs::hmac;
use tidegate_core::{algorithm::Algorithm, public_key::PublicKey, secret::Secret};

use super::jws::Jws;

pub enum Key {
    Shared(Secret),
    Public(PublicKey),
}

/// A key, hashed with a key of this process, and the algorithm that it was used with.
#[derive(Clone, Copy, PartialEq)]
pub struct Signer {
    pub algorithm: Algorithm,
    key: u64,
}

/// The end of a key, which is the same in PEM, in a certificate and in a JWK: a point, or RSA's last 2,048 bits.
fn unwrapped(key: &[u8], algorithm: Algorithm) -> &[u8] {
    let length = match algorithm {
        Algorithm::EdDSA | Algorithm::Ed25519 => 32,
        Algorithm::ES256 => 65,
        Algorithm::ES384 => 97,
        Algorithm::ES512 => 133,
        _ => 256,
    };
    &key[key.len().saturating_sub(length)..]
}

impl Key {
    /// `None` if the key isn't for that algorithm.
    pub fn signer(&self, algorithm: Algorithm) -> Option<Signer> {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let material = match self {
            Self::Shared(secret) => algorithm.hmac().map(|_| secret.expose()),
            Self::Public(key) => key.material(algorithm).map(|bytes| unwrapped(bytes, algorithm)),
        };
        Some(Signer { algorithm, key: HASHER.hash_one(material?) })
    }

    /// The key decides the algorithms. A token only picks among them.
    pub fn fits(&self, algorithm: Algorithm) -> bool {
        match self {
            Self::Shared(_) => algorithm.hmac().is_some(),
            Self::Public(key) => key.fits(algorithm),
        }
    }

    pub fn has_signed(&self, token: &Jws<'_>) -> bool {
        let Jws { algorithm, signed, signature, .. } = token;
        match self {
            Self::Shared(secret) => algorithm.hmac().is_some_and(|hash| {
                hmac::verify(&hmac::Key::new(hash, secret.expose()), signed.as_bytes(), signature).is_ok()
            }),
            Self::Public(key) => key.verifies(*algorithm, signed.as_bytes(), signature),
        }
    }
}
