//! The CustomResourceDefinitions: the derived schemas, made structural and given their rules.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::{
    quota::SseQuota,
    rules::{EDIT_RULES, RULES},
    spec::SseChannel,
};

pub fn definition() -> Value {
    let mut definition = json!(SseChannel::crd());
    let root = &mut definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    tidy(root);
    let edit_rules = EDIT_RULES.iter().map(|rule| (rule.field, rule.cel, rule.message));
    for (field, cel, message) in RULES.iter().map(|rule| (rule.field, rule.cel, rule.message)).chain(edit_rules) {
        add_rule(field.split('.').fold(&mut *root, |schema, name| &mut schema["properties"][name]), cel, message);
    }
    add_rule(
        root,
        "size(self.metadata.name) <= 63 && !self.metadata.name.contains('.')",
        "metadata.name must be a DNS label: at most 63 lower-case letters, digits and hyphens",
    );
    // Without it, kstatus takes a channel that no operator has seen yet for a finished one.
    root["properties"]["status"]["default"] = json!({"observedGeneration": -1});
    definition
}

pub fn quota_definition() -> Value {
    let mut definition = json!(SseQuota::crd());
    let root = &mut definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    tidy(root);
    // A quota whose fields are all commented out has a null spec.
    root["properties"]["spec"]["default"] = json!({});
    definition
}

fn add_rule(schema: &mut Value, cel: &str, message: &str) {
    let rule = json!({"rule": cel, "message": message});
    match &mut schema["x-kubernetes-validations"] {
        Value::Array(rules) => rules.push(rule),
        none => *none = json!([rule]),
    }
}

fn tidy(schema: &mut Value) {
    let Some(keywords) = schema.as_object_mut() else { return };
    // The API server has its own way with unknown fields. Without `nullable` it reads a null as an absent field.
    keywords.retain(|keyword, _| keyword != "additionalProperties" && keyword != "nullable");
    for (keyword, value) in keywords {
        match (keyword.as_str(), value) {
            ("description", Value::String(text)) => *text = text.split_whitespace().collect::<Vec<_>>().join(" "),
            ("properties", Value::Object(properties)) => properties.values_mut().for_each(tidy),
            ("items", items) => tidy(items),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_committed_yaml_is_not_stale() {
        for (file, definition) in [("ssechannel.yaml", definition()), ("ssequota.yaml", quota_definition())] {
            let path = format!("{}/{file}", env!("CARGO_MANIFEST_DIR"));
            let options = serde_saphyr::ser_options! { prefer_block_scalars: false };
            let yaml = serde_saphyr::to_string_with_options(&definition, options).unwrap();
            let yaml = format!("# Generated from crds/src by `make crd`. Don't edit.\n{yaml}");
            if std::env::var_os("UPDATE_CRD").is_some() {
                std::fs::write(&path, &yaml).unwrap();
            }
            assert!(std::fs::read_to_string(path).unwrap() == yaml, "crds/{file} is stale: run `make crd`");
        }
    }

    #[test]
    fn every_field_has_a_description() {
        fn walk(path: &str, schema: &Value, seen: &mut usize) {
            for (name, field) in schema["properties"].as_object().into_iter().flatten() {
                assert!(field["description"].as_str().is_some_and(|text| text.len() > 10), "{path}.{name}");
                *seen += 1;
                walk(&format!("{path}.{name}"), field.get("items").unwrap_or(field), seen);
            }
        }
        for (definition, least) in [(definition(), 50), (quota_definition(), 14)] {
            let mut seen = 0;
            walk("", &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"], &mut seen);
            assert!(seen > least, "only {seen} fields were found");
        }
    }
}
