//! The `SseQuota` resource. The comments on fields are what `kubectl explain` prints.

// Clippy takes the printer columns for repeats of one attribute.
#![allow(clippy::duplicated_attributes)]

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    rules::{InvalidField, read},
    scalar::{Count, Size},
};

type CountOrZero = Count<2_000_000_000, 0>;
type SizeOrZero = Size<{ 1 << 30 }, true>;

/// The most that the namespace's channels may use together. An absent field sets no limit, and 0 allows none.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "tidegate.dev", version = "v1alpha1", kind = "SseQuota", plural = "ssequotas", namespaced)]
#[kube(status = "SseQuotaStatus")]
#[kube(doc = "Limits on a namespace's SseChannels. With several, the lowest value of each field counts.")]
#[kube(printcolumn(name = "Channels", type_ = "integer", json_path = ".status.used.channels"))]
#[kube(printcolumn(name = "Max-Channels", type_ = "integer", json_path = ".spec.channels"))]
#[kube(printcolumn(name = "Storage", type_ = "string", json_path = ".status.used.storage"))]
#[kube(printcolumn(name = "Max-Storage", type_ = "string", json_path = ".spec.storage"))]
#[kube(printcolumn(name = "Subscribers", type_ = "integer", json_path = ".status.used.subscribers"))]
#[kube(printcolumn(name = "Max-Subscribers", type_ = "integer", json_path = ".spec.subscribers"))]
#[kube(printcolumn(name = "Max-Events/s", type_ = "integer", json_path = ".spec.eventsPerSecond", priority = 1))]
#[kube(printcolumn(name = "Max-Bytes/s", type_ = "string", json_path = ".spec.bytesPerSecond", priority = 1))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct SseQuotaSpec {
    /// How many channels may be served. A JetStream stream that a deleted channel has left behind counts as one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub channels: Option<CountOrZero>,
    /// How many bytes their JetStream streams may reserve, on all replicas. Retained ones count too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub storage: Option<SizeOrZero>,
    /// How many subscribers they may have on each gateway.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subscribers: Option<CountOrZero>,
    /// How many events a second may be published through each gateway, with a burst of one full batch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub events_per_second: Option<CountOrZero>,
    /// How many bytes a second may be published through each gateway, with a burst of one full batch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes_per_second: Option<SizeOrZero>,
}

impl SseQuotaSpec {
    /// Reads a spec, and holds it to every rule that the API server applies.
    pub fn parse(value: &Value) -> Result<Self, InvalidField> {
        // Serde would fill the fields from a list, in order.
        if !value.is_object() {
            return Err(InvalidField::new("spec", "must map fields to values, as in {channels: 10}"));
        }
        read("spec", value)
    }
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SseQuotaStatus {
    /// What the namespace uses. It may lag by some seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub used: Option<Used>,
    /// The JetStream streams that deleted channels have left behind, largest first, and at most 100 of them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub retained: Vec<RetainedStream>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Used {
    /// The channels that have been let in, and the retained JetStream streams.
    pub channels: i64,
    /// What their JetStream streams reserve, on all replicas.
    pub storage: String,
    /// The open streams on the gateway that has the most of them, since the limit is for each gateway.
    pub subscribers: i64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RetainedStream {
    /// Its name in JetStream.
    pub stream: String,
    /// What it reserves, on all replicas.
    pub storage: String,
    /// When its channel was deleted. Where that wasn't recorded, the time of its last event.
    pub since: Time,
}
