//! What users write. The comments on fields are what `kubectl explain` prints.

// Clippy takes the printer columns for repeats of one attribute.
#![allow(clippy::duplicated_attributes)]

mod access;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::access::{Access, Callback, Jwt};
use crate::{
    scalar::{
        Count, Size, Span,
        text::{GrantText, Line, Origin, PatternText, SecretKey, SecretName, StreamName, SubjectPrefix},
    },
    status::SseChannelStatus,
};

/// Who may read and publish, and how long events are kept. Only `access` is required.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "tidegate.dev", version = "v1alpha1", kind = "SseChannel", namespaced, shortname = "sse")]
#[kube(status = "SseChannelStatus")]
#[kube(doc = "A channel of Server-Sent Events, served by every gateway at /channels/NAMESPACE/NAME.")]
#[kube(printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].status"))]
#[kube(printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].reason"))]
#[kube(printcolumn(name = "Subscribers", type_ = "integer", json_path = ".status.subscribers"))]
#[kube(printcolumn(name = "Gateways", type_ = "string", json_path = ".status.gateways"))]
#[kube(printcolumn(name = "Path", type_ = "string", json_path = ".status.path"))]
#[kube(printcolumn(name = "URL", type_ = "string", json_path = ".status.url", priority = 1))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct SseChannelSpec {
    /// Who may subscribe: exactly one of `anonymous: true`, `jwt` and `callback`.
    pub access: Access,
    /// Turns publishing over HTTP on. Publishing straight to NATS needs nothing here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub publish: Option<Publish>,
    /// Adds revoke tokens, which a channel with no `publish` needs to sign users out. A publish token may always
    /// revoke. It needs `access.jwt` or `access.callback`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revoke: Option<Revoke>,
    /// Turns runs on: uploads whose events are stored as they arrive, and whose readers learn how they end. It needs
    /// `publish.tokenSecretRef`, and can't go with `retention.maxEventsPerTopic`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub runs: Option<Runs>,
    /// Keeps a list of who is subscribed to some topics. It needs `access.jwt` or `access.callback`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub presence: Option<Presence>,
    /// Makes some topics transient: their events are never stored, and may be lost with no gap. It needs `publish`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transient: Option<Transient>,
    /// How much history the channel's own JetStream stream keeps. Absent, its defaults apply.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retention: Option<Retention>,
    /// Serves a JetStream stream that exists, instead of `retention` and `publish`. Tidegate never changes it.
    /// `source` can't be added to a channel or removed from it later.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<Source>,
    /// What a subscriber gets after a silence, so that proxies keep its connection and it can tell a dead one.
    #[serde(default)]
    pub heartbeat: Heartbeat,
    /// How long a client waits before it reconnects. Each subscriber gets a jittered value.
    #[serde(default)]
    pub retry: Retry,
    /// While set, subscribers are sent away. Publishing goes on, and they miss nothing that is retained.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub maintenance: Option<Maintenance>,
    /// The web pages on other origins that may read the channel. Absent, none may.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cors: Option<Cors>,
    /// Bounds on events and subscribers.
    #[serde(default)]
    pub limits: Limits,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SecretKeyRef {
    /// A Secret in the channel's namespace.
    pub name: SecretName,
    /// A key of that Secret.
    pub key: SecretKey,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Publish {
    /// The publish tokens: up to 64, one a line, trimmed. Keep two lines while you rotate one. Required,
    /// unless there is `subscribers`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_secret_ref: Option<SecretKeyRef>,
    /// Lets subscribers publish, with the credentials that they read with. It needs `access.jwt` or `access.callback`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subscribers: Option<Subscribers>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Subscribers {
    /// What a subscriber may publish to, of the topics that it may read, such as `typing.{org}.*`. With a callback, put
    /// `publish` in the answer instead.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub topics: Option<Vec<GrantText>>,
    /// How many events a minute each user may publish through each gateway. Absent, 600.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub per_minute: Option<Count>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Transient {
    /// The transient topics, such as `typing.>`.
    #[schemars(length(max = 64))]
    pub topics: Vec<PatternText>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Revoke {
    /// The revoke tokens, which may revoke and do nothing else: up to 64, one a line, trimmed.
    pub token_secret_ref: SecretKeyRef,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Retention {
    /// How long an event is kept.
    pub max_age: Span<100>,
    /// How many bytes are kept. NATS reserves this much up front, on every replica.
    pub max_bytes: Size<{ 1 << 30 }>,
    /// How many events are kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_events: Option<Count>,
    /// How many events each topic keeps. A newer event replaces the oldest, which causes no gap. When the channel is
    /// full, it accepts only events that replace one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_events_per_topic: Option<Count>,
    /// Where NATS keeps events. It can't change later.
    pub storage: Storage,
    /// How many NATS servers keep a copy. Absent, the operator's --default-replicas.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replicas: Option<Count<5>>,
    /// Whether the JetStream stream and its events outlive this resource.
    pub deletion_policy: DeletionPolicy,
}

impl Default for Retention {
    fn default() -> Self {
        Self {
            max_age: Span::seconds("1h", 3600),
            max_bytes: Size::new("64Mi", 64 << 20),
            max_events: None,
            max_events_per_topic: None,
            storage: Storage::File,
            replicas: None,
            deletion_policy: DeletionPolicy::Retain,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Storage {
    File,
    Memory,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum DeletionPolicy {
    Retain,
    Delete,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Source {
    /// The JetStream stream. The operator's --allow-source must name it for this namespace.
    pub stream: StreamName,
    /// What precedes the topic in its NATS subjects: with `orders`, the NATS subject `orders.eu` is the topic `eu`.
    pub subject_prefix: SubjectPrefix,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Runs {
    /// A run that gets nothing for this long is aborted. A reader waits as long for a named run to start.
    pub idle_timeout: Span<1000>,
}

impl Default for Runs {
    fn default() -> Self {
        Self { idle_timeout: Span::seconds("5m", 300) }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Presence {
    /// The topics that have members, such as `room.*`.
    #[schemars(length(max = 64))]
    pub topics: Vec<PatternText>,
    /// A JWT claim of up to 1 KiB, which is shown with its member. With a callback, put `info` in the answer instead.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub info_claim: Option<Line>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Heartbeat {
    /// The longest silence. Keep it below your proxies' idle timeouts.
    pub interval: Span<1000>,
    /// `Event` sends a `ping` event, which a page can see. `Comment` sends a comment, which it can't.
    pub mode: HeartbeatMode,
}

impl Default for Heartbeat {
    fn default() -> Self {
        Self { interval: Span::seconds("15s", 15), mode: HeartbeatMode::Event }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum HeartbeatMode {
    Event,
    Comment,
}

type Retry = Span<1>;

impl Default for Retry {
    fn default() -> Self {
        Self::seconds("2s", 2)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Maintenance {
    /// How long subscribers stay away before they try again.
    pub retry: Retry,
}

impl Default for Maintenance {
    fn default() -> Self {
        Self { retry: Span::seconds("60s", 60) }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Cors {
    /// Origins such as `https://app.example.com`, `https://*.example.com` or `http://localhost:*`, or `*` for any.
    #[schemars(length(max = 64))]
    pub allowed_origins: Vec<Origin>,
    /// Lets those pages send cookies. Never with `*`.
    pub allow_credentials: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Limits {
    /// The largest event's data. NATS's max_payload, 1Mi by default, bounds it too.
    pub max_event_size: Size<8>,
    /// How many subscribers each gateway takes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_subscribers: Option<Count>,
    /// How many open streams a client may have on each gateway. A client is a user id, or else an address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_streams_per_client: Option<Count>,
    /// How many times a minute a client may connect to each gateway.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connects_per_minute: Option<Count>,
    /// About how long a subscriber stays before it is asked to reconnect, which spreads load over new gateways.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_stream_age: Option<Span<1000>>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_event_size: Size::new("256Ki", 256 << 10),
            max_subscribers: None,
            max_streams_per_client: None,
            connects_per_minute: None,
            max_stream_age: None,
        }
    }
}

impl SseChannelSpec {
    /// The retention of the channel's own stream. `None` if it serves a source.
    pub fn own_retention(&self) -> Option<Retention> {
        self.source.is_none().then(|| self.retention.clone().unwrap_or_default())
    }

    pub fn takes_its_stream_along(&self) -> bool {
        self.retention.as_ref().is_some_and(|retention| retention.deletion_policy == DeletionPolicy::Delete)
    }

    pub fn publish_tokens(&self) -> Option<&SecretKeyRef> {
        self.publish.as_ref()?.token_secret_ref.as_ref()
    }

    pub fn subscriber_publishing(&self) -> Option<&Subscribers> {
        self.publish.as_ref()?.subscribers.as_ref()
    }

    pub fn secret_refs(&self) -> impl Iterator<Item = &SecretKeyRef> {
        let hmac = self.access.jwt.as_ref().and_then(|jwt| jwt.secret_ref.as_ref());
        let publish = self.publish_tokens();
        hmac.into_iter().chain(publish).chain(self.revoke.as_ref().map(|revoke| &revoke.token_secret_ref))
    }
}
