//! Namespaces that are deleted, and whose names are used again.

use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::stage::{Operator, Stage, Tenant, channel, rights, status};
use crate::rig::{ANONYMOUS, Gateway, Process, Released, eventually, free_port, repository};

const DELETE: &str = "access: {anonymous: true}\nretention: {deletionPolicy: Delete}";

async fn team(stage: &Stage) -> Tenant<'static> {
    Tenant { cluster: stage.shop.cluster, namespace: stage.shop.cluster.namespace("team").await }
}

/// Begins what the namespace controller does, in the order that is worst for the operator.
async fn begin_to_delete(team: &Tenant<'_>) {
    team.kubectl(&format!("delete --wait=false namespace {}", team.namespace)).await;
    team.kubectl("delete --wait=false --all roles,rolebindings,serviceaccounts,secrets,sse").await;
}

/// The controller lets a namespace go once nothing is left in it.
async fn finish_deleting(team: &Tenant<'_>) {
    eventually("the namespace is empty", async || team.kubectl("get roles,rolebindings,sse -o name").await.is_empty())
        .await;
    let mut namespace = team.cluster.get("default", &format!("namespace/{}", team.namespace)).await;
    namespace["spec"]["finalizers"] = json!([]);
    let path = format!("/api/v1/namespaces/{}/finalize", team.namespace);
    team.cluster.try_kubectl(&["replace", "--raw", &path, "-f", "-"], &namespace.to_string()).await.unwrap();
}

async fn store(stage: &Stage, team: &Tenant<'_>, data: &'static str) {
    stage.nats.client().await.request(format!("sse.{}.orders.eu", team.namespace), data.into()).await.unwrap();
}

async fn history(gateway: &Gateway, team: &Tenant<'_>) -> Vec<String> {
    gateway.subscribe(&format!("{}?from=earliest", team.path("orders"))).await.replayed().await
}

/// Applies the chart's roles for an operator of these namespaces, and gives a way to start it as the chart would.
async fn charts_operator(stage: &Stage, namespaces: [&str; 2]) -> impl Fn() -> Process {
    let (home, cluster) = (&stage.shop.namespace, stage.shop.cluster);
    let mut helm = Command::new("helm");
    helm.args(["template", "tidegate", "-n", home]).arg(repository().join("charts/tidegate"));
    helm.arg(format!("--set=operator.namespaces={{{}}}", namespaces.join(",")));
    let rendered = String::from_utf8(helm.output().unwrap().stdout).unwrap();
    let objects: Vec<Value> = serde_saphyr::from_multiple(&rendered).unwrap();
    let (deployment, rights): (Vec<_>, Vec<_>) = objects
        .into_iter()
        .filter(|object| object["metadata"]["labels"]["app.kubernetes.io/component"] == "operator")
        .filter(|object| object["kind"] != "Service")
        .partition(|object| object["kind"] == "Deployment");
    let rights: String = rights.iter().map(|object| format!("{object}\n")).collect();
    cluster.try_kubectl(&["apply", "-f", "-"], &rights).await.unwrap();
    let kubeconfig = cluster.kubeconfig_of(home, "tidegate-operator").await;
    move || {
        let mut command = Operator::command(&kubeconfig, &stage.nats, free_port());
        for variable in deployment[0]["spec"]["template"]["spec"]["containers"][0]["env"].as_array().unwrap() {
            let name = variable["name"].as_str().filter(|name| !name.starts_with("TIDEGATE_NATS_"));
            command.envs(name.zip(variable["value"].as_str()));
        }
        Process::start(&mut command)
    }
}

async fn stop(mut operator: Process) {
    operator.signal(Signal::TERM);
    operator.exit().await;
}

#[tokio::test]
async fn under_the_charts_roles_a_served_namespace_can_be_deleted_and_its_absence_stops_nothing() {
    let stage = Stage::new().await;
    let (shop, team) = (&stage.shop, team(&stage).await);
    let start = charts_operator(&stage, [&shop.namespace, &team.namespace]).await;
    let (operator, gateway) = (start(), stage.gateway().await);
    team.serve("orders", ANONYMOUS).await;
    team.serve("doomed", DELETE).await;
    shop.serve("orders", ANONYMOUS).await;
    let mut stream = gateway.live(&team.path("orders")).await;

    stop(operator).await;
    begin_to_delete(&team).await;
    let operator = start();
    finish_deleting(&team).await;
    stream.expect_reason("close", "channel-deleted").await;
    assert_eq!(stage.config(&team.stream("doomed")).await, Value::Null);
    assert_eq!(stage.config(&team.stream("orders")).await["name"], team.stream("orders"));

    // The flag still names the namespace, and a new catalog must get its marker all the same.
    stop(operator).await;
    stage.nats.api("STREAM.DELETE.KV_sse-catalog", Value::Null).await;
    let _operator = start();
    let fresh = stage.gateway().await;
    assert_eq!([status(&fresh, &shop.path("orders")).await, status(&fresh, &team.path("orders")).await], [200, 404]);

    shop.delete("orders").await;
    eventually("no binding is held", async || {
        !shop.kubectl("get rolebindings -o json").await.contains("channels-remain")
    })
    .await;
}

