//! Tokens, and the documents that identity providers serve. Nothing here fetches anything.

use std::sync::LazyLock;

use aws_lc_rs::hmac;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use futures_util::FutureExt;
use serde_json::{Value, json};
use tidegate_core::{algorithm::Algorithm, channel::Cors};

use super::checks::{accepted, first_line};
use crate::{
    admission::access::{
        Authorization, Credentials, Gate, KeySets,
        jwks::{keys::Keys, source::jwks_url},
        jws::{self, Jws},
    },
    process::clock,
};

const SECRET: &[u8] = b"secret";
const ISSUER: &str = "https://id.example";

pub static GATE: LazyLock<Gate> = LazyLock::new(|| {
    let access = json!({"jwt": {
        "key": {"hmac": BASE64.encode(SECRET)}, "issuer": ISSUER, "audiences": ["a", "b"], "cookie": "session",
        "header": "x-token", "topics": ["user.{sub}.>", "org.{app.org}"],
    }});
    Gate::new(&serde_json::from_value(access).expect("rules"), &Cors::default(), "shop", &KeySets::default())
});

fn admit(token: &str) -> Option<Authorization> {
    let credentials = Credentials { token: token.into(), ambient: None };
    accepted(GATE.admit(Some(&credentials), &[]).now_or_never().expect("nothing to wait for"))
}

fn sign(algorithm: hmac::Algorithm, text: &str) -> String {
    BASE64.encode(hmac::sign(&hmac::Key::new(algorithm, SECRET), text.as_bytes()))
}

/// None passes but one that the secret has signed.
pub fn token(token: &str) -> bool {
    if let Ok(parts) = Jws::parse(token) {
        let _ = jws::claims(&parts.payload());
    }
    let Some(_) = admit(token) else { return false };
    let (signed, signature) = token.rsplit_once('.').expect("a signature");
    let signature = signature.trim_end_matches('=').replace('+', "-").replace('/', "_");
    assert!(
        [hmac::HMAC_SHA256, hmac::HMAC_SHA384, hmac::HMAC_SHA512].map(|hash| sign(hash, signed)).contains(&signature)
    );
    true
}

/// A header, and then claims, which get a good signature. They pass only under the rules, and no value widens a grant.
pub fn signed_claims(input: &[u8]) -> bool {
    let ((header, claims), now) = (first_line(input), clock::unix_ms());
    let signed = format!("{}.{}", BASE64.encode(header), BASE64.encode(claims));
    let Some(admission) = admit(&format!("{signed}.{}", sign(hmac::HMAC_SHA256, &signed))) else { return false };
    let claims: Value = serde_json::from_slice(claims).expect("claims");
    let holds = |name: &str, wanted: &str| {
        claims[name] == wanted || claims[name].as_array().is_some_and(|all| all.contains(&wanted.into()))
    };
    assert!(holds("iss", ISSUER) && (holds("aud", "a") || holds("aud", "b")));
    assert!(claims["exp"].as_f64().is_some_and(|seconds| seconds * 1000.0 > now as f64));
    let latest = clock::unix_ms() + 60_001;
    assert!(claims["nbf"].is_null() || claims["nbf"].as_f64().is_some_and(|seconds| seconds * 1000.0 < latest as f64));
    assert!(admission.principal.expect("a principal").issued < latest);
    for pattern in admission.topics {
        let tokens: Vec<_> = pattern.as_str().split('.').collect();
        assert!(
            matches!(tokens[..], ["user", value, ">"] | ["org", value] if !value.contains(['*', '>'])),
            "{pattern}"
        );
    }
    true
}

/// A JWKS, or a map of certificates. It gives a bounded number of keys, and none that anybody could sign with.
pub fn key_set(document: &[u8]) -> bool {
    let Ok(keys) = Keys::parse(document, &Keys::default()) else { return false };
    assert!(keys.usable.len() <= 64);
    let token = format!("{}..AAAA", BASE64.encode(r#"{"alg":"ES256","kid":"a"}"#));
    let mut token = Jws::parse(&token).expect("a token");
    assert!(keys.why_none_for(&token).len() < 2000 && !keys.passed_over().unwrap_or_default().contains('\n'));
    for (_, key) in &keys.usable {
        let fitting: Vec<_> = Algorithm::ALL.into_iter().filter(|algorithm| key.fits(*algorithm)).collect();
        assert!(fitting.iter().all(|algorithm| algorithm.hmac().is_none()));
        token.algorithm = *fitting.first().expect("an algorithm");
        assert!(!key.has_signed(&token));
    }
    !keys.usable.is_empty()
}

/// An OpenID configuration leads to keys only if it is the issuer's own, and only over TLS.
pub fn discovery(document: &[u8]) -> bool {
    let Ok(url) = jwks_url(ISSUER, document) else { return false };
    assert!(url.scheme() == "https" && url.username().is_empty() && url.password().is_none());
    assert!(serde_json::from_slice::<Value>(document).ok().is_none_or(|document| document["issuer"] == ISSUER));
    true
}
