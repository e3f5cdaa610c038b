//! Resolves a spec and its Secrets into a catalog entry. Whatever can't be resolved grants nothing.

use std::{collections::BTreeMap, fmt::Display, str::FromStr};

use tidegate_core::{
    channel::{
        Access, Callback, ChannelConfig, Cors, HeartbeatMode, Jwt, JwtKey, Limits, Presence, Runs,
        SubscriberPublishing, Transient,
    },
    names::{ChannelId, Prefix},
    public_key::PublicKey,
    secret::{Secret, TokenHash},
    text,
};
use tidegate_crds::{
    self as crds, Count, SecretKeyRef, Span, SseChannelSpec,
    manifest::{ChannelManifest, SecretManifest},
};

use crate::problem::Problem;

/// These two keep an entry far below the largest message that NATS takes.
const MAX_SECRET_BYTES: usize = 8192;
const MAX_TOKENS: usize = 64;
const USUAL_MAX_CALLS: u32 = 512;
const USUAL_PER_MINUTE: u32 = 600;

pub enum Lookup {
    Found(BTreeMap<String, Secret>),
    Forbidden,
}

/// The Secrets that a channel names, by name. One that doesn't exist is absent.
pub type Secrets = BTreeMap<String, Lookup>;

/// The Secrets that a channel names, out of those in manifest files. Of two with one name the later wins.
pub fn secrets_among<'a>(all: impl Iterator<Item = &'a SecretManifest>, channel: &ChannelManifest) -> Secrets {
    let is_named = |name: &str| channel.spec.secret_refs().any(|reference| &*reference.name == name);
    let named = all.filter(|secret| secret.namespace == channel.id.namespace() && is_named(&secret.name));
    named.map(|secret| (secret.name.clone(), Lookup::Found(secret.data.clone()))).collect()
}

/// An entry for the channel's own stream, and what is wrong with it.
pub(crate) fn resolve(
    prefix: &Prefix,
    id: &ChannelId,
    spec: &SseChannelSpec,
    secrets: &Secrets,
) -> (ChannelConfig, Vec<Problem>) {
    let mut resolver = Resolver { id, secrets, problems: Vec::new() };
    let entry = ChannelConfig {
        stream: prefix.stream(id),
        subject_prefix: prefix.subject_prefix(id),
        has_headroom: false,
        access: resolver.access(spec),
        publish_tokens: resolver.publish_tokens(spec),
        revoke_tokens: resolver.revoke_tokens(spec),
        heartbeat_ms: spec.heartbeat.interval.millis(),
        heartbeat_mode: match spec.heartbeat.mode {
            crds::HeartbeatMode::Event => HeartbeatMode::Event,
            crds::HeartbeatMode::Comment => HeartbeatMode::Comment,
        },
        retry_ms: spec.retry.millis(),
        maintenance_retry_ms: spec.maintenance.as_ref().map(|maintenance| maintenance.retry.millis()),
        cors: resolver.cors(spec),
        runs: spec.runs.as_ref().map(|runs| Runs { idle_timeout_ms: runs.idle_timeout.millis() }),
        presence: spec.presence.as_ref().map(|presence| Presence {
            topics: presence.topics.iter().filter_map(|topic| resolver.parse("presence.topics", topic)).collect(),
        }),
        transient: spec.transient.as_ref().map(|transient| Transient {
            topics: transient.topics.iter().filter_map(|topic| resolver.parse("transient.topics", topic)).collect(),
        }),
        subscriber_publishing: spec.subscriber_publishing().map(|subscribers| SubscriberPublishing {
            per_minute: subscribers.per_minute.map_or(USUAL_PER_MINUTE, Count::get),
        }),
        quota: None,
        limits: Limits {
            max_event_size: spec.limits.max_event_size.bytes(),
            max_subscribers: spec.limits.max_subscribers.map(Count::get),
            max_streams_per_client: spec.limits.max_streams_per_client.map(Count::get),
            connects_per_minute: spec.limits.connects_per_minute.map(Count::get),
            max_stream_age_ms: spec.limits.max_stream_age.as_ref().map(Span::millis),
        },
    };
    (entry, resolver.problems)
}

/// What would stall the channel, as far as can be told without NATS.
pub fn foresee(id: &ChannelId, spec: &SseChannelSpec, secrets: &Secrets) -> Vec<Problem> {
    let mut resolver = Resolver { id, secrets, problems: Vec::new() };
    resolver.access(spec);
    resolver.publish_tokens(spec);
    resolver.revoke_tokens(spec);
    resolver.cors(spec);
    resolver.problems
}

/// Who may read the channel, as a gateway is told, or what keeps that from being said.
pub fn access(id: &ChannelId, spec: &SseChannelSpec, secrets: &Secrets) -> Result<Access, Problem> {
    let mut resolver = Resolver { id, secrets, problems: Vec::new() };
    let access = resolver.access(spec);
    resolver.problems.into_iter().next().map_or(Ok(access), Err)
}

/// Lets nobody read or publish. The channel still exists, so its clients are asked to come back.
pub(crate) fn close(entry: &mut ChannelConfig) {
    entry.access = Access::Closed;
    entry.publish_tokens.iter_mut().for_each(Vec::clear);
}

