//! Rules that span fields, each in CEL for the API server and in Rust for everyone else.

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::spec::{Jwt, SseChannelSpec};

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{field}: {cause}")]
pub struct InvalidField {
    field: String,
    cause: String,
}

impl InvalidField {
    pub(crate) fn new(field: impl Into<String>, cause: impl Into<String>) -> Self {
        Self { field: field.into(), cause: cause.into() }
    }
}

/// Where a spec is to be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Cluster,
    /// `tidegate dev`, which may reach an issuer or an app on loopback over plain HTTP.
    Dev,
}

pub(crate) struct Rule<Test> {
    pub field: &'static str,
    pub cel: &'static str,
    pub message: &'static str,
    holds: Test,
}

type OnSpec = fn(&SseChannelSpec, Target) -> bool;
type OnEdit = fn(&SseChannelSpec, &SseChannelSpec) -> bool;

const LISTS: [&str; 7] = [
    "spec.transient.topics",
    "spec.publish.subscribers.topics",
    "spec.access.callback.cookies",
    "spec.presence.topics",
    "spec.access.jwt.audiences",
    "spec.access.jwt.topics",
    "spec.cors.allowedOrigins",
];
/// The `maxItems` of every list.
const MAX_ITEMS: usize = 64;

pub(crate) const RULES: &[Rule<OnSpec>] = &[
    Rule {
        field: "spec.access",
        cel: "[has(self.anonymous) && self.anonymous, has(self.jwt), has(self.callback)].exists_one(given, given)",
        message: "set exactly one of anonymous: true, jwt and callback",
        holds: |SseChannelSpec { access, .. }, _| {
            usize::from(access.anonymous == Some(true)) + access.jwt.iter().len() + access.callback.iter().len() == 1
        },
    },
    Rule {
        field: "spec.access.callback",
        cel: "has(self.service) != has(self.url)",
        message: "set exactly one of service and url",
        holds: |spec, _| spec.access.callback.iter().all(|call| call.service.is_some() != call.url.is_some()),
    },
    Rule {
        field: "spec.access.callback.url",
        cel: "self.startsWith('https://')",
        message: "must start with https://: for an app in the cluster, use service \
                  (tidegate dev alone takes http://, for localhost)",
        holds: |spec, target| is_safe(spec.access.callback.as_ref().and_then(|call| call.url.as_deref()), target),
    },
    Rule {
        field: "spec.access.callback.timeout",
        cel: "!self.contains('d') && duration(self) <= duration('30s')",
        message: "must be 30s or less",
        holds: |spec, _| spec.access.callback.iter().all(|call| call.timeout.millis() <= 30_000),
    },
    Rule {
        field: "spec.access.jwt",
        cel: "[has(self.jwksUrl), has(self.publicKey), has(self.secretRef)].exists_one(given, given) \
              || has(self.issuer) && !(has(self.jwksUrl) || has(self.publicKey) || has(self.secretRef))",
        message: "set exactly one of jwksUrl, publicKey and secretRef, or only issuer for OpenID discovery",
        holds: |spec, _| of_jwt(spec, |jwt| keys(jwt) == 1 || keys(jwt) == 0 && jwt.issuer.is_some()),
    },
    Rule {
        field: "spec.access.jwt",
        cel: "has(self.jwksUrl) || has(self.publicKey) || has(self.secretRef) || !has(self.issuer) \
              || self.issuer.matches('^https://[^/?#@ ]+(/[^?# ]*)?$')",
        message: "for OpenID discovery, issuer must be an https:// URL with no user, query or fragment \
                  (tidegate dev alone takes http://, for localhost)",
        holds: |spec, target| {
            of_jwt(spec, |jwt| keys(jwt) > 0 || jwt.issuer.as_deref().is_none_or(|url| is_discoverable(url, target)))
        },
    },
    Rule {
        field: "spec.access.jwt",
        cel: "has(self.audience) || has(self.audiences) || has(self.secretRef)",
        message: "audience is required with jwksUrl, publicKey and discovery, or the issuer's tokens for any service would pass",
        holds: |spec, _| of_jwt(spec, |jwt| has_audience(jwt) || jwt.secret_ref.is_some()),
    },
    Rule {
        field: "spec.access.jwt",
        cel: "!has(self.audiences) || size(self.audiences) > 0 && !has(self.audience)",
        message: "audiences must list at least one, and stands instead of audience",
        holds: |spec, _| {
            of_jwt(spec, |jwt| jwt.audiences.as_ref().is_none_or(|list| !list.is_empty() && jwt.audience.is_none()))
        },
    },
    Rule {
        field: "spec.access.jwt",
        cel: "!has(self.audienceClaim) || has(self.audience) || has(self.audiences)",
        message: "audienceClaim needs an audience to compare the claim with",
        holds: |spec, _| of_jwt(spec, |jwt| jwt.audience_claim.is_none() || has_audience(jwt)),
    },
    Rule {
        field: "spec.access.jwt.jwksUrl",
        cel: "self.startsWith('https://')",
        message: "must start with https:// (tidegate dev alone takes http://, for localhost)",
        holds: |spec, target| is_safe(spec.access.jwt.as_ref().and_then(|jwt| jwt.jwks_url.as_deref()), target),
    },
    Rule {
        field: "spec",
        cel: "!has(self.source) || !(has(self.retention) || has(self.publish))",
        message: "source serves a stream that others own, so it can't go with retention or publish",
        holds: |spec, _| spec.source.is_none() || spec.retention.is_none() && spec.publish.is_none(),
    },
    Rule {
        field: "spec",
        cel: "!has(self.revoke) || has(self.access.jwt) || has(self.access.callback)",
        message: "revoke needs access.jwt or access.callback, since anonymous subscribers have no subject to revoke",
        holds: |spec, _| spec.revoke.is_none() || has_subjects(spec),
    },
    Rule {
        field: "spec",
        cel: "!has(self.presence) || has(self.access.jwt) || has(self.access.callback)",
        message: "presence needs access.jwt or access.callback, since anonymous subscribers have no subject to list",
        holds: |spec, _| spec.presence.is_none() || has_subjects(spec),
    },
    Rule {
        field: "spec",
        cel: "!has(self.presence) || !has(self.presence.infoClaim) || has(self.access.jwt)",
        message: "presence.infoClaim needs access.jwt: with a callback, put info in the answer",
        holds: |spec, _| {
            spec.presence.iter().all(|presence| presence.info_claim.is_none()) || spec.access.jwt.is_some()
        },
    },
    Rule {
        field: "spec.presence",
        cel: "size(self.topics) > 0",
        message: "topics must list at least one, such as room.*",
        holds: |spec, _| spec.presence.iter().all(|presence| !presence.topics.is_empty()),
    },
    Rule {
        field: "spec",
        cel: "!has(self.runs) || has(self.publish) && has(self.publish.tokenSecretRef) \
              && !(has(self.retention) && has(self.retention.maxEventsPerTopic))",
        message: "runs needs publish.tokenSecretRef, and can't go with retention.maxEventsPerTopic, \
                  which would drop a run's events",
        holds: |spec, _| {
            let keeps_all = spec.retention.as_ref().is_none_or(|retention| retention.max_events_per_topic.is_none());
            spec.runs.is_none() || spec.publish_tokens().is_some() && keeps_all
        },
    },
    Rule {
        field: "spec.publish",
        cel: "has(self.tokenSecretRef) || has(self.subscribers)",
        message: "set tokenSecretRef, subscribers or both",
        holds: |spec, _| {
            spec.publish.is_none() || spec.publish_tokens().is_some() || spec.subscriber_publishing().is_some()
        },
    },
    Rule {
        field: "spec",
        cel: "!has(self.publish) || !has(self.publish.subscribers) || has(self.access.jwt) || has(self.access.callback)",
        message: "publish.subscribers needs access.jwt or access.callback, since anonymous subscribers have no subject",
        holds: |spec, _| spec.subscriber_publishing().is_none() || has_subjects(spec),
    },
    Rule {
        field: "spec",
        cel: "!has(self.publish) || !has(self.publish.subscribers) || !has(self.access.jwt) \
              || has(self.publish.subscribers.topics) && size(self.publish.subscribers.topics) > 0",
        message: "with access.jwt, publish.subscribers.topics must list at least one, such as typing.*",
        holds: |spec, _| {
            let topics = spec.subscriber_publishing().map(|subscribers| subscribers.topics.iter().flatten().count());
            spec.access.jwt.is_none() || topics != Some(0)
        },
    },
    Rule {
        field: "spec",
        cel: "!has(self.publish) || !has(self.publish.subscribers) || !has(self.access.callback) \
              || !has(self.publish.subscribers.topics)",
        message: "publish.subscribers.topics needs access.jwt: with a callback, put publish in the answer",
        holds: |spec, _| {
            spec.access.callback.is_none()
                || spec.subscriber_publishing().is_none_or(|subscribers| subscribers.topics.is_none())
        },
    },
    Rule {
        field: "spec",
        cel: "!has(self.transient) || has(self.publish)",
        message: "transient needs publish, since transient events are published over HTTP",
        holds: |spec, _| spec.transient.is_none() || spec.publish.is_some(),
    },
    Rule {
        field: "spec.transient",
        cel: "size(self.topics) > 0",
        message: "topics must list at least one, such as typing.*",
        holds: |spec, _| spec.transient.iter().all(|transient| !transient.topics.is_empty()),
    },
    Rule {
        field: "spec.transient",
        cel: "self.topics.all(topic, !topic.contains('{'))",
        message: "topics are the same for everybody, and take no {claim}: write * in its place",
        holds: |spec, _| {
            spec.transient.iter().flat_map(|transient| &transient.topics).all(|topic| !topic.contains('{'))
        },
    },
    Rule {
        field: "spec.cors",
        cel: "!(self.allowCredentials && '*' in self.allowedOrigins)",
        message: "allowCredentials can't go with the origin *: list the origins",
        holds: |spec, _| {
            let mut with_credentials = spec.cors.iter().filter(|cors| cors.allow_credentials);
            with_credentials.all(|cors| cors.allowed_origins.iter().all(|origin| &**origin != "*"))
        },
    },
];

