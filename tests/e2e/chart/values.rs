//! Values that are wrong are refused, by name.

use std::fs;

use serde_json::Value;

use super::helm::{chart, text, try_template};
use crate::rig::repository;

#[tokio::test]
async fn wrong_values_are_refused_with_their_cause() {
    for (values, cause) in [
        ("gatewy: {}", "gatewy"),
        ("gateway: {replica: 3}", "replica"),
        ("gateway: {resources: {limit: {cpu: 1}}}", "limit"),
        ("nats: {replicas: 2}", "/nats/replicas"),
        ("nats: {storage: {size: 10GB}}", "/nats/storage/size"),
        ("nats: {publisherNamespaces: ['*']}", "/nats/publisherNamespaces"),
        ("operator: {allowCallbacks: ['*']}", "/operator/allowCallbacks"),
        ("operator: {defaultQuota: {channel: 1}}", "channel"),
        ("operator: {defaultQuota: {channels: -1}}", "/operator/defaultQuota/channels"),
        ("operator: {defaultQuota: {storage: 1GB}}", "/operator/defaultQuota/storage"),
        ("prefix: a.b", "/prefix"),
        ("tracing: {sampleRatio: 5}", "/tracing/sampleRatio"),
        ("externalNats: {urls: ['nats://user:password@nats.example.com']}", "/externalNats/urls"),
        ("externalNats: {caSecret: ca}", "set externalNats.urls"),
        ("externalNats: {memory: 4Gi}", "nats.resources.limits.memory instead"),
        ("externalNats: {urls: [nats.example.com]}\nnats: {existingSecret: a}", "set up the bundled NATS"),
        ("operator: {defaultReplicas: 3}", "above nats.replicas"),
        ("gateway: {autoscaling: {enabled: true, cpuUtilization: 0}}", "needs cpuUtilization or streamsPerPod"),
        ("gateway: {autoscaling: {enabled: true, minReplicas: 11}}", "above maxReplicas"),
        ("gateway: {service: {nodePort: 30080}}", "needs the type NodePort or LoadBalancer"),
        ("gateway: {service: {loadBalancerSourceRanges: [10.0.0.0/8]}}", "need the type LoadBalancer"),
        ("gateway: {service: {ipFamilies: [IPv4, IPv6]}}", "need the ipFamilyPolicy"),
        ("httpRoute: {requestTimeout: never}", "/httpRoute/requestTimeout"),
        ("ingress: {enabled: true}", "needs ingress.host"),
        ("httpRoute: {enabled: true}", "needs httpRoute.parentRefs"),
        ("prometheusRule: {enabled: true}", "needs serviceMonitor.enabled"),
        (
            "serviceMonitor: {enabled: true}\nprometheusRule: {enabled: true, disabled: [Gaps]}",
            "no alert is named Gaps",
        ),
    ] {
        let refusal = try_template("events", values).await.expect_err(values);
        assert!(refusal.contains(cause), "{values}: {refusal}");
    }
}

#[test]
fn no_section_of_the_schema_takes_an_unknown_key() {
    fn check(schema: &Value, path: &str) {
        assert!(schema["properties"].is_null() || schema["additionalProperties"] == false, "{path} takes typos");
        for (key, inner) in schema.as_object().into_iter().flatten() {
            check(inner, &format!("{path}/{key}"));
        }
    }
    check(&serde_json::from_slice(&fs::read(chart().join("values.schema.json")).unwrap()).unwrap(), "");
}

#[test]
fn the_chart_has_the_binarys_version_and_licence() {
    let about: Value = serde_saphyr::from_str(&fs::read_to_string(chart().join("Chart.yaml")).unwrap()).unwrap();
    assert_eq!([text(&about["version"]), text(&about["appVersion"])], [env!("CARGO_PKG_VERSION"); 2]);
    assert_eq!(fs::read(chart().join("LICENSE")).unwrap(), fs::read(repository().join("LICENSE")).unwrap());
}

#[tokio::test]
async fn every_values_file_in_the_manual_renders() {
    let guides = ["gitops", "limit-a-team", "monitor", "own-nats", "size", "source", "survive-failures"];
    for page in guides.map(|guide| format!("docs/guides/{guide}.md")).into_iter().chain(["docs/install.md".into()]) {
        let page = fs::read_to_string(repository().join(page)).unwrap();
        let blocks = page.split("```yaml\n").skip(1).map(|rest| rest.split("```").next().unwrap());
        let examples: Vec<_> = blocks.filter(|block| !block.contains("apiVersion:")).collect();
        assert!(!examples.is_empty());
        for values in examples {
            try_template("events", values).await.unwrap_or_else(|error| panic!("{values}\n{error}"));
        }
    }
}
