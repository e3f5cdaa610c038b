//! An SseChannel as the controller reads it. Any object can be read, since one that couldn't would fail the whole list.

use kube::{Resource, ResourceExt, api::ObjectMeta};
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use tidegate_core::names::ChannelId;
use tidegate_crds::{SseChannel, SseChannelSpec, SseChannelStatus, Target};

#[derive(Clone, Debug, Deserialize, Resource)]
#[resource(inherit = SseChannel)]
pub struct Channel {
    pub metadata: ObjectMeta,
    /// Unreadable only under a CRD that is newer than this operator, or was edited.
    #[serde(default = "no_spec", deserialize_with = "spec")]
    pub spec: Result<SseChannelSpec, String>,
    #[serde(default, deserialize_with = "status")]
    pub status: SseChannelStatus,
}

fn no_spec() -> Result<SseChannelSpec, String> {
    Err("spec: is required".to_owned())
}

fn spec<'de, D: Deserializer<'de>>(input: D) -> Result<Result<SseChannelSpec, String>, D::Error> {
    let parsed = SseChannelSpec::parse(&Value::deserialize(input)?, Target::Cluster);
    Ok(parsed.map_err(|error| format!("{error} (are the CRD and the operator of one version?)")))
}

fn status<'de, D: Deserializer<'de>>(input: D) -> Result<SseChannelStatus, D::Error> {
    Ok(serde_json::from_value(Value::deserialize(input)?).unwrap_or_default())
}

impl Channel {
    /// `None` for a name that the CRD's rule should have refused.
    pub fn id(&self) -> Option<ChannelId> {
        ChannelId::new(self.metadata.namespace.as_deref()?, self.metadata.name.as_deref()?).ok()
    }

    pub fn is_deleting(&self) -> bool {
        self.metadata.deletion_timestamp.is_some()
    }

    pub fn takes_its_stream_along(&self) -> bool {
        self.spec.as_ref().is_ok_and(SseChannelSpec::takes_its_stream_along)
    }

    pub fn has_own_stream(&self) -> bool {
        !self.spec.as_ref().is_ok_and(|spec| spec.source.is_some())
    }

    pub fn secret_names(&self) -> impl Iterator<Item = &str> {
        self.spec.iter().flat_map(SseChannelSpec::secret_refs).map(|reference| &*reference.name)
    }

    /// Drops what the controller never reads, which is most of an object's bytes.
    pub fn slim(&mut self) {
        self.metadata.managed_fields = None;
        self.annotations_mut().clear();
        self.labels_mut().clear();
    }
}