#[tokio::test]
async fn a_namespace_that_refuses_the_operator_keeps_its_channels_served() {
    let stage = Stage::new().await;
    let (shop, team) = (&stage.shop, team(&stage).await);
    team.apply(&rights(&shop.namespace)).await;
    let (operator, gateway) = (stage.operator(&["--namespaces", &team.namespace]), stage.gateway().await);
    team.serve("orders", ANONYMOUS).await;
    shop.serve("orders", ANONYMOUS).await;
    stop(operator.process).await;

    team.kubectl("delete rolebinding operator").await;
    shop.kubectl(r#"patch sse orders --type=merge -p {"metadata":{"finalizers":null}}"#).await;
    shop.delete("orders").await;
    let _operator = stage.operator(&["--namespaces", &team.namespace]);
    eventually("the catalog is swept", async || status(&gateway, &shop.path("orders")).await == 404).await;
    assert_eq!(status(&gateway, &team.path("orders")).await, 200);
}

#[tokio::test]
async fn a_later_namespace_of_the_same_name_gets_a_retained_stream_only_when_it_is_told_to() {
    let stage = Stage::new().await;
    let team = team(&stage).await;
    let admin = team.cluster.kubeconfig();
    let flags = ["--namespaces", &team.namespace, "--lease-namespace", &stage.shop.namespace];

    // The first release leaves no mark.
    let mut command = Released::First.command();
    command.env("KUBECONFIG", &admin).env_remove("KUBERNETES_SERVICE_HOST").arg("operator").args(flags);
    command.args(["--nats-url", &stage.nats.url(), &format!("--admin-listen=127.0.0.1:{}", free_port())]);
    let (old, gateway) = (Process::start(&mut command), stage.gateway().await);
    team.serve("orders", ANONYMOUS).await;
    store(&stage, &team, "private").await;
    team.delete("orders").await;
    stop(old).await;
    let _operator = Operator::spawn(&admin, &stage.nats, &flags);
    team.serve("orders", ANONYMOUS).await;
    assert_eq!(history(&gateway, &team).await, ["private"]);

    let recreate = async || {
        begin_to_delete(&team).await;
        finish_deleting(&team).await;
        team.cluster.kubectl(&["create", "namespace", &team.namespace]).await;
    };
    recreate().await;
    let theirs = stage.config(&team.stream("orders")).await;
    team.apply(&channel("orders", &DELETE.replace("Delete}", "Delete, maxAge: 1s}"))).await;
    team.reaches("orders", "Stalled", "StreamOfEarlierNamespace").await;
    assert_eq!(status(&gateway, &team.path("orders")).await, 503);
    team.delete("orders").await;
    assert_eq!(stage.config(&team.stream("orders")).await, theirs, "it is neither changed nor deleted");

    team.apply(&channel("orders", ANONYMOUS)).await;
    let message = team.reaches("orders", "Stalled", "StreamOfEarlierNamespace").await;
    let advice = message.split_once("kubectl ").unwrap().1;
    team.kubectl(advice).await;
    team.wait_until_ready("orders").await;
    assert_eq!(history(&gateway, &team).await, ["private"]);

    // An annotation that stays in a manifest is good for that one namespace's streams alone.
    recreate().await;
    team.kubectl(advice).await;
    team.apply(&channel("orders", ANONYMOUS)).await;
    team.reaches("orders", "Stalled", "StreamOfEarlierNamespace").await;
}

#[tokio::test]
async fn with_the_first_releases_rights_channels_work_but_a_marked_stream_is_not_served() {
    let (stage, operator, gateway) = Stage::running().await;
    let shop = &stage.shop;
    shop.serve("marked", ANONYMOUS).await;
    stop(operator.process).await;
    let all = rights(&shop.namespace);
    shop.apply(&all.lines().filter(|line| !line.contains("[namespaces]")).collect::<Vec<_>>().join("\n")).await;

    let _operator = stage.operator(&[]);
    shop.serve("orders", DELETE).await;
    shop.delete("orders").await;
    assert_eq!(stage.config(&shop.stream("orders")).await, Value::Null);
    shop.reaches("marked", "Stalled", "NamespaceForbidden").await;
    assert_eq!(status(&gateway, &shop.path("marked")).await, 503);
    shop.apply(&all).await;
    shop.wait_until_ready("marked").await;
}