pub(crate) const EDIT_RULES: &[Rule<OnEdit>] = &[
    Rule {
        field: "spec",
        cel: "has(self.source) == has(oldSelf.source)",
        message: "source can't be added or removed: delete the channel and create it again",
        holds: |new, old| new.source.is_some() == old.source.is_some(),
    },
    Rule {
        field: "spec",
        cel: "(has(self.retention) ? self.retention.storage : 'File') \
              == (has(oldSelf.retention) ? oldSelf.retention.storage : 'File')",
        message: "retention.storage can't change: delete the channel under deletionPolicy Delete and create it again",
        holds: |new, old| {
            let storage = |spec: &SseChannelSpec| spec.retention.clone().unwrap_or_default().storage;
            storage(new) == storage(old)
        },
    },
];

fn of_jwt(spec: &SseChannelSpec, holds: impl Fn(&Jwt) -> bool) -> bool {
    spec.access.jwt.as_ref().is_none_or(holds)
}

fn has_subjects(spec: &SseChannelSpec) -> bool {
    spec.access.jwt.is_some() || spec.access.callback.is_some()
}

fn is_safe(url: Option<&str>, target: Target) -> bool {
    url.is_none_or(|url| url.starts_with("https://") || target == Target::Dev && is_loopback(url))
}

