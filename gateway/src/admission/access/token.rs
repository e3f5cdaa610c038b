//! Finds the key that signed a token.

use std::sync::Arc;

use tidegate_core::{algorithm::Algorithm, channel::JwtKey, public_key::PublicKey};

use super::{
    jwks::{KeySet, KeySets, Source, keys::Keys},
    jws::Jws,
    key::{Key, Signer},
    trail::Trail,
};
use crate::shares;

pub const MOST_TOKEN_BYTES: usize = 32 * 1024;
pub const TOO_LONG: &str = "the token is longer than the limit of 32 KiB";

pub enum Verifier {
    Fixed(Key),
    Fetched(Arc<KeySet>),
}

pub enum Failure {
    Invalid(String),
    /// The key set has no key for the token, for this reason.
    NoKey(String),
    KeysUnavailable,
}

impl Verifier {
    /// `None` if the key is unusable.
    pub fn new(key: &JwtKey, namespace: &str, key_sets: &KeySets) -> Option<Self> {
        Some(match key {
            JwtKey::Hmac(secret) if secret.expose().is_empty() => return None,
            JwtKey::Hmac(secret) => Self::Fixed(Key::Shared(secret.clone())),
            JwtKey::PublicKey(pem) => Self::Fixed(Key::Public(PublicKey::from_pem(pem).ok()?)),
            JwtKey::JwksUrl(url) => Self::Fetched(key_sets.get(namespace, Source::Url(url.clone()))),
            JwtKey::Discovery(issuer) => Self::Fetched(key_sets.get(namespace, Source::Issuer(issuer.clone()))),
        })
    }

    pub fn key_set(&self) -> Option<&Arc<KeySet>> {
        let Self::Fetched(keys) = self else { return None };
        Some(keys)
    }

    /// Whether a signature that was good would be so today.
    pub fn still_trusts(&self, signer: Signer) -> bool {
        let is_it = |key: &Key| key.signer(signer.algorithm) == Some(signer);
        match self {
            Self::Fixed(key) => is_it(key),
            Self::Fetched(set) => set.keys().usable.iter().any(|(_, key)| is_it(key)),
        }
    }

    /// The payload of a token whose signature is good, and who made that.
    pub async fn verify(&self, token: &str, trail: &mut Trail) -> Result<(Vec<u8>, Signer), Failure> {
        trail.begin("form", || format!("{} bytes", token.len()));
        if token.len() > MOST_TOKEN_BYTES {
            return Err(Failure::Invalid(TOO_LONG.to_owned()));
        }
        let token = Jws::parse(token).map_err(Failure::Invalid)?;
        trail.begin("signature", || {
            let key = token.key_id.as_ref().map_or("with no key id".to_owned(), |id| format!("by the key {id:?}"));
            let ours = self.key_set().map(|set| format!(", and {}", set.keys()));
            format!("{} {key}{}", token.algorithm, ours.unwrap_or_default())
        });
        let signer = match self {
            Self::Fixed(key) => verify_with(key, &token)?,
            Self::Fetched(set) => verify_among(&set.keys(), &token).await.map_err(|failure| match failure {
                Failure::NoKey(_) if set.is_failing() => Failure::KeysUnavailable,
                failure => failure,
            })?,
        };
        Ok((token.payload(), signer))
    }
}

fn verify_with(key: &Key, token: &Jws<'_>) -> Result<Signer, Failure> {
    let Some(signer) = key.signer(token.algorithm) else {
        let fitting = Algorithm::list(Algorithm::ALL.into_iter().filter(|algorithm| key.fits(*algorithm)));
        let cause =
            format!("the token's algorithm {} doesn't fit the channel's key, which takes {fitting}", token.algorithm);
        return Err(Failure::Invalid(cause));
    };
    match key.has_signed(token) {
        true => Ok(signer),
        false => Err(Failure::Invalid("the token's signature doesn't match the channel's key".to_owned())),
    }
}

/// One signature takes less than a millisecond with any key. A token with no key id may need 64 tries.
async fn verify_among(keys: &Keys, token: &Jws<'_>) -> Result<Signer, Failure> {
    let (wanted, mut failure) = (&token.key_id, None);
    for (id, key) in keys.usable.iter().filter(|(id, _)| wanted.is_none() || id.is_none() || id == wanted) {
        match verify_with(key, token) {
            Ok(signer) => return Ok(signer),
            // With no id to go by, a wrong signature may be that of a key we haven't fetched yet.
            Err(_) if wanted.is_none() || id.is_none() => {}
            Err(wrong) => failure = Some(wrong),
        }
        shares::pace().await;
    }
    Err(failure.unwrap_or_else(|| Failure::NoKey(keys.why_none_for(token))))
}

#[cfg(test)]
mod tests {
    use std::{future::poll_fn, pin::pin};

    use aws_lc_rs::{
        rand::SystemRandom,
        signature::{ECDSA_P521_SHA512_FIXED_SIGNING, EcdsaKeyPair, KeyPair},
    };
    use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};

    use super::*;
    use crate::shares::{Shares, Standing};

    #[tokio::test]
    async fn a_token_with_no_key_id_gives_the_worker_back_between_its_tries() {
        let pairs = [(); 64].map(|()| EcdsaKeyPair::generate(&ECDSA_P521_SHA512_FIXED_SIGNING).unwrap());
        let public = |pair: &EcdsaKeyPair| Key::Public(PublicKey::from_bytes(pair.public_key().as_ref()).unwrap());
        let mut keys = Keys::default();
        keys.usable.extend(pairs.iter().map(|pair| (None, public(pair))));
        let signed = format!("{}.{}", BASE64.encode(r#"{"alg":"ES512"}"#), BASE64.encode("{}"));
        let signature = pairs[63].sign(&SystemRandom::new(), signed.as_bytes()).unwrap();
        let token = format!("{signed}.{}", BASE64.encode(signature));

        let (account, token, mut polls) = (Shares::new().open("shop"), Jws::parse(&token).unwrap(), 0);
        let mut check = pin!(account.scheduled(Standing::Stranger, verify_among(&keys, &token)));
        let signer = poll_fn(|cx| {
            polls += 1;
            check.as_mut().poll(cx)
        });
        assert!(signer.await.ok() == public(&pairs[63]).signer(Algorithm::ES512));
        // A slower machine only makes it yield more often.
        assert!(polls > 8, "{polls}");
    }
}
