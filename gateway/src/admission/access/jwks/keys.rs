//! The keys in a key set's document, and why any of them isn't used. No I/O.

use std::fmt;

use serde_json::{Map, Value};
use tidegate_core::{
    algorithm::Algorithm,
    public_key::PublicKey,
    text::{self, quoted},
};

use crate::admission::access::{
    jws::{Jws, decode_base64},
    key::Key,
};

const MOST_KEYS: usize = 64;
/// Of the keys that are passed over, and of those that are gone.
const MOST_REMEMBERED: usize = 256;

type Id = Option<String>;

#[derive(Default)]
pub struct Keys {
    pub usable: Vec<(Id, Key)>,
    /// Each with the reason.
    passed_over: Vec<(Id, String)>,
    /// The ids of keys that earlier documents had, the latest first.
    gone: Vec<String>,
}

impl Keys {
    /// From a JWKS, or from a map of ids to certificates, as Google publishes.
    pub fn parse(document: &[u8], before: &Self) -> Result<Self, String> {
        let text = text::decode(document, None).map_err(|error| error.to_string())?;
        let document: Map<String, Value> = serde_json::from_str(&text).unwrap_or_default();
        let is_pem = |value: &Value| value.as_str().is_some_and(|text| text.trim_start().starts_with("-----BEGIN "));
        let mut keys = Self::default();
        if let Some(Value::Array(entries)) = document.get("keys") {
            for entry in entries {
                keys.add(entry["kid"].as_str(), || from_jwk(entry));
            }
        } else if !document.is_empty() && document.values().all(is_pem) {
            for (id, pem) in &document {
                keys.add(Some(id), || {
                    PublicKey::from_pem(pem.as_str().unwrap_or_default()).map_err(|error| error.to_string())
                });
            }
        } else if document.contains_key("jwks_uri") {
            return Err(
                "the document is an OpenID configuration: give its jwks_uri as jwksUrl, or only issuer".to_owned()
            );
        } else {
            return Err(
                "the document is neither JSON with a keys array nor a map of key ids to certificates".to_owned()
            );
        }
        let earlier = before.ids().chain(&before.gone).filter(|id| keys.ids().all(|present| present != *id));
        keys.gone = earlier.filter(|id| id.len() <= 1024).take(MOST_REMEMBERED).cloned().collect();
        Ok(keys)
    }

    fn add(&mut self, id: Option<&str>, read: impl FnOnce() -> Result<PublicKey, String>) {
        let has_capacity = self.usable.len() < MOST_KEYS;
        let key = if has_capacity { read() } else { Err(format!("it comes after the limit of {MOST_KEYS} keys")) };
        match key {
            Ok(key) => self.usable.push((id.map(str::to_owned), Key::Public(key))),
            Err(why) if self.passed_over.len() < MOST_REMEMBERED => self.passed_over.push((id.map(str::to_owned), why)),
            Err(_) => {}
        }
    }

    /// About how much memory they hold. A key is parsed once for each algorithm, and RSA keeps several copies of it.
    pub fn weight(&self) -> usize {
        let parsed = |key: &Key| match key {
            Key::Public(key) => {
                Algorithm::ALL.map(|algorithm| key.material(algorithm).map_or(0, |key| 512 + 4 * key.len()))
            }
            Key::Shared(_) => Default::default(),
        };
        let ids = self.ids().chain(self.passed_over.iter().flat_map(|(id, why)| id.iter().chain([why])));
        let texts = ids.chain(&self.gone).map(|text| 64 + text.len());
        self.usable.iter().flat_map(|(_, key)| parsed(key)).chain(texts).sum()
    }

    fn ids(&self) -> impl Iterator<Item = &String> {
        self.usable.iter().filter_map(|(id, _)| id.as_ref())
    }

    /// The first few that are passed over, with their reasons.
    pub fn passed_over(&self) -> Option<String> {
        let told: Vec<_> = self.passed_over.iter().take(8).map(|(id, why)| format!("{}: {why}", name(id))).collect();
        (!told.is_empty()).then(|| told.join("; "))
    }

