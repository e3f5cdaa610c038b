//! A short stand-in for a subject of any length.

use tidegate_core::secret::fingerprint;

/// The first 90 bits of a subject's fingerprint.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest([u8; 15]);

impl Digest {
    pub fn of(subject: &str) -> Self {
        Self::from_fingerprint(&fingerprint(subject))
    }

    pub fn from_fingerprint(fingerprint: &str) -> Self {
        Self(fingerprint.as_bytes().first_chunk().copied().unwrap_or_default())
    }
}