struct Resolver<'a> {
    id: &'a ChannelId,
    secrets: &'a Secrets,
    problems: Vec<Problem>,
}

impl Resolver<'_> {
    fn access(&mut self, spec: &SseChannelSpec) -> Access {
        if let Some(callback) = &spec.access.callback {
            let callback = self.callback(callback);
            return self.noting(callback).map_or(Access::Closed, Access::Callback);
        }
        let Some(jwt) = &spec.access.jwt else {
            return if spec.access.anonymous == Some(true) { Access::Anonymous } else { Access::Closed };
        };
        let key = self.jwt_key(jwt);
        let Some(key) = self.noting(key) else { return Access::Closed };
        Access::Jwt(Box::new(Jwt {
            key,
            issuer: jwt.issuer.as_deref().map(str::to_owned),
            audience: jwt.audience.as_deref().map(str::to_owned),
            audiences: jwt.audiences.iter().flatten().map(|audience| audience.to_string()).collect(),
            audience_claim: jwt.audience_claim.as_deref().filter(|name| *name != "aud").map(str::to_owned),
            subject_claim: jwt.subject_claim.as_deref().filter(|name| *name != "sub").map(str::to_owned),
            cookie: jwt.cookie.as_deref().map(str::to_owned),
            header: jwt.header.as_deref().map(str::to_owned),
            topics: (jwt.topics.as_ref())
                .map(|topics| topics.iter().filter_map(|topic| self.parse("access.jwt.topics", topic)).collect()),
            topics_claim: jwt.topics_claim.as_deref().map(str::to_owned),
            info_claim: spec.presence.as_ref().and_then(|presence| presence.info_claim.as_deref()).map(str::to_owned),
            publish_topics: (spec.subscriber_publishing().into_iter())
                .flat_map(|subscribers| subscribers.topics.iter().flatten())
                .filter_map(|topic| self.parse("publish.subscribers.topics", topic))
                .collect(),
        }))
    }

    fn callback(&self, callback: &crds::Callback) -> Result<Callback, Problem> {
        let url = match &callback.service {
            Some(to) => format!("http://{}.{}.svc:{}{}", &*to.name, self.id.namespace(), to.port.get(), &*to.path),
            None => callback.url.as_deref().unwrap_or_default().to_owned(),
        };
        Ok(Callback {
            url: url::Url::parse(&url).map_err(|error| invalid("access.callback", error))?.into(),
            cookies: callback.cookies.iter().flatten().map(|name| name.to_string()).collect(),
            timeout_ms: callback.timeout.millis(),
            max_calls: callback.max_calls.map_or(USUAL_MAX_CALLS, Count::get),
        })
    }

    fn jwt_key(&self, jwt: &crds::Jwt) -> Result<JwtKey, Problem> {
        match (&jwt.secret_ref, jwt.public_key.as_deref(), jwt.jwks_url.as_deref()) {
            (Some(reference), ..) => Ok(JwtKey::Hmac(self.value(reference)?.clone())),
            (_, Some(pem), _) => {
                PublicKey::from_pem(pem).map_err(|error| invalid("access.jwt.publicKey", error))?;
                Ok(JwtKey::PublicKey(pem.to_owned()))
            }
            (.., Some(url)) => {
                Ok(JwtKey::JwksUrl(url::Url::parse(url).map_err(|error| invalid("access.jwt.jwksUrl", error))?.into()))
            }
            (None, None, None) => {
                let issuer = jwt.issuer.as_deref().unwrap_or_default();
                url::Url::parse(issuer).map_err(|error| invalid("access.jwt.issuer", error))?;
                Ok(JwtKey::Discovery(issuer.to_owned()))
            }
        }
    }

    fn publish_tokens(&mut self, spec: &SseChannelSpec) -> Option<Vec<TokenHash>> {
        let tokens = self.tokens(spec.publish_tokens()?);
        Some(self.noting(tokens).unwrap_or_default())
    }

    fn revoke_tokens(&mut self, spec: &SseChannelSpec) -> Option<Vec<TokenHash>> {
        let tokens = self.tokens(&spec.revoke.as_ref()?.token_secret_ref);
        Some(self.noting(tokens).unwrap_or_default())
    }

    fn tokens(&self, reference: &SecretKeyRef) -> Result<Vec<TokenHash>, Problem> {
        let lines = text::decode(self.value(reference)?.expose(), None);
        let lines = lines.map_err(|error| self.unusable(reference, format!("must be text: {error}")))?;
        let tokens = lines.split(['\r', '\n']).map(str::trim).filter(|token| !token.is_empty());
        let hashes: Vec<_> = tokens.map(|token| TokenHash::of(token.as_bytes())).collect();
        if hashes.is_empty() || hashes.len() > MAX_TOKENS {
            return Err(self.unusable(reference, format!("must hold 1 to {MAX_TOKENS} tokens, one a line")));
        }
        Ok(hashes)
    }

    fn cors(&mut self, spec: &SseChannelSpec) -> Cors {
        let Some(cors) = &spec.cors else { return Cors::default() };
        let origins = cors.allowed_origins.iter().filter_map(|origin| self.parse("cors.allowedOrigins", origin));
        Cors { allowed_origins: origins.collect(), allow_credentials: cors.allow_credentials }
    }

    fn value(&self, reference: &SecretKeyRef) -> Result<&Secret, Problem> {
        let (secret, key) = (self.title(reference), reference.key.to_string());
        let data = match self.secrets.get(&*reference.name) {
            Some(Lookup::Found(data)) => data,
            Some(Lookup::Forbidden) => return Err(Problem::SecretForbidden { secret }),
            None => return Err(Problem::SecretMissing { secret, key }),
        };
        let Some(value) = data.get(&key) else {
            let keys: Vec<_> = data.keys().take(10).map(String::as_str).collect();
            let has = if keys.is_empty() { "none".to_owned() } else { keys.join(", ") };
            return Err(Problem::KeyMissing { secret, key, has });
        };
        match value.expose().len() {
            0 => Err(self.unusable(reference, "is empty: give it a value".to_owned())),
            1..=MAX_SECRET_BYTES => Ok(value),
            _ => Err(self.unusable(reference, format!("is longer than the limit of {MAX_SECRET_BYTES} bytes"))),
        }
    }

    fn title(&self, reference: &SecretKeyRef) -> String {
        format!("{}/{}", self.id.namespace(), &*reference.name)
    }

    fn unusable(&self, reference: &SecretKeyRef, fault: String) -> Problem {
        Problem::KeyUnusable { secret: self.title(reference), key: reference.key.to_string(), fault }
    }

    fn parse<T: FromStr<Err: Display>>(&mut self, field: &str, text: &str) -> Option<T> {
        self.noting(text.parse().map_err(|error| invalid(field, error)))
    }

    fn noting<T>(&mut self, result: Result<T, Problem>) -> Option<T> {
        result.map_err(|problem| self.problems.push(problem)).ok()
    }
}