    /// It doesn't quote the token.
    pub fn why_none_for(&self, token: &Jws<'_>) -> String {
        let passed_over = |wanted: &Id| self.passed_over.iter().find(|(id, _)| id == wanted);
        let why = match &token.key_id {
            wanted @ Some(_) if let Some((_, why)) = passed_over(wanted) => {
                return format!("the token's key is in the channel's JWKS, and can't be used: {why}");
            }
            Some(id) if self.gone.contains(id) => "its issuer has withdrawn that key, so get a newer token".to_owned(),
            _ if token.algorithm.hmac().is_some() => {
                format!("a token with {} needs the channel to have a secretRef", token.algorithm)
            }
            _ if self.usable.is_empty() && self.passed_over.is_empty() => "it is empty".to_owned(),
            Some(_) if passed_over(&None).is_none() => {
                "none has the token's key id. Is the token from another issuer?".to_owned()
            }
            _ => match passed_over(&None).or(self.passed_over.first()) {
                Some((id, why)) => format!("none matches its signature, and {} can't be used: {why}", name(id)),
                None => "none matches its signature".to_owned(),
            },
        };
        format!("the channel's JWKS has no key for the token: {why}")
    }
}

impl fmt::Display for Keys {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.usable.iter().map(|(id, _)| name(id)).collect::<Vec<_>>().join(", ") {
            names if names.is_empty() => out.write_str("the JWKS gave no usable key"),
            names => write!(out, "the JWKS has {names}"),
        }
    }
}

fn name(id: &Id) -> String {
    id.as_deref().map_or("a key with no id".to_owned(), quoted)
}

fn from_jwk(jwk: &Value) -> Result<PublicKey, String> {
    if let Some(purpose) = jwk["use"].as_str().filter(|purpose| *purpose != "sig") {
        return Err(format!("its use is {}, and not \"sig\"", quoted(purpose)));
    }
    let key = material(jwk)?;
    let Some(named) = jwk["alg"].as_str() else { return Ok(key) };
    let key = named.parse::<Algorithm>().ok().and_then(|algorithm| key.only_for(algorithm));
    key.ok_or_else(|| format!("its alg {} is no signature algorithm for such a key", quoted(named)))
}

fn material(jwk: &Value) -> Result<PublicKey, String> {
    let bytes = |name: &str, value: &Value| {
        let text = value.as_str().map(|text| text.split_ascii_whitespace().collect::<String>());
        text.and_then(|text| decode_base64(&text)).ok_or_else(|| format!("its {name} is missing, or isn't base64"))
    };
    // Libraries for big numbers add a leading zero for the sign, and drop those that a coordinate should keep.
    let number = |name: &str, width: usize| {
        let digits: Vec<u8> = bytes(name, &jwk[name])?.into_iter().skip_while(|byte| *byte == 0).collect();
        Ok::<_, String>([vec![0; width.saturating_sub(digits.len())], digits].concat())
    };
    let point = |width| Ok::<_, String>([vec![4], number("x", width)?, number("y", width)?].concat());
    let key = match (jwk["kty"].as_str().unwrap_or_default(), jwk["crv"].as_str().unwrap_or_default()) {
        ("oct", _) => return Err("it is a shared secret, which in a public document is no secret".to_owned()),
        _ if jwk["n"].is_null() && jwk["x"].is_null() && jwk["x5c"].is_array() => {
            PublicKey::from_certificate(&bytes("x5c", &jwk["x5c"][0])?)
        }
        ("RSA", _) => PublicKey::from_rsa(&number("n", 0)?, &number("e", 0)?),
        ("EC", "P-256") => PublicKey::from_bytes(&point(32)?),
        ("EC", "P-384") => PublicKey::from_bytes(&point(48)?),
        ("EC", "P-521") => PublicKey::from_bytes(&point(66)?),
        ("OKP", "Ed25519") => PublicKey::from_bytes(&bytes("x", &jwk["x"])?),
        ("EC" | "OKP", curve) => {
            return Err(format!("its curve {} is none of P-256, P-384, P-521 and Ed25519", quoted(curve)));
        }
        (kind, _) => return Err(format!("its kty {} is none of RSA, EC and OKP", quoted(kind))),
    };
    key.map_err(|error| error.to_string())
}
