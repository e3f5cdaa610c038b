//! Who a reader has proved to be, and until when.

use std::sync::{Arc, OnceLock};

use tidegate_core::topic::Pattern;

use super::{credentials::Login, digest::Digest, info::Info, verified::Verified};

const LEAST_RETRY_MS: u64 = 250;

/// What vouches for a principal.
pub enum Proof {
    Token(Box<Verified>),
    /// The app's answer to a callback.
    Answer(Box<Lease>),
}

/// A reader whose identity a token or the app has vouched for.
pub struct Principal {
    pub proof: Proof,
    pub subject: Option<Box<str>>,
    /// Boxed, since most channels have none.
    pub info: Option<Box<Info>>,
    /// In milliseconds since 1970, as `expires` is. Zero if the token doesn't say.
    pub issued: u64,
    pub expires: u64,
    /// The subject's digest, made when the channel first has a revocation to compare it with.
    pub(super) digest: OnceLock<Digest>,
}

impl Principal {
    pub fn token(&self) -> Option<&Verified> {
        if let Proof::Token(token) = &self.proof { Some(token) } else { None }
    }

    pub(super) fn digest(&self) -> Option<Digest> {
        self.subject.as_deref().map(|subject| *self.digest.get_or_init(|| Digest::of(subject)))
    }

    pub fn lease(&mut self) -> Option<&mut Lease> {
        if let Proof::Answer(lease) = &mut self.proof { Some(lease) } else { None }
    }

    /// When it must be renewed, or else expires.
    pub fn due(&self) -> u64 {
        let Proof::Answer(lease) = &self.proof else { return self.expires };
        lease.renew_at.unwrap_or(self.expires)
    }
}

/// What a reader is allowed.
pub struct Authorization {
    /// Exactly what may be delivered.
    pub topics: Box<[Pattern]>,
    /// `None` on an anonymous channel.
    pub principal: Option<Box<Principal>>,
    /// What the app's answer lets it publish to.
    pub publish: Option<Arc<[Pattern]>>,
}

impl Authorization {
    pub fn to_read(topics: Box<[Pattern]>, principal: Option<Box<Principal>>) -> Self {
        Self { topics, principal, publish: None }
    }
}

/// A grant that an open stream holds.
pub struct Lease {
    pub login: Login,
    /// Stands for the app that was asked, and the cookies that it was shown.
    pub(super) route: u64,
    /// Milliseconds since 1970. `None` while the app is being asked, and when there is no time left to.
    pub renew_at: Option<u64>,
}

impl Lease {
    /// After a renewal that got no answer. Each try leaves most of the time that is left for others.
    pub fn try_again(&mut self, now: u64, expires: u64) {
        let left = expires.saturating_sub(now);
        self.renew_at = Some(now + fastrand::u64(left / 8..=left / 3).max(LEAST_RETRY_MS)).filter(|at| *at < expires);
    }
}