fn invalid(field: &str, cause: impl Display) -> Problem {
    Problem::InvalidSpec(format!("spec.{field}: {cause}"))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};
    use tidegate_crds::Target;

    use super::*;

    fn resolved(spec: Value, data: &[(&str, &[u8])]) -> (ChannelConfig, Vec<String>) {
        let spec = SseChannelSpec::parse(&spec, Target::Cluster).unwrap();
        let data = data.iter().map(|(key, value)| (key.to_string(), Secret::new(*value))).collect();
        let secrets = Secrets::from([("orders".to_owned(), Lookup::Found(data))]);
        let (entry, problems) = resolve(&"sse".parse().unwrap(), &"shop/orders".parse().unwrap(), &spec, &secrets);
        (entry, problems.iter().map(Problem::to_string).collect())
    }

    fn guarded() -> Value {
        json!({
            "access": {"jwt": {"secretRef": {"name": "orders", "key": "hmac"}}},
            "publish": {"tokenSecretRef": {"name": "orders", "key": "token"}},
        })
    }

    #[test]
    fn tokens_are_trimmed_lines_however_saved_and_an_hmac_key_is_its_exact_bytes() {
        let utf16: Vec<u8> = "\u{feff}old\r\nnew\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [&b"old\nnew"[..], b" old \r\n\r\nnew\n", b"\xef\xbb\xbfold\nnew\n", &utf16] {
            let (entry, problems) = resolved(guarded(), &[("token", saved), ("hmac", b"key\n")]);
            assert_eq!(problems, [""; 0]);
            assert_eq!(entry.publish_tokens, Some(vec![TokenHash::of(b"old"), TokenHash::of(b"new")]));
            assert!(matches!(entry.access, Access::Jwt(jwt) if jwt.key == JwtKey::Hmac(Secret::new("key\n"))));
        }
    }

    #[test]
    fn a_missing_or_blank_value_closes_only_what_it_guards() {
        let (entry, problems) = resolved(guarded(), &[("hmac", b"key")]);
        assert_eq!(problems, [r#"Secret shop/orders has no key "token" (it has: hmac)"#]);
        assert_eq!((entry.publish_tokens, matches!(entry.access, Access::Jwt(_))), (Some(vec![]), true));

        let (entry, problems) = resolved(guarded(), &[("hmac", b""), ("token", b"t")]);
        assert_eq!((entry.access, entry.publish_tokens.unwrap().len(), problems.len()), (Access::Closed, 1, 1));

        let (entry, problems) = resolved(guarded(), &[("hmac", b"key"), ("token", b" \n")]);
        assert_eq!((entry.publish_tokens, problems.len()), (Some(vec![]), 1));
    }

    #[test]
    fn a_key_that_only_looks_like_pem_closes_the_channel() {
        let jwt = json!({"publicKey": "-----BEGIN PUBLIC KEY-----\nAAAA\n-----END PUBLIC KEY-----", "audience": "a"});
        let (entry, problems) = resolved(json!({"access": {"jwt": jwt}}), &[]);
        assert_eq!(entry.access, Access::Closed);
        assert!(problems[0].starts_with("spec.access.jwt.publicKey: "), "{problems:?}");
    }
}
