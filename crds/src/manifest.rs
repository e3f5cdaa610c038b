//! SseChannels, SseQuotas and Secrets read from manifest files, as kubectl and the API server would read them.

mod files;
mod object;
mod odd_space;

use std::collections::BTreeMap;

use serde_json::Value;
use tidegate_core::{names::ChannelId, secret::Secret, text};

pub use self::files::{files, read};
use crate::{
    quota::{SseQuota, SseQuotaSpec},
    rules::{InvalidField, Target},
    spec::{SseChannel, SseChannelSpec},
};

#[derive(Clone, Debug, PartialEq)]
pub struct ChannelManifest {
    pub id: ChannelId,
    pub spec: SseChannelSpec,
    /// If not, `id` says `default`, but `kubectl apply -n` may say otherwise.
    names_its_namespace: bool,
}

impl ChannelManifest {
    /// As YAML that can be applied, with every default written out.
    pub fn with_defaults(&self) -> Result<String, impl std::error::Error + use<>> {
        let spec = SseChannelSpec { retention: self.spec.own_retention(), ..self.spec.clone() };
        let mut channel = SseChannel::new(self.id.name(), spec);
        channel.metadata.namespace = self.names_its_namespace.then(|| self.id.namespace().to_owned());
        serde_saphyr::to_string(&channel)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct QuotaManifest {
    pub namespace: String,
    pub name: String,
    pub spec: SseQuotaSpec,
    names_its_namespace: bool,
}

impl QuotaManifest {
    /// As YAML that can be applied.
    pub fn to_yaml(&self) -> Result<String, impl std::error::Error + use<>> {
        let mut quota = SseQuota::new(&self.name, self.spec.clone());
        quota.metadata.namespace = self.names_its_namespace.then(|| self.namespace.clone());
        serde_saphyr::to_string(&quota)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct SecretManifest {
    pub namespace: String,
    pub name: String,
    pub data: BTreeMap<String, Secret>,
}

/// What one file holds. Objects of other kinds are passed over.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Manifests {
    pub channels: Vec<ChannelManifest>,
    pub quotas: Vec<QuotaManifest>,
    pub secrets: Vec<SecretManifest>,
}

impl Manifests {
    /// Reads YAML or JSON. Each error names an object and its field, or a line, and never a Secret's value.
    pub fn parse(bytes: &[u8], target: Target) -> Result<Self, Vec<String>> {
        let text = text::decode(bytes, None).map_err(|error| vec![error.to_string()])?;
        let (mut found, mut errors) = (Self::default(), Vec::new());
        let documents = documents(&text).map_err(|error| errors.push(error)).unwrap_or_default();
        for (index, mut document) in documents.into_iter().enumerate() {
            normalize(&mut document, false);
            found.add(&document, &format!("document {}", index + 1), target, &mut errors);
        }
        let Some(first) = errors.first_mut() else { return Ok(found) };
        if let Some(cause) = odd_space::find(&text) {
            *first = format!("{cause}; {first}");
        }
        Err(errors)
    }

    fn add(&mut self, object: &Value, place: &str, target: Target, errors: &mut Vec<String>) {
        let (version, kind) = (object["apiVersion"].as_str().unwrap_or(""), object["kind"].as_str().unwrap_or(""));
        let added = if let (true, Some(items)) = (kind.ends_with("List"), object["items"].as_array()) {
            for (index, item) in items.iter().enumerate() {
                self.add(item, &format!("{place}, item {}", index + 1), target, errors);
            }
            Ok(())
        } else if kind.eq_ignore_ascii_case("SseChannel") {
            object::channel(object, target).map(|channel| self.channels.push(channel))
        } else if kind.eq_ignore_ascii_case("SseQuota") {
            object::quota(object).map(|quota| self.quotas.push(quota))
        } else if version.starts_with("tidegate.dev/") {
            Err(InvalidField::new("kind", "must be SseChannel or SseQuota"))
        } else if (version, kind) == ("v1", "Secret") {
            object::secret(object).map(|secret| self.secrets.push(secret))
        } else if (version.is_empty() || kind.is_empty()) && !object.is_null() {
            Err(InvalidField::new(if kind.is_empty() { "kind" } else { "apiVersion" }, "is required in a manifest"))
        } else {
            Ok(())
        };
        if let Err(error) = added {
            errors.push(format!("{}: {error}", object::title(object).as_deref().unwrap_or(place)));
        }
    }
}

fn documents(text: &str) -> Result<Vec<Value>, String> {
    if text.contains('\0') {
        return Err("holds NUL bytes: if it is UTF-16, save it as UTF-8 or with a byte-order mark".to_owned());
    }
    // Files that were joined keep their byte-order marks.
    let text = &text.replace("\n\u{feff}", "\n");
    // kubectl takes JSON objects one after another too, which YAML doesn't.
    if let Ok(objects) = serde_json::Deserializer::from_str(text).into_iter().collect() {
        return Ok(objects);
    }
    // A snippet could show a Secret. The default budget stops at 1,024 documents.
    let budget = serde_saphyr::budget! { max_documents: 100_000, max_nodes: 5_000_000, max_events: 10_000_000 };
    let options = serde_saphyr::options! { with_snippet: false, budget: budget };
    serde_saphyr::from_multiple_with_options(text, options).map_err(|error| format!("is not valid YAML: {error}"))
}

/// What happens to a manifest on its way into the API server: a null field is dropped, and `1e5` becomes whole.
fn normalize(value: &mut Value, is_in_spec: bool) {
    match value {
        Value::Object(fields) => {
            // `{channels:10}`, with no space or a no-break one, is one name with no value, and mustn't vanish.
            // An error quotes the name, which outside a spec could be a Secret's value.
            let hides_value =
                |name: &str| name.contains(odd_space::is_odd) || is_in_spec && name.contains([':', '=', ' ']);
            fields.retain(|name, field| !field.is_null() || hides_value(name));
            fields.iter_mut().for_each(|(name, field)| normalize(field, is_in_spec || name == "spec"));
        }
        Value::Array(items) => items.iter_mut().for_each(|item| normalize(item, is_in_spec)),
        Value::Number(number) if number.is_f64() => {
            if let Some(whole) = number.as_f64().filter(|number| number.fract() == 0.0 && number.abs() < 1e18) {
                *value = (whole as i64).into();
            }
        }
        _ => {}
    }
}
