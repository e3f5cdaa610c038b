//! What the release's roles grant, as the API server judges it.

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::{
    helm::{Objects, selects},
    release::Release,
};
use crate::rig::Cluster;

/// `request` is what follows `kubectl auth can-i`.
async fn can(release: &Release<'_>, account: &str, request: &str) -> bool {
    let user = format!("--as=system:serviceaccount:{}:{account}", release.namespace);
    let args = ["auth", "can-i", &user, "-n", &release.namespace].into_iter().chain(request.split(' '));
    match release.cluster.try_kubectl(&args.collect::<Vec<_>>(), "").await {
        Ok(_) => true,
        Err(complaint) if complaint.is_empty() => false,
        Err(complaint) => panic!("{request}: {complaint}"),
    }
}

#[tokio::test]
async fn a_namespaced_operator_has_its_own_rights_there_and_none_elsewhere() {
    let release = Release::prepare(Cluster::shared()).await;
    release.share("{}").await;
    let cases = [
        ("operator", "watch ssechannels", true),
        ("operator", "get secrets", true),
        ("operator", "patch leases/tidegate-operator", true),
        ("operator", "patch leases/another", false),
        ("operator", "watch ssechannels -n default", false),
        ("operator", "get secrets -n default", false),
        ("operator", "create ssechannels", false),
        ("operator", "delete ssechannels", false),
        ("operator", "watch ssequotas", true),
        ("operator", "patch ssequotas --subresource=status", true),
        ("operator", "patch ssequotas", false),
        ("operator", "patch secrets", false),
        ("operator", "create pods", false),
        ("gateway", "get secrets", false),
        ("gateway", "list ssechannels", false),
        ("nats", "get secrets", false),
    ];
    join_all(cases.map(async |(component, request, allowed)| {
        assert_eq!(can(&release, &format!("tidegate-{component}"), request).await, allowed, "{component}: {request}");
    }))
    .await;
}

#[tokio::test]
async fn the_built_in_view_and_edit_roles_select_the_charts() {
    let (cluster, objects) = (Cluster::shared(), Objects::render("events", "{}").await);
    for (role, resources, verbs) in [
        ("view", json!(["ssechannels", "ssequotas"]), json!(["get", "list", "watch"])),
        ("edit", json!(["ssechannels"]), json!(["create", "update", "patch", "delete", "deletecollection"])),
    ] {
        let built_in = cluster.get("default", &format!("clusterrole/{role}")).await;
        let selector = &built_in["aggregationRule"]["clusterRoleSelectors"][0]["matchLabels"];
        let is_selected = |ours: &&Value| selects(selector, &ours["metadata"]["labels"]);
        let rules: Vec<_> = objects.of_kind("ClusterRole").filter(is_selected).map(|ours| &ours["rules"]).collect();
        assert_eq!(rules, [&json!([{"apiGroups": ["tidegate.dev"], "resources": resources, "verbs": verbs}])]);
    }
}
