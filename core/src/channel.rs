//! A resolved channel: all that a gateway needs to serve it, with defaults and Secrets filled in.
//!
//! This is a stored format (see [`crate::catalog`]). A new field needs a default, and stays out of entries that
//! don't use it. One that an older gateway must not ignore also needs a [`Feature`](crate::feature::Feature).

use serde::{Deserialize, Serialize};

use crate::{
    grant::Grant,
    origin::OriginPattern,
    secret::{Secret, TokenHash},
    topic::Pattern,
};

/// What a stream's message limit must allow beyond `max_event_size`, for the headers.
pub const HEADER_ALLOWANCE: u64 = 4096;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ChannelConfig {
    pub stream: String,
    /// What precedes the topic in an event's subject, with no last dot.
    pub subject_prefix: String,
    /// The stream has [headroom](crate::headroom). A gateway that ignores this only lets the channel grow into it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_headroom: bool,
    pub access: Access,
    /// `None` if backends can't publish over HTTP. An empty list means that its Secret is missing.
    pub publish_tokens: Option<Vec<TokenHash>>,
    /// Tokens that may only revoke, in the same way.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub revoke_tokens: Option<Vec<TokenHash>>,
    pub heartbeat_ms: u64,
    pub heartbeat_mode: HeartbeatMode,
    pub retry_ms: u64,
    /// Set while subscribers are sent away.
    pub maintenance_retry_ms: Option<u64>,
    pub cors: Cors,
    pub limits: Limits,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub runs: Option<Runs>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub presence: Option<Presence>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transient: Option<Transient>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subscriber_publishing: Option<SubscriberPublishing>,
    /// The same in every entry of a namespace. A gateway that ignores it only serves more, so it needs no feature.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub quota: Option<Quota>,
}

impl ChannelConfig {
    pub fn is_transient(&self, topic: &str) -> bool {
        self.transient.iter().flat_map(|transient| &transient.topics).any(|pattern| pattern.matches(topic))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Transient {
    pub topics: Vec<Pattern>,
}

/// The topics are in [`Jwt::publish_topics`], or in a callback's answer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SubscriberPublishing {
    pub per_minute: u32,
}

/// What all the channels of a namespace may use together, on each gateway. `None` is no limit, and 0 allows none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Quota {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subscribers: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub events_per_second: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bytes_per_second: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Presence {
    pub topics: Vec<Pattern>,
}

impl Presence {
    /// Whether this is one topic, and has members.
    pub fn covers(&self, topic: &Pattern) -> bool {
        topic.is_literal() && self.topics.iter().any(|pattern| pattern.covers(topic))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Runs {
    pub idle_timeout_ms: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Access {
    Anonymous,
    Jwt(Box<Jwt>),
    Callback(Callback),
    /// Nobody may read for now, as when the key's Secret is missing.
    Closed,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Jwt {
    pub key: JwtKey,
    pub issuer: Option<String>,
    pub audience: Option<String>,
    /// Instead of `audience`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub audiences: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub audience_claim: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subject_claim: Option<String>,
    pub cookie: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub header: Option<String>,
    /// `None` here and in `topics_claim` lets a valid token read everything. An empty list grants nothing.
    pub topics: Option<Vec<Grant>>,
    pub topics_claim: Option<String>,
    /// Only on a channel with presence.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub info_claim: Option<String>,
    /// Only on a channel where subscribers may publish.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub publish_topics: Vec<Grant>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Callback {
    /// HTTPS, or HTTP to a Service. Under `tidegate dev` that is on loopback.
    pub url: String,
    pub cookies: Vec<String>,
    pub timeout_ms: u64,
    pub max_calls: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum JwtKey {
    Hmac(Secret),
    PublicKey(String),
    /// HTTPS, or HTTP on loopback, which only `tidegate dev` writes.
    JwksUrl(String),
    /// An issuer, under the same rule, whose OpenID configuration names its key set.
    Discovery(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum HeartbeatMode {
    Event,
    Comment,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Cors {
    pub allowed_origins: Vec<OriginPattern>,
    pub allow_credentials: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Limits {
    pub max_event_size: u64,
    pub max_subscribers: Option<u32>,
    pub max_streams_per_client: Option<u32>,
    pub connects_per_minute: Option<u32>,
    pub max_stream_age_ms: Option<u64>,
}