fn keys(jwt: &Jwt) -> usize {
    jwt.jwks_url.iter().len() + jwt.public_key.iter().len() + jwt.secret_ref.iter().len()
}

fn has_audience(jwt: &Jwt) -> bool {
    jwt.audience.is_some() || jwt.audiences.is_some()
}

fn is_discoverable(issuer: &str, target: Target) -> bool {
    let plain = issuer.strip_prefix("http://").filter(|_| target == Target::Dev && is_loopback(issuer));
    let host = issuer.strip_prefix("https://").or(plain).and_then(|rest| rest.split('/').next());
    host.is_some_and(|host| !host.is_empty() && !host.contains('@')) && !issuer.contains(['?', '#', ' '])
}

fn is_loopback(url: &str) -> bool {
    url::Url::parse(url).is_ok_and(|url| match url.host() {
        Some(url::Host::Domain(name)) => name == "localhost",
        Some(url::Host::Ipv4(address)) => address.is_loopback(),
        Some(url::Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    })
}

/// Deserializes the value of `field`, and names the very field that is at fault.
pub(crate) fn read<T: DeserializeOwned>(field: &str, value: &Value) -> Result<T, InvalidField> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let within = error.path().to_string();
        let field = if within == "." { field.to_owned() } else { format!("{field}.{within}") };
        InvalidField::new(field, error.inner().to_string())
    })
}

