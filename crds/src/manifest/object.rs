//! One object of a manifest file.

use std::collections::BTreeMap;

use base64::{Engine, prelude::BASE64_STANDARD};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::Resource;
use serde_json::Value;
use tidegate_core::{names::ChannelId, secret::Secret};

use super::{ChannelManifest, QuotaManifest, SecretManifest};
use crate::{
    quota::{SseQuota, SseQuotaSpec},
    rules::{InvalidField, Target, read},
    spec::{SseChannel, SseChannelSpec},
};

const RESOURCE_FIELDS: &str = "apiVersion kind metadata spec status";
const SECRET_FIELDS: &str = "apiVersion kind metadata data stringData type immutable";
const METADATA_FIELDS: &str = "name namespace labels annotations generateName finalizers ownerReferences uid \
    resourceVersion generation creationTimestamp deletionTimestamp deletionGracePeriodSeconds managedFields selfLink";

/// Such as `SseChannel shop/orders`, if the object says enough.
pub fn title(object: &Value) -> Option<String> {
    let (kind, name) = (object["kind"].as_str()?, object["metadata"]["name"].as_str()?);
    let namespace = object["metadata"]["namespace"].as_str().unwrap_or("default");
    Some(format!("{kind} {namespace}/{name}").escape_debug().take(160).collect())
}

pub fn channel(object: &Value, target: Target) -> Result<ChannelManifest, InvalidField> {
    let (namespace, name) = identity_as::<SseChannel>(object)?;
    let id =
        ChannelId::new(&namespace, &name).map_err(|error| InvalidField::new("metadata.name", error.to_string()))?;
    let spec = object.get("spec").ok_or_else(|| InvalidField::new("spec", "is required, with `access` in it"))?;
    let names_its_namespace = object["metadata"]["namespace"] == namespace;
    Ok(ChannelManifest { id, spec: SseChannelSpec::parse(spec, target)?, names_its_namespace })
}

pub fn quota(object: &Value) -> Result<QuotaManifest, InvalidField> {
    let (namespace, name) = identity_as::<SseQuota>(object)?;
    let is_plain = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
    let is_label = |part: &str| !part.is_empty() && part.trim_matches('-') == part && part.bytes().all(is_plain);
    if name.len() > 253 || !name.split('.').all(is_label) {
        let cause =
            "must be up to 253 lower-case letters, digits, hyphens and dots, with a letter or digit at each end";
        return Err(InvalidField::new("metadata.name", cause));
    }
    let spec = object.get("spec").map(SseQuotaSpec::parse).transpose()?.unwrap_or_default();
    let names_its_namespace = object["metadata"]["namespace"] == namespace;
    Ok(QuotaManifest { namespace, name, spec, names_its_namespace })
}

pub fn secret(object: &Value) -> Result<SecretManifest, InvalidField> {
    only(SECRET_FIELDS, "", object)?;
    let (namespace, name) = identity(object)?;
    let mut data = BTreeMap::new();
    // In this order, because `stringData` wins.
    for field in ["data", "stringData"] {
        let Some(values) = object.get(field) else { continue };
        for (key, value) in values.as_object().ok_or_else(|| InvalidField::new(field, "must map keys to strings"))? {
            let invalid = |cause| InvalidField::new(format!("{field}.{}", key.escape_debug()), cause);
            let text = value.as_str().ok_or_else(|| invalid("must be a string: put it in quotes"))?;
            let bytes = match field {
                "data" => BASE64_STANDARD.decode(text.replace(['\r', '\n'], "")).ok(),
                _ => Some(text.into()),
            };
            let bytes = bytes.ok_or_else(|| invalid("is not base64: plain text goes under stringData"))?;
            data.insert(key.clone(), Secret::new(bytes));
        }
    }
    Ok(SecretManifest { namespace, name, data })
}

/// The namespace and name of one of our own resources, once all but its spec has been checked.
fn identity_as<K: Resource<DynamicType = ()>>(object: &Value) -> Result<(String, String), InvalidField> {
    only(RESOURCE_FIELDS, "", object)?;
    for (field, wanted) in [("apiVersion", K::api_version(&())), ("kind", K::kind(&()))] {
        if object[field] != *wanted {
            return Err(InvalidField::new(field, format!("must be {wanted}")));
        }
    }
    let (namespace, name) = identity(object)?;
    ChannelId::new(&namespace, "any").map_err(|error| InvalidField::new("metadata.namespace", error.to_string()))?;
    Ok((namespace, name))
}

fn identity(object: &Value) -> Result<(String, String), InvalidField> {
    let metadata = object.get("metadata").ok_or_else(|| InvalidField::new("metadata.name", "is required"))?;
    only(METADATA_FIELDS, "metadata.", metadata)?;
    let ObjectMeta { namespace, name, .. } = read("metadata", metadata)?;
    let namespace = namespace.filter(|namespace| !namespace.is_empty()).unwrap_or_else(|| "default".to_owned());
    Ok((namespace, name.ok_or_else(|| InvalidField::new("metadata.name", "is required"))?))
}

fn only(known: &str, parent: &str, object: &Value) -> Result<(), InvalidField> {
    let mut fields = object.as_object().into_iter().flat_map(|fields| fields.keys());
    fields.find(|field| known.split(' ').all(|name| name != *field)).map_or(Ok(()), |field| {
        let expected = known.split(' ').take(5).collect::<Vec<_>>().join("`, `");
        let cause = format!("unknown field, expected one such as `{expected}`");
        Err(InvalidField::new(format!("{parent}{}", field.escape_debug()), cause))
    })
}
