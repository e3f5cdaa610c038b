//! What a reader keeps of a good token: enough to judge it again, with no signature to check, when keys or rules
//! change.

use std::collections::BTreeSet;

use serde_json::Value;
use tidegate_core::{
    channel::Jwt,
    claim::{self, Claims},
    grant::Grant,
    topic,
};

use super::{Ambient, key::Signer};

/// A token up to this long has all its claims kept, and so outlasts any change of rules that admits it.
pub const MOST_KEPT_BYTES: usize = 1024;
const STANDARD: [&str; 6] = ["exp", "nbf", "iat", "iss", "aud", "sub"];

/// Only a token whose signature was good becomes one.
#[derive(Clone)]
pub struct Verified {
    pub signer: Signer,
    pub ambient: Option<Box<Ambient>>,
    /// The token's claims, as JSON.
    claims: Box<[u8]>,
    /// It has just the claims that the rules read, each under its whole name, and null for one that the token lacked.
    is_abridged: bool,
}

fn named_by(rules: &Jwt) -> impl Iterator<Item = &str> {
    let named = [&rules.audience_claim, &rules.subject_claim, &rules.topics_claim, &rules.info_claim];
    STANDARD.into_iter().chain(named.into_iter().filter_map(Option::as_deref))
}

fn placeholders(rules: &Jwt) -> impl Iterator<Item = &str> {
    rules.topics.iter().flatten().chain(&rules.publish_topics).flat_map(Grant::claims)
}

/// Grants may name thousands of claims, each within the last. So of those, only what could be part of a topic is kept.
fn is_small(value: &Value) -> bool {
    match value {
        Value::String(text) => text.len() <= topic::MAX_BYTES,
        other => !other.is_array() && !other.is_object(),
    }
}

impl Verified {
    pub fn whole(signer: Signer, ambient: Option<Box<Ambient>>, payload: &[u8]) -> Self {
        Self { signer, ambient, claims: payload.into(), is_abridged: false }
    }

    pub fn abridged(signer: Signer, ambient: Option<Box<Ambient>>, rules: &Jwt, claims: &Claims) -> Self {
        let find = |name| (name, claim::find(claims, name).unwrap_or(&Value::Null));
        let granting = placeholders(rules).collect::<BTreeSet<_>>().into_iter().map(find);
        let kept = granting.filter(|(_, value)| is_small(value)).chain(named_by(rules).map(find));
        let kept = kept.map(|(name, value)| (name, value.clone())).collect::<Value>();
        Self { signer, ambient, claims: kept.to_string().as_bytes().into(), is_abridged: true }
    }

    /// `None` if these rules read a claim that wasn't kept. Only the client can then show its token again.
    pub fn claims(&self, rules: &Jwt) -> Option<Claims> {
        let claims: Claims = serde_json::from_slice(&self.claims).ok()?;
        let has_all = || named_by(rules).chain(placeholders(rules)).all(|name| claims.contains_key(name));
        (!self.is_abridged || has_all()).then_some(claims)
    }
}
