//! What stalls a channel until somebody acts. Each message says what to do, and none holds a Secret's value.

use tidegate_core::names::{ChannelId, OWNER};
use tidegate_crds::Storage;

/// On a namespace: the UIDs of earlier ones whose streams it may take over, or `any`.
pub(crate) const ADOPT: &str = "tidegate.dev/adopt-streams";

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Problem {
    #[error("{0}")]
    InvalidSpec(String),
    #[error("Secret {secret} doesn't exist: create it with the key {key:?}")]
    SecretMissing { secret: String, key: String },
    #[error("the operator may not read Secret {secret}: let its service account get, list and watch Secrets there")]
    SecretForbidden { secret: String },
    #[error("Secret {secret} has no key {key:?} (it has: {has})")]
    KeyMissing { secret: String, key: String, has: String },
    #[error("the key {key:?} of Secret {secret} {fault}")]
    KeyUnusable { secret: String, key: String, fault: String },
    #[error(
        "NATS can't reserve {bytes} bytes of {storage:?} storage ({cause}): lower retention.maxBytes, \
         delete streams that you no longer need, or give JetStream more room"
    )]
    InsufficientStorage { bytes: u64, storage: Storage, cause: String },
    #[error(
        "the NATS account lets no one stream reserve {bytes} bytes: lower retention.maxBytes, \
         or raise the account's disk_max_stream_bytes or memory_max_stream_bytes"
    )]
    StreamTooLarge { bytes: u64 },
    #[error("the NATS account is at its max_streams: delete streams that you no longer need, or raise that limit")]
    TooManyStreams,
    #[error("the NATS account has no tier R{replicas}: set retention.replicas to a number that it has a tier for")]
    NoTier { replicas: usize },
    #[error(
        "NATS can't place {replicas} replicas ({cause}): lower retention.replicas, add NATS servers, \
         or raise their max_ha_assets if they have one"
    )]
    TooManyReplicas { replicas: usize, cause: String },
    #[error("the stream {stream} is sealed, and takes no events or changes: delete it, or use another channel")]
    StreamSealed { stream: String },
    #[error(
        "the stream {stream} exists and isn't this channel's: rename the channel, delete that stream, \
         or hand it over by setting its metadata {OWNER}={channel}"
    )]
    ForeignStream { stream: String, channel: ChannelId },
    #[error(
        "the stream {stream} holds the events of an earlier namespace named {namespace}: rename the channel, \
         have that stream deleted, or to take its events over, \
         kubectl annotate --overwrite namespace {namespace} {ADOPT}={uid}"
    )]
    EarlierNamespace { stream: String, namespace: String, uid: String },
    #[error(
        "the operator may not read the namespace {namespace}, so it can't tell whose the channel's stream is: \
         let its service account get that namespace"
    )]
    NamespaceForbidden { namespace: String },
    #[error(
        "the namespace {namespace} has a {kind} quota of {quota}, its other streams reserve {used}, and this one \
         needs {needs} on all its replicas: lower retention.maxBytes or retention.replicas, delete a channel under \
         deletionPolicy Delete (a retained stream still counts), or ask for more in {set_by}"
    )]
    QuotaExceeded {
        namespace: String,
        kind: &'static str,
        quota: String,
        set_by: Box<str>,
        used: Box<str>,
        needs: Box<str>,
    },
    #[error(
        "the namespace {namespace} has a channels quota of {quota}, and uses {used}: delete a channel under \
         deletionPolicy Delete (a retained stream still counts), or ask for more in {set_by}"
    )]
    TooManyChannels { namespace: String, quota: u64, set_by: String, used: u64 },
    #[error("another stream takes the subjects {subjects}: narrow that stream's subjects, or use another --prefix")]
    SubjectsTaken { subjects: String },
    #[error(
        "the retained stream {stream} has {storage} storage, which NATS can't change: \
         delete that stream and its events, or create the channel again with the same storage"
    )]
    StorageDiffers { stream: String, storage: String },
    #[error("NATS refused the stream {stream}: {cause}")]
    StreamRefused { stream: String, cause: String },
    #[error("limits.maxEventSize is above the max_payload of NATS, {max_payload} bytes: lower it, or raise that")]
    EventsTooLarge { max_payload: usize },
    #[error(
        "this namespace may not serve the stream {stream}: start the operator with --allow-source {namespace}:{stream}"
    )]
    SourceNotAllowed { namespace: String, stream: String },
    #[error(
        "this namespace may not use access.callback, which is shown subscribers' cookies: start the operator with \
         --allow-callbacks {namespace} (the chart's operator.allowCallbacks)"
    )]
    CallbackNotAllowed { namespace: String },
    #[error("the stream {stream} doesn't exist: create it, or correct source.stream")]
    SourceMissing { stream: String },
    #[error("the stream {stream} can't be served: {fault}")]
    SourceUnusable { stream: String, fault: String },
}

impl Problem {
    /// A condition's `reason`. These are public.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::InvalidSpec(_) => "InvalidSpec",
            Self::SecretMissing { .. } => "SecretNotFound",
            Self::SecretForbidden { .. } => "SecretForbidden",
            Self::KeyMissing { .. } => "SecretKeyNotFound",
            Self::KeyUnusable { .. } => "SecretKeyUnusable",
            Self::InsufficientStorage { .. } | Self::StreamTooLarge { .. } => "InsufficientStorage",
            Self::TooManyReplicas { .. } => "InsufficientServers",
            Self::ForeignStream { .. } | Self::SubjectsTaken { .. } | Self::StorageDiffers { .. } => "StreamConflict",
            Self::StreamRefused { .. } | Self::TooManyStreams | Self::NoTier { .. } | Self::StreamSealed { .. } => {
                "StreamRefused"
            }
            Self::EarlierNamespace { .. } => "StreamOfEarlierNamespace",
            Self::NamespaceForbidden { .. } => "NamespaceForbidden",
            Self::QuotaExceeded { .. } | Self::TooManyChannels { .. } => "QuotaExceeded",
            Self::EventsTooLarge { .. } => "EventSizeTooLarge",
            Self::SourceNotAllowed { .. } => "SourceNotAllowed",
            Self::CallbackNotAllowed { .. } => "CallbackNotAllowed",
            Self::SourceMissing { .. } => "SourceNotFound",
            Self::SourceUnusable { .. } => "SourceUnusable",
        }
    }
}