/// Serde would fill a struct's fields from a list, in order, where the API server refuses one.
fn check_lists(field: &str, value: &Value) -> Result<(), InvalidField> {
    match value {
        Value::Object(fields) => {
            fields.iter().try_for_each(|(name, value)| check_lists(&format!("{field}.{}", name.escape_debug()), value))
        }
        Value::Array(items) if items.len() > MAX_ITEMS => {
            Err(InvalidField::new(field, format!("has {} items, and the limit is {MAX_ITEMS}", items.len())))
        }
        Value::Array(_) if !LISTS.contains(&field) => Err(InvalidField::new(field, "is a list, where none belongs")),
        _ => Ok(()),
    }
}

impl SseChannelSpec {
    /// Reads a spec, and holds it to every rule that the API server applies to a new one.
    pub fn parse(value: &Value, target: Target) -> Result<Self, InvalidField> {
        let is_no_list =
            |field: &&str| value.pointer(&field["spec".len()..].replace('.', "/")).is_some_and(Value::is_string);
        if let Some(field) = LISTS.into_iter().find(is_no_list) {
            return Err(InvalidField::new(field, "must be a list: put it in brackets, as in [a] or [a, b]"));
        }
        let spec: Self = read("spec", value)?;
        check_lists("spec", value)?;
        match RULES.iter().find(|rule| !(rule.holds)(&spec, target)) {
            Some(rule) => Err(InvalidField::new(rule.field, rule.message)),
            None => Ok(spec),
        }
    }

    /// Holds an edit to the rules about what can't change.
    pub fn may_replace(&self, old: &Self) -> Result<(), InvalidField> {
        let broken = EDIT_RULES.iter().find(|rule| !(rule.holds)(self, old));
        broken.map_or(Ok(()), |rule| Err(InvalidField::new(rule.field, rule.message)))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn plain_http_is_for_loopback_under_dev_alone() {
        for (url, dev, cluster) in [
            ("https://id.example.com/keys", true, true),
            ("http://127.0.0.1:9000/keys", true, false),
            ("http://localhost/keys", true, false),
            ("http://[::1]:9000/keys", true, false),
            ("http://id.example.com/keys", false, false),
            ("http://localhost.example.com/keys", false, false),
            ("http://localhost@example.com/keys", false, false),
        ] {
            for field in ["jwksUrl", "issuer", "callback"] {
                let spec = match field {
                    "callback" => json!({"access": {field: {"url": url}}}),
                    _ => json!({"access": {"jwt": {field: url, "audience": "a"}}}),
                };
                assert_eq!(SseChannelSpec::parse(&spec, Target::Dev).is_ok(), dev, "{field} {url}");
                assert_eq!(SseChannelSpec::parse(&spec, Target::Cluster).is_ok(), cluster, "{field} {url}");
            }
        }
    }

    #[test]
    fn the_defaults_mean_what_they_say() {
        let spec = json!({"access": {"anonymous": true}, "retention": {}, "maintenance": {}});
        let defaulted = SseChannelSpec::parse(&spec, Target::Cluster).unwrap();
        assert_eq!(SseChannelSpec::parse(&json!(defaulted), Target::Cluster).unwrap(), defaulted);
    }
}
